"""The rule's *lean*: the part of its error that hundreds of pooled parameters agree on.

The anchor has their gaps shrunk, so it is like no draw. Each one's error is small, but together they move the spreads
and the scale, whose posterior is also far wider than the map has it. The drift, an rms in the map's units, misses that.
"""

from collections.abc import Callable

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.samplers.geometry.integration_error import errors_at
from hulacli.samplers.geometry.mode import pinned_in
from hulacli.samplers.geometry.target import Target

_MEAN_POINTS, _CHECK_POINTS, _COVARIANCE_POINTS = 16, 10, 2000


def _some(theta: Array, count: int) -> Array:
    draws = theta.reshape(-1, theta.shape[-1])
    return draws[evenly_spaced(len(draws), min(count, len(draws)))]


def mean_lean(target: Target, theta: Array) -> Array:
    """What to add to the gradient in x, from draws [..., dimension]."""
    if not len(pinned_in(target.posterior)):
        return np.zeros(theta.shape[-1])
    return errors_at(target, _some(theta, _MEAN_POINTS)).mean(axis=0)


def lean_left(target: Target, theta: Array, report: Callable[[Array], Array], added: Array | float = 0.0) -> float:
    """By how many deviations the error moves the worst reported parameter, rms over draws [..., dimension].

    `added` was in the sampler's gradient. An error e moves the mean of y by about Cov(y, x) e.
    """
    if not len(pinned_in(target.posterior)):
        return 0.0
    draws, chart = _some(theta, _COVARIANCE_POINTS), target.chart
    x = target.geometry.transport.points(draws if chart is None else np.array([chart.point(each) for each in draws]))
    reported = (reported := report(draws)) - reported.mean(axis=0)
    errors = errors_at(target, _some(theta, _CHECK_POINTS)) - added
    moves = errors @ x.T @ reported / len(x) / np.maximum(reported.std(axis=0), 1e-300)
    return float(np.sqrt(np.mean(moves**2, axis=0)).max())
