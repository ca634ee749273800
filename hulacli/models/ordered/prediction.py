"""The ordered probit's posterior predictive probabilities, and their scores."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block
from hulacli.models.ordered.cuts import edges
from hulacli.numerics.arrays import Array

_PIECE_VALUES = 200_000


@dataclass(frozen=True)
class Predictor:
    """`coefficients` is [draw, p], and `cuts` is [draw, cut]."""

    coefficients: Array
    cuts: Array

    def pieces(self, rows: int) -> list[slice]:
        size = max(1, _PIECE_VALUES // self.cuts.size)
        return [slice(start, start + size) for start in range(0, rows, size)]

    def probabilities(self, design: Array) -> Array:
        """[row, level]. Each is a difference in the tail that it lies in, so a small one keeps its digits."""
        distances = self.cuts.T - (design @ self.coefficients.T)[:, None]
        tails, high = special.ndtr(-abs(distances)), distances > 0
        below, above = (np.where(side, 1 - tails, tails).mean(axis=2) for side in (high, ~high))
        below, above = edges(below).clip(0, 1), (-edges(-above)).clip(0, 1)
        return np.maximum(np.where(below[:, 1:] < 0.5, np.diff(below), -np.diff(above)), 1e-300)


def part_scores(block: Block, first: int, predictor: Predictor, shares: Array) -> Array:
    """The weight, the sums behind the log-score and the hit-rate, then those of the naive forecast, `shares`."""
    level, totals, weights = block["level"], np.zeros(2), weights_in(block)
    for piece in predictor.pieces(len(level)):
        found = predictor.probabilities(block["design"][piece])
        totals += [np.log(found[np.arange(len(found)), level[piece]]), found.argmax(axis=1) == level[piece]] @ weights[
            piece
        ]
    return np.r_[weights.sum(), totals, weights @ np.log(shares)[level], weights @ (level == shares.argmax())]
