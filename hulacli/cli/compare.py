"""`hula compare`."""

from typing import Any

import click

from hulacli.cli import options


@click.command()
@click.argument("runs", nargs=-1, required=True, type=click.Path(), metavar="RUN RUN...")
@click.option("--reference", type=click.Path(), metavar="RUN", help="The run to measure from. Default: the first.")
@click.option("--column", metavar="NAME", help="The attribute or column of the curves. Default: the price.")
@click.option("--output", "-o", type=click.Path(), metavar="FILE", help="Also write an .html page with the figures.")
@options.as_json
@options.threads
@options.plugin
@options.quiet
def compare(runs: tuple[str, ...], reference: str | None, as_json: bool, **given: Any) -> None:
    """Set runs on the same data side by side: leave-one-out and other scores, time, estimates, mixing and curves.

    Each RUN is a run folder or its config.

    \b
    Example:
      hula compare runs/mcmc runs/hula runs/vb -o comparison.html
    """
    from hulacli.reports.comparison import compare_runs, comparison_text
    from hulacli.runs.files import to_json
    from hulacli.runs.finding import load

    comparison = compare_runs([load(run) for run in runs], load(reference) if reference else None, **given)
    click.echo(to_json(comparison.as_json()) if as_json else comparison_text(comparison))
