"""The tobit's likelihood and latents, in scaled units.

A stored row has `design` [p], `outcome` (the limit, if it is censored) and `side`: 0, or which limit it is censored at.
"""

import numpy as np
from scipy import special

from hulacli.data.choices.weights import split_by_weight
from hulacli.data.store.arrays import Block, Store
from hulacli.models.regression.posterior import LinearPosterior
from hulacli.numerics.arrays import Array

INSIDE, BELOW, ABOVE = 0, 1, 2
LOG_ROOT_2_PI = np.log(2 * np.pi) / 2
# Turns a residual into the bound b for which a censored row has probability Phi(b).
SIGNS = np.array([0.0, 1.0, -1.0])


def terms(block: Block, theta: Array) -> tuple[Array, Array]:
    precision, censored = np.exp(-theta[-1]), np.flatnonzero(block["side"])
    residual = (block["outcome"] - block["design"] @ theta[:-1]) * precision
    values, pull, in_sigma = -(residual**2) / 2 - theta[-1] - LOG_ROOT_2_PI, residual.copy(), residual**2 - 1
    sign = SIGNS[block["side"][censored]]
    bound = sign * residual[censored]
    values[censored] = mass = special.log_ndtr(bound)
    hazard = np.exp(-(bound**2) / 2 - LOG_ROOT_2_PI - mass)
    pull[censored], in_sigma[censored] = -sign * hazard, -bound * hazard
    scores = np.empty((len(values), len(theta)))
    np.multiply(block["design"], (pull * precision)[:, None], out=scores[:, :-1])
    scores[:, -1] = in_sigma
    return values, scores


class TobitPosterior(LinearPosterior):
    """A row's latent is its outcome before censoring."""

    def __init__(self, store: Store, coefficients: int, widening: float) -> None:
        super().__init__(store, terms, coefficients, np.zeros(coefficients + 1), store.cases, widening)
        self.strata = split_by_weight(store.arrays["side"], self.weights)

    def draw(self, block: Block, theta: Array, random: np.random.Generator) -> Array:
        latents, censored = block["outcome"].copy(), np.flatnonzero(block["side"])
        mean, spread = block["design"][censored] @ theta[:-1], SIGNS[block["side"][censored]] * np.exp(theta[-1])
        # The inverse distribution function, in logs so that a bound far into the tail is no special case.
        log_share = special.log_ndtr((latents[censored] - mean) / spread) - random.standard_exponential(len(censored))
        latents[censored] = mean + spread * special.ndtri_exp(log_share)
        return latents

    def totals(self, block: Block, latents: Array) -> Array:
        rows = np.column_stack([block["design"], latents])
        return np.append(len(rows), rows.T @ rows)
