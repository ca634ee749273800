"""How far off, and how much too wide, the draws of an approximate method are, by the integrated likelihood.

For exact draws and any fixed c, -E[(theta - c)' grad log p(theta)] = dimension. For a Gaussian, the left side over the
dimension is the factor by which the variance is inflated, averaged over the directions. The gradient itself averages
zero over exact draws, and where it does not, the inverse curvature turns its average into a distance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hulacli.models.base import Integrated, Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.samplers.base import Check
from hulacli.samplers.geometry.mode import score_root, with_prior
from hulacli.samplers.geometry.strata import Strata

# The paper's methods are too wide by design, so they are distrusted only once they mislead.
MISLEADING_WIDTH = 1.25


def mean_and_error(values: Array) -> tuple[float, float]:
    """The mean of correlated values [chain, draw], and its standard error from the means of batches."""
    pieces = np.array_split(values, min(values.shape[1], max(2, 24 // len(values))), axis=1)
    means = np.array([piece.mean(axis=1) for piece in pieces])
    return float(values.mean()), float(means.std(ddof=1) / np.sqrt(means.size)) if means.size > 1 else np.inf


def gradient_under(posterior: Integrated, points: int, reference: Array, seed: int) -> Callable[[Array], Array]:
    rule = Rule(points, stream_key(seed, "lattice"), reference)
    return lambda theta: with_prior(posterior, lambda point: posterior.log_likelihood(point, rule))(theta)[1]


def _gradients(theta: Array, gradient: Callable[[Array], Array], count: int) -> tuple[Array, Array]:
    """About `count` of the draws [chain, draw, dimension], and the gradients there."""
    picked = theta[:, np.unique(np.linspace(0, theta.shape[1] - 1, max(2, count // len(theta))).astype(int))]
    return picked, np.array([[gradient(draw) for draw in chain] for chain in picked])


def inflation(theta: Array, gradient: Callable[[Array], Array], count: int) -> tuple[float, float]:
    """The variance inflation of draws [chain, draw, dimension] and its error, from `count` full-data gradients."""
    picked, gradients = _gradients(theta, gradient, count)
    return mean_and_error(((picked.mean(axis=(0, 1)) - picked) * gradients).mean(axis=2))


def width_check(variance_ratio: float, error: float, tolerated: float, advice: str) -> Check:
    """Fails if the deviations are surely off by more than the factor `tolerated`, either way."""
    width = float(np.sqrt(max(variance_ratio, 1e-6)))
    error = min(error / (2 * width), 99.0)
    passed = width - 2 * error <= tolerated and width + 2 * error >= 1 / tolerated
    finding = f"Posterior deviations are about {width:.2f} (+- {max(error, 0.01):.2f}) times as wide as they should be."
    noticeable = abs(width - 1) > max(0.05, 2 * error)
    return Check("width", passed, finding, advice if noticeable or not passed else "", width, error)


@dataclass(frozen=True)
class Displacement:
    """`distance` is in posterior deviations, for the coordinate that is most surely off, and has a standard `error`."""

    distance: float
    error: float
    inflation: tuple[float, float]

    def within(self, tolerated: float) -> bool:
        """False if the draws are surely further off, or so far that nothing could be measured."""
        return bool(self.distance - 2 * self.error <= tolerated and np.isfinite(self.error))

    def __str__(self) -> str:
        return f"up to {self.distance:.2f} (+- {self.error:.2f}) posterior deviations"


def displacement(posterior: Integrated, theta: Array, seed: int) -> Displacement:
    """Of draws [chain, draw, dimension], from as many full-data gradients as are cheap."""
    centre, count = theta.mean(axis=(0, 1)), int(np.clip(2e6 // posterior.size, 12, 1000))
    picked, gradients = _gradients(theta, gradient_under(posterior, 64, centre, seed), count)
    root = score_root(posterior, Strata(posterior), centre, seed)
    # Near a Gaussian, a Newton step from any draw ends at the same point, so a few draws speak for them all.
    shifts = (picked + gradients @ root @ root.T - centre) / np.linalg.norm(root, axis=1)
    means, errors = np.array([mean_and_error(shifts[:, :, i]) for i in range(len(centre))]).T
    worst = np.argmax(abs(means) - 2 * errors)
    spreads = ((picked.mean(axis=(0, 1)) - picked) * (gradients - gradients.mean(axis=(0, 1)))).mean(axis=2)
    return Displacement(float(abs(means[worst])), float(errors[worst]), mean_and_error(spreads))
