"""`hula fit`."""

import logging
import sys
from typing import Any

import click

from hulacli.cli import options


@click.command()
@click.argument("config", type=click.Path())
@click.option("--output", "-o", type=click.Path(file_okay=False), help="The run folder. Default: runs/<config name>.")
@options.overrides
@click.option("--overwrite", is_flag=True, help="Replace the run that is in the folder.")
@options.threads
@options.scheduler
@options.plugin
@options.as_json
@options.quiet
@click.option("--dry-run", is_flag=True, help="Show the cases, shares and parameters as understood, and stop.")
def fit(config: str, overrides: tuple[str, ...], as_json: bool, dry_run: bool, **given: Any) -> None:
    """Fit the model in CONFIG, or resume or extend its run.

    \b
    Example:
      hula fit purchases.yaml --set sampler.seed=1
    """
    from hulacli import api
    from hulacli.reports import text
    from hulacli.runs import request
    from hulacli.runs.files import to_json

    if dry_run:
        facts = request.dry_run(config, overrides)
        click.echo(to_json(facts) if as_json else text.understanding(facts))
        return
    run = api.fit(config, overrides=overrides, **given)
    diagnosis = run.diagnose()
    if as_json:
        result = {"run": str(run.path), "method": run.record["method"], "scores": run.scores}
        click.echo(to_json(result | {"summary": run.summary.reset_index().to_dict("records")} | diagnosis.as_json()))
    else:
        tables = [text.coefficients(run.summary), text.table(text.score_rows(run.scores))]
        click.echo("\n\n".join([*tables, text.verdict(diagnosis)]))
    log = logging.getLogger("hulacli")
    if not diagnosis.trusted and (as_json or not sys.stdout.isatty()):
        log.warning("Warning: %s", diagnosis.verdict)
    log.info("The run is in %s.", run.path)
