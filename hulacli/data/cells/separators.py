"""Tells, for a column of text in one file, whether the mark in 1,234 or 1.234 separates thousands."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.data.cells.amounts import read_amounts
from hulacli.numerics.arrays import Array

# These could be a fraction or a whole number with its thousands marked.
GROUPED = {mark: rf"[-+]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in ".,"}
FRACTION = {mark: rf"([-+−]?[0-9]*)[{mark}]([0-9]+(?:[eE][-+]?[0-9]+)?)" for mark in ".,"}

_POINTED = r"^\s*([-+−]?[1-9][0-9]{0,2})\.([0-9]{3})\s*$"
_SURE_POINT = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))")
# One 1,46 among fifty like 1.459 may be a slip of the finger.
_MOST_AMBIGUOUS_PER_WITNESS = 10


@dataclass(frozen=True)
class Convention:
    """What a file as a whole says about its decimal mark.

    given    data.decimal
    assumed  the mark by which bare numbers are read, or None if 1.234 could be either of two
    shown    the mark that the numbers of its other columns show, if they can be trusted
    commas   whether it is a text file with decimal commas, which become points even in labels
    """

    given: str | None
    assumed: str | None
    shown: str | None = None
    commas: bool = False


class AmbiguousPoint(Exception):
    def __init__(self, position: int) -> None:
        self.position = position


def _bytes_of(column: pa.Array) -> Array:
    _, offsets, data = column.buffers()
    if not data:
        return np.empty(0, np.uint8)
    bounds = np.frombuffer(offsets, np.int32, len(column) + 1, 4 * column.offset)
    return np.frombuffer(data, np.uint8)[bounds[0] : bounds[-1]]


def _before_digit(text: Array, mark: str) -> bool:
    found = text[:-1] == ord(mark)
    return bool(found.any() and (found & (text[1:] - ord("0") < 10)).any())


class Separators:
    """`shown` has the decimal marks that the column's own cells prove, as 12,5 and 1.234.567 prove the comma.

    `took_points` is whether a bare 1.234 has been passed on as a fraction. A column of `labels` is left as it is.
    """

    def __init__(self, convention: Convention, has_fractions: bool, labels: bool) -> None:
        self._file, self._labels = convention, labels
        self.shown = {"."} if has_fractions else set()
        self.took_points = self._dropped_points = self._groups_by_commas = False

    def decimal(self, mark: str, point_currency: bool = False) -> str | None:
        """The decimal mark by which to read a number whose only separator is `mark`, before three digits."""
        given, elsewhere = self._file.given, self._file.shown
        if self.shown:
            return given if len(self.shown) > 1 else next(iter(self.shown))
        if given:
            return None if given == mark and elsewhere not in (None, mark) else given
        if elsewhere:  # columns are formatted one by one, and 1.299 € is seldom a fraction whatever the others do
            return None if elsewhere == mark else elsewhere
        return "." if point_currency and mark == "," and self._file.assumed == "." else None

    def settled(self, column: pa.Array) -> pa.Array:
        """The next batch, in which a bare 1.234 is a fraction."""
        text = _bytes_of(column)
        commas = _before_digit(text, ",")
        points = (commas or self.shown != {"."}) and _before_digit(text, ".")
        if (commas and (points or self.shown != {","})) or (points and not self._plainly_fractions(column, text)):
            self._learn(pc.unique(column))
            column = self._without_thousands(column) if points else column
        if self._dropped_points and "." in self.shown and "," not in self.shown:  # an earlier batch was misread
            raise AmbiguousPoint(pc.index(pc.match_substring(column, "."), True).as_py())
        if commas and self._file.commas and not self._groups_by_commas:
            return pc.replace_substring_regex(column, rf"^\s*{FRACTION[',']}\s*$", r"\1.\2")
        return column

    def _plainly_fractions(self, column: pa.Array, text: Array) -> bool:
        """Spares an ordinary column, one with no commas, from being parsed twice."""
        if "," in self.shown:
            return False
        if any(_SURE_POINT.fullmatch(cell or "") for cell in column[:50].to_pylist()):
            self.shown.add(".")
            return True
        return self.took_points and not ((text[:-4] == ord(".")) & (text[4:] == ord("."))).any()

    def _learn(self, cells: pa.Array) -> None:
        amounts = read_amounts(cells)
        for mark, other in (".,", ",."):
            witnesses = amounts.showing(mark)
            with_other = pc.match_substring(cells, other).fill_null(False).to_numpy(zero_copy_only=False)
            grouped = (witnesses & with_other).any()
            overturned = 0 if mark == self._file.given else (amounts.ambiguous & with_other).sum()
            if grouped or 0 < witnesses.sum() >= overturned / _MOST_AMBIGUOUS_PER_WITNESS:
                self.shown.add(mark)
            self._groups_by_commas |= bool(grouped) and other == ","

    def _without_thousands(self, column: pa.Array) -> pa.Array:
        first = pc.index(pc.match_substring_regex(column, _POINTED), True).as_py()
        if first < 0:
            return column
        file = self._file
        if self._labels and file.assumed and not file.commas:
            decimal: str | None = "."
        elif "." in self.shown:
            decimal = "." if file.assumed == "." or "," not in self.shown else None
        elif file.given == "," and not (self.shown or self._labels):
            decimal = None if file.shown == "." else ","
        else:
            decimal = "." if file.assumed == "." and not self.shown else self.decimal(".")
        if decimal is None:
            raise AmbiguousPoint(first)
        self.took_points |= decimal == "."
        self._dropped_points |= decimal == ","
        return column if decimal == "." else pc.replace_substring_regex(column, _POINTED, r"\1\2")

    def advice(self) -> str:
        """For a number that `decimal` cannot settle."""
        if self._file.given or len(self.shown) > 1:
            return "Both decimal marks are in use here, so write the column with one, and no thousands separators"
        return 'Set `data.decimal: "."` or `data.decimal: ","` to name the decimal mark'
