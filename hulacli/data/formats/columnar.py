"""What a source needs of each of its files, and the files that store typed columns."""

import importlib
import shutil
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hulacli.data.cells.frames import batch_rows
from hulacli.data.cells.separators import Convention
from hulacli.data.cells.spelling import folded
from hulacli.data.formats.decoding import Encoding, Unreadable, damaged
from hulacli.errors import listing

Batch = list[pa.Array]
ValueLabels = dict[Any, str]

_POWERS = np.array([float(10**power) for power in range(23)])


class Part(ABC):
    """`with_fractions` are the positions of text columns in which some cells were numbers, written with a point."""

    typed = True
    header_place = ""
    columns: list[str]
    encoding = Encoding("utf-8")
    with_fractions: Collection[int] = ()

    @abstractmethod
    def batches(self, positions: list[int]) -> Iterator[Batch]:
        """The columns at these positions, which are sorted, some rows at a time."""

    @cached_property
    def scratch(self) -> Path:
        """A temporary folder that lasts as long as the part."""
        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

    def value_labels(self, position: int) -> ValueLabels:
        """The label of each code that a column may store, other than its missing values."""
        return {}

    def stores_numbers(self, position: int) -> bool:
        """Whether a column is known to hold numbers without reading it."""
        return False

    def readable(self, position: int) -> bool:
        """Whether a column holds numbers or text, and not lists, say."""
        return True

    def convention(self, decimal: str | None) -> Convention:
        """How its text writes numbers, given data.decimal."""
        return Convention(decimal, ".")

    def place(self, row: int) -> str:
        """Where a program that shows the file has the row with this number, if that is somewhere else."""
        return ""

    def notes(self) -> list[str]:
        """What had to be assumed in reading it."""
        return list(self.encoding.notes)


