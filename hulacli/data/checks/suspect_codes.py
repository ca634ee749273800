"""Watches the numbers that a model uses for codes such as 99999, and for a few values that would outweigh the rest."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hulacli.data.cells.spelling import is_number
from hulacli.data.covariates.expressions import Expression
from hulacli.errors import listing
from hulacli.numerics.arrays import Array

_CODE = re.compile(r"-?(9+[5-8]?|9+\.9+|77+|88+)|-[1-9]")
_KEPT_AT_EACH_END, _MOST_CODES, _SAMPLE = 100, 4, 1024
# How far a value has to lie beyond the others, in multiples of their range: at least, if it is common, and in a
# heavy tail.
APART, _FAR, _VERY_FAR = 3, 20, 30
# A value that is commoner than these shares may be a level of a design, as 999 is beside 199 and 299.
_FEW, _RARE = 0.01, 0.15
# In a Pareto tail, a log spacing is this many times the mean of the next ones about once in 3,000.
_UNLIKELY_SPACING, _SPACINGS = 8, 50
# The store is float32, and has to hold differences of these.
LARGEST_VALUE = 1e30
_SCALED_FROM_ZERO = ("data.weight", "data.count", "data.quantity", "model.available")


def spelt(value: float) -> str:
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"


def is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(spelt(value)))


def stray_codes(labels: Sequence[str]) -> list[str]:
    """The labels that look like codes for no answer, and stand apart from a scale, as 9 and -1 do from 1 to 5."""
    numbers = {float(label): label for label in labels if is_number(label)}
    codes = {value for value in numbers if is_code(value) or (value in (7, 8) and 9 in numbers)}
    rest = sorted(numbers.keys() - codes)
    reach = 1.5 * np.diff(rest).max() if len(rest) > 1 else 1.5
    for value in sorted(codes, key=abs):
        if rest and min(rest) - reach < value < max(rest) + reach:
            rest.append(value)
    return [numbers[value] for value in sorted(codes - set(rest))] if len(labels) > 2 else []


class _Ends:
    """The lowest and highest distinct values, with how often and from which row to which each occurs.

    The size of a weight or of a flag is its distance from 0, so such values are `from_zero`.
    """

    def __init__(self, from_zero: bool) -> None:
        self._values, self._counts, self._first, self._last = np.zeros((4, int(from_zero)))
        self._total, self._low, self._high, self._from_zero = 0, np.inf, -np.inf, from_zero
        self._sample = np.empty(0)

    def add(self, values: Array, rows: Array, used: Array | None) -> None:
        """Values within the range that is known to be ordinary cost only their minimum and maximum."""
        self._total += len(values)
        if not len(values) or self._low <= values.min() <= values.max() <= self._high:
            return
        valid = (abs(values) < LARGEST_VALUE) & (True if used is None else used)
        if not len(new := np.flatnonzero(((values < self._low) | (values > self._high)) & valid)):
            return
        sample = np.r_[self._sample, values[valid][:: len(values) // _SAMPLE | 1]]
        self._sample = sample[:: 1 + len(sample) // (8 * _SAMPLE)]
        distinct, which = np.unique(np.concatenate([self._values, values[new]]), return_inverse=True)
        counts = np.bincount(which, np.concatenate([self._counts, np.ones(len(new))]))
        first, last = np.full(len(distinct), np.inf), np.zeros(len(distinct))
        np.minimum.at(first, which, np.concatenate([self._first, rows[new]]))
        np.maximum.at(last, which, np.concatenate([self._last, rows[new]]))
        middle = slice(_KEPT_AT_EACH_END, -_KEPT_AT_EACH_END)
        self._values, self._counts, self._first, self._last = np.delete([distinct, counts, first, last], middle, axis=1)
        ordinary = self._values[~(self.codes(np.inf) | self.outliers(np.inf))]  # the others go on being counted
        self._low, self._high = ordinary[0], ordinary[-1]

    def span(self, without: Array | bool = False) -> list[float]:
        """The lowest and the highest value, if there has been any."""
        values = self._values[~np.broadcast_to(without, self._values.shape)]
        return values[[0, -1]].tolist() if len(values) else []

    @property
    def seen(self) -> Array:
        """Which values are the data's: 0 may only be where they are measured from."""
        return self._counts > 0

    def found(self, mask: Array) -> dict[float, int]:
        """Some of the values, each with its first row."""
        return dict(zip(self._values[mask].tolist(), self._first[mask].astype(int).tolist()))

    def codes(self, rare: float = _RARE) -> Array:
        values, start, stop = self._values, 0, len(self._values)
        while stop - start > 2 and len(values) - stop < _MOST_CODES and is_code(values[stop - 1]):
            stop -= 1
        while stop - start > 2 and start < _MOST_CODES and is_code(values[start]):
            start += 1
        if len(rest := values[start:stop]) < 2:
            return np.zeros(len(values), bool)
        distance = np.maximum(values - rest[-1], rest[0] - values) / (rest[-1] - rest[0])
        far = distance > np.where(self._counts < rare * self._total, APART, _FAR)
        far &= (abs(values) > 2 * abs(rest).max()) | (values * rest[0] < 0)
        # Among incomes -99 is not far, but it is alone on its side of zero.
        return far | (values <= -9) & (rest[0] >= 0) & (len(rest) > 5) & (distance > 0)

    def outliers(self, rare: float = _RARE) -> Array:
        """Those beyond a gap that is many times the range of the rest, and more than a tail like theirs would leave."""
        far = np.zeros(len(self._values), bool)
        if len(far) < 3:
            return far
        low, centre, high = np.zeros(3) if self._from_zero else np.quantile(self._sample, [0.1, 0.5, 0.9])
        # A rare dummy, or an amount that is mostly 0, has its information in the other rows.
        varied = self._total * max((self._sample != centre).mean(), 1 / len(self._sample))
        for order, sign, opposite in ((np.arange(len(far))[::-1], 1, low), (np.arange(len(far)), -1, high)):
            order = order[:_KEPT_AT_EACH_END]
            values = sign * self._values[order]
            order = order[(values >= sign * centre) & (values > sign * opposite)]
            sizes, counts = sign * (self._values[order] - opposite), self._counts[order]
            gaps, beyond = sizes[:-1] / sizes[1:] - 1, np.cumsum(counts)
            spacings = np.log1p(gaps) * np.arange(1, len(gaps) + 1)
            singles = np.cumprod(self._first[order] == self._last[order])
            for k in np.flatnonzero((gaps > APART) & (beyond[:-1] < rare * varied)):
                few = (beyond[k] <= _FEW * varied or singles[k]) and not self._from_zero
                # Hill's estimate. The top level of a design has no tail.
                later = spacings[k + 1 :][:_SPACINGS]
                index = later.mean() if len(later) and (self._sample == self._values[order[k + 1]]).mean() < 0.05 else 0
                tail = np.expm1(min(_UNLIKELY_SPACING * index / (k + 1), 9))
                far[order[: k + 1]] |= rare > 1 or gaps[k] > np.clip(tail, APART if few else _FAR, _VERY_FAR)
        return far


