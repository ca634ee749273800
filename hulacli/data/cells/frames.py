"""A batch of rows, whose columns can be read as numbers or as labels."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.data.cells.amounts import amounts_in
from hulacli.data.cells.notation import Notation, NotNumbers
from hulacli.data.cells.spelling import loose_form, parse_numbers, tidy
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

# A column with value labels holds the labels, and its numbers travel beside it under its name plus this.
CODES = "\0codes"
# Beside a choice column, in the same way: 1 where it held one of data.missing_codes.
EMPTIED = "\0emptied"
# And beside a column whose notation is `bared`, so that a file of the frame's columns still says so.
BARED = "\0(without its unit)"
# In a frame that still has the rows that the filter removes: 1 for those.
REMOVED = "\0removed"
MISSING, UNKNOWN = -1, -2

BATCH_ROWS, _BATCH_CELLS = 65_536, 2**21


def power_of_two_below(number: int) -> int:
    return 1 << (max(number, 1).bit_length() - 1)


def batch_rows(columns: int) -> int:
    """How many rows of so many columns to hold at once."""
    return min(BATCH_ROWS, power_of_two_below(_BATCH_CELLS // max(columns, 1)))


@dataclass(frozen=True)
class Labels:
    """A column as text: `codes` [row] point into `levels`, and are -1 where the value is missing."""

    codes: Array
    levels: list[str]

    def positions(self, known: Sequence[str]) -> Array:
        """Each row's position in `known`: -1 if it is missing and -2 if it is not there."""
        exact = {label: position for position, label in enumerate(known)}
        found = [exact.get(level, UNKNOWN) for level in self.levels]
        if UNKNOWN in found:
            loose: dict[str, int] = {}
            for label, position in exact.items():
                loose[loose_form(label)] = UNKNOWN if loose_form(label) in loose else position
            found = [exact.get(level, loose.get(loose_form(level), UNKNOWN)) for level in self.levels]
        return self.by_row(found, MISSING)

    def by_row(self, values: Iterable[Any], missing: Any) -> Array:
        """[row], from a value for each level."""
        return np.array([*values, missing])[self.codes]

    def where(self, test: Callable[[str], bool]) -> Array:
        """[row]: whether it has a label that passes."""
        return self.by_row(map(test, self.levels), False)

    def first(self, mask: Array, rows: Array) -> str:
        """The masked label that comes first in the input, where the rows have these numbers."""
        return self.levels[self.codes[mask][rows[mask].argmin()]]

    def counts(self, weights: Array | None = None) -> dict[str, float]:
        return dict(zip(self.levels, np.bincount(self.codes + 1, weights, len(self.levels) + 1)[1:].tolist()))


