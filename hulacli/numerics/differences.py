"""Derivatives by differences, of functions that are smooth in float64."""

from collections.abc import Callable

import numpy as np

from hulacli.numerics.arrays import Array

_STEP = 1e-4


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """[output, input], to about seven digits."""
    return np.transpose([function(point + move) for move in 1e-7 * np.eye(len(point))] - function(point)) / 1e-7


def curvature(gradient: Callable[[Array], Array], theta: Array) -> Array:
    """Minus the Hessian of a log density, by central differences, with any negative eigenvalue flipped."""
    slopes = np.array([gradient(theta - move) - gradient(theta + move) for move in _STEP * np.eye(len(theta))])
    values, vectors = np.linalg.eigh((slopes + slopes.T) / (4 * _STEP))
    return (vectors * abs(values)) @ vectors.T