class SuspectCodes:
    """Codes are sought in columns, and outliers in what the model is given: log(income) may tame those of income."""

    def __init__(self) -> None:
        self._ends: dict[str, _Ends] = {}
        self._given: dict[str, Expression] = {}
        self._columns, self._flags = set[str](), set[str]()
        self._mentioned: set[tuple[str, float]] = set()

    def watch(self, expressions: Iterable[Expression]) -> None:
        for expression in expressions:
            from_zero = expression.key in _SCALED_FROM_ZERO
            for name in expression.columns:
                self._ends.setdefault(name, _Ends(from_zero and name == expression.name))
            if expression.key not in ("data.where", "data.rank", "model.available"):
                self._given[expression.name] = expression
                self._ends.setdefault(expression.name, _Ends(from_zero))
            if expression.key == "model.available" and expression.bare_column:
                self._flags.add(expression.name)
            self._columns.update(expression.columns)
            self._mentioned |= {(column, number) for column in expression.columns for number in expression.constants}

    def look(self, name: str, values: Array, rows: Array, used: Array | None) -> None:
        if name in self._ends:
            self._ends[name].add(values, rows, used)

    def ranges(self, columns: Iterable[str]) -> dict[str, list[float]]:
        return {column: span for column in columns if column in self._ends and (span := self._ends[column].span())}

    def ordinary_width(self, expressions: Iterable[Expression]) -> float:
        """The range of some expressions' values without their outliers; infinite if there are none."""
        ends = [self._ends[name] for name in dict.fromkeys(each.name for each in expressions)]
        far = [each.outliers() | each.codes() for each in ends]
        spans = [value for each, mask in zip(ends, far) for value in each.span(mask)]
        return (float(np.ptp(spans)) or np.inf) if any(mask.any() for mask in far) else np.inf

    def doubts(self) -> Iterator[tuple[list[str], list[int], str]]:
        """Columns, rows and a message. A code that an expression names, as in `income != 999`, is known to the user."""
        for name, ends in self._ends.items():
            codes = ends.codes(np.inf if name in self._flags else _RARE)
            found = ends.found(codes) if name in self._columns else {}
            if found := {value: row for value, row in found.items() if (name, abs(value)) not in self._mentioned}:
                values, (low, high) = ", ".join(map(spelt, found)), ends.span(codes)
                yield (
                    [name],
                    list(found.values()),
                    f"column '{name}' holds {values}, far outside its other values ({low:g} to {high:g}). If that "
                    f"stands for a missing value, set `data.missing_codes: [{values}]`.",
                )
            elif name in self._flags and list(seen := ends.found(ends.seen)) == [1, 2]:
                advice = f"If 2 means no, write `{name} == 1`."
                yield (
                    [name],
                    [seen[2]],
                    f"the availability '{name}' is 1 or 2 and never 0, so it rules nothing out. {advice}",
                )
            elif name in self._given and (found := ends.found(far := ends.outliers())):
                low, high = ends.span(far)
                yield (
                    self._given[name].columns,
                    list(found.values()),
                    f"`{name}` is {listing(map(spelt, found), 4)}, so far outside its other values ({low:g} to "
                    f"{high:g}) that it would outweigh them. Correct it, list it in data.missing_codes, or leave it "
                    "out with data.where.",
                )
