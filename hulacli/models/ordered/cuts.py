"""The cuts between levels: their unconstrained coordinates, and the probability of lying between two."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hulacli.numerics.arrays import Array


@dataclass(frozen=True)
class Cuts:
    """`counts` [level] are the training rows. There is a coordinate for each cut.

    That of the `anchor`, the cut nearest the median, is the cut itself. Any other's is the log of its gap to the next
    cut inwards. Measured from an end instead, every cut would inherit the doubt about a rare level.
    """

    counts: Array

    @cached_property
    def _shares_below(self) -> Array:
        return np.cumsum(self.counts)[:-1] / self.counts.sum()

    @cached_property
    def anchor(self) -> int:
        return int(abs(self._shares_below - 0.5).argmin())

    @cached_property
    def gaps(self) -> Array:
        """Which coordinates are gaps. In order, they are the widths of the levels between the two ends."""
        return np.arange(len(self.counts) - 1) != self.anchor

    @cached_property
    def _sums(self) -> Array:
        """[cut, coordinate]: takes the anchor and the gaps to the cuts."""
        cut, step = np.ogrid[: len(self.gaps), : len(self.gaps)]
        return ((self.anchor <= step) & (step <= cut) | (step == self.anchor)) * 1.0 - (
            (cut <= step) & (step < self.anchor)
        )

    def at(self, coordinates: Array) -> Array:
        """[..., cut]."""
        return np.where(self.gaps, np.exp(coordinates * self.gaps), coordinates) @ self._sums.T

    def jacobian(self, coordinates: Array) -> Array:
        """[cut, coordinate]."""
        return self._sums * np.exp(coordinates * self.gaps)

    def naive(self) -> Array:
        """The coordinates that give the training shares when no covariate has an effect."""
        cuts = special.ndtri(self._shares_below)
        return np.insert(np.log(np.diff(cuts)), self.anchor, cuts[self.anchor])


def edges(cuts: Array) -> Array:
    """[..., level + 1]: the cuts between the two infinities."""
    return np.pad(cuts, [(0, 0)] * (cuts.ndim - 1) + [(1, 1)], constant_values=(-np.inf, np.inf))


def in_lower_tail(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """An interval, mirrored if need be to the side where Phi keeps its digits: a sign, and log Phi of the ends."""
    mirrored = lower > -upper
    near, far = np.where(mirrored, -lower, upper), np.where(mirrored, -upper, lower)
    return np.where(mirrored, -1.0, 1.0), special.log_ndtr(near), special.log_ndtr(far)


def log_mass(lower: Array, upper: Array) -> Array:
    """log(Phi(upper) - Phi(lower))."""
    _, near, far = in_lower_tail(lower, upper)
    return near + np.log(-np.expm1(far - near))
