"""What the likelihood, the scores, prediction and effects ask of an integrator of choice probabilities."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import lapack

from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block
from hulacli.models.choice.probit.covariance.angles import Covariance
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

# It adds a millionth to a variance, and keeps a rival's score within what float32 can square and sum.
_LEAST_DEVIATION = 1e-3
_LIFT = 2.0**-19


class Point:
    """One value of the parameters, as the kernels want it.

    `coefficients` are those of the stored design: the attributes', then [characteristic, alternative]. `tastes`
    [coefficient, K] is what a unit of each of a person's whitened tastes adds to them, if any are random.
    `errors` is Sigma [J, J] or, where it has one, its sphere's factor table [J + 1, factor + 1] with `factored` set.
    """

    def __init__(
        self, coefficients: Array, errors: Array, attributes: int, tastes: Array | None = None, factored: bool = False
    ) -> None:
        self.coefficients, self.given, self.factored, self.size = coefficients, errors, factored, len(errors) - factored
        self.tastes = np.zeros((len(coefficients), 0)) if tastes is None else tastes
        single = coefficients.astype(np.float32)
        self.attribute, self.characteristic = single[:attributes], single[attributes:].reshape(-1, self.size)

    @cached_property
    def sigma(self) -> Array:
        if not self.factored:
            return self.given
        loadings, variances = self.given[1:, :-1], self.given[:, -1] ** 2
        return loadings @ loadings.T + np.diag(variances[1:]) + variances[0]

    @cached_property
    def factors(self) -> Array:
        table = self.given.astype(np.float32)
        table[1:, -1] = np.maximum(table[1:, -1], _LEAST_DEVIATION)
        return table

    @cached_property
    def parameters(self) -> tuple[Array, Array, Array]:
        padded = np.zeros((len(self.sigma) + 1,) * 2)
        padded[1:, 1:] = self.sigma
        contrast = padded - padded[:, :, None] - (padded - padded.diagonal()[:, None])[:, None, :]
        # A nearly singular Sigma has to stay positive definite in float32, or its Cholesky factor overflows.
        if lapack.dpotrf(self.sigma - _LIFT * contrast.max() * np.eye(len(self.sigma)))[1]:
            np.einsum("yaa->ya", contrast)[:] *= 1 + _LIFT
        return self.attribute, self.characteristic, contrast.astype(np.float32)

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """Loadings [factor, J], and each alternative's own variance [J + 1], the base's first."""
        loadings = self.given[1:, :-1] if self.factored else np.linalg.cholesky(self.sigma)
        variances = self.given[:, -1] ** 2 if self.factored else np.zeros(self.size + 1)
        return np.ascontiguousarray(loadings.T, np.float32), variances.astype(np.float32)

    @cached_property
    def loadings(self) -> tuple[Array, Array]:
        """The tastes' on the attributes [K, A], and on the intercepts [K, J]."""
        split, size = len(self.attribute), self.size
        intercepts = (
            self.tastes[split : split + size] if len(self.characteristic) else np.zeros((size, self.tastes.shape[1]))
        )
        return np.ascontiguousarray(self.tastes[:split].T, np.float32), np.ascontiguousarray(intercepts.T, np.float32)

    @cached_property
    def ordering(self) -> tuple[Array, Array, Array]:
        variances = np.maximum(self.parameters[2].diagonal(axis1=1, axis2=2), 1e-12)
        return self.attribute, self.characteristic, np.ascontiguousarray(variances**-0.5)


