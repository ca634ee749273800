"""Opens a table, wherever it is, and streams the columns that are asked for."""

import csv
import glob
import hashlib
import io
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from hulacli.data.frames import Frame
from hulacli.errors import InputError, listing, suggestion
from hulacli.numerics.arrays import Array

BATCH_ROWS = 65_536


def _plain(column: pa.Array) -> pa.Array:
    """The column as int64, float64 or string."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return column.cast(pa.int64())
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type) or pa.types.is_null(column.type):
        return column.cast(pa.float64())
    return column.cast(pa.string())


class _Parquet:
    typed = True

    def __init__(self, path: Path) -> None:
        self.path = path
        self.columns = pq.read_schema(path).names

    def batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        with pq.ParquetFile(self.path, pre_buffer=False) as file:
            yield from file.iter_batches(BATCH_ROWS, columns=names)


class _Text:
    typed = False

    def __init__(self, path: Path) -> None:
        self.path = path
        with pa.input_stream(str(path)) as stream:
            header = stream.read(1 << 20).decode("utf-8-sig", "replace").partition("\n")[0]
        self.delimiter = max(",\t;", key=header.count)
        self.columns = next(csv.reader(io.StringIO(header), delimiter=self.delimiter), [])

    def batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        yield from pa_csv.open_csv(
            self.path,
            pa_csv.ReadOptions(block_size=1 << 22),
            pa_csv.ParseOptions(delimiter=self.delimiter),
            pa_csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.string())),
        )


def _open_part(path: Path) -> _Parquet | _Text:
    with path.open("rb") as file:
        return _Parquet(path) if file.read(4) == b"PAR1" else _Text(path)


class Source:
    """A table in one or more files."""

    def __init__(self, path: str, name: str | None = None) -> None:
        self.path, self.name = path, name or path
        if Path(path).is_dir():
            self.files = sorted(file for file in Path(path).rglob("*") if file.is_file() and file.name[0] not in "._")
        else:
            self.files = [Path(path)] if Path(path).exists() else sorted(map(Path, glob.glob(path)))  # noqa: PTH207
        if not self.files:
            raise InputError(f"No data at {path}. A path in a config is relative to the config file.")
        self._parts = [_open_part(file) for file in self.files]
        self._first_rows: list[int] = []
        self.columns: list[str] = self._parts[0].columns

    def find(self, name: str) -> str | None:
        """The column that `name` refers to."""
        return name if name in self.columns else None

    def require(self, name: str) -> str:
        found = self.find(name)
        if found is None:
            hint = suggestion(name, self.columns) or f" Its columns are {listing(self.columns, 20)}."
            raise InputError(f"{self.name} has no column '{name}'.{hint}")
        return found

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for path in self.files:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def locate(self, rows: Array) -> str:
        rows = np.sort(rows)
        parts = np.searchsorted(self._first_rows, rows, side="right") - 1
        within = rows[parts == parts[0]] - self._first_rows[parts[0]] + 1
        name = self.name if len(self.files) == 1 else self.files[parts[0]]
        return f"{name}, row{'s' * (len(within) > 1)} {listing(within, 5)}"

    def frames(self, names: Sequence[str]) -> Iterator[Frame]:
        stored = {name: self.require(name) for name in names}
        self._first_rows, row = [], 1
        for part in self._parts:
            self._first_rows.append(row)
            try:
                for batch in part.batches(list(dict.fromkeys(stored.values())) or self.columns[:1]):
                    columns = {name: _plain(batch[column]) for name, column in stored.items()}
                    yield Frame(columns, np.arange(row, row + len(batch)), self.locate, part.typed)
                    row += len(batch)
            except pa.ArrowException as error:
                raise InputError(f"Cannot read {part.path}: {error}") from None


def open_source(data: Any, spool: Path) -> Source:
    """Open a path, standard input ("-") or a DataFrame. The last two are first saved as the file `spool`."""
    if isinstance(data, str | Path) and str(data) != "-":
        return Source(str(data))
    if isinstance(data, str | Path):
        with spool.open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        return Source(str(spool), "standard input")
    pq.write_table(data if isinstance(data, pa.Table) else pa.Table.from_pandas(data, preserve_index=False), spool)
    return Source(str(spool), "the data frame")
