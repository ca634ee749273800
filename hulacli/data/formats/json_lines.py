"""Reads JSON Lines: an object on each line, whose keys are the columns."""

import itertools
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.feather as feather

from hulacli.data.formats.columnar import Batch, Part
from hulacli.data.formats.decoding import LONGEST_RECORD, Encoding, Unreadable, opened_text

CHUNK_BYTES = 1 << 22
_OTHER_JSON = "Other JSON is not read: save the data with one object on each line, or as CSV or Parquet"


def is_json_lines(path: Path, encoding: Encoding) -> bool:
    with opened_text(path, encoding) as file:
        return bool(re.match(r'\s*\{\s*"', file.read(1024)))


def _lines(path: Path, encoding: Encoding) -> Iterator[tuple[int, str]]:
    """Those that are not empty, with their numbers."""
    with opened_text(path, encoding) as file:
        yield from (each for each in enumerate(iter(lambda: file.readline(LONGEST_RECORD), ""), 1) if each[1].strip())


def _record(number: int, line: str) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(record := json.loads(line), dict):
            return record
    raise Unreadable(
        f"line {number:,} is not one whole JSON object of under {LONGEST_RECORD:,} characters. Is the file cut short? "
        + _OTHER_JSON
    )


def _records(path: Path, encoding: Encoding) -> Iterator[list[dict[str, Any]]]:
    """Some at a time."""
    records, size = list[dict[str, Any]](), 0
    for number, line in _lines(path, encoding):
        if size > CHUNK_BYTES:
            yield records
            records, size = [], 0
        records.append(_record(number, line))
        size += len(line)
    yield records


def _columns(records: list[dict[str, Any]], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """An object within an object gives columns such as price.A."""
    for key in dict.fromkeys(key for record in records for key in record):
        cells = [record.get(key) for record in records]
        if dict in set(map(type, cells)):
            yield from _columns([cell if isinstance(cell, dict) else {} for cell in cells], f"{prefix}{key}.")
            cells = [None if isinstance(cell, dict) else cell for cell in cells]
            if all(cell is None for cell in cells):
                continue
        yield prefix + key, cells


def _array(cells: list[Any]) -> pa.Array:
    """Text can hold a mixture of types, or an id that is too long for a number."""
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError):
        return pa.array([cell if cell is None or isinstance(cell, str) else json.dumps(cell) for cell in cells])


class JsonLinesFile(Part):
    """Any line may bring a new key, so the whole file is parsed first, into temporary files of columns."""

    def __init__(self, path: Path, encoding: Encoding) -> None:
        self._path, self.encoding, self._lists = path, encoding, set[str]()
        self._chunks: list[tuple[Path, int, set[str]]] = []
        names: dict[str, None] = {}
        for records in _records(path, encoding):
            columns = {}
            if len(records) == 1 and not names and all(isinstance(cell, dict | list) for cell in records[0].values()):
                raise Unreadable(f"it holds JSON, but not a row on each line. {_OTHER_JSON}")
            for name, cells in _columns(records):
                names[name] = None
                if list in set(map(type, cells)):
                    self._lists.add(name)
                else:
                    columns[name] = _array(cells)
            self._chunks.append((self.scratch / str(len(self._chunks)), len(records), set(columns)))
            feather.write_feather(pa.table(columns), self._chunks[-1][0], chunksize=len(records))
        self.columns = list(names)

    def readable(self, position: int) -> bool:
        return self.columns[position] not in self._lists

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        names = [self.columns[position] for position in positions]
        if lists := self._lists.intersection(names):
            raise Unreadable(f"column '{min(lists)}' holds lists. Give each value a key of its own")
        for path, rows, present in self._chunks:
            table = feather.read_table(path, [name for name in names if name in present], use_threads=False)
            yield [table[name].combine_chunks() if name in present else pa.nulls(rows) for name in names]

    def place(self, row: int) -> str:
        return f"line {next(itertools.islice(_lines(self._path, self.encoding), row - 1, None))[0]}"