@dataclass(frozen=True)
class Entries:
    """Integrals: for each, a row of `block`, an alternative, a weight, and the number that keys its shift.

    With `ranks` [row, alternative], they are of whole rankings, in which that alternative comes first.
    """

    block: Block
    rows: Array
    alternatives: Array
    weights: Array
    numbers: Array
    ranks: Array | None = None

    @classmethod
    def chosen(cls, block: Block, numbers: Array, weights: Array | None = None) -> "Entries":
        """What a block observed. By default the cases have their own weights."""
        weights = (weights_in(block) if weights is None else weights).astype(np.float32)
        return cls(
            block, np.arange(len(numbers)), block["choice"].astype(np.int16), weights, numbers, block.get("rank")
        )

    @classmethod
    def of(cls, block: Block, rows: Array, alternatives: Array) -> "Entries":
        rows = np.ascontiguousarray(rows, np.int64)
        return cls(block, rows, alternatives.astype(np.int16), np.ones(len(rows), np.float32), rows)

    @property
    def arguments(self) -> tuple[tuple[Array, Array], tuple[Array, Array, Array, Array]]:
        """A kernel's `data` and `entries`."""
        data = self.block["design"], self.block["available"]
        return data, (self.rows, self.alternatives, self.weights, self.numbers)

    def take(self, chosen: Array | slice) -> "Entries":
        return replace(self, **{x: getattr(self, x)[chosen] for x in ("rows", "alternatives", "weights", "numbers")})


@dataclass(frozen=True)
class Integrator(ABC):
    """`points` [R, dimensions] of the unit cube, the stream of their shifts (0: none), and where they are placed."""

    name: ClassVar[str]
    # With so many points for each of a few draws, a mean log probability is good to about 0.0001.
    scoring_points: ClassVar[int]
    points: Array
    key: int
    reference: Point

    @classmethod
    def of(cls, points: int, key: int, reference: Point) -> Self:
        return cls(cls.lattice(points, reference), key, reference)

    @staticmethod
    @abstractmethod
    def dimensions(reference: Point) -> int: ...

    @classmethod
    @abstractmethod
    def lattice(cls, points: int, reference: Point) -> Array:
        """What stands for a rule of so many points, a power of two."""

    @classmethod
    @abstractmethod
    def nanoseconds(cls, points: int, reference: Point) -> float:
        """The rough cost of an entry. It is a formula, so that results do not depend on the machine."""

    @staticmethod
    @abstractmethod
    def pull_back(covariance: Covariance, gradient: Array) -> Array:
        """From its gradients in the errors to those in the angles."""

    @abstractmethod
    def log_probabilities(self, entries: Entries, point: Point) -> Array: ...

    @classmethod
    def log_mean(cls, entries: Entries, rule: Sequence[tuple[Point, Self]]) -> Array:
        """The log of each entry's mean probability over some draws, each with its share of one set of points."""
        terms = [partial(integrator.log_probabilities, entries, point) for point, integrator in rule]
        return log_mean_of(terms, [len(integrator.points) for _, integrator in rule])

    @abstractmethod
    def totals(self, entries: Entries, point: Point) -> tuple[float, Array, Array]:
        """The weighted sum of log probabilities, and its gradients in the coefficients and in the errors."""

    @abstractmethod
    def derivatives(self, entries: Entries, point: Point) -> tuple[Array, Array, Array]:
        """Each entry's log probability, and its weighted gradients in the mean utilities [K] and in the errors."""

    @abstractmethod
    def scores(self, entries: Entries, point: Point, covariance: Covariance) -> Array:
        """[entry, r + E]: its weighted gradients in the coefficients, and in some form of the errors."""

    @abstractmethod
    def score_matrix(self, point: Point, covariance: Covariance) -> Array:
        """[E, angle]: takes that form to the angles."""


def log_mean_of(terms: Sequence[Callable[[], Array]], weights: Sequence[int]) -> Array:
    """The log of the weighted mean of exp(term()), summed in an order that does not depend on the threads."""

    def log_sum(some: range) -> Array:
        peak, total = terms[some[0]](), float(weights[some[0]])
        for logs, weight in ((terms[index](), weights[index]) for index in some[1:]):
            higher = np.maximum(peak, logs)
            peak, total = higher, total * np.exp(peak - higher) + weight * np.exp(logs - higher)
        return peak + np.log(total)

    groups = min(8, len(terms) // 16 + 1)
    sums = parallel_map(log_sum, [range(first, len(terms), groups) for first in range(groups)])
    return np.logaddexp.reduce(sums) - np.log(sum(weights))


def part_totals(block: Block, first: int, point: Point, rule: Integrator) -> tuple[float, Array, Array]:
    return rule.totals(Entries.chosen(block, np.arange(first, first + len(block["choice"]))), point)
