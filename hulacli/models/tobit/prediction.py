"""The tobit's posterior predictive distribution, in scaled units."""

from dataclasses import dataclass

import numpy as np
from scipy import special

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

    @property
    def piece(self) -> int:
        """How many rows to take at a time."""
        return _PIECE_VALUES // len(self.draws)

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


def row_scores(fitted: Predictor, naive: Predictor, scale: float, block: Block) -> Array:
    """[4, row]: each one's log density in the user's units, then squared error. `naive` has an intercept alone."""
    design, outcome, side = block["design"], block["outcome"], block["side"]
    pairs = (fitted, design), (naive, np.ones((len(design), 1)))
    logs = [each.log_densities(x, outcome, side) - np.log(scale) * (side == INSIDE) for each, x in pairs]
    return np.array(logs + [(outcome - each.expectations(x)[:, 0]) ** 2 for each, x in pairs])
