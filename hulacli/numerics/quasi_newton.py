"""Climbs a log density."""

from collections.abc import Callable

import numpy as np

from hulacli.errors import RunError
from hulacli.numerics.arrays import Array

Density = Callable[[Array], tuple[float, Array]]


def inverse_root(precision: Array) -> Array:
    """L with L L' the inverse of a positive definite matrix."""
    scale = np.sqrt(precision.diagonal())
    values, vectors = np.linalg.eigh(precision / np.outer(scale, scale))
    return vectors / scale[:, None] / np.sqrt(np.maximum(values, 1e-12))


def climb(
    density: Density, theta: Array, root: Array, tolerance: float, most_steps: int = 200, slack: float = 0.1
) -> tuple[Array, Array]:
    """BFGS from `theta`, where `root` times its transpose is a guess at the inverse curvature.

    It stops when the next step would be shorter than `tolerance` posterior deviations, rms. Returns the point reached
    and the improved root. The value may be off by `slack` from what the gradient implies.
    """
    value, gradient = density(theta)
    if not np.isfinite(value + gradient.sum()):
        raise RunError("The log posterior is not finite at the starting point. Look for extreme values in the data.")
    inverse = np.eye(len(theta))
    for _ in range(most_steps):
        direction = inverse @ (slope := gradient @ root)
        if slope @ direction < tolerance**2 * len(theta):
            break
        length = min(1.0, 1 / abs(move := root @ direction).max())
        for _ in range(12):
            new_value, new_gradient = density(trial := theta + length * move)
            gain, new_slope = new_value - value, new_gradient @ root
            # Near the top, rounding in the value can exceed the gain, so trust the slope there.
            if gain > 1e-4 * length * slope @ direction or (
                abs(gain) < slack and new_slope @ direction > -slope @ direction
            ):
                break
            length /= 3
        else:
            break
        step, change = length * direction, slope - new_slope
        if step @ change > 1e-10:
            turned, scaled = inverse @ change, step / (step @ change)
            half = np.outer((change @ turned + step @ change) / 2 * scaled - turned, scaled)
            inverse += half + half.T
        theta, value, gradient = trial, new_value, new_gradient
    values, vectors = np.linalg.eigh(inverse)
    return theta, root @ vectors * np.sqrt(np.maximum(values, 1e-12))