@dataclass(frozen=True)
class Frame:
    """`rows` numbers each row within the whole input, from 1, and `locate` words such numbers for a message.

    Columns are int64, float64 or string. Unless the file is `typed`, a string may just be how it stores a number.
    All the frames of a source share their `notations`. `watcher` is shown each column that is read as numbers.
    """

    columns: dict[str, pa.Array]
    rows: Array
    locate: Callable[[Array], str]
    typed: bool
    notations: defaultdict[str, Notation] = field(default_factory=lambda: defaultdict(Notation))
    watcher: Callable[[str, Array, Array, Array | None], None] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, positions: Array | slice) -> "Frame":
        columns = {
            name: column[positions] if isinstance(positions, slice) else column.take(positions)
            for name, column in self.columns.items()
        }
        return replace(self, columns=columns, rows=self.rows[positions])

    def only(self, names: Collection[str]) -> "Frame":
        """With these columns and what travels beside them, so that `take` does not copy hundreds of others."""
        return replace(self, columns={key: x for key, x in self.columns.items() if key.partition("\0")[0] in names})

    def fault(self, positions: Array, message: str) -> InputError:
        """An error about some rows, given by position or by mask."""
        return InputError(f"{self.locate(self.rows[positions])}: {message}")

    def cells(self, names: Sequence[str], position: int) -> str:
        """What one row holds in some columns, for a message."""
        values = {name: self.columns[name][position].as_py() for name in names}
        return ", ".join(
            f"{name} is {'empty' if value is None else f'{value!r:.40}'}" for name, value in values.items()
        )

    def is_text(self, name: str) -> bool:
        if not pa.types.is_string(self.columns[name].type):
            return False
        return self.typed or parse_numbers(self.columns[name], answers=False)[1] is not None

    def is_unlabelled(self, name: str) -> bool:
        """Whether a column of numbers has value labels, but for none of these rows."""
        codes = self._numeric(name)
        return not pa.types.is_string(codes.type) and as_text(codes).equals(self.columns[name])

    def holds_numbers(self, name: str) -> bool:
        """Whether `numbers` would succeed."""
        column = self._numeric(name)
        if pa.types.is_string(column.type):
            notation = self.notations[name]
            try:
                replace(notation, examples=dict(notation.examples)).numbers(column, self.rows, None)
            except NotNumbers:
                return False
        return True

    def holds_plain_numbers(self, name: str) -> bool:
        column = self._numeric(name)
        return not pa.types.is_string(column.type) or parse_numbers(column)[1] is None

    def unit(self, name: str) -> str | None:
        """The one that most of a column's labels have, if they are amounts such as $5 or 8 GB and have no other."""
        amounts = amounts_in(self.labels(name).levels)
        units = set(amounts.units[amounts.valid]) - {""}
        return max(units, default="") if len(units) < 2 and 2 * amounts.valid.sum() >= len(amounts.valid) else None

    def _numeric(self, name: str) -> pa.Array:
        column = self.columns[name]
        return self.columns.get(name + CODES, column) if pa.types.is_string(column.type) else column

    def numbers(self, name: str, used: Array | None = None) -> Array:
        """The column as float64, with NaN for missing values. Only the rows in the mask `used` have to be valid."""
        column = self._numeric(name)
        if pa.types.is_string(column.type):
            try:
                values = self.notations[name].numbers(column, self.rows, used)
            except NotNumbers as error:
                raise self.fault(error.rows, f"column '{name}' {error}") from None
        else:
            values = column.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)
        if self.watcher:
            self.watcher(name, values, self.rows, used)
        return values

    def labels(self, name: str) -> Labels:
        column = self.columns[name]
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        encoded = column.dictionary_encode()
        codes = {"": MISSING}
        recoded = [codes.setdefault(tidy(label), len(codes) - 1) for label in as_text(encoded.dictionary).to_pylist()]
        return Labels(np.take([*recoded, MISSING], encoded.indices.fill_null(-1).to_numpy()), list(codes)[1:])


def as_text(column: pa.Array) -> pa.Array:
    """Whole numbers are spelt alike whether they are stored as integers or as floats."""
    if not pa.types.is_floating(column.type):
        return column.cast(pa.string())
    whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 1e18))
    digits = pc.if_else(whole, column, 0.0).cast(pa.int64(), safe=False).cast(pa.string())
    return pc.if_else(pc.is_nan(column), None, pc.if_else(whole, digits, column.cast(pa.string())))


def joined(pieces: Sequence[pa.Array]) -> pa.Array:
    """One column from pieces, which different files may have stored differently. Text can hold any of them exactly."""
    kinds = {piece.type for piece in pieces}
    if len(kinds) > 1:
        try:
            pieces = [as_text(piece) if pa.string() in kinds else piece.cast(pa.float64()) for piece in pieces]
        except pa.ArrowInvalid:  # an integer that no float holds
            pieces = [as_text(piece) for piece in pieces]
    return pieces[0] if len(pieces) == 1 else pa.concat_arrays(pieces)


def join_frames(frames: Sequence[Frame]) -> Frame:
    columns = {name: joined([frame.columns[name] for frame in frames]) for name in frames[0].columns}
    rows = np.concatenate([frame.rows for frame in frames])
    return replace(frames[0], columns=columns, rows=rows, typed=all(frame.typed for frame in frames))


def even_batches(frames: Iterable[Frame], size: int) -> Iterator[Frame]:
    """The same rows, `size` at a time, so that no sum depends on how the files were cut."""
    waiting: list[Frame] = []
    room = size
    for frame in frames:
        while len(frame) >= room:
            yield join_frames([*waiting, frame.take(slice(room))])
            frame, waiting, room = frame.take(slice(room, None)), [], size
        if len(frame):
            waiting.append(frame)
            room -= len(frame)
    if waiting:
        yield join_frames(waiting)
