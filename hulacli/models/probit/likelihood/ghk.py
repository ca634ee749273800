"""The GHK integrator, for any Sigma: calls its kernel, and turns gradients in contrasts into gradients in Sigma."""

import numpy as np

from hulacli.models.probit.covariance.angles import Covariance
from hulacli.models.probit.likelihood.ghk_kernel import ghk
from hulacli.models.probit.likelihood.integrator import Entries, Integrator, Point
from hulacli.numerics.arrays import Array
from hulacli.numerics.lattice import lattice

_NO_SLOPES, _NO_GRADIENT = np.zeros((0, 0), np.float32), np.zeros(0)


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
            (entries.block["design"], entries.block["available"]),
            (entries.rows, entries.alternatives, entries.weights, entries.numbers),
            point.parameters,
            self.reference.ordering,
            (self.points, self.key),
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
        by_target = contrast.reshape(count, count, count)
        edges = by_target.sum(axis=1) + by_target.sum(axis=2)
        gradient = by_target.sum(axis=0) - edges
        gradient.flat[:: count + 1] += edges.sum(axis=1) / 2
        return float(logs @ entries.weights), coefficients, (gradient + gradient.T)[1:, 1:] / 2

    def derivatives(self, entries: Entries, point: Point) -> tuple[Array, Array, Array]:
        each, count = np.arange(len(entries.rows)), len(point.sigma) + 1
        slopes, gradient = np.empty((len(each), count), np.float32), np.zeros((len(each), count, count))
        logs, _ = self._run(entries, point, slopes, gradient.reshape(-1))
        edges = gradient.sum(axis=1) + gradient.sum(axis=2)
        gradient[each, entries.alternatives] -= edges
        gradient[each, entries.alternatives, entries.alternatives] += edges.sum(axis=1) / 2
        return logs, slopes, (gradient + gradient.transpose(0, 2, 1))[:, 1:, 1:] / 2
