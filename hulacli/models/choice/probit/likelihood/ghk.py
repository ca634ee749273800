"""The GHK integrator, for any Sigma: calls its kernel, and turns gradients in contrasts into gradients in Sigma."""

import numpy as np

from hulacli.models.choice.probit.covariance.angles import Covariance
from hulacli.models.choice.probit.likelihood.ghk_kernel import ghk
from hulacli.models.choice.probit.likelihood.integrator import Entries, Integrator, Point
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import kernel
from hulacli.numerics.lanes import zeros
from hulacli.numerics.lattice import lattice

_NO_SLOPES, _NO_GRADIENT = np.zeros((0, 0), np.float32), np.zeros(0)


@kernel
def _in_sigma(pages: Array, targets: Array) -> Array:
    """Symmetric gradients [page, J, J], from those in the covariances of e_k - e_target [page, K, K]."""
    size = pages.shape[1] - 1
    gradients = zeros((len(pages), size, size))
    for page in range(len(pages)):
        own = targets[page] - 1
        for a in range(-1, size):
            for b in range(-1, size):
                half = (pages[page, a + 1, b + 1] + pages[page, b + 1, a + 1]) / 2
                if a >= 0 and b >= 0:
                    gradients[page, a, b] += half
                if own >= 0:
                    gradients[page, own, own] += half
                    if a >= 0:
                        gradients[page, a, own] -= half
                        gradients[page, own, a] -= half
    return gradients


@kernel
def _in_coefficients(design: Array, rows: Array, slopes: Array, attributes: int, scores: Array) -> None:
    """Add to the first columns of `scores` [entry, any], from the gradients in the mean utilities [entry, K]."""
    size = slopes.shape[1] - 1
    for entry, row in enumerate(rows):
        for j in range(size):
            slope = np.float64(slopes[entry, j + 1])
            for a in range(attributes):
                scores[entry, a] += slope * design[row, a * size + j]
            for c in range(design.shape[1] - attributes * size):
                scores[entry, attributes + c * size + j] += slope * design[row, attributes * size + c]


class Ghk(Integrator):
    """Gradients in the errors are in Sigma [J, J]."""

    name, scoring_points = "ghk", 32

    @staticmethod
    def dimensions(reference: Point) -> int:
        return reference.size

    @classmethod
    def lattice(cls, points: int, reference: Point) -> Array:
        """One point is enough where the integral has a closed form."""
        return lattice(points if reference.size > 1 else 1, reference.size)

    @classmethod
    def nanoseconds(cls, points: int, reference: Point) -> float:
        size = reference.size
        return 30 + (3 + size / 16) * size * (points if size > 1 else 1) + size**3 / 16 + 1.5 * size**2

    @staticmethod
    def pull_back(covariance: Covariance, gradient: Array) -> Array:
        return covariance.pull_back(gradient)

    def _run(self, entries: Entries, point: Point, slopes: Array, contrast: Array) -> tuple[Array, Array]:
        logs, coefficients = np.empty(len(entries.rows)), np.empty(len(point.coefficients))
        ghk(
            *entries.arguments,
            point.parameters,
            self.reference.ordering if entries.ranks is None else self.reference.parameters,
            (self.points, self.key),
            entries.ranks,
            (entries.block.get("tastes", _NO_SLOPES), point.loadings, self.reference.loadings),
            (logs, slopes, coefficients, contrast),
        )
        return logs, coefficients

    def log_probabilities(self, entries: Entries, point: Point) -> Array:
        return self._run(entries, point, _NO_SLOPES, _NO_GRADIENT)[0]

    def totals(self, entries: Entries, point: Point) -> tuple[float, Array, Array]:
        count = len(point.sigma) + 1
        contrast = np.zeros(count**3)
        logs, coefficients = self._run(entries, point, _NO_SLOPES, contrast)
        in_sigma = _in_sigma(contrast.reshape(count, count, count), np.arange(count, dtype=np.int16)).sum(axis=0)
        return float(logs @ entries.weights), coefficients, in_sigma

    def derivatives(self, entries: Entries, point: Point) -> tuple[Array, Array, Array]:
        each, count = len(entries.rows), point.size + 1
        slopes, gradient = np.empty((each, count), np.float32), np.zeros((each, count, count))
        logs, _ = self._run(entries, point, slopes, gradient.reshape(-1))
        return logs, slopes, _in_sigma(gradient, entries.alternatives)

    def scores(self, entries: Entries, point: Point, covariance: Covariance) -> Array:
        (_, slopes, in_sigma), split = self.derivatives(entries, point), len(point.coefficients)
        scores = np.zeros((len(slopes), split + covariance.angles))
        _in_coefficients(entries.block["design"], entries.rows, slopes, len(point.attribute), scores)
        scores[:, split:] = covariance.pull_back(in_sigma)
        return scores

    def score_matrix(self, point: Point, covariance: Covariance) -> Array:
        return np.eye(covariance.angles)
