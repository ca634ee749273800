"""Reads Stata's .dta files, through pandas."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hulacli.data.cells.frames import batch_rows
from hulacli.data.formats.columnar import Batch, Part, ValueLabels, from_series, timestamps
from hulacli.data.formats.decoding import Encoding, damaged

SIGNATURE = rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"
# Among value labels, the codes from here on stand for the missing values ., .a, ..., .z.
_FIRST_MISSING = 2_147_483_621
# The other formats, such as %ty for years, are left as the numbers that Stata stores.
_DATE_FORMAT = re.compile(r"%-?(?:t([cdwmqh])|(d))")
_MONTHS = {"m": 1, "q": 3, "h": 6}


def _reader(path: Path, **options: Any) -> Any:
    """pandas takes no encoding, and would fail on the text or the dates of columns that are not used."""
    from pandas.io.stata import StataReader

    class Reader(StataReader):
        def _set_encoding(self) -> None:
            self._encoding = "latin-1"

    return Reader(path, convert_dates=False, convert_categoricals=False, **options)


def _dates(column: pa.Array, unit: str) -> pa.Array:
    """A week, month, quarter or half-year is its first day."""
    if unit in "cd":
        return timestamps(column, 0.001 if unit == "c" else 86400, "1960")
    periods = np.floor(column.fill_null(0).to_numpy()).astype(np.int64)
    months, days = (periods // 52 * 12, periods % 52 * 7) if unit == "w" else (periods * _MONTHS[unit], 0)
    starts = (np.datetime64("1960-01") + months).astype("datetime64[D]") + days
    return pa.array(starts, mask=column.is_null().to_numpy(zero_copy_only=False))


class StataFile(Part):
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.encoding = path, Encoding(encoding)
        with path.open("rb") as file:
            tagged = file.read(1) == b"<"
            file.seek(max(path.stat().st_size - 512, 0))
            if tagged and b"</stata_dta>" not in file.read():
                raise damaged("its closing tag is missing")
        # pandas has no public way to give the formats, the size of the rows, or which variable has which labels.
        with _reader(path) as reader:
            self.columns = list(map(self.encoding.recoded, reader.variable_labels()))
            if reader._data_location + reader._nobs * reader._dtype.itemsize > path.stat().st_size:
                raise damaged(f"it is too short for its {reader._nobs:,} rows")
            sets = reader.value_labels()
            self._units = [found and (found[1] or found[2]) for found in map(_DATE_FORMAT.match, reader._fmtlist)]
            self._labels: list[ValueLabels] = [sets.get(name, {}) for name in reader._lbllist]

    def value_labels(self, position: int) -> ValueLabels:
        labels = () if self._units[position] else self._labels[position].items()
        return {code: self.encoding.recoded(label) for code, label in labels if code < _FIRST_MISSING}

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        with _reader(self.path, chunksize=batch_rows(len(self.columns))) as reader:
            for chunk in reader:
                columns = {position: from_series(chunk.iloc[:, position], self.encoding) for position in positions}
                yield [_dates(each, unit) if (unit := self._units[at]) else each for at, each in columns.items()]
