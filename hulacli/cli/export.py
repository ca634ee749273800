"""`hula export`."""

import logging

import click

from hulacli.cli import options


@click.command()
@options.run_argument
@options.output("A .nc, .csv, .md or .tex file. Default: standard output.", dash=True)
@click.option("--format", "requested", type=click.Choice(["csv", "markdown", "latex"]), help="For standard output.")
@click.option("--expand", is_flag=True, help="Add the entries of Sigma to draws that hold only its factors.")
@options.plugin
@options.quiet
def export(run: str | None, output: str | None, requested: str | None, expand: bool) -> None:
    """Export the draws (ArviZ netCDF, CSV) or the coefficient table (Markdown, LaTeX).

    RUN is a run folder or its config; by default, the newest under ./runs.

    \b
    Example:
      hula export runs/purchases -o purchases.nc
      hula export runs/purchases --format latex
    """
    from hulacli.reports.export import TABLES, format_of, table_text, write_export
    from hulacli.runs.finding import open_run

    output = None if output == "-" else output
    kind, opened = format_of(output, requested), open_run(run)
    if kind == "csv" and opened.model.interval_note:
        logging.getLogger("hulacli").info("%s", opened.model.interval_note)
    if kind in TABLES and not output:
        click.echo(table_text(opened, kind))
    else:
        write_export(opened, kind, output, expand)
