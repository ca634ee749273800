"""The tobit's posterior predictive distribution, in scaled units."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block
from hulacli.models.tobit.posterior import INSIDE, LOG_ROOT_2_PI, SIGNS
from hulacli.numerics.arrays import Array

_PIECE_VALUES = 100_000


@dataclass(frozen=True)
class Predictor:
    """`draws` is [draw, dimension]. A limit that the model does not have is infinite."""

    draws: Array
    lower: float
    upper: float

    def pieces(self, rows: int) -> list[slice]:
        size = _PIECE_VALUES // len(self.draws)
        return [slice(start, start + size) for start in range(0, rows, size)]

    def expectations(self, design: Array) -> Array:
        """[row, 4]: the mean outcome, the mean latent, and the probabilities of the lower and of the upper limit."""
        mean, sigma = design @ self.draws[:, :-1].T, np.exp(self.draws[:, -1])
        result = np.zeros((len(design), 4))
        result[:, :2] = mean.mean(axis=1)[:, None]
        for column, sign, limit in ((2, 1, self.lower), (3, -1, self.upper)):
            if np.isfinite(limit):
                bound = sign * (limit - mean) / sigma
                mass = special.ndtr(bound)
                result[:, 0] += sign * (sigma * (bound * mass + np.exp(-(bound**2) / 2 - LOG_ROOT_2_PI))).mean(axis=1)
                result[:, column] = mass.mean(axis=1)
        result[:, 0] = result[:, 0].clip(self.lower, self.upper)
        return result

    def log_densities(self, design: Array, outcome: Array, side: Array) -> Array:
        """[row]: of the outcome, or the log probability of its limit."""
        residual = (outcome[:, None] - design @ self.draws[:, :-1].T) * np.exp(-self.draws[:, -1])
        logs, censored = -(residual**2) / 2 - self.draws[:, -1] - LOG_ROOT_2_PI, side != INSIDE
        logs[censored] = special.log_ndtr(SIGNS[side[censored], None] * residual[censored])
        top = logs.max(axis=1)
        return top + np.log(np.exp(logs - top[:, None]).mean(axis=1))


def part_scores(block: Block, first: int, fitted: Predictor, naive: Predictor, scale: float) -> Array:
    """`naive` has an intercept alone."""
    totals, every = np.zeros(5), weights_in(block)
    for piece in fitted.pieces(len(block["side"])):
        design, outcome, side = (block[name][piece] for name in ("design", "outcome", "side"))
        pairs = (fitted, design), (naive, np.ones((len(design), 1)))
        weights = every[piece]
        to_user = np.log(scale) * weights[side == INSIDE].sum()
        totals[0] += weights.sum()
        totals[1:3] += [weights @ each.log_densities(x, outcome, side) - to_user for each, x in pairs]
        totals[3:] += [weights @ (outcome - each.expectations(x)[:, 0]) ** 2 for each, x in pairs]
    return totals
