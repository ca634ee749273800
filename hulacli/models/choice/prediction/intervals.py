"""Posterior intervals for each case's choice probabilities."""

import numpy as np
from scipy import special

from hulacli.models.choice.demand import ChoiceSets, Demand
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

QUANTILES = (0.025, 0.975)
# More points than the first are for a model that costs so little at a case and a draw.
_DRAWS, _POINTS, _NANOSECONDS = 400, (16, 32, 64, 128), 2000
_PIECE_VALUES = 4_000_000
_EDGE = 1e-15


def _log_odds(probabilities: Array) -> Array:
    return special.logit(np.clip(probabilities, 1e-300, 1 - _EDGE))


def probability_intervals(demand: Demand, sets: ChoiceSets, probabilities: Array) -> tuple[Array, Array]:
    """The lower and upper ends [case, alternative] around the posterior means `probabilities`.

    Every draw is integrated with the same few points. Their common error can exceed the width of a narrow interval, so
    each interval is moved, in log odds, by as much as takes the mean of its draws to the precise one.
    """
    draws, bounds = demand.representatives(_DRAWS), np.zeros((2, *probabilities.shape))
    size = max(1, _PIECE_VALUES // (len(draws) * probabilities.shape[1]))
    points = max((x for x in _POINTS if demand.nanoseconds(x, False) < _NANOSECONDS), default=_POINTS[0])
    for start in range(0, len(probabilities), size):
        span = np.arange(start, min(start + size, len(probabilities)))
        integrator = demand.integrator(demand.subset(sets, span), points, alike=True)
        rough = special.softmax(np.array(parallel_map(integrator.log_probabilities, draws)), axis=2)
        shift = _log_odds(probabilities[span]) - _log_odds(rough.mean(axis=0))
        bounds[:, span] = special.expit(_log_odds(np.quantile(rough, QUANTILES, axis=0)) + shift)
    certain = ~sets.offered | (sets.offered.sum(axis=1, keepdims=True) == 1)
    return np.where(certain, probabilities, bounds[0]), np.where(certain, probabilities, bounds[1])
