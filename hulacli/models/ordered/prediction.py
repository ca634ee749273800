"""The ordered probit's posterior predictive probabilities, and their scores."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hulacli.data.store.arrays import Block
from hulacli.models.ordered.cuts import edges
from hulacli.numerics.arrays import Array

_PIECE_VALUES = 200_000


@dataclass(frozen=True)
class Predictor:
    """`coefficients` is [draw, p], and `cuts` is [draw, cut]."""

    coefficients: Array
    cuts: Array

    @property
    def piece(self) -> int:
        """How many rows to take at a time."""
        return max(1, _PIECE_VALUES // self.cuts.size)

    def probabilities(self, design: Array) -> Array:
        """[row, level]. Each is a difference in the tail that it lies in, so a small one keeps its digits."""
        distances = self.cuts.T - (design @ self.coefficients.T)[:, None]
        tails, high = special.ndtr(-abs(distances)), distances > 0
        below, above = (np.where(side, 1 - tails, tails).mean(axis=2) for side in (high, ~high))
        below, above = edges(below).clip(0, 1), (-edges(-above)).clip(0, 1)
        return np.maximum(np.where(below[:, 1:] < 0.5, np.diff(below), -np.diff(above)), 1e-300)

    def scores(self, shares: Array, block: Block) -> Array:
        """[4, row]: the log probability and the hit, then those of the naive forecast, `shares`."""
        level, found = block["level"], self.probabilities(block["design"])
        logs = np.log(found[np.arange(len(level)), level])
        return np.array([logs, found.argmax(axis=1) == level, np.log(shares)[level], level == shares.argmax()])
