"""Estimates the gradient of a log posterior from a small subsample.

Near the mode the gradient is G - H d, which full passes gave once. So there the error of a subsample's gradient is
known, with its slope, and extrapolating that error to the current point removes nearly all of the noise. The
extrapolation is linear in the sampler's variables: a straight line in theta would leave a bent ridge, and the
expansion's range with it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.mode import subsample_density
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.strata import Strata

# The error is measured this share of the way to the current point, and as far the other way.
_NEAR = 0.04
_INFLUENCE_CLASSES = np.array([1.0, 4.0, 16.0])


class ControlVariates:
    """G and H are the target's at its mode. Make a new one when its rule or its variables change."""

    def __init__(self, target: Target) -> None:
        self.target, self.posterior, self.rule = target, target.posterior, target.rule()
        self.variables, self._centre = target.variables, target.variables.x(target.geometry.mode)

    def _near(self, x: Array) -> list[tuple[Array, float]]:
        """Two points either side of the mode, with the weights that extrapolate a line through them to x."""
        offset = _NEAR * (x - self._centre)
        return [(self._centre + sign * offset, (1 + sign / _NEAR) / 2) for sign in (1, -1)]

    def estimate(self, x: Array, cases: Array, weights: Array) -> Array:
        """The gradient of log p(x), where x are the sampler's variables."""
        variables, geometry = self.variables, self.target.geometry
        density = self.target.corrected(subsample_density(self.posterior, cases, weights, self.rule))
        with np.errstate(all="ignore"):
            estimate = variables.pull_back(x, density(variables.theta(x))[1])[1]
            for point, weight in self._near(x):
                theta = variables.theta(point)
                error = density(theta)[1] - geometry.gradient + geometry.curvature @ (theta - geometry.mode)
                estimate -= weight * (variables.pull_back(point, error)[1] - self._volume_gradient(point))
        return estimate

    @cached_property
    def _volume_expansion(self) -> tuple[Array, Array]:
        def exact(x: Array) -> Array:
            return self.variables.pull_back(x, np.zeros(len(x)))[1]

        moves = 1e-3 * np.eye(len(self._centre))
        return exact(self._centre), np.array([exact(self._centre + m) - exact(self._centre - m) for m in moves]) / 2e-3

    def _volume_gradient(self, x: Array) -> Array:
        """The part of `pull_back` that does not depend on the gradient, for x close to the mode."""
        value, slopes = self._volume_expansion
        return value + (x - self._centre) @ slopes

    def _remainders(self, x: Array) -> Callable[[Array], Array]:
        """A function from cases to what the extrapolation misses of each one's score at x [case, dimension]."""
        terms = [(x, 1.0), *((point, -weight) for point, weight in self._near(x))]
        maps = [(self.variables.theta(point), weight * self.variables.jacobian(point)) for point, weight in terms]

        def remainders(cases: Array) -> Array:
            scores = self.posterior.subsample(cases, np.ones(len(cases)), self.rule).scores
            return np.sum([scores(theta) @ jacobian for theta, jacobian in maps], axis=0)

        return remainders

    def strata_by_influence(self, points: Array) -> Array:
        """The posterior's strata, split by the size of each case's remainder at these values of x.

        In real data a few cases far in the tail carry most of the noise. A stratum of their own is then taken whole.
        """
        sizes = self.posterior.store.scratch((self.posterior.size,), np.float32)
        for remainders in map(self._remainders, points):
            for start in range(0, len(sizes), 16_384):
                cases = np.arange(start, min(start + 16_384, len(sizes)))
                sizes[cases] += (remainders(cases) ** 2).sum(axis=1)
        classes = np.zeros(len(sizes), np.uint16)
        for threshold in sizes.mean() * _INFLUENCE_CLASSES**2:
            classes += sizes > threshold
        return classes + self.posterior.strata.astype(np.uint16) * (len(_INFLUENCE_CLASSES) + 1)

    def noise(self, points: Array, strata: Strata, random: np.random.Generator) -> "Noise":
        counts = strata.allocate(max(1024, min(24 * len(strata.sizes), 4096)))
        samples = [(x, strata.draw(counts, random)[0]) for x in points]
        found = parallel_map(lambda sample: self._remainders(sample[0])(sample[1]), samples)
        remainders = [
            [piece - piece.mean(axis=0) for piece in np.split(each, np.cumsum(counts)[:-1])] for each in found
        ]
        return Noise(strata, [np.vstack(each) for each in zip(*remainders)])


@dataclass(frozen=True)
class Noise:
    """`remainders` has, for each stratum, some cases' centred remainders [case, dimension]."""

    strata: Strata
    remainders: list[Array]

    def allocate(self, total: float) -> Array:
        return self.strata.allocate(total, np.array([np.sqrt((each**2).sum() / len(each)) for each in self.remainders]))

    def variances(self, counts: Array) -> tuple[float, float]:
        """The estimate's mean variance and that in its worst direction, with this many cases from each stratum.

        The remainders have heavy tails, so the direction is found in one half of them and measured in the other.
        """
        weights = self.strata.sizes * (self.strata.sizes / counts - 1)
        squares = sum(weight * np.mean(each**2) for weight, each in zip(weights, self.remainders))
        halves = [
            np.vstack([np.sqrt(weight / len(rows)) * rows for weight, rows in zip(weights, half)])
            for half in zip(*(np.array_split(each, 2) for each in self.remainders))
        ]
        covariances = np.array([half.T @ half for half in halves])
        worst = np.linalg.eigh(covariances[::-1])[1][:, :, -1]
        return float(squares), float(np.einsum("hi,hij,hj->", worst, covariances, worst) / 2)

    def needed(self, fewest: float, mean: float, largest: float) -> float:
        """How many cases keep the mean and the largest of the variances this low."""
        total, size = fewest, self.strata.sizes.sum()
        while total < size and (excess := np.divide(self.variances(self.allocate(total)), (mean, largest)).max()) > 1:
            total = max(1.1 * total, 1 / (1 / size + (1 / total - 1 / size) / excess**0.8))
        return total
