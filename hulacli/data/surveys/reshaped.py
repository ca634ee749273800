"""A source whose rows are made from those of another, as they are read."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from hulacli.config.data import FILE_ROW, DataConfig
from hulacli.data.cells.frames import Frame, batch_rows
from hulacli.data.cells.notation import Notation
from hulacli.data.cells.spelling import folded
from hulacli.data.covariates.expressions import Expression
from hulacli.data.tables.sources import Source
from hulacli.numerics.arrays import Array

_PLACE = re.compile(r"(?:[^\W\d]+ ){0,3}[^\W\d]*#?(\d{1,3})|(?:[^\W\d_]+[ _]){0,4}([a-z])")
_NO_ONE_PLACE = re.compile(r"\b(none|neither|either|both|all|no|not|nor|or|and)\b")


def place_in(label: str) -> int:
    """The number that a label such as 2, Candidate 2 or Option B ends in, or else 0."""
    match = None if _NO_ONE_PLACE.search(text := folded(label)) else _PLACE.fullmatch(text)
    return 0 if not match else int(match[1]) if match[1] else ord(match[2]) - ord("a") + 1


class Reshaped(Source):
    """Each row of `base` has `stride` row numbers here, of which it need not use all. `form` is the user's config."""

    reshaped, stride = True, 1

    def __init__(self, base: Source, form: DataConfig) -> None:
        self.base, self.form = base, form
        self.path, self.name, self.files = base.path, base.name, base.files
        self._notes: dict[str, str] = {}
        self.configure(form)

    def configure(self, config: DataConfig) -> None:
        self.base.configure(config)
        self.config, self.notations = config, defaultdict(Notation)

    def reopened(self) -> Source:
        return type(self)(self.base.reopened(), self.form)

    def take_as_id(self, column: str) -> None:
        self.base.take_as_id(column)

    def find(self, name: str) -> str | None:
        return name if name == FILE_ROW else self.base.find(name)

    def require(self, name: str, key: str | None = None) -> str:
        return name if name == FILE_ROW else self.base.require(name, key)

    def _origins(self, name: str) -> list[tuple[Source, str]]:
        """The columns that its cells come from."""
        return [] if name == FILE_ROW and not self.base.reshaped else [(self.base, name)]

    def stores_numbers(self, name: str) -> bool:
        return all(source.stores_numbers(column) for source, column in self._origins(name))

    def readable(self, name: str) -> bool:
        return all(source.readable(column) for source, column in self._origins(name))

    @property
    def multiplies_codes(self) -> bool:
        return self.base.multiplies_codes

    def notes(self) -> list[str]:
        return [*self.base.notes(), *(f"{self.name}: {note}" for note in self._notes.values())]

    def locate(self, rows: Array) -> str:
        return self.base.locate((rows - 1) // self.stride + 1)

    def _pieces(self, stored: Sequence[str], width: int) -> Iterator[Frame]:
        """The base's rows, few enough at a time to make a batch of `width` columns here."""
        numbering = not self.base.reshaped and FILE_ROW in stored
        size = max(batch_rows(width) // self.stride, 1)
        for frame in self.base.frames([x for x in dict.fromkeys(stored) if not (numbering and x == FILE_ROW)]):
            if numbering:
                frame = replace(frame, columns=frame.columns | {FILE_ROW: pa.array(frame.rows)})
            for start in range(0, len(frame), size):
                yield frame.take(slice(start, start + size))

    @cached_property
    def _filter(self) -> Expression | None:
        """data.where, if the base's rows are enough to judge it."""
        where = Expression(self.form.where, "data.where") if self.form.where else None
        return where if where and all(map(self._is_bases, where.columns)) else None

    def _is_bases(self, name: str) -> bool:
        return bool(self.base.find(name)) and self._origins(name) == [(self.base, name)]

    @property
    def _filtered(self) -> list[str]:
        return self._filter.columns if self._filter else []

    def _unexcused(self, frame: Frame, faulty: Array) -> Array:
        """The `faulty` rows of the base that the filter would keep. Previews and tests need not be whole."""
        return faulty & (self._filter.numbers(frame) != 0) if self._filter and faulty.any() else faulty

    def _frame(self, columns: dict[str, pa.Array], rows: Array, places: Array, typed: bool) -> Frame:
        """Of rows that are in these `places`, from 0, among those of the base's `rows`."""
        for name in filter(lambda name: "\0" not in name, columns):
            for source, column in self._origins(name)[:1]:
                files = source.notations[column].files.items()
                self.notations[name].files = {
                    (row - 1) * self.stride * (source is self.base) + 1: x for row, x in files
                }
        return Frame(columns, (rows - 1) * self.stride + places + 1, self.locate, typed, self.notations)

    def _with_places(self, frame: Frame) -> Frame:
        """For concepts numbered 1, 2, ... and answers that are exported as their text, such as Option B."""
        columns = dict(frame.columns)
        for name in filter(columns.__contains__, self.form.picks):
            labels = frame.labels(name)
            places = {label: str(k) for label in labels.levels if 0 < (k := place_in(label)) <= self.stride}
            if worded := [label for label, place in places.items() if label != place]:
                levels = pa.array([*(places.get(label, label) for label in labels.levels), None], pa.string())
                columns[name] = levels.take(np.where(labels.codes < 0, len(labels.levels), labels.codes))
                self._notes.setdefault("places", f"the answer '{worded[0]}' is taken for concept {places[worded[0]]}.")
        return replace(frame, columns=columns)
