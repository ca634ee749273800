"""Reads the files of SPSS and SAS, through pyreadstat."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hulacli.data.formats.columnar import Batch, Part, from_series, optional_library
from hulacli.data.formats.decoding import Unreadable

# For each of pyreadstat's formats, what it is called and how it starts.
SIGNATURES = {
    "sav": ("an SPSS file", rb"\$FL[23]@"),
    "por": ("an SPSS portable file", rb"(?s:.{0,200})ASCII SPSS PORT FILE"),
    "sas7bdat": ("a SAS file", rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf"),
    "xport": ("a SAS transport file", rb"HEADER RECORD\*{7}LIB"),
}
# The library finds a row by reading from the start, so batches are large.
BATCH_CELLS = 2**23
_TRANSPORT_RECORD = 80


class ReadStatFile(Part):
    """The values that the file declares missing are empty, and their labels are not value labels."""

    def __init__(self, path: Path, kind: str, encoding: str | None) -> None:
        self._reader = getattr(optional_library("pyreadstat", SIGNATURES[kind][0]), f"read_{kind}")
        self._path, self._options = str(path), {"encoding": encoding} if encoding and kind == "xport" else {}
        if kind == "xport" and path.stat().st_size % _TRANSPORT_RECORD:  # it does not record how many rows it has
            raise Unreadable("it is truncated or corrupt (its last record is not whole). Copy or export it again")
        _, header = self._read(metadataonly=True, **({"user_missing": True} if kind == "sav" else {}))
        self.columns, self._rows = header.column_names, header.number_rows
        self.value_labels = {}
        for position, name in enumerate(self.columns):
            ranges = header.missing_ranges.get(name, [])
            labels = {
                code: label
                for code, label in header.variable_value_labels.get(name, {}).items()
                if code == code and not any(each["lo"] <= code <= each["hi"] for each in ranges)
            }
            if labels:
                self.value_labels[position] = labels

    def _read(self, **options: Any) -> tuple[Any, Any]:
        try:
            return self._reader(self._path, **self._options, **options)
        except UnicodeDecodeError:
            raise Unreadable("its text is not UTF-8. Set data.encoding") from None

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        names, start = [self.columns[position] for position in positions], 0
        size = max(BATCH_CELLS // len(names), 1)
        while not self._rows or start < self._rows:
            table, _ = self._read(usecols=names, row_offset=start, row_limit=size)
            if len(table):
                yield [from_series(table[name]) for name in names]
            start += len(table)
            if len(table) < size:
                break
        if start < (self._rows or 0):
            raise Unreadable(f"it is truncated or corrupt ({start:,} of {self._rows:,} rows). Copy or export it again")
