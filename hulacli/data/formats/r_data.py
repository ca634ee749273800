"""Reads a data frame from R's .rds and .RData files, which rdata parses."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.config.data import DataConfig
from hulacli.data.amounts import amounts_in
from hulacli.data.formats.columnar import Batch, Part, optional_library
from hulacli.data.formats.decoding import Unreadable, decompressed
from hulacli.data.frames import batch_rows
from hulacli.data.spelling import folded, parse_numbers
from hulacli.errors import listing

SIGNATURE = rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n"
_LATIN_1 = 4  # a flag of R's strings


def _target(node: Any) -> Any:
    return node.referenced_object or node


def _kind(node: Any) -> str:
    return str(node.info.type.name)


def _pairs(node: Any) -> dict[str, Any]:
    """A pairlist, which is how R keeps attributes and the objects of a workspace."""
    found = {}
    while node is not None and _kind(node) == "LIST":
        found[_target(node.tag).value.value.decode(errors="replace")] = _target(node.value[0])
        node = node.value[1]
    return found


class RFile(Part):
    """The format has no index, so the whole file is held in memory.

    Columns are converted here because rdata's own conversion drops value labels and misreads 64-bit integers.
    """

    def __init__(self, path: Path, config: DataConfig) -> None:
        rdata = optional_library("rdata", "an R data file")
        with decompressed(path) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the file's extension
            parsed = rdata.parser.parse_data(file.read())
        self._encoding = config.encoding or parsed.extra.encoding or "cp1252"
        self._notes: list[str] = []
        frame = self._data_frame(_pairs(parsed.object) or {"": parsed.object}, config.sheet)
        self.columns = [name or "" for name in self._strings(_pairs(frame.attributes)["names"])]
        self.value_labels = {}
        self._arrays = [self._column(position, _target(node)) for position, node in enumerate(frame.value)]

    def _data_frame(self, objects: dict[str, Any], name: str | None) -> Any:
        frames = {key: node for key, node in objects.items() if "data.frame" in self._classes(node)}
        if not frames:
            raise Unreadable("it is an R data file with no data frame. Save one, as in saveRDS(as.data.frame(x), file)")
        first, *others = frames
        if name and others:
            for key in sorted(frames, key=lambda key: key != name):
                if folded(key) == folded(name):
                    return frames[key]
            raise Unreadable(f"it has no data frame '{name}'. Set data.sheet to one of {listing(frames)}")
        if others:
            self._notes = [f"the data frame '{first}' was read. To read another ({listing(others)}), set data.sheet."]
        return frames[first]

    def _classes(self, node: Any) -> list[str | None]:
        attributes = _pairs(node.attributes)
        return self._strings(attributes["class"]) if "class" in attributes else []

    def _strings(self, node: Any) -> list[str | None]:
        return [None if each.value is None else self._decoded(each.value, each.info.gp) for each in node.value]

    def _decoded(self, text: bytes, flags: int) -> str:
        for encoding in ("cp1252", "latin-1") if flags & _LATIN_1 else ("utf-8", self._encoding):
            with suppress(UnicodeDecodeError, LookupError):
                return text.decode(encoding)
        raise Unreadable(f"it holds text that is not UTF-8, such as {text[:30]!r}. Set data.encoding")

    def _vector(self, node: Any) -> pa.Array:
        if _kind(node) == "STR":
            return pa.array(self._strings(node), pa.string())
        values = np.ma.getdata(node.value)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if "integer64" in self._classes(node):
            return pa.array(values.view(np.int64), mask=values.view(np.int64) == np.iinfo(np.int64).min)
        return pa.array(values, mask=np.ma.getmaskarray(node.value) | (values != values))

    def _column(self, position: int, node: Any) -> pa.Array | None:
        """None for a list or a matrix."""
        attributes, classes = _pairs(node.attributes), self._classes(node)
        if _kind(node) not in ("STR", "INT", "REAL", "LGL"):
            return None
        if "dim" in attributes and np.prod(attributes["dim"].value[1:]) != 1:  # scale() gives a matrix of one column
            return None
        column = self._vector(node)
        if "factor" in classes:
            return self._factor(position, column, self._strings(attributes["levels"]))
        if "Date" in classes:
            return pc.floor(column).cast(pa.int32()).cast(pa.date32())
        if "POSIXct" in classes:
            zone = self._strings(attributes["tzone"])[0] if "tzone" in attributes else None
            microseconds = pc.round(pc.multiply(column.cast(pa.float64()), 1e6)).cast(pa.int64())
            return microseconds.cast(pa.timestamp("us", zone or "UTC"))
        return self._with_labels(position, column, attributes) if "haven_labelled" in classes else column

    def _factor(self, position: int, codes: pa.Array, levels: list[str | None]) -> pa.Array:
        """Levels such as 0 and 1, $5 or yes are read as text, since the codes 1, 2, ... would belie them."""
        text, names = pa.array(levels, pa.string()), [level or "" for level in levels]
        if amounts_in(names).valid.any() or parse_numbers(text)[1] is None or None in levels:
            return text.take(pc.subtract(codes, 1))
        self.value_labels[position] = dict(enumerate(names, 1))
        return codes

    def _with_labels(self, position: int, column: pa.Array, attributes: dict[str, Any]) -> pa.Array:
        """A column that haven imported from SPSS or Stata, with its value labels and its declared missing values."""

        def declared(values: pa.Array) -> pa.Array:
            found = values.is_null()
            if "na_values" in attributes:
                found = pc.or_(found, pc.is_in(values, self._vector(attributes["na_values"]).cast(values.type)))
            if "na_range" in attributes:
                low, high = self._vector(attributes["na_range"])
                found = pc.or_kleene(found, pc.and_(pc.greater_equal(values, low), pc.less_equal(values, high)))
            return found

        if "labels" in attributes:
            codes = self._vector(attributes["labels"])
            names = self._strings(_pairs(attributes["labels"].attributes)["names"])
            pairs = zip(codes.to_pylist(), names, declared(codes).to_pylist())
            if labels := {code: name or "" for code, name, missing in pairs if not missing}:
                self.value_labels[position] = labels
        return pc.if_else(declared(column), None, column)

    def readable(self, position: int) -> bool:
        return self._arrays[position] is not None

    def notes(self) -> list[str]:
        return self._notes

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        columns = []
        for position in positions:
            if (column := self._arrays[position]) is None:
                raise Unreadable(
                    f"column '{self.columns[position]}' is a list or a matrix. Split it into plain columns"
                )
            columns.append(column)
        for start in range(0, len(columns[0]), size := batch_rows(len(columns))):
            yield [column.slice(start, size) for column in columns]
