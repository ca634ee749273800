"""Reads the files of SPSS and SAS, through pyreadstat."""

import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from hulacli.config.data import DataConfig
from hulacli.data.formats.columnar import (
    Batch,
    Part,
    ValueLabels,
    chosen_table,
    from_series,
    optional_library,
    timestamps,
)
from hulacli.data.formats.decoding import Encoding, Unreadable, damaged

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
# A member's name is in its third record, and has 8 characters in version 5 and 32 in version 8.
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER.{134}SAS {5}(.{8})|V8.{134}SAS {5}(.{32}))", re.DOTALL)
# The formats of dates, with the seconds in their unit and their epoch. Times of day and durations stay seconds.
_SPSS_DATES = {r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": (1, "1582-10-14")}
_SAS_DATES = {
    r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(?:[BE]|IS)8601D[NTZ]": (1, "1960"),
    r"(?:NL|WEEK|WORD)?DAT[EX]|(?:DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|MONYY|YYMON|(?:[BE]|IS)8601DA": (
        86400,
        "1960",
    ),
}


class ReadStatFile(Part):
    """The values that the file declares missing are empty, and their labels are not value labels."""

    def __init__(self, path: Path, kind: str, config: DataConfig) -> None:
        self._library = optional_library("pyreadstat", SIGNATURES[kind][0])
        self._kind, self._path = kind, self._member(path, config.sheet) if kind == "xport" else path
        # A transport file declares no encoding, and a portable file has a table of its characters.
        self._recodes = kind == "xport" or (kind != "por" and bool(config.encoding))
        self.encoding = Encoding(config.encoding)
        _, self._header = self._read(metadataonly=True, **({"user_missing": True} if kind == "sav" else {}))
        self._names, self._rows = self._header.column_names, self._header.number_rows
        self.columns = list(map(self._text, self._names))

    def _member(self, path: Path, name: str | None) -> Path:
        """A transport file of just one data set: the library would read any further one as rows of the first."""
        if path.stat().st_size % _TRANSPORT_RECORD:  # it does not record how many rows it has
            raise damaged("its last record is not whole")
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            names = {each.start(): (each[1] or each[2]).decode("latin-1").strip() for each in _MEMBER.finditer(content)}
            if len(starts := list(names)) < 2:
                return path
            members = {names[start]: slice(start, end) for start, end in zip(starts, [*starts[1:], None])}
            member = chosen_table(members, name, "data set")
            (self.scratch / "member").write_bytes(content[: starts[0]] + content[member])
            return self.scratch / "member"

    def _text(self, cell: Any) -> Any:
        return self.encoding.recoded(cell) if self._recodes and isinstance(cell, str) else cell

    def _read(self, **options: Any) -> tuple[Any, Any]:
        options |= {"disable_datetime_conversion": True} | ({"encoding": "ISO-8859-1"} if self._recodes else {})
        try:
            return getattr(self._library, f"read_{self._kind}")(str(self._path), **options)
        except (self._library.ReadstatError, UnicodeDecodeError) as error:
            if re.search("encoding|character set|codec", str(error)):
                raise Unreadable("its text is not in the encoding that it declares. Set data.encoding") from None
            if re.search("Unable to read|expected number of rows", str(error)):
                raise damaged(str(error)) from None
            raise

    def _dates(self, name: str) -> tuple[int, str] | None:
        shown = (self._header.original_variable_types.get(name) or "").upper().rstrip("0123456789.")
        formats = _SPSS_DATES if self._kind in ("sav", "por") else _SAS_DATES
        return next((clock for pattern, clock in formats.items() if re.fullmatch(pattern, shown)), None)

    def value_labels(self, position: int) -> ValueLabels:
        name = self._names[position]
        ranges = self._header.missing_ranges.get(name, [])
        return {
            self._text(code): self._text(label)
            for code, label in self._header.variable_value_labels.get(name, {}).items()
            if code == code and not any(each["lo"] <= code <= each["hi"] for each in ranges) and not self._dates(name)
        }

    def _column(self, name: str, series: Any) -> pa.Array:
        column = from_series(series, self.encoding if self._recodes else None)
        return timestamps(column, *clock) if (clock := self._dates(name)) else column

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        names, start = [self._names[position] for position in positions], 0
        size = max(BATCH_CELLS // len(names), 1)
        while not self._rows or start < self._rows:
            table, _ = self._read(usecols=names, row_offset=start, row_limit=size)
            if len(table):
                yield [self._column(name, table[name]) for name in names]
            start += len(table)
            if len(table) < size:
                break
        if start < (self._rows or 0):
            raise damaged(f"{start:,} of {self._rows:,} rows")
