"""Reads a data frame from R's .rds and .RData files, which rdata parses."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.config.data import DataConfig
from hulacli.data.cells.amounts import amounts_in
from hulacli.data.cells.frames import batch_rows
from hulacli.data.cells.spelling import loose_form, parse_numbers
from hulacli.data.formats.columnar import Batch, Part, ValueLabels, chosen_table, optional_library, timestamps
from hulacli.data.formats.decoding import Encoding, Unreadable, decompressed

SIGNATURE = rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n"
# A string may have a flag for its encoding, and is otherwise in that of the session that saved it.
_FLAGGED = {4: Encoding("cp1252"), 8: Encoding("utf-8")}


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


def _spelt(number: Any, penalty: int) -> bytes | None:
    """As R's as.character has it: 15 digits, in scientific form only if that is shorter by over `penalty`."""
    if number is np.ma.masked or number != number:
        return None
    if not isinstance(number, float) or np.isinf(number):
        return str(number).title().encode()
    rounded = float(f"{number:.15g}") + 0
    fixed, scientific = np.format_float_positional(rounded, trim="-"), np.format_float_scientific(rounded, trim="-")
    return (scientific if len(fixed) > len(scientific) + penalty else fixed).encode()


def _compact_forms(parser: Any) -> dict[bytes, Any]:
    """How to expand R's ALTREP vectors. rdata's own way spells NA as nan, and cuts a descending sequence short."""

    def deferred_text(state: Any) -> tuple[Any, Any]:
        numbers, penalty = state.value[0], int(state.value[1].value[0])
        cell = replace(numbers, info=replace(numbers.info, type=parser.RObjectType.CHAR, gp=0), attributes=None)
        cells = [replace(cell, value=_spelt(number, penalty)) for number in numbers.value]
        return replace(numbers.info, type=parser.RObjectType.STR, attributes=False), cells

    def integers(state: Any) -> tuple[Any, Any]:
        count, first, step = map(int, state.value)
        return replace(state.info, type=parser.RObjectType.INT), (first + step * np.arange(count)).astype(np.int32)

    def wrapped(state: Any) -> tuple[Any, Any]:
        return replace(state.value[0].info, attributes=False), state.value[0].value

    own = {b"deferred_string": deferred_text, b"compact_intseq": integers, b"wrap_list": wrapped}
    return dict(parser.DEFAULT_ALTREP_MAP) | own


