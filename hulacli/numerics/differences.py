"""Second derivatives by differences of a gradient."""

from collections.abc import Callable

import numpy as np

from hulacli.numerics.arrays import Array

_STEP = 1e-4


def curvature(gradient: Callable[[Array], Array], theta: Array) -> Array:
    """Minus the Hessian of a log density, by central differences, with any negative eigenvalue flipped."""
    slopes = np.array([gradient(theta - move) - gradient(theta + move) for move in _STEP * np.eye(len(theta))])
    values, vectors = np.linalg.eigh((slopes + slopes.T) / (4 * _STEP))
    return (vectors * abs(values)) @ vectors.T
