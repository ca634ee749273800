"""A batch of rows, whose columns can be read as numbers or as labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

_MISSING_NUMBERS = pa.array(["", "na", "n/a", "nan", "null", "none", "."])
_TRUTHS = {"true": "1", "false": "0", "yes": "1", "no": "0"}


@dataclass(frozen=True)
class Labels:
    """A column as text: `codes` [row] point into `levels`, and are -1 where the value is missing."""

    codes: Array
    levels: list[str]

    def positions(self, known: Sequence[str]) -> Array:
        """Each row's position in `known`: -1 if it is missing and -2 if it is not there."""
        exact = {label: position for position, label in enumerate(known)}
        loose: dict[str, int] = {}
        for label, position in exact.items():
            loose[loose_form(label)] = -2 if loose_form(label) in loose else position
        found = [exact.get(level, loose.get(loose_form(level), -2)) for level in self.levels]
        return np.array([*found, -1])[self.codes]


def loose_form(label: str) -> str:
    """What is left of a label when spaces, letter case and the spelling of a number are ignored."""
    text = label.strip().casefold()
    try:
        return repr(float(text)).removesuffix(".0")
    except ValueError:
        return text


@dataclass(frozen=True)
class Frame:
    """`rows` numbers each row within the whole input, from 1, and `locate` words such numbers for a message."""

    columns: dict[str, pa.Array]
    rows: Array
    locate: Callable[[Array], str]
    typed: bool

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, positions: Array) -> "Frame":
        columns = {name: column.take(positions) for name, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[positions])

    def fault(self, positions: Array, message: str) -> InputError:
        """An error about some rows, given by position or by mask."""
        return InputError(f"{self.locate(self.rows[positions])}: {message}")

    def is_text(self, name: str) -> bool:
        if not pa.types.is_string(self.columns[name].type):
            return False
        return self.typed or _parse(self.columns[name]) is None

    def numbers(self, name: str) -> Array:
        """The column as float64, with NaN for missing values."""
        column = self.columns[name]
        parsed = _parse(column) if pa.types.is_string(column.type) else column.cast(pa.float64(), safe=False)
        if parsed is None:
            labels = self.labels(name)
            bad = next(code for code, level in enumerate(labels.levels) if _parse(pa.array([level])) is None)
            raise self.fault(labels.codes == bad, f"column '{name}' holds {labels.levels[bad]!r}, not a number.")
        return parsed.to_numpy(zero_copy_only=False)

    def labels(self, name: str) -> Labels:
        column = self.columns[name]
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        text = pc.utf8_trim_whitespace(column.cast(pa.string()))
        encoded = pc.if_else(pc.equal(text, ""), None, text).dictionary_encode()
        return Labels(encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary.to_pylist())


def _parse(text: pa.Array) -> pa.Array | None:
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    for word, digit in _TRUTHS.items():
        text = pc.if_else(pc.equal(text, word), digit, text)
    try:
        return pc.if_else(pc.is_in(text, _MISSING_NUMBERS), None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
