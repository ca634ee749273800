"""Whether the data has said anything.

For exact draws, -Cov(theta_i, d log p / d theta_i) is 1. The prior's part of that is its share in the precision of
theta_i, and the rest is the data's.
"""

import numpy as np

from hulacli.models.base import Posterior
from hulacli.numerics.arrays import Array
from hulacli.samplers.base import Check

# With 400 effective draws a share has an error of 0.07. A single binary choice leaves the prior under 0.7.
_MOST_PRIOR = 0.75
_DRAWS = 1000


def information_checks(posterior: Posterior, theta: Array, coefficients: int) -> list[Check]:
    """A failed check if the prior alone sets all the coefficients of the draws [chain, draw, dimension]."""
    draws = theta.reshape(-1, theta.shape[2])
    draws = draws[:: len(draws) // _DRAWS + 1]
    slopes = np.array([posterior.log_prior(draw)[1] for draw in draws])
    shares = ((draws.mean(axis=0) - draws) * slopes).mean(axis=0)[: coefficients or None]
    if not shares.min() > _MOST_PRIOR:
        return []
    finding = "The data says next to nothing about any coefficient, so the draws are the prior's."
    advice = "Check that the cases prefer some alternative to another, that the outcomes vary, and any model.prior."
    return [Check("information", False, finding, advice, float(1 - shares.min()))]
