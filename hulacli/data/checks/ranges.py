"""Watches the numbers that a fitted model is given for values beyond those that it learnt from."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from hulacli.data.checks.suspect_codes import APART, is_code, spelt
from hulacli.errors import listing
from hulacli.numerics.arrays import Array

# Any new sample has a few values just outside. This share of them is worth a warning, and so is one that is
# outside by this part of the range's width.
_TOLERATED_SHARE, _TOLERATED_DISTANCE = 0.25, 0.5

Ranges = Mapping[str, Sequence[float]]


class Extrapolation:
    """`ranges` has the lowest and the highest training value, by name, or gives them once there is something to see."""

    def __init__(self, ranges: Ranges | Callable[[], Ranges]) -> None:
        self._ranges = ranges
        self._counts = defaultdict[str, Array](lambda: np.zeros(2, int))  # of all the values, and of those outside
        self._farthest: dict[str, tuple[float, float]] = {}  # how far outside, and the value

    @cached_property
    def ranges(self) -> Ranges:
        return self._ranges() if callable(self._ranges) else self._ranges

    def look(self, name: str, values: Array, rows: Array | None = None, used: Array | None = None) -> None:
        """Serves as a frame's watcher."""
        if name not in self.ranges:
            return
        (low, high), values = self.ranges[name], values if used is None else values[used]
        if len(values) and low <= values.min() <= values.max() <= high:
            self._counts[name][0] += len(values)
            return
        values = values[np.isfinite(values)]
        # A file of single-precision floats has the same prices with other last digits.
        distances = np.maximum(low - values, values - high) - 1e-6 * max(abs(low), abs(high))
        self._counts[name] += len(values), (distances > 0).sum()
        if (distances > 0).any():
            self._farthest[name] = max(self._farthest.get(name, (0, 0)), (distances.max(), values[distances.argmax()]))

    def codes(self) -> Iterator[tuple[str, str]]:
        """Each column whose farthest value looks like a code for a missing one, with a message."""
        for name, (distance, value) in self._farthest.items():
            low, high = self.ranges[name]
            if is_code(value) and (distance > APART * (high - low) > 0 or value <= -9 < 0 <= low):
                finding = f"'{name}' holds {spelt(value)}, far outside the training data ({low:g} to {high:g})"
                yield name, f"Column {finding}. If it stands for a missing value, list it in data.missing_codes."

    def warnings(self, subject: str) -> list[str]:
        """`subject` is what gave the values, such as "The what-if"."""
        found = []
        for name, (distance, value) in self._farthest.items():
            (low, high), share = self.ranges[name], self._counts[name][1] / self._counts[name][0]
            if share > _TOLERATED_SHARE or distance > _TOLERATED_DISTANCE * (high - low):
                part = f"{share:.0%}" if share >= 0.01 else "under 1%"
                found.append(
                    f"{name} is outside {low:.4g} to {high:.4g} in {part} of its values, as far as {value:.6g}"
                )
        return [f"{subject} goes beyond the training data: {listing(found, 3)}. Check the units."] * bool(found)