class RFile(Part):
    """The format has no index, so the whole file is held in memory.

    Columns are converted here because rdata's own conversion drops value labels and misreads 64-bit integers.
    """

    def __init__(self, path: Path, config: DataConfig) -> None:
        rdata = optional_library("rdata", "an R data file")
        with decompressed(path) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the file's extension
            parsed = rdata.parser.parse_data(file.read(), altrep_constructor_dict=_compact_forms(rdata.parser))
        declared = re.fullmatch(r"UTF-8|CP\d+|ISO-?8859-\d+|EUC-[JK].|GB\w+", parsed.extra.encoding or "")
        self.encoding = Encoding(config.encoding or (declared[0] if declared else None))
        objects = _pairs(parsed.object) or {"": parsed.object}
        frames = {key: node for key, node in objects.items() if "data.frame" in self._classes(node)}
        if not frames:
            raise Unreadable("it is an R data file with no data frame. Save one, as in saveRDS(as.data.frame(x), file)")
        frame = chosen_table(frames, config.sheet, "data frame")
        self.columns = [name or "" for name in self._strings(_pairs(frame.attributes)["names"])]
        self._nodes = list(map(_target, frame.value))
        self._converted: dict[int, tuple[pa.Array, ValueLabels]] = {}

    def _classes(self, node: Any) -> list[str | None]:
        attributes = _pairs(node.attributes)
        return self._strings(attributes["class"]) if "class" in attributes else []

    def _strings(self, node: Any) -> list[str | None]:
        return [
            None if each.value is None else _FLAGGED.get(each.info.gp & sum(_FLAGGED), self.encoding).text(each.value)
            for each in node.value
        ]

    def _vector(self, node: Any) -> pa.Array:
        if _kind(node) == "STR":
            return pa.array(self._strings(node), pa.string())
        values = np.ma.getdata(node.value)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if "integer64" in self._classes(node):
            return pa.array(values.view(np.int64), mask=values.view(np.int64) == np.iinfo(np.int64).min)
        return pa.array(values, mask=np.ma.getmaskarray(node.value) | (values != values))

    def _column(self, position: int) -> tuple[pa.Array, ValueLabels]:
        """Converted when it is first used, so that no other column can stop the reading."""
        if not self.readable(position):
            raise Unreadable(f"column '{self.columns[position]}' is a list or a matrix. Split it into plain columns")
        if position not in self._converted:
            self._converted[position] = self._convert(self._nodes[position])
        return self._converted[position]

    def _convert(self, node: Any) -> tuple[pa.Array, ValueLabels]:
        attributes, classes, column = _pairs(node.attributes), self._classes(node), self._vector(node)
        if "factor" in classes:
            return self._factor(column, [level or "" for level in self._strings(attributes["levels"])])
        if "Date" in classes:
            return timestamps(column, 86400, "1970"), {}
        if "POSIXct" in classes:
            zone = self._strings(attributes["tzone"])[0] if "tzone" in attributes else None
            return timestamps(column, 1, "1970", zone or "UTC"), {}
        return self._with_labels(column, attributes) if "haven_labelled" in classes else (column, {})

    def _factor(self, codes: pa.Array, levels: list[str]) -> tuple[pa.Array, ValueLabels]:
        """Levels such as 0 and 1, $5 or yes are read as text, since the codes 1, 2, ... would belie them.

        So are two spellings of one level. An empty level is missing, as the empty cell was that it came from.
        """
        text = pa.array([level.strip() or None for level in levels], pa.string())
        cells, respelt = text.take(pc.subtract(codes, 1)), len(set(map(loose_form, levels))) < len(levels)
        if respelt or amounts_in(levels).valid.any() or parse_numbers(text)[1] is None:
            return cells, {}
        return pc.if_else(cells.is_null(), None, codes), dict(enumerate(levels, 1))

    def _with_labels(self, column: pa.Array, attributes: dict[str, Any]) -> tuple[pa.Array, ValueLabels]:
        """A column that haven imported from SPSS or Stata, with its value labels and its declared missing values."""

        def declared(values: pa.Array) -> pa.Array:
            found = values.is_null()
            if "na_values" in attributes:
                found = pc.or_(found, pc.is_in(values, self._vector(attributes["na_values"]).cast(values.type)))
            if "na_range" in attributes:
                low, high = self._vector(attributes["na_range"])
                found = pc.or_kleene(found, pc.and_(pc.greater_equal(values, low), pc.less_equal(values, high)))
            return found

        labels = {}
        if "labels" in attributes:
            codes = self._vector(attributes["labels"])
            names = self._strings(_pairs(attributes["labels"].attributes)["names"])
            pairs = zip(codes.to_pylist(), names, declared(codes).to_pylist())
            labels = {code: name or "" for code, name, missing in pairs if not missing}
        return pc.if_else(declared(column), None, column), labels

    def readable(self, position: int) -> bool:
        node = self._nodes[position]
        shape = _pairs(node.attributes).get("dim")  # scale() gives a matrix of one column
        return _kind(node) in ("STR", "INT", "REAL", "LGL") and (shape is None or np.prod(shape.value[1:]) == 1)

    def value_labels(self, position: int) -> ValueLabels:
        return self._column(position)[1]

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        columns = [self._column(position)[0] for position in positions]
        for start in range(0, len(columns[0]), size := batch_rows(len(columns))):
            yield [column.slice(start, size) for column in columns]
