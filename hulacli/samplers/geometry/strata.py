"""Stratified subsamples of a posterior's units."""

import numpy as np

from hulacli.models.base import Integrated
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import capped_shares


class Strata:
    """`strata` [unit] holds small integers, by default the posterior's own. `sizes` counts those in use."""

    def __init__(self, posterior: Integrated, strata: Array | None = None) -> None:
        self._store, chunk, strata = posterior.store, 1 << 20, posterior.strata if strata is None else strata
        pieces = [(start, strata[start : start + chunk]) for start in range(0, len(strata), chunk)]
        counts = np.sum([np.bincount(piece, minlength=int(strata.max()) + 1) for _, piece in pieces], axis=0)
        labels = np.flatnonzero(counts)
        self.sizes = counts[labels]
        self._starts = np.cumsum(self.sizes) - self.sizes
        self._members = self._store.scratch((len(strata),), np.min_scalar_type(len(strata)))
        ends = self._starts.copy()
        for start, piece in pieces:
            found = np.bincount(piece, minlength=len(counts))[labels]
            places = np.arange(len(piece)) + np.repeat(ends - np.cumsum(found) + found, found)
            self._members[places], ends = start + np.argsort(piece, kind="stable"), ends + found
            self._store.rest()

    def allocate(self, total: float, spreads: Array | None = None) -> Array:
        """How many of about `total` units to take from each stratum: in proportion to its size times its spread.

        Without spreads, small strata get more than their share, as they alone inform some parameters.
        """
        if total >= self.sizes.sum():
            return self.sizes
        need = np.sqrt(self.sizes) if spreads is None else self.sizes * np.maximum(spreads, 1e-12)
        counts = capped_shares(total, need, self.sizes)
        return np.minimum(np.maximum(np.round(counts), 2), self.sizes).astype(int)

    def draw(self, counts: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Units, stratum by stratum, and weights that make their sum unbiased for the sum over all units.

        A stratum is cut into as many equal runs as it has draws, with one draw from each, so one taken whole is exact.
        """
        which = np.repeat(np.arange(len(counts)), counts)
        weights = (self.sizes / counts)[which]
        runs = np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
        offsets = np.minimum(((runs + random.random(len(which))) * weights).astype(int), self.sizes[which] - 1)
        cases = self._members[self._starts[which] + offsets].astype(np.int64)
        self._store.rest()
        return cases, weights


def proportional_sample(posterior: Integrated, cases: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Units that hold about so many cases, or all of them, with their weights."""
    strata = Strata(posterior)
    return strata.draw(
        strata.allocate(cases * posterior.size / posterior.store.cases, np.ones(len(strata.sizes))), random
    )
