"""`hula predict`."""

from collections import deque
from pathlib import Path
from typing import Any

import click

from hulacli.cli import options


@click.command()
@options.run_argument
@click.argument("data", required=False, type=click.Path(allow_dash=True))
@options.output("A .csv or .parquet file. Default: CSV on standard output.")
@click.option("--scores", type=click.Path(dir_okay=False), help="Score against DATA's outcomes, into this JSON file.")
@options.repeatable(
    "--set",
    "overrides",
    "KEY=VALUE",
    "Read DATA with another data.where (null for none), missing, missing_codes, as_is, encoding, decimal, sheet or "
    "keep_totals.",
)
@options.change
@options.withdraw
@click.option("--intervals", is_flag=True, help="Add lower_<name> and upper_<name>: each probability's 95% interval.")
@click.option("--population", is_flag=True, help="Give everyone the population's tastes, and not their own.")
@options.threads
@options.scheduler
@options.plugin
@options.quiet
def predict(
    run: str | None,
    data: str | None,
    output: str | None,
    scores: str | None,
    overrides: tuple[str, ...],
    threads: int | None,
    scheduler: str | None,
    **asked: Any,
) -> None:
    """Posterior predictive probabilities, a row for each case of DATA.

    RUN is a run folder or its config; by default, the newest under ./runs. DATA is a file, a folder, or - for standard
    input; by default, the run's held-out data, or else its training data. For a line-up of products, see `hula shares`.

    \b
    Example:
      hula predict runs/purchases new.csv | head
      hula predict runs/purchases --change "price_A *= 0.9" --withdraw B --intervals
    """
    from hulacli.data.store.cluster import using_cluster
    from hulacli.models.choice.prediction.scenario import ChoicePredictOptions
    from hulacli.numerics.threads import using_threads
    from hulacli.runs.files import write_json
    from hulacli.runs.finding import open_run
    from hulacli.runs.writing import check_destination, write_tables

    if run and data is None and (run == "-" or _is_data(Path(run))):
        run, data = None, run
    opened = open_run(run)
    if scores and (scores == "-" or (output and Path(scores).resolve() == Path(output).resolve())):
        raise click.UsageError("--scores takes a file of its own, apart from the predictions.")
    for path in filter(None, (output, scores)):
        check_destination(path, inputs=[data, *opened.own_files()])
    request = ChoicePredictOptions(scores={} if scores else None, **asked)
    with using_threads(threads), using_cluster(scheduler):
        tables = opened.predictions(data, request, overrides)
        try:
            write_tables(tables, output)
        except BrokenPipeError:  # `| head` has seen enough, but the scores are those of every case
            deque(tables if scores else (), maxlen=0)
    if scores:
        write_json(Path(scores), request.scores)


def _is_data(path: Path) -> bool:
    if path.is_dir():
        return not (path / "run.json").exists() and any(path.rglob("*.parquet")) and not any(path.glob("*/run.json"))
    return path.exists() and path.suffix.lower() not in (".yaml", ".yml") and path.name != "run.json"