def optional_library(name: str, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Unreadable(
            f"it is {kind}, which needs {name}. Run `pip install {name}`, or install hula with its [formats] extra"
        ) from None


def chosen_table(tables: dict[str, Any], name: str | None, kind: str) -> Any:
    """The one that data.sheet names, if a file has several."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    for key in sorted(tables, key=lambda key: key != name):
        if name and folded(key) == folded(name):
            return tables[key]
    finding = f"it has no {kind} '{name}'" if name else f"it has {len(tables)} {kind}s that could be the data"
    raise Unreadable(f"{finding}. Set data.sheet to one of {listing(tables)}")


def from_series(series: Any, encoding: Encoding | None = None) -> pa.Array:
    """With an `encoding`, its text was read as Latin-1."""
    column = pa.array(series, from_pandas=True)
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if encoding and column.type in (pa.string(), pa.large_string()) and not pc.all(pc.string_is_ascii(column)).as_py():
        cells = column.dictionary_encode()
        return pa.array(map(encoding.recoded, cells.dictionary.to_pylist()), pa.string()).take(cells.indices)
    return column


def timestamps(column: pa.Array, seconds: float, epoch: str, zone: str | None = None) -> pa.Array:
    """From counts of so many `seconds` since the `epoch`. A count of days has no time of day."""
    counts = column.cast(pa.float64())
    microseconds = pc.round(pc.multiply(pc.floor(counts) if seconds > 1 else counts, seconds * 1e6)).cast(pa.int64())
    return pc.add(microseconds, int(np.datetime64(epoch, "us").astype(np.int64))).cast(pa.timestamp("us", zone))


def _as_typed(column: pa.Array) -> pa.Array:
    """Narrow floats as the short decimals that they stand for: widened as it is, 1.99 would be above 1.99."""
    narrow = column.to_numpy(zero_copy_only=False)
    exact, sure = narrow.astype(np.float64), np.finfo(narrow.dtype).precision
    with np.errstate(all="ignore"):
        values, magnitudes = exact, np.floor(np.log10(abs(exact)))
        for digits in (sure + 1, sure):
            places = np.nan_to_num(digits - 1 - magnitudes).clip(-22, 22).astype(int)  # powers that float64 holds
            up, down = _POWERS[places.clip(min=0)], _POWERS[(-places).clip(min=0)]
            rounded = np.rint(exact * up / down) * down / up
            values = np.where(rounded.astype(narrow.dtype) == narrow, rounded, values)
    return pa.array(values, from_pandas=True)


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)
    return _is_numeric(kind.value_type) if pa.types.is_dictionary(kind) else any(test(kind) for test in tests)


def plain(column: pa.Array, name: str) -> pa.Array:
    """The column as int64, float64 or string."""
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary, name).take(column.indices)
    kind = column.type
    if kind in (pa.float16(), pa.float32()):
        return _as_typed(column)
    if pa.types.is_floating(kind) or pa.types.is_null(kind):
        return column.cast(pa.float64())
    if pa.types.is_decimal(kind) and kind.scale > 0:
        return column.cast(pa.string()).cast(pa.float64())  # a direct cast can miss the nearest float
    if _is_numeric(kind):
        try:
            return column.cast(pa.int64())
        except pa.ArrowInvalid:  # an id too long for int64
            return column.cast(pa.string())
    if pa.types.is_timestamp(kind):
        local = pc.local_timestamp(column) if kind.tz else column
        return pc.replace_substring_regex(local.cast(pa.string()), r"( 00:00:00)?(\.0+)?$", "")
    if isinstance(kind, pa.BaseExtensionType) and kind.storage_type == pa.binary(16):  # a UUID
        return pa.array([cell and cell.hex() for cell in column.storage.to_pylist()], pa.string())
    try:
        if not pa.types.is_duration(kind):  # whose unit would be lost
            return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        pass
    raise Unreadable(f"column '{name}' has the type {kind}. Convert it to numbers or to UTF-8 text")


class _Columnar(Part):
    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self.path, self.columns, self._types = path, schema.names, schema.types

    def stores_numbers(self, position: int) -> bool:
        return _is_numeric(self._types[position])

    def readable(self, position: int) -> bool:
        tests = (pa.types.is_nested, pa.types.is_duration, pa.types.is_binary, pa.types.is_fixed_size_binary)
        kind = self._types[position]
        return not isinstance(kind, pa.BaseExtensionType) and not any(test(kind) for test in tests)


class ParquetFile(_Columnar):
    def __init__(self, path: Path) -> None:
        with pq.ParquetFile(path) as file:
            super().__init__(path, file.schema_arrow)

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        names = [self.columns[position] for position in positions]
        # With a buffer, pages are read as they are needed, and not a whole row group at once.
        with pq.ParquetFile(self.path, pre_buffer=False, buffer_size=1 << 16, page_checksum_verification=True) as file:
            groups = [group for group in range(file.num_row_groups) if file.metadata.row_group(group).num_rows]
            for batch in file.iter_batches(batch_rows(len(names)), groups, names, use_threads=False) if groups else []:
                yield [batch.column(batch.schema.names.index(name)) for name in names]


class ArrowFile(_Columnar):
    """Feather, or an Arrow stream."""

    def __init__(self, path: Path, stream: bool) -> None:
        self._stream = stream
        with pa.OSFile(str(path)) as file:
            super().__init__(path, (pa.ipc.open_stream if stream else pa.ipc.open_file)(file).schema)
            file.seek(file.size() - 8)
            if stream and file.read(8) != b"\xff" * 4 + bytes(4):
                raise damaged("the Arrow stream has no end marker, so its writer was not closed")

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        options, size = pa.ipc.IpcReadOptions(included_fields=positions, use_threads=False), batch_rows(len(positions))
        with pa.OSFile(str(self.path)) as file:
            reader = (pa.ipc.open_stream if self._stream else pa.ipc.open_file)(file, options=options)
            for batch in reader if self._stream else map(reader.get_batch, range(reader.num_record_batches)):
                batch.validate(full=True)  # the format has no checksums, and bad offsets would crash
                for start in range(0, len(batch), size):
                    yield batch.slice(start, size).columns
