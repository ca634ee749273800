"""Streams tables to a file or to standard output."""

import itertools
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from hulacli.data.cells.spelling import NUMBER, is_number
from hulacli.errors import InputError
from hulacli.runs.files import replacing
from hulacli.runs.pipes import closed_pipe_noticed

_FORMULA = r"^[ \t\r\n]*[-=+@]"
_PROBABILITY, _DIGITS = {b"hula": b"probability"}, 7
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])


def spreadsheet_text(text: str) -> str:
    """Text for a CSV cell: with an apostrophe in front if a spreadsheet would take it for a formula."""
    return "'" + text if re.match(_FORMULA, text) and not is_number(text) else text


def _guarded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """`spreadsheet_text` for each cell of a column of text."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if not (pa.types.is_string(kind) or pa.types.is_large_string(kind)):
        return column
    text = column.cast(pa.string())
    risky = pc.match_substring_regex(text, _FORMULA)
    if not pc.any(risky).as_py():
        return text
    risky = pc.and_not(risky, pc.match_substring_regex(text, f"^{NUMBER}$"))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)


def with_probabilities(predictions: pa.Table, ids: Collection[str | None]) -> pa.Table:
    """Marks the columns that CSV rounds. The `ids` are the user's, and stay as they are whatever their names."""
    fields = [
        field.with_metadata(_PROBABILITY)
        if field.name.startswith(("p_", "lower_", "upper_")) and field.name not in ids
        else field
        for field in predictions.schema
    ]
    return pa.Table.from_arrays(predictions.columns, schema=pa.schema(fields))


def _rounded(column: pa.ChunkedArray) -> pa.Array:
    """The numbers nearest to those of `_DIGITS` significant digits, which is then all that is printed of them."""
    values = column.to_numpy()
    powers = _DIGITS - 1 - np.floor(np.log10(np.where(values > 0, values, 1))).astype(int)
    scales = _EXACT_POWERS[powers.clip(0, len(_EXACT_POWERS) - 1)]
    rounded, tiny = np.rint(values * scales) / scales, powers >= len(_EXACT_POWERS)
    rounded[tiny] = [float(f"{value:.{_DIGITS}g}") for value in values[tiny]]
    return pa.array(rounded)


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
                for name in map(spreadsheet_text, table.column_names)
            )
            file.write((",".join(names) + "\n").encode())
        forms = [_rounded if field.metadata == _PROBABILITY else _guarded for field in table.schema]
        table = pa.Table.from_arrays([form(each) for form, each in zip(forms, table.columns)], table.column_names)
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
        with closed_pipe_noticed():
            _write_csv(tables, sys.stdout.buffer)
        return
    with replacing(Path(str(output))) as partial:
        if suffix == ".csv":
            with partial.open("wb") as file:
                _write_csv(tables, file)
        else:
            # Trying a dictionary on numbers that never repeat takes a third of the time.
            repeating = [field.name for field in first.schema if not pa.types.is_floating(field.type)]
            with pq.ParquetWriter(partial, first.schema, use_dictionary=repeating) as writer:
                for table in tables:
                    try:
                        writer.write_table(table.cast(first.schema))
                    except pa.ArrowInvalid as error:
                        advice = "The input's files store a column in different types. Write CSV instead."
                        raise InputError(f"Cannot write {output}: {error}. {advice}") from None


def check_new(outputs: Sequence[str], inputs: Sequence[str], overwrite: bool) -> None:
    """The name of a data file may be that of real data, so an existing file is replaced only on request."""
    files = [output for output in outputs if output != "-"]
    if len({Path(file).resolve() for file in files}) < len(files):
        raise InputError(f"{files[0]} is named for two outputs. Give each its own file.")
    for file in files:
        if Path(file).is_dir():
            raise InputError(f"{file} is a folder. Name a file to write.")
        check_destination(file, inputs)
        if Path(file).is_file() and not overwrite:
            raise InputError(f"{file} exists. Choose another name with --output, or replace it with --overwrite.")
