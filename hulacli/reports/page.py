"""report.html: one self-contained page about a finished run."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from hulacli.analysis.convergence import LARGEST_R_HAT, SMALLEST_ESS
from hulacli.models.choice.model import ChoiceModel
from hulacli.reports import text
from hulacli.reports.chain_charts import MOST_CHAINS, rank_chart, trace_chart, traced_parameters
from hulacli.reports.choice_charts import choice_sections
from hulacli.reports.html import COLOURS, render
from hulacli.reports.misfit import check_section
from hulacli.reports.privacy import last_name, shown_config, without_folders
from hulacli.reports.svg import element, interval_bar, span_of
from hulacli.runs.files import write_text
from hulacli.runs.results import read_table
from hulacli.runs.run import Run

_OPEN_ROWS, _MOST_ROWS = 70, 2100
_SMALL_FAMILY, _LARGE_FAMILY, _MOST_BARS = 3, 12, 120
_TERMS: tuple[str, ...] = (
    "outcome",
    "attributes",
    "characteristics",
    "covariates",
    "available",
    "group",
    "groups",
    "random",
)
_TERMS += ("nests", "sign", "wtp_space", "shifts", "scale", "membership", "instruments")


def _words(value: Any, nested: bool = False) -> str:
    if isinstance(value, dict):
        joint = "\n" if not nested and any(isinstance(each, dict | str) for each in value.values()) else ", "
        sign = " =" if nested else ":"
        return joint.join(key if key == each else f"{key}{sign} {_words(each, True)}" for key, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    if isinstance(value, float):
        return f"{value:.3f}" if 0.001 < abs(value) < 1 else f"{value:g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _facts(run: Run) -> dict[str, str]:
    record = run.record
    data, model = record["config"]["data"], record["config"]["model"]
    settings, cases = record["settings"], record["cases"]
    facts = {
        "data": last_name(data["path"]),
        "test data": last_name(data["test"] or ""),
        "filter": data["where"] and f"{data['where']}, which left out {record['filtered_rows']:,} rows",
        "cases": f"{cases['in']:,}" + (f", and {cases['out']:,} held out" if "out" in cases else ""),
        "dropped": record["dropped_cases"] and f"{record['dropped_cases']:,} cases with a missing value",
        "model": model["type"],
        **{
            key: data.get(key)
            for key in ("choice", "rank", "best", "worst", "would_buy", "quantity", "weight", "count")
        },
        **{key: model.get(key) for key in _TERMS},
    }
    facts = {key: value for key, value in facts.items() if value} | run.model.facts()
    facts["method"] = record["method"] + f" ({record['method_reason']})" * bool(record["method_reason"])
    chains, draws = run.theta.shape[:2]
    facts["draws"] = f"{chains * draws:,}, with seed {settings['seed']}"
    if record["markov"]:
        facts["draws"] += (
            f", from {chains} chain{'s' * (chains > 1)} of {record['iterations']:,} iterations, the first "
            f"{settings['burn_in']:,} being burn-in"
        )
    facts["fitted in"] = f"{sum(seconds for phase, seconds in record['timings'].items() if phase != 'report'):,.1f} s"
    return {key: _words(value) for key, value in facts.items()}


def _family_rows(family: pd.DataFrame, markov: bool) -> list[list[Any]]:
    """Parameters that differ only in their brackets have the same units, so their bars share a scale.

    A lone one gets none, since it would be read against the bars of other units.
    """
    rows: list[list[Any]] = []
    span = span_of(np.append(family[["q2.5", "q97.5"]], 0), 0)
    deviations = family["sd"][family["sd"] > 1e-12 * family["mean"].abs()]
    # The same decimals throughout, with at least two digits of every deviation.
    spread = min(deviations.max(), 10 * deviations.min())
    for name, row in zip(family.index, family.to_dict("records")):
        cells: list[Any] = [name if rows else element("span", name, class_="opening")]
        cells += [text.number(row[key], spread) for key in ("mean", "sd", "q2.5", "q97.5")]
        drawn = 1 < len(family) <= _MOST_BARS
        cells.append(interval_bar(row["q2.5"], row["mean"], row["q97.5"], span, COLOURS[0]) if drawn else "")
        checks = [
            (text.number(row["ess_bulk"], 100), row["ess_bulk"] < SMALLEST_ESS),
            (text.number(row["r_hat"], 0.1), row["r_hat"] > LARGEST_R_HAT),
        ]
        cells += [element("span", figure, class_="flag") if poor else figure for figure, poor in checks] * markov
        rows.append(cells)
    return rows


def _parameters(summary: pd.DataFrame, markov: bool, count: int) -> dict[str, Any]:
    """`shown` is a table, and `folded` has one for each family that is too long. summary.csv has `count` rows."""
    header = ["parameter", "mean", "sd", "2.5%", "97.5%", "", *["ESS", "R-hat"] * markov]
    listed, folded = summary[:_MOST_ROWS], {}
    shown: list[list[Any]] = [header]
    families = list(listed.groupby(listed.index.str.replace(r"[\[=].*", "", regex=True), sort=False))
    # A price coefficient should not be buried under dozens of intercepts.
    for name, family in sorted(families, key=lambda pair: len(pair[1]) > _LARGE_FAMILY):
        rows = _family_rows(family, markov)
        if len(rows) <= _SMALL_FAMILY or (len(shown) + len(rows) <= _OPEN_ROWS and name != "cor"):
            shown += rows
        else:
            folded[name] = [header, *rows]
    return {"shown": shown, "folded": folded, "omitted": count - len(listed)}


def _chains(run: Run) -> list[tuple[Markup, Markup]]:
    names = traced_parameters(run.summary_of_draws)
    table = read_table(run.folder / "draws.parquet", names)
    draws = {name: table[name].to_numpy().reshape(len(run.theta), -1) for name in names}
    return [(trace_chart(name, values), rank_chart(values)) for name, values in draws.items()]


def write_report(run: Run) -> None:
    diagnosis, markov = run.diagnose(), run.record["markov"]
    caveats = any(check.advice for check in diagnosis.checks)
    scores = {{"in": "training", "out": "held out"}[part]: values for part, values in run.scores.items()}
    page = render(
        "report.html",
        title=f"hula report: {run.path.resolve().name}",
        diagnosis=diagnosis,
        mood="bad" if not diagnosis.trusted else "caution" if caveats else "plain",
        notes=run.record["notes"],
        facts=_facts(run),
        parameters=_parameters(run.summary_of_draws, markov, len(run.summary)),
        markov=markov,
        chains=_chains(run) if markov else [],
        hidden_chains=max(len(run.theta) - MOST_CHAINS, 0),
        scores=text.score_rows(scores),
        score_names=list(scores["training"]),
        choices=choice_sections(run) if isinstance(run.model, ChoiceModel) else None,
        misfit=check_section(run, diagnosis.trusted) if isinstance(run.model, ChoiceModel) else None,
        robust=run.model.robust_to,
        config=shown_config(run),
        private=lambda message: without_folders(message, [run]),
    )
    write_text(run.folder / "report.html", page)
