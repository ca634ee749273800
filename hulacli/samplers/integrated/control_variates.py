"""Estimates the gradient of a log posterior from a small subsample.

Near the mode the gradient is G - H d, which full passes gave once. So there the error of a subsample's gradient is
known, with its slope, and extrapolating that error to the current point removes nearly all of the noise. The
extrapolation is linear in the sampler's variables: a straight line in theta would leave a bent ridge, and the
expansion's range with it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hulacli.models.base import score_factors
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.mode import subsample_density
from hulacli.samplers.geometry.strata import Strata
from hulacli.samplers.geometry.target import Target

# The error is measured this share of the way to the current point, and as far the other way.
_NEAR, _TINY = 0.04, 1e-5
_INFLUENCE_CLASSES = np.array([1.0, 4.0, 16.0])


class _Term(NamedTuple):
    """One of the three points whose gradients make up an estimate. The last two fields are those of `Mapped`."""

    point: Array
    weight: float
    theta: Array
    pull_back: Callable[[Array], tuple[float, Array]]


def _summed(weights: Array, rows: Array, matrix: Array) -> Array:
    return weights.astype(rows.dtype) @ rows @ matrix


class ControlVariates:
    """G and H are the target's at its mode. Make a new one when its rule or its variables change."""

    def __init__(self, target: Target) -> None:
        self.target, self.posterior, self.rule = target, target.posterior, target.rule()
        self.variables, self._centre = target.variables, target.variables.x(target.geometry.mode)

    def _terms(self, x: Array) -> list[_Term]:
        """x, less the extrapolation to it of a line through two points either side of the mode."""
        offset = _NEAR * (x - self._centre)
        near = [(self._centre + sign * offset, -(1 + sign / _NEAR) / 2) for sign in (1, -1)]
        return [_Term(point, weight, *self.variables.at(point)) for point, weight in [(x, 1.0), *near]]

    def estimate(self, x: Array, cases: Array, weights: Array) -> Array:
        """The gradient of log p(x), where x are the sampler's variables."""
        likelihood, terms = subsample_density(self.posterior, cases, weights, self.rule), self._terms(x)
        return self._from_sums(terms, [likelihood(term.theta)[1] for term in terms])

    def _from_sums(self, terms: list[_Term], sums: list[Array]) -> Array:
        """From a subsample's gradients of the log-likelihood at the three points."""
        geometry, estimate = self.target.geometry, np.zeros(len(self._centre))
        with np.errstate(all="ignore"):
            for near, ((point, weight, theta, pull_back), total) in enumerate(zip(terms, sums)):
                total = total + self.target.correction(theta)[1] + self.posterior.log_prior(theta)[1]
                if near:
                    total += geometry.curvature @ (theta - geometry.mode) - geometry.gradient
                    estimate -= weight * self._volume_gradient(point)
                estimate += weight * pull_back(total)[1]
        return estimate

    def with_noise(
        self, x: Array, strata: Strata, counts: Array, random: np.random.Generator
    ) -> tuple[Array, Callable[[Array], Array]]:
        """`estimate`, and what multiplies a vector by the covariance of its noise, as the sample shows it."""
        terms, (cases, weights) = self._terms(x), strata.draw(counts, random)
        sample, starts = self.posterior.subsample(cases, weights, self.rule), np.cumsum(counts) - counts
        scores = [score_factors(sample, term.theta) for term in terms]
        spreads = np.repeat(strata.sizes * (strata.sizes / counts - 1) / np.maximum(counts - 1, 1), counts)
        volume = np.sum([term.weight * term.pull_back(0 * x)[1] for term in terms], axis=0)

        def product(vector: Array) -> Array:
            along, total = np.zeros(len(cases)), -volume
            for (point, weight, theta, _), (rows, matrix) in zip(terms, scores):
                move = (self.variables.theta(point + _TINY * vector) - theta) * (weight / _TINY)
                along += rows @ (matrix @ move).astype(rows.dtype)
            along = spreads * (along - np.repeat(np.add.reduceat(along, starts) / counts, counts))
            for term, each in zip(terms, scores):
                total = total + term.weight * term.pull_back(_summed(along, *each))[1]
            return total

        return self._from_sums(terms, [_summed(weights, *each) for each in scores]), product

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
        maps = [(term.theta, term.weight * self.variables.jacobian(term.point)) for term in self._terms(x)]

        def remainders(cases: Array) -> Array:
            sample = self.posterior.subsample(cases, np.ones(len(cases)), self.rule)
            factors = ((*score_factors(sample, theta), jacobian) for theta, jacobian in maps)
            return np.sum([rows @ (matrix @ jacobian).astype(rows.dtype) for rows, matrix, jacobian in factors], axis=0)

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
        return Noise.measured(lambda x, cases: self._remainders(x)(cases), points, strata, random)


@dataclass(frozen=True)
class Noise:
    """`remainders` has, for each stratum, some cases' centred remainders [case, dimension]."""

    strata: Strata
    remainders: list[Array]

    @classmethod
    def measured(
        cls, remainders: Callable[[Array, Array], Array], points: Array, strata: Strata, random: np.random.Generator
    ) -> "Noise":
        """From the `remainders` of some cases at each of these values of x."""
        counts = strata.allocate(max(1024, min(24 * len(strata.sizes), 4096)))
        found = parallel_map(lambda sample: remainders(*sample), [(x, strata.draw(counts, random)[0]) for x in points])
        centred = [[piece - piece.mean(axis=0) for piece in np.split(each, np.cumsum(counts)[:-1])] for each in found]
        return cls(strata, [np.vstack(each) for each in zip(*centred)])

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
