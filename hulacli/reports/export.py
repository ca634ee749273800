"""What `hula export` writes, for the command and for Python alike."""

from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa

from hulacli.errors import InputError
from hulacli.reports import markup, netcdf
from hulacli.runs.files import write_text
from hulacli.runs.results import expanded_draws, read_table
from hulacli.runs.run import Run
from hulacli.runs.writing import check_destination, write_tables

_FORMATS = {".nc": "netcdf", ".csv": "csv", ".md": "markdown", ".tex": "latex"}
TABLES = {"markdown": markup.markdown, "latex": markup.latex}


def format_of(output: str | None, requested: str | None) -> str:
    if output is None:
        if requested not in (None, "csv", *TABLES):
            raise InputError(f"--format takes csv, markdown or latex, not {requested!r}. For netCDF, name a .nc file.")
        return requested or "csv"
    named = _FORMATS.get(Path(output).suffix.lower())
    if named is None:
        raise InputError(
            f"Cannot tell the format of {output}. End its name in .nc or .csv for the draws, or in .md or .tex for "
            "the coefficient table."
        )
    if requested not in (None, named):
        raise InputError(f"--format says {requested}, and the name {output} says {named}. Leave --format out.")
    if named == "netcdf":
        netcdf.require_netcdf()
    return named


def table_text(run: Run, kind: str) -> str:
    return TABLES[kind](run.summary, run.model.interval_note)


def draw_tables(run: Run, expand: bool) -> Iterable[pa.Table]:
    path = run.folder / "draws.parquet"
    return expanded_draws(path, run.model) if expand else [read_table(path)]


def write_export(run: Run, kind: str, output: str | None, expand: bool = False) -> None:
    """Only CSV can do without a file, and then goes to standard output."""
    if output:
        check_destination(output, inputs=run.own_files())
    if kind == "csv":
        write_tables(draw_tables(run, expand), output)
    elif kind == "netcdf":
        netcdf.write_netcdf(run, Path(str(output)), pa.concat_tables(draw_tables(run, expand)))
    else:
        write_text(Path(str(output)), table_text(run, kind) + "\n")
