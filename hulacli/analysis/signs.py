"""Whether the data agrees with the signs that coefficients are given.

The draws of a coefficient that is -exp(b) cannot cross 0, and pile up against it instead. One scoring step in the
coefficient itself shows where it would go if it were free.
"""

from collections.abc import Mapping

import numpy as np

from hulacli.errors import listing
from hulacli.models.base import Integrated, Rule, score_factors
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator, stream_key
from hulacli.samplers.base import Check
from hulacli.samplers.geometry.mode import prior_curvature
from hulacli.samplers.geometry.strata import proportional_sample

_POINTS, _CASES = 64, 30_000
# In standard errors. A coefficient that is truly 0 fails the check one time in a hundred.
_AGAINST, _FOR = -2.3, 2.0
# A log whose deviation is below this is far from piling up.
_NARROW = 0.2


def sign_checks(posterior: Integrated, theta: Array, signed: Mapping[int, str], seed: int) -> list[Check]:
    """For draws [chain, draw, dimension], and the coefficient whose log each position in `signed` holds."""
    draws = theta.reshape(-1, theta.shape[2])
    if not (places := [place for place in signed if draws[:, place].std() > _NARROW]):
        return []
    centre, (units, weights) = (
        np.median(draws, axis=0),
        proportional_sample(posterior, _CASES, generator(seed, "signs")),
    )
    rule = Rule(_POINTS, stream_key(seed, "lattice"), centre)
    rows, matrix = score_factors(posterior.subsample(units, weights, rule), centre)
    weights = weights if posterior.weights is None else weights / posterior.weights[units]
    # The other parameters stay at their mode, with their priors. These have none.
    prior, free = prior_curvature(posterior, centre), np.isin(range(len(centre)), places)
    information = matrix.T @ (rows.T * weights @ rows) @ matrix + prior * np.outer(~free, ~free)
    gradient = posterior.log_likelihood(centre, rule)[1] + posterior.log_prior(centre)[1] * ~free
    size = np.sqrt(information.diagonal())
    covariance = np.linalg.pinv(information / np.outer(size, size), hermitian=True) / np.outer(size, size)
    scores = ((1 + covariance @ gradient) / np.sqrt(covariance.diagonal()))[places]
    against, unsure = ([signed[place] for place, z in zip(places, scores) if z < limit] for limit in (_AGAINST, _FOR))
    if against:
        finding = (
            f"The data contradicts the sign of {listing(against)}, by {-scores.min():.1f} standard errors, so the "
            "draws pile up near 0."
        )
        advice = "Take it out of model.sign or model.wtp_space, and look for what the model lacks."
        return [Check("signs", False, finding, advice, float(scores.min()))]
    finding = f"The data cannot tell {listing(unsure)} from 0."
    advice = "Its interval leaves 0 out only because its sign was given."
    return [Check("signs", True, finding, advice, float(scores.min()))] if unsure else []
