"""The integrator for factor and independent covariances."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from hulacli.models.choice.probit.covariance.angles import Covariance
from hulacli.models.choice.probit.likelihood.factor.kernel import factor_kernel
from hulacli.models.choice.probit.likelihood.factor.packed import packed_kernel
from hulacli.models.choice.probit.likelihood.factor.placement import Axes
from hulacli.models.choice.probit.likelihood.factor.shared_points import shared_points_kernel
from hulacli.models.choice.probit.likelihood.factor.sketch import sketch_kernel
from hulacli.models.choice.probit.likelihood.integrator import Entries, Integrator, Point, log_mean_of
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.lattice import fibonacci_lattice, lattice

# Below this a probability lies beyond the reach of the shared points.
_FAINTEST, _FAINT_POINTS = 1e-8, 16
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

    @property
    def arguments(self) -> tuple[Array, int, Axes]:
        """A kernel's `rule`."""
        return self.points, self.key, (0,) * self.points.shape[1]

    def _run(self, entries: Entries, point: Point, gradient: Array, scores: Array, slopes: Array) -> Array:
        logs, (data, listed) = np.empty(len(entries.rows)), entries.arguments
        given = listed, (point.attribute, point.characteristic, point.factors), self.arguments
        if "slots" in entries.block:
            assert not len(slopes), "derivatives are of blocks in full"
            packed_kernel((*data, entries.block["slots"]), *given, (logs, gradient, scores))
        else:
            factor_kernel(data, *given, (logs, gradient, scores, slopes))
        return logs

    def log_probabilities(self, entries: Entries, point: Point) -> Array:
        return self._run(entries, point, _NO_GRADIENT, _NO_ROWS, _NO_ROWS)

    def totals(self, entries: Entries, point: Point) -> tuple[float, Array, Array]:
        gradient, split = np.empty(len(point.coefficients) + point.factors.size), len(point.coefficients)
        logs = self._run(entries, point, gradient, _NO_ROWS, _NO_ROWS)
        return float(logs @ entries.weights), gradient[:split], gradient[split:].reshape(point.factors.shape)[1:]

    def _rows(self, entries: Entries, point: Point, slopes: Array) -> tuple[Array, Array]:
        rows = np.empty((len(entries.rows) + WIDTH, len(point.coefficients) + point.factors.size), np.float32)
        return self._run(entries, point, _NO_GRADIENT, rows, slopes), rows[:-WIDTH]

    def derivatives(self, entries: Entries, point: Point) -> tuple[Array, Array, Array]:
        slopes = np.empty((len(entries.rows) + WIDTH, point.size + 1), np.float32)
        logs, rows = self._rows(entries, point, slopes)
        return logs, slopes[:-WIDTH], rows[:, len(point.coefficients) :].reshape(-1, *point.factors.shape)[:, 1:]

    def scores(self, entries: Entries, point: Point, covariance: Covariance) -> Array:
        return self._rows(entries, point, _NO_ROWS)[1]

    def score_matrix(self, point: Point, covariance: Covariance) -> Array:
        units = np.eye(point.factors.size).reshape(-1, *point.factors.shape)
        return covariance.pull_back_factors(units[:, 1:])


class Sketch(Factor):
    """For one factor and blocks in full. It is biased and has no points to refine, so it is no rule to sample with."""

    name = "sketch"

    @classmethod
    def nanoseconds(cls, points: int, reference: Point) -> float:
        return 120 + 3.5 * reference.size

    def _run(self, entries: Entries, point: Point, gradient: Array, scores: Array, slopes: Array) -> Array:
        assert not len(slopes), "it serves gradients and scores only"
        logs, parameters = np.empty(len(entries.rows)), (point.attribute, point.characteristic, point.factors)
        sketch_kernel(*entries.arguments, parameters, (logs, gradient, scores))
        return logs


class SharedPoints(Factor):
    """For entries that take in most of their cases' alternatives, which then share their points."""

    @classmethod
    def lattice(cls, points: int, reference: Point) -> Array:
        return super().lattice(points * (16 if cls.dimensions(reference) == 2 else 4), reference)

    def log_probabilities(self, entries: Entries, point: Point) -> Array:
        return self.log_mean(entries, [(point, self)])

    @classmethod
    def log_mean(cls, entries: Entries, rule: Sequence[tuple[Point, Self]]) -> Array:
        """The entries of a row have to be together. The base, and what is faint on average, is integrated apart."""
        new, base = np.diff(entries.rows, prepend=-1) != 0, entries.alternatives == 0
        data, places = (entries.block["design"], entries.block["available"]), np.cumsum(new) - 1
        cases, numbers = entries.rows[new], entries.numbers[new]

        def shared(point: Point, own: SharedPoints) -> Array:
            table = np.empty((len(cases) + WIDTH, point.size + 1), np.float32)
            parameters = point.attribute, point.characteristic, point.factors
            shared_points_kernel(data, cases, numbers, parameters, own.arguments, table)
            return np.log(np.fmax(table[:-WIDTH], 1e-30))

        terms, weights = [partial(shared, *pair) for pair in rule], [len(own.points) for _, own in rule]
        logs = log_mean_of(terms, weights)[places, entries.alternatives].astype(float)
        faint = ~base & (logs < np.log(_FAINTEST))
        apart = replace(entries, numbers=entries.numbers * bool(rule[0][1].key))
        logs[base] = Factor.log_mean(apart.take(base), [(x, Factor(own.points, own.key, x)) for x, own in rule])
        if faint.any():
            logs[faint] = Factor.log_mean(
                apart.take(faint), [(x, Factor.of(_FAINT_POINTS, own.key or 1, x)) for x, own in rule]
            )
        return logs
