"""The integrated likelihood: calls the GHK kernel on a block of cases."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hulacli.data.store import Block
from hulacli.models.probit.ghk import ghk
from hulacli.numerics.arrays import Array
from hulacli.numerics.lattice import lattice

_NO_SLOPES, _NO_GRADIENT = np.zeros((0, 0), np.float32), np.zeros(0)


class Point:
    """One value of the parameters, as the kernels want it.

    `coefficients` are those of the stored design: the attributes', then [characteristic, alternative].
    """

    def __init__(self, coefficients: Array, sigma: Array, attributes: int) -> None:
        self.coefficients, self.sigma = coefficients, sigma
        single = coefficients.astype(np.float32)
        self.attribute, self.characteristic = single[:attributes], single[attributes:].reshape(-1, len(sigma))

    @cached_property
    def parameters(self) -> tuple[Array, Array, Array]:
        padded = np.zeros((len(self.sigma) + 1,) * 2)
        padded[1:, 1:] = self.sigma
        contrast = padded - padded[:, :, None] - (padded - padded.diagonal()[:, None])[:, None, :]
        return self.attribute, self.characteristic, contrast.astype(np.float32)

    @cached_property
    def ordering(self) -> tuple[Array, Array, Array]:
        variances = np.maximum(self.parameters[2].diagonal(axis1=1, axis2=2), 1e-12)
        return self.attribute, self.characteristic, np.ascontiguousarray(variances**-0.5)


@dataclass(frozen=True)
class Integration:
    """The lattice `points` [R, J], the stream of its shifts (0: none), and the point that orders the slots."""

    points: Array
    key: int
    reference: Point

    @classmethod
    def of(cls, points: int, key: int, reference: Point) -> "Integration":
        size = len(reference.sigma)
        return cls(lattice(points if size > 1 else 1, size), key, reference)


@dataclass(frozen=True)
class Entries:
    """Integrals: for each, a row of `block`, an alternative, a weight, and the number that keys its shift."""

    block: Block
    rows: Array
    alternatives: Array
    weights: Array
    numbers: Array

    @classmethod
    def chosen(cls, block: Block, numbers: Array, weights: Array | None = None) -> "Entries":
        """The observed choices of a block."""
        weights = np.ones(len(numbers), np.float32) if weights is None else weights.astype(np.float32)
        return cls(block, np.arange(len(numbers)), block["choice"], weights, numbers)

    @classmethod
    def of(cls, block: Block, rows: Array, alternatives: Array) -> "Entries":
        rows = np.ascontiguousarray(rows, np.int64)
        return cls(block, rows, alternatives.astype(np.uint8), np.ones(len(rows), np.float32), rows)

    def _run(self, point: Point, rule: Integration, slopes: Array, contrast: Array) -> tuple[Array, Array]:
        logs, coefficients = np.empty(len(self.rows)), np.empty(len(point.coefficients))
        ghk(
            (self.block["design"], self.block["available"]),
            (self.rows, self.alternatives, self.weights, self.numbers),
            point.parameters,
            rule.reference.ordering,
            (rule.points, rule.key),
            (logs, slopes, coefficients, contrast),
        )
        return logs, coefficients

    def log_probabilities(self, point: Point, rule: Integration) -> Array:
        return self._run(point, rule, _NO_SLOPES, _NO_GRADIENT)[0]

    def totals(self, point: Point, rule: Integration) -> tuple[float, Array, Array]:
        """The weighted sum of log probabilities, and its gradients in the coefficients and in Sigma."""
        count = len(point.sigma) + 1
        contrast = np.zeros(count**3)
        logs, coefficients = self._run(point, rule, _NO_SLOPES, contrast)
        by_target = contrast.reshape(count, count, count)
        edges = by_target.sum(axis=1) + by_target.sum(axis=2)
        gradient = by_target.sum(axis=0) - edges
        gradient.flat[:: count + 1] += edges.sum(axis=1) / 2
        return float(logs @ self.weights), coefficients, (gradient + gradient.T)[1:, 1:] / 2

    def derivatives(self, point: Point, rule: Integration) -> tuple[Array, Array, Array]:
        """Each entry's log probability, and its weighted gradients in the mean utilities [K] and in Sigma [J, J]."""
        entries, count = np.arange(len(self.rows)), len(point.sigma) + 1
        slopes, gradient = np.empty((len(entries), count), np.float32), np.zeros((len(entries), count, count))
        logs, _ = self._run(point, rule, slopes, gradient.reshape(-1))
        edges = gradient.sum(axis=1) + gradient.sum(axis=2)
        gradient[entries, self.alternatives] -= edges
        gradient[entries, self.alternatives, self.alternatives] += edges.sum(axis=1) / 2
        return logs, slopes, (gradient + gradient.transpose(0, 2, 1))[:, 1:, 1:] / 2


def part_totals(block: Block, first: int, point: Point, rule: Integration) -> tuple[float, Array, Array]:
    return Entries.chosen(block, np.arange(first, first + len(block["choice"]))).totals(point, rule)
