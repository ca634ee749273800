"""`hula export`."""

import logging
from pathlib import Path

import click

from hulacli.cli import options
from hulacli.errors import InputError

_FORMATS = {".nc": "netcdf", ".csv": "csv", ".md": "markdown", ".tex": "latex"}


def _format_of(output: str | None, requested: str | None) -> str:
    if output is None:
        return requested or "csv"
    named = _FORMATS.get(Path(output).suffix.lower())
    if named is None:
        raise InputError(
            f"Cannot tell the format of {output}. End its name in .nc or .csv for the draws, or in .md or .tex for "
            "the coefficient table."
        )
    if requested not in (None, named):
        raise InputError(f"--format says {requested}, and the name {output} says {named}. Leave --format out.")
    return named


@click.command()
@options.run_argument
@options.output("A .nc, .csv, .md or .tex file. Default: standard output.", dash=True)
@click.option("--format", "requested", type=click.Choice(["csv", "markdown", "latex"]), help="For standard output.")
@options.plugin
@options.quiet
def export(run: str | None, output: str | None, requested: str | None) -> None:
    """Export the draws (ArviZ netCDF, CSV) or the coefficient table (Markdown, LaTeX).

    RUN is a run folder or its config; by default, the newest under ./runs.

    \b
    Example:
      hula export runs/purchases -o purchases.nc
      hula export runs/purchases --format latex
    """
    from hulacli.reports import markup, netcdf
    from hulacli.runs.files import write_text
    from hulacli.runs.finding import open_run
    from hulacli.runs.results import read_table
    from hulacli.runs.writing import check_destination, write_tables

    output = None if output == "-" else output
    kind = _format_of(output, requested)
    if kind == "netcdf":
        netcdf.require_netcdf()
    opened = open_run(run)
    if output:
        check_destination(output, inputs=opened.own_files())
    if kind == "csv" and opened.model.interval_note:
        logging.getLogger("hulacli").info("%s", opened.model.interval_note)
    if kind == "netcdf":
        netcdf.write_netcdf(opened, Path(str(output)))
    elif kind == "csv":
        write_tables([read_table(opened.folder / "draws.parquet")], output)
    else:
        text = (markup.latex if kind == "latex" else markup.markdown)(opened.summary, opened.model.interval_note)
        if output:
            write_text(Path(output), text + "\n")
        else:
            click.echo(text)
