"""Repeats the paper's study on simulated pasta-like data: vb, hula at 20%, hula and mcmc, and hula-cv beside them.

    python benchmarks/paper_study.py           # 50,000 cases
    python benchmarks/paper_study.py --full    # the paper's cases and iterations

Each method runs on one thread, so that the times can be compared. Runs are reused, or resumed if interrupted.
It exits with 1 if the price curves of hula, hula at 20% or mcmc are further than 0.01 from the default method's.
"""

import argparse
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import hulacli
from hulacli.analysis.comparison import Comparison
from hulacli.datasets.simulating import simulate
from hulacli.numerics.threads import thread_count
from hulacli.reports.comparison import cautions, lag_note, run_rows, score_rows, write_page
from hulacli.reports.comparison_figures import figures
from hulacli.reports.figures import save_figure
from hulacli.runs.comparing import compare

ROOT = Path(__file__).parents[1]
CONFIG = ROOT / "configs" / "pasta-simulated.yaml"
CASES, FULL_CASES = 50_000, 1_070_436
CURVE_TARGET, TARGETED = 0.01, ("hula", "hula-20%", "mcmc")


def samplers(full: bool, scale: float) -> dict[str, dict[str, object]]:
    """The sampler block of each run, the slowest first. `scale` multiplies the iterations."""

    def chain(method: str, iterations: int, burn_in: int) -> dict[str, object]:
        lengths = {"iterations": round(iterations * scale), "burn_in": round(burn_in * scale)}
        return {"method": method, "chains": 1, "thin": 10, **lengths}

    # hula needs some 30,000 iterations to arrive, whatever the size. With a subsample they are cheaper and noisier.
    paper = chain("hula", 200_000, 100_000)
    return {
        "mcmc": chain("mcmc", 2_000_000, 1_000_000) if full else chain("mcmc", 60_000, 15_000),
        "hula": paper if full else chain("hula", 90_000, 30_000),
        "default": {},
        "hula-20%": (paper if full else chain("hula", 150_000, 30_000)) | {"subsample": 0.2},
        "vb": chain("vb", 30_000, 10_000) | {"subsample": 0.1},
    }


def fit(data: Path, output: Path, sampler: dict[str, object]) -> hulacli.Run | None:
    """In a process of its own, so that two methods do not wait for each other's Python. None if it failed."""
    settings = [f"data.path={data}", *(f"sampler.{key}={value}" for key, value in sampler.items())]
    command = [
        sys.executable,
        "-m",
        "hulacli",
        "fit",
        str(CONFIG),
        "--output",
        str(output),
        "--threads",
        "1",
        "--quiet",
    ]
    done = subprocess.run([*command, *(f"--set={each}" for each in settings)], stdout=subprocess.DEVNULL)
    print(f"{output.name}: {'FAILED' if done.returncode else 'done'}", file=sys.stderr)
    return None if done.returncode else hulacli.load(output)


def compile_kernels() -> None:
    """Fill the cache with a tiny fit, so that no time in the table includes compiling."""
    with tempfile.TemporaryDirectory() as scratch:
        simulate(CONFIG, data := Path(scratch, "data.parquet"), overrides=["simulate.cases=2000"])
        brief = ["sampler.method=mcmc", "sampler.start=mode", "sampler.iterations=20", "sampler.chains=1"]
        hulacli.fit(CONFIG, data, output=Path(scratch, "run"), overrides=brief, threads=1)


def markdown(rows: list[list[str]]) -> str:
    rule = ["---", *["--:"] * (len(rows[0]) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], rule, *rows[1:]])


