"""A comparison of runs as tables, for the terminal and for a page."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hulacli.analysis.comparison import PAPER_LAGS, Compared, Comparison
from hulacli.errors import InputError
from hulacli.numerics.threads import using_threads
from hulacli.reports import text
from hulacli.reports.privacy import without_folders
from hulacli.runs.comparing import compare, names_of
from hulacli.runs.files import write_text
from hulacli.runs.run import Run
from hulacli.runs.writing import check_destination

Rows = list[list[str]]

_MOST_PARAMETERS = 120
_LOO_NOTE = (
    "elpd is the log score of each training case when the fit leaves it out, summed; higher is better. A difference "
    "from the best that is under twice its error, or under 4, decides nothing."
)


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None or not np.isfinite(value) else format(value, form)


def _rough(value: float) -> str:
    return text.number(value, abs(value))


def score_rows(comparison: Comparison) -> Rows:
    """The paper's table, with the time that its note mentions."""
    runs = comparison.runs
    rows = [["", *(run.name for run in runs), "naive"]]
    for part, scores in comparison.reference.scores.items():
        for key in scores:
            if key != "cases" and not key.startswith("naive_"):
                values = [*(run.scores[part].get(key) for run in runs), scores.get(f"naive_{key}")]
                rows.append([f"{part} {key.replace('_', '-')}", *(_cell(value, ".5f") for value in values)])
    return [*rows, ["seconds", *(_rough(run.seconds) for run in runs), ""]]


def loo_rows(comparison: Comparison) -> Rows:
    """The best first. Empty if no run has the score."""
    ranked = sorted((row for row in comparison.loo if np.isfinite(row["elpd"])), key=lambda row: -row["elpd"])
    keys = ("elpd", "error", "difference", "difference_error")
    rows = [[row["run"], *(_cell(row[key], ",.1f") for key in keys)] for row in ranked]
    return [["run", "elpd", "error", "difference", "its error"], *rows] if rows else []


def run_rows(comparison: Comparison) -> Rows:
    """Each run's efficiency and its distance from the reference, over all the parameters."""
    lines: dict[str, Callable[[Compared], str]] = {
        "method": lambda run: run.method,
        "chains x iterations": lambda run: f"{run.chains} x {run.iterations:,}",
        "passes diagnose": lambda run: "yes" if run.diagnosis.trusted else "NO",
        "smallest bulk ESS": lambda run: _cell(run.parameters["ess_bulk"].min(), ",.0f"),
        "the same per second": lambda run: _rough(run.parameters["ess_per_second"].min()),
        "ESS per iteration / reference's, median": lambda run: _rough(
            run.parameters["relative_ess_per_iteration"].dropna().median()
        ),
        "largest shift of a mean, in deviations": lambda run: _cell(run.parameters["shift"].abs().max(), ".2f"),
        "deviation / reference's, median": lambda run: _cell(run.parameters["sd_ratio"].dropna().median(), ".2f"),
    }
    if len(comparison.reference.curves):
        lines["largest gap between price curves"] = lambda run: _cell(run.curve_gap, ".4f")
    header = ["", *(run.name for run in comparison.runs)]
    return [header, *([label, *map(cell, comparison.runs)] for label, cell in lines.items())]


def parameter_rows(comparison: Comparison) -> Rows:
    """Means with their deviations, and for all runs but the reference the shift."""

    def cell(run: Compared, name: str) -> str:
        if name not in run.parameters.index:
            return "-"
        mean, deviation, shift = run.parameters.loc[name, ["mean", "sd", "shift"]]
        estimate = f"{text.number(mean, 10 * deviation)} ({text.number(deviation, 10 * deviation)})"
        return estimate if run is comparison.reference else f"{estimate} {_cell(shift, '+.1f'):>4}"

    runs = comparison.runs
    names = dict.fromkeys(name for run in (comparison.reference, *runs) for name in run.parameters.index)
    return [["parameter", *(run.name for run in runs)], *([name, *(cell(run, name) for run in runs)] for name in names)]


def cautions(comparison: Comparison) -> list[str]:
    """The notes, and whatever `diagnose` has against a run."""
    doubted = [run for run in comparison.runs if any(check.advice for check in run.diagnosis.checks)]
    return [*comparison.notes, *(f"{run.name}: {run.diagnosis.verdict}" for run in doubted)]


def lag_note(comparison: Comparison) -> str:
    short = [f"{run.lags:,} for {run.name}" for run in comparison.runs if run.lags not in (None, PAPER_LAGS)]
    return (
        f"ESS per iteration uses the paper's estimator, which sums the autocorrelations over {PAPER_LAGS:,} iterations"
        + (f" ({', '.join(short)})" if short else "")
        + ". It is noisy for short chains and flatters slow ones; bulk ESS has no such cut-off."
    )


def comparison_text(comparison: Comparison) -> str:
    rows, name = parameter_rows(comparison), comparison.reference.name
    hidden, loo = len(rows) - 1 - _MOST_PARAMETERS, loo_rows(comparison)
    return "\n\n".join(
        [
            text.table(score_rows(comparison)),
            *[f"{text.table(loo)}\n{text.paragraph(_LOO_NOTE)}"] * bool(loo),
            f"Against {name}:\n{text.table(run_rows(comparison))}\n{text.paragraph(lag_note(comparison))}",
            f"Mean (deviation), and its shift from {name} in that run's deviations:\n"
            + text.table(rows[: _MOST_PARAMETERS + 1])
            + (f"\n... and {hidden:,} more with --json or --output" if hidden > 0 else ""),
            *(text.paragraph(caution, "Note: ") for caution in cautions(comparison)),
        ]
    )


def write_page(comparison: Comparison, path: Path) -> None:
    from hulacli.reports.comparison_figures import figures
    from hulacli.reports.figures import figure_html
    from hulacli.reports.html import render

    runs = [Run(run.path) for run in comparison.runs]
    page = render(
        "comparison.html",
        title="Comparison of " + ", ".join(run.name for run in comparison.runs),
        reference=comparison.reference.name,
        cautions=[without_folders(caution, runs) for caution in cautions(comparison)],
        scores=score_rows(comparison),
        loo=loo_rows(comparison),
        loo_note=_LOO_NOTE,
        runs=run_rows(comparison),
        parameters=parameter_rows(comparison),
        lag_note=lag_note(comparison),
        figures=figures(comparison, figure_html),
    )
    write_text(path, page)


def compare_runs(
    runs: Sequence[Run], reference: Run | None, column: str | None, output: str | Path | None, threads: int | None
) -> Comparison:
    """What `hula compare` does, for the command and for Python alike. With an `output`, it writes the page."""
    named = next((run for run in runs if reference is None or run.path.samefile(reference.path)), None)
    runs = [*filter(None, [None if named else reference]), *runs]
    if len(runs) < 2:
        raise InputError("Name at least two runs to compare.")
    if output:
        if Path(output).suffix.lower() not in (".html", ".htm") or Path(output).is_dir():
            raise InputError(f"--output: {output} should be a file that ends in .html. For the numbers, use --json.")
        check_destination(str(output), [path for run in runs for path in run.own_files()])
    private = bool(output) and any(run.path.is_absolute() for run in runs)
    with using_threads(threads):
        comparison = compare(runs, named or runs[0], names_of(runs, private), column)
    if output:
        write_page(comparison, Path(output))
    return comparison
