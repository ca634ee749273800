"""How much too wide the draws of an unadjusted method are.

For exact draws and any fixed c, -E[(theta - c)' grad log p(theta)] = dimension. For a Gaussian, the left side over the
dimension is the factor by which the variance is inflated, averaged over the directions.
"""

from collections.abc import Callable

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.samplers.base import Check


def mean_and_error(values: Array) -> tuple[float, float]:
    """The mean of correlated values [chain, draw], and its standard error from the means of batches."""
    pieces = np.array_split(values, min(values.shape[1], max(2, 24 // len(values))), axis=1)
    means = np.array([piece.mean(axis=1) for piece in pieces])
    return float(values.mean()), float(means.std(ddof=1) / np.sqrt(means.size)) if means.size > 1 else np.inf


def inflation(theta: Array, gradient: Callable[[Array], Array], count: int) -> tuple[float, float]:
    """The variance inflation of draws [chain, draw, dimension] and its error, from `count` full-data gradients."""
    picked = theta[:, np.unique(np.linspace(0, theta.shape[1] - 1, max(2, count // len(theta))).astype(int))]
    centre = picked.mean(axis=(0, 1))
    return mean_and_error(
        np.array([[(centre - draw) @ gradient(draw) / len(draw) for draw in chain] for chain in picked])
    )


def width_check(variance_ratio: float, error: float, tolerated: float, advice: str) -> Check:
    """Fails if the deviations are surely off by more than the factor `tolerated`, either way."""
    width = float(np.sqrt(max(variance_ratio, 1e-6)))
    error = min(error / (2 * width), 99.0)
    passed = width - 2 * error <= tolerated and width + 2 * error >= 1 / tolerated
    finding = f"Posterior deviations are about {width:.2f} (+- {max(error, 0.01):.2f}) times as wide as they should be."
    noticeable = abs(width - 1) > max(0.05, 2 * error)
    return Check("width", passed, finding, advice if noticeable or not passed else "", width, error)