def claim_rows(study: Comparison, exact: Comparison) -> list[list[str]]:
    """The figures behind the paper's claims. `study` is against mcmc, and `exact` against the default method."""
    rows = [["", *(run.name for run in study.runs)]]
    mcmc, versus = study.reference, {run.name: run for run in exact.runs}
    relative = {run.name: run.parameters["relative_ess_per_iteration"].dropna() for run in study.runs}
    lines = {
        "ms per iteration": lambda run: f"{1000 * run.seconds / run.iterations / run.chains:.2f}",
        "time / mcmc's": lambda run: f"{run.seconds / mcmc.seconds:.2f}",
        "parameters with more ESS per iteration than mcmc": lambda run: (
            f"{(relative[run.name] > 1).sum()} of {len(relative[run.name])}" if run.lags and run is not mcmc else "-"
        ),
        "largest shift from the default method, in deviations": lambda run: (
            f"{versus[run.name].parameters['shift'].abs().max():.2f}"
        ),
        "deviation / the default method's, median": lambda run: (
            f"{versus[run.name].parameters['sd_ratio'].median():.2f}"
        ),
        "largest gap from the default method's price curves": lambda run: f"{versus[run.name].curve_gap:.4f}",
    }
    return rows + [[label, *map(cell, study.runs)] for label, cell in lines.items()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--full", action="store_true", help="the paper's size, at which mcmc takes over a day")
    parser.add_argument("--cases", type=int, help="simulate this many cases, a fifth of which are held out")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the iterations of the paper's methods")
    parser.add_argument("--jobs", type=int, default=thread_count(), help="methods to run at once")
    parser.add_argument("--folder", type=Path, default=ROOT / "runs", help="where the data and the runs are kept")
    parser.add_argument("--figures", type=Path, default=ROOT / "docs" / "figures", help="where the figures go")
    given = parser.parse_args()

    cases = given.cases or (FULL_CASES if given.full else CASES)
    folder = given.folder.resolve() / f"paper-{'full-' * given.full}{cases}-x{given.scale:g}"
    folder.mkdir(parents=True, exist_ok=True)
    given.figures.mkdir(parents=True, exist_ok=True)
    if not (data := folder / "data.parquet").exists():
        simulate(CONFIG, data, overrides=[f"simulate.cases={cases}"], overwrite=True)
    compile_kernels()
    blocks = samplers(given.full, given.scale)
    with ThreadPoolExecutor(given.jobs) as pool:
        fitted = dict(zip(blocks, pool.map(lambda name: fit(data, folder / name, blocks[name]), blocks)))
    mcmc, auto = fitted["mcmc"], fitted["default"]
    if not (mcmc and auto):
        return 1
    fitted["hula-cv"] = (
        auto if auto.record["method"] == "hula-cv" else fit(data, folder / "hula-cv", {"method": "hula-cv"})
    )

    columns = {name: run for name in ("vb", "hula-20%", "hula", "mcmc", "hula-cv") if (run := fitted[name])}
    study = compare(list(columns.values()), mcmc, names=list(columns))
    columns |= {} if auto in columns.values() else {"default": auto}
    exact = compare(list(columns.values()), auto, names=list(columns))
    figures(study, lambda figure, name: save_figure(figure, given.figures / f"paper-{name}.png"))
    write_page(study, folder / "comparison.html")
    gaps = {run.name: run.curve_gap for run in exact.runs}
    missed = [name for name in TARGETED if not gaps.get(name, 1) <= CURVE_TARGET]
    default = exact.reference
    sections = [
        f"{cases:,} simulated cases. The default method picked {default.method} and took {default.seconds:.0f} s. "
        + default.diagnosis.verdict,
        *map(markdown, (score_rows(study), run_rows(study), claim_rows(study, exact))),
        lag_note(study),
        *cautions(study),
        f"Price curves within {CURVE_TARGET} of the default method's: "
        + (f"MISSED by {', '.join(missed)}." if missed else "met."),
    ]
    (folder / "tables.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    print("\n\n".join([*sections, f"The tables and the page are in {folder}, and the figures in {given.figures}."]))
    return int(bool(missed) or not all(fitted.values()))


if __name__ == "__main__":
    sys.exit(main())
