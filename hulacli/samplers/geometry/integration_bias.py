"""The rule's *bias*: the part of its error that hundreds of pooled parameters agree on.

The reference point has their gaps shrunk, so it is like no draw. Each one's error is small, but together they move the
spreads and the scale, whose posterior is also far wider than the map has it. The residual, an rms in the map's units,
misses that.
"""

from collections.abc import Callable

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.samplers.geometry.integration_error import ONE_DIRECTION, errors_at
from hulacli.samplers.geometry.mode import hyper_widths_of
from hulacli.samplers.geometry.target import Target

_PROBES, _COVARIANCE_POINTS = 24, 2000


def bias_left(target: Target, theta: Array, report: Callable[[Array], Array]) -> float:
    """What the error does to the worst reported parameter of draws [..., dimension], as a residual.

    An error e moves y by about Cov(y, x) e. The mean of that shifts y, and its
    slope in y changes the variance; the rest averages out.
    """
    if not len(hyper_widths_of(target.posterior)):
        return 0.0
    draws = theta.reshape(-1, theta.shape[-1])
    draws = draws[evenly_spaced(len(draws), min(_COVARIANCE_POINTS, len(draws)))]
    x = target.geometry.transport.points(np.array([target.point(each) for each in draws]))
    reported, probes = report(draws), evenly_spaced(len(draws), min(_PROBES, len(draws)))
    y = (reported - reported.mean(axis=0)) / np.maximum(reported.std(axis=0), 1e-300)
    moves = errors_at(target, draws[probes]) @ x.T @ y / len(x)
    slopes = np.mean((moves - moves.mean(axis=0)) * y[probes], axis=0)
    return float(np.hypot(moves.mean(axis=0), ONE_DIRECTION * slopes).max())
