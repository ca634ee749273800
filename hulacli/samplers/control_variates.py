"""Estimates the gradient of a log posterior from a small subsample.

At theta = mode + d the gradient is G - H d, which full passes gave once, plus a remainder. Each case's remainder is of
second order in d, so a stratified subsample estimates their sum with little noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hulacli.models.base import Integrated, Rule
from hulacli.numerics.arrays import Array
from hulacli.samplers.strata import Strata

_DIFFERENCE = 0.25
_INFLUENCE_CLASSES = np.array([1.0, 4.0, 16.0])


@dataclass(frozen=True)
class ControlVariates:
    """`gradient` (G) and `curvature` (H) are those of the log posterior at `mode`, under `rule`."""

    posterior: Integrated
    rule: Rule
    mode: Array
    gradient: Array
    curvature: Array

    def _remainder(self, gradient: Callable[[Array], Array], theta: Array) -> Array:
        """What the expansion about the mode leaves out of a gradient; its linear term is a central difference."""
        near = _DIFFERENCE * (theta - self.mode)
        linear = (gradient(self.mode + near) - gradient(self.mode - near)) / (2 * _DIFFERENCE)
        return gradient(theta) - gradient(self.mode) - linear

    def estimate(self, theta: Array, cases: Array, weights: Array) -> Array:
        subsample, prior = self.posterior.subsample(cases, weights, self.rule), self.posterior.log_prior
        with np.errstate(all="ignore"):
            remainder = self._remainder(lambda point: subsample.log_likelihood(point)[1] + prior(point)[1], theta)
        return self.gradient - self.curvature @ (theta - self.mode) + remainder

    def strata_by_influence(self, thetas: Array, root: Array) -> Array:
        """The posterior's strata, split by the size of each case's remainder at these points.

        In real data a few cases far in the tail carry most of the noise. A stratum of their own is then taken whole.
        """
        sizes = self.posterior.store.scratch((self.posterior.size,), np.float32)
        for start in range(0, len(sizes), 16_384):
            cases = np.arange(start, min(start + 16_384, len(sizes)))
            scores = self.posterior.subsample(cases, np.ones(len(cases)), self.rule).scores
            twice = 2 * scores(self.mode)
            bends = (scores(theta) + scores(2 * self.mode - theta) - twice for theta in thetas)
            sizes[cases] = sum(((bend @ root) ** 2).sum(axis=1) for bend in bends)
        classes = np.zeros(len(sizes), np.uint16)
        for threshold in sizes.mean() * _INFLUENCE_CLASSES**2:
            classes += sizes > threshold
        return classes + self.posterior.strata.astype(np.uint16) * (len(_INFLUENCE_CLASSES) + 1)

    def noise(self, thetas: Array, root: Array, strata: Strata, random: np.random.Generator) -> "Noise":
        counts, remainders = strata.allocate(max(3072, 64 * len(strata.sizes))), []
        for theta in thetas:
            subsample = self.posterior.subsample(*strata.draw(counts, random), self.rule)
            pieces = np.split(self._remainder(subsample.scores, theta) @ root, np.cumsum(counts)[:-1])
            remainders.append([piece - piece.mean(axis=0) for piece in pieces])
        return Noise(strata, [np.vstack(each) for each in zip(*remainders)])


@dataclass(frozen=True)
class Noise:
    """`remainders` has, for each stratum, some cases' centred and whitened remainders [case, dimension]."""

    strata: Strata
    remainders: list[Array]

    def allocate(self, total: float) -> Array:
        return self.strata.allocate(total, np.array([np.sqrt((each**2).sum() / len(each)) for each in self.remainders]))

    def variance(self, counts: Array) -> float:
        """The estimate's whitened variance in its noisiest direction, with this many cases from each stratum."""
        weights = np.where(counts < self.strata.sizes, self.strata.sizes**2.0 / counts, 0)
        covariances = [weight * each.T @ each / len(each) for weight, each in zip(weights, self.remainders)]
        return float(np.linalg.eigvalsh(np.sum(covariances, axis=0))[-1])
