"""The integrator for factor and independent covariances."""

import numpy as np

from hulacli.models.probit.covariance.angles import Covariance
from hulacli.models.probit.likelihood.factor.kernel import factor_kernel
from hulacli.models.probit.likelihood.integrator import Entries, Integrator, Point
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.lattice import fibonacci_lattice, lattice

_NO_ROWS, _NO_GRADIENT = np.zeros((0, 0), np.float32), np.zeros(0)


class Factor(Integrator):
    """It places its points anew for every value of the parameters, so the reference only gives their number.

    Gradients in the errors are [J, factor + 1]: in each alternative's loadings, and then in its own deviation.
    """

    name, scoring_points = "factor", 8

    @staticmethod
    def dimensions(reference: Point) -> int:
        return int(reference.factors.shape[1])

    @classmethod
    def lattice(cls, points: int, reference: Point) -> Array:
        """With one factor, each Fibonacci number gains more than twice the points do in GHK."""
        if (size := cls.dimensions(reference)) == 2:
            return fibonacci_lattice(points.bit_length() + 1)
        return lattice(points << (size - 1), size)

    @classmethod
    def nanoseconds(cls, points: int, reference: Point) -> float:
        size = reference.factors.shape[1]
        return 30 + (len(cls.lattice(points, reference)) + 8) * (reference.size + 4) * (0.7 + 0.15 * size)

    @staticmethod
    def pull_back(covariance: Covariance, gradient: Array) -> Array:
        return covariance.pull_back_factors(gradient)

    def _run(self, entries: Entries, point: Point, gradient: Array, slopes: Array, in_errors: Array) -> Array:
        logs = np.empty(len(entries.rows))
        factor_kernel(
            (entries.block["design"], entries.block["available"]),
            (entries.rows, entries.alternatives, entries.weights, entries.numbers),
            (point.attribute, point.characteristic, point.factors),
            (self.points, self.key),
            (logs, gradient, slopes, in_errors),
        )
        return logs

    def log_probabilities(self, entries: Entries, point: Point) -> Array:
        return self._run(entries, point, _NO_GRADIENT, _NO_ROWS, _NO_ROWS)

    def totals(self, entries: Entries, point: Point) -> tuple[float, Array, Array]:
        gradient, split = np.empty(len(point.coefficients) + point.factors.size), len(point.coefficients)
        logs = self._run(entries, point, gradient, _NO_ROWS, _NO_ROWS)
        return float(logs @ entries.weights), gradient[:split], gradient[split:].reshape(point.factors.shape)[1:]

    def derivatives(self, entries: Entries, point: Point) -> tuple[Array, Array, Array]:
        count = len(entries.rows)
        slopes, in_errors = (
            np.empty((count + WIDTH, size), np.float32) for size in (point.size + 1, point.factors.size)
        )
        logs = self._run(entries, point, _NO_GRADIENT, slopes, in_errors)
        return logs, slopes[:count], in_errors[:count].reshape(count, *point.factors.shape)[:, 1:]
