"""Streams tables to a file or to standard output."""

import itertools
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from hulacli.errors import InputError
from hulacli.runs.files import replacing


def check_destination(path: str, inputs: Sequence[str | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    if not Path(path).parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
    if any(other and Path(other).resolve() == Path(path).resolve() for other in inputs):
        raise InputError(f"{path} is also the input. Choose another name for the output.")


def _write_csv(tables: Iterator[pa.Table], file: Any) -> None:
    for position, table in enumerate(tables):
        if position == 0:
            names = (
                '"' + name.replace('"', '""') + '"' if set(name) & set(',"\r\n') else name
                for name in table.column_names
            )
            file.write((",".join(names) + "\n").encode())
        text = pa.BufferOutputStream()
        try:
            pa_csv.write_csv(table, text, pa_csv.WriteOptions(include_header=False, quoting_style="none"))
        except pa.ArrowInvalid:  # some text needs quotes
            text = pa.BufferOutputStream()
            pa_csv.write_csv(table, text, pa_csv.WriteOptions(include_header=False))
        file.write(text.getvalue())


def write_tables(tables: Iterable[pa.Table], output: str | None) -> None:
    """CSV, or Parquet if the name says so. A file appears only once it is whole."""
    suffix = Path(output).suffix.lower() if output and output != "-" else None
    if suffix not in (None, ".csv", ".parquet"):
        raise InputError(f"Cannot tell the format of {output}. End its name in .csv or .parquet.")
    remaining = iter(tables)
    first = next(remaining, None)
    if first is None:
        raise InputError("There is nothing to write: no case is left.")
    tables = itertools.chain([first], remaining)
    if suffix is None:
        _write_csv(tables, sys.stdout.buffer)
        return
    with replacing(Path(str(output))) as partial:
        if suffix == ".csv":
            with partial.open("wb") as file:
                _write_csv(tables, file)
        else:
            with pq.ParquetWriter(partial, first.schema) as writer:
                for table in tables:
                    writer.write_table(table.cast(first.schema))
