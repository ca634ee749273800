"""Watches the numbers that a model uses for a repeated value, such as 99999, that may stand for a missing one."""

import re
from collections.abc import Iterable

import numpy as np

from hulacli.data.expressions import Expression
from hulacli.errors import listing
from hulacli.numerics.arrays import Array

_CODE = re.compile(r"-?(9+[5-8]?|9+\.9+|77+|88+)|-[1-9]")
_KEPT_AT_EACH_END, _MOST_CODES = 100, 4
# How far a value has to lie beyond the others, in multiples of their range, if it looks like a code and if it does not.
_FAR_FOR_A_CODE, _FAR = 3, 20
# A value that is commoner than this may be a level of a design, as 999 is beside 199 and 299, and has to be _FAR.
_RARE = 0.15


def _spelt(value: float) -> str:
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"


class _Ends:
    """A column's lowest and highest distinct values, with how often and from which row to which each occurs."""

    def __init__(self) -> None:
        self._values, self._counts, self._first, self._last = np.empty((4, 0))
        self._total, self._low, self._high = 0, np.inf, -np.inf

    def add(self, values: Array, rows: Array, used: Array | None) -> None:
        """Values within the range that is known to be ordinary cost only their minimum and maximum."""
        self._total += len(values)
        if not len(values) or self._low <= values.min() <= values.max() <= self._high:
            return
        outside = ((values < self._low) | (values > self._high)) & np.isfinite(values)
        if not len(new := np.flatnonzero(outside if used is None else outside & used)):
            return
        distinct, which = np.unique(np.concatenate([self._values, values[new]]), return_inverse=True)
        counts = np.bincount(which, np.concatenate([self._counts, np.ones(len(new))]))
        first, last = np.full(len(distinct), np.inf), np.zeros(len(distinct))
        np.minimum.at(first, which, np.concatenate([self._first, rows[new]]))
        np.maximum.at(last, which, np.concatenate([self._last, rows[new]]))
        middle = slice(_KEPT_AT_EACH_END, -_KEPT_AT_EACH_END)
        self._values, self._counts, self._first, self._last = np.delete([distinct, counts, first, last], middle, axis=1)
        ordinary = self._values[~self._far(rare=np.ones(len(self._values), bool))]  # the others go on being counted
        self._low, self._high = ordinary[0], ordinary[-1]

    @property
    def span(self) -> list[float]:
        """The lowest and the highest value, if there has been any."""
        return self._values[[0, -1]].tolist() if len(self._values) else []

    def suspects(self) -> list[float]:
        """Rows are compared, and not counted, because a row is read once for each pass and expression."""
        return self._values[self._far(self._counts < _RARE * self._total) & (self._first < self._last)].tolist()

    def _far(self, rare: Array) -> Array:
        values, start, stop = self._values, 0, len(self._values)
        while stop - start > 2 and len(values) - stop < _MOST_CODES and _CODE.fullmatch(_spelt(values[stop - 1])):
            stop -= 1
        while stop - start > 2 and start < _MOST_CODES and _CODE.fullmatch(_spelt(values[start])):
            start += 1
        far, rest = np.zeros(len(values), bool), values[start:stop]
        if len(rest) < 2:
            return far
        distance = np.maximum(values - rest[-1], rest[0] - values) / (rest[-1] - rest[0])
        far = distance > np.where(rare, _FAR_FOR_A_CODE, _FAR)
        far &= (abs(values) > 2 * abs(rest).max()) | (values * rest[0] < 0)
        # Among incomes -99 is not far, but it is alone on its side of zero.
        far |= (values <= -9) & (rest[0] >= 0) & (len(rest) > 5) & (distance > 0)
        for end, others in ((stop - 1, rest[:-1]), (start, rest[:0:-1])):
            if len(others) >= 5 and values[end]:
                spread = abs(others[-1] - others[0])
                light_tailed = spread < 3 * abs(others[len(others) * 3 // 4] - others[0])
                apart = abs(values[end] - others[-1]) > _FAR * spread and rare[end]
                far[end] |= light_tailed and apart
        return far


class SuspectCodes:
    def __init__(self) -> None:
        self._ends: dict[str, _Ends] = {}
        self._mentioned: set[tuple[str, float]] = set()

    def watch(self, expressions: Iterable[Expression]) -> None:
        for expression in expressions:
            for column in expression.columns:
                self._ends.setdefault(column, _Ends())
                self._mentioned |= {(column, number) for number in expression.constants}

    def look(self, column: str, values: Array, rows: Array, used: Array | None) -> None:
        if column in self._ends:
            self._ends[column].add(values, rows, used)

    def ranges(self, columns: Iterable[str]) -> dict[str, list[float]]:
        return {column: span for column in columns if (span := self._ends[column].span)}

    def warnings(self) -> list[str]:
        """A value that an expression names, as in `income != 999`, is not mentioned: the user knows."""
        found: dict[str, list[str]] = {}
        for column, ends in self._ends.items():
            if values := [value for value in ends.suspects() if (column, abs(value)) not in self._mentioned]:
                found.setdefault(", ".join(map(_spelt, values)), []).append(f"'{column}'")
        return [
            f"In column{'s' * (len(columns) > 1)} {listing(columns)}, {values} is repeated and lies far outside the "
            f"other values. If it stands for a missing value, set `data.missing_codes: [{values}]`."
            for values, columns in found.items()
        ]
