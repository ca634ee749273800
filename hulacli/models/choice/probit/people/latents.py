"""The latents of the random-coefficient probit: the utilities, and each person's own tastes.

A person's tastes are held whole, the population's mean included. Given them, the utilities less their part are a
probit's with the fixed coefficients alone, and the tastes are a normal sample. The totals are that probit's, flattened,
and then the sums of [1, tastes] times its transpose.
"""

import copy
import math
from collections.abc import Callable

import numpy as np

from hulacli.data.store.arrays import Store
from hulacli.models.choice.probit.latents.complete_data import SETTLING_SWEEPS, Latents, conditionals
from hulacli.models.choice.probit.latents.gibbs import gibbs
from hulacli.models.choice.probit.parameters import ProbitParameters
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.random import generator, stream_key
from hulacli.numerics.threads import parallel_map


@inlined
def _utility(row: Array, coefficients: Array, attributes: int, others: int, j: int) -> float:
    total = 0.0
    for a in range(attributes):
        total += row[a * others + j] * coefficients[a]
    for c in range((len(coefficients) - attributes) // others):
        total += row[attributes * others + c] * coefficients[attributes + c * others + j]
    return total


@inlined
def _draw_normal(precision: Array, pull: Array, noise: Array, draw: Array) -> None:
    """From N(precision^-1 pull, precision^-1). The first two are overwritten."""
    for i in range(len(pull)):
        for k in range(i + 1):
            rest = precision[i, k]
            for m in range(k):
                rest -= precision[i, m] * precision[k, m]
            precision[i, k] = rest / precision[k, k] if k < i else math.sqrt(rest)
        for k in range(i):
            pull[i] -= precision[i, k] * pull[k]
        pull[i] /= precision[i, i]
    for i in range(len(pull) - 1, -1, -1):
        rest = pull[i] + noise[i]
        for k in range(i + 1, len(pull)):
            rest -= precision[k, i] * draw[k]
        draw[i] = rest / precision[i, i]


@kernel
def draw_tastes(
    design: Array,
    starts: Array,
    utilities: Array,
    model: tuple[Array, ...],
    attributes: int,
    noise: Array,
    tastes: Array,
) -> Array:
    """Redraw `tastes` [person, K] given the utilities, unless there is no `noise`. Returns their part of those.

    `model` has the fixed stored coefficients, the tastes' directions [K, r], Sigma^-1, Omega^-1 and Omega^-1 mean.
    """
    fixed, directions, precision, prior_precision, prior_pull = model
    others, size, parts = len(precision), len(directions), np.empty(utilities.shape, np.float32)
    slopes, weighted, errors, own = np.empty((size, others)), np.empty((size, others)), np.empty(others), fixed.copy()
    for person in range(len(tastes)):
        information, pull = prior_precision.copy(), prior_pull.copy()
        for case in range(starts[person], starts[person + 1] if len(noise) else 0):
            for j in range(others):
                errors[j] = utilities[case, j] - _utility(design[case], fixed, attributes, others, j)
            weighted[:] = 0.0
            for k in range(size):
                for j in range(others):
                    slopes[k, j] = slope = _utility(design[case], directions[k], attributes, others, j)
                    for i in range(others if slope else 0):
                        weighted[k, i] += slope * precision[j, i]
                for j in range(others):
                    pull[k] += weighted[k, j] * errors[j]
                    for m in range(k + 1 if slopes[k, j] else 0):
                        information[k, m] += slopes[k, j] * weighted[m, j]
        if len(noise):
            _draw_normal(information, pull, noise[person], tastes[person])
        for row in range(len(own)):
            own[row] = (directions[:, row] * tastes[person]).sum()
        for case in range(starts[person], starts[person + 1]):
            for j in range(others):
                parts[case, j] = _utility(design[case], own, attributes, others, j)
    return parts


class PanelLatents:
    """The capabilities from `Augmented` to `Conjugate`. The latents are flat: [case, J], and then [person, K].

    `to_mean` [K, r] takes theta's coefficients to the tastes' mean, and `to_fixed` [r, r] to the stored coefficients
    that are left. `own` has the places in theta of all but Omega's coordinates.
    """

    subsampling_obstacle: str | None = None

    def __init__(self, parameters: ProbitParameters, store: Store) -> None:
        assert parameters.tastes is not None
        self.parameters = parameters
        self.tastes = parameters.tastes
        self.store = store
        self.omega = parameters.of_tastes
        self.own = np.r_[: parameters.count, parameters.of_kernel]
        self.size, self.dimension = len(store.starts) - 1, len(self.own) + self.tastes.omega.dimension
        self.to_mean = self.tastes.from_stored @ parameters.to_stored
        self.to_fixed = parameters.to_stored - self.tastes.directions @ self.to_mean
        fixed = copy.copy(parameters)
        fixed.to_stored, fixed.tastes, fixed.of_kernel = self.to_fixed, None, slice(parameters.count, None)
        self._cases = Latents(fixed, store)

    def _population(self, theta: Array) -> tuple[Array, Array, Array]:
        """The tastes' mean, L and L^-1."""
        root = self.parameters.taste_root(theta)
        return self.to_mean @ theta[: self.parameters.count], root, self.tastes.omega.inverse(root)

    def _sweep(
        self, theta: Array, latents: Array, key: int, people: Array | None, sweeps: int
    ) -> tuple[Array, Array, int]:
        """The sums of the Gibbs kernel, those of the tastes, and the number of cases."""
        store, size = self.store, self.tastes.omega.size
        (mean, _, inverse), point = self._population(theta), self._cases.parameters.at(theta[self.own])[0]
        precision, others = np.linalg.inv(point.sigma), len(point.sigma)
        model = (
            point.coefficients,
            self.tastes.directions.T.copy(),
            precision,
            inverse.T @ inverse,
            inverse.T @ inverse @ mean,
        )
        # The tastes' part of the utilities goes to the Gibbs kernel as one more attribute, whose coefficient is 1.
        parameters = np.r_[np.float32(1), point.attribute], point.characteristic, conditionals(precision)
        all_utilities, all_tastes = (
            each.reshape(-1, width) for each, width in zip(np.split(latents, [store.cases * others]), (others, size))
        )

        def visit(part: slice) -> tuple[Array, Array, int]:
            span = store.starts.searchsorted([part.start, part.stop])
            members = np.arange(*span) if people is None else people[slice(*people.searchsorted(span))]
            rows, person = store.rows_of(members)
            design, available, choice = (
                store.arrays[name][part if people is None else rows] for name in ("design", "available", "choice")
            )
            utilities, tastes = all_utilities[rows], all_tastes[members].astype(float)
            starts, random = np.searchsorted(person, np.arange(len(members) + 1)), generator(key, part.start)
            for turn in range(max(sweeps, 1)):
                noise = random.standard_normal((len(members) * bool(sweeps), size))
                parts = draw_tastes(design, starts, utilities, model, len(point.attribute), noise, tastes)
                data = np.hstack([parts, design]), available, choice
                sums = gibbs(
                    data, np.arange(len(rows)), utilities, parameters, stream_key(key, part.start, turn), min(sweeps, 1)
                )
            all_utilities[rows], all_tastes[members] = utilities, tastes
            held = np.column_stack([np.ones(len(members)), all_tastes[members]])
            store.rest()
            return sums[:, others:], held.T @ held, len(rows)

        of_cases, of_tastes, cases = zip(*parallel_map(visit, store.parts))
        return np.sum(of_cases, axis=0), np.sum(of_tastes, axis=0), sum(cases)

    def _of_tastes(self, theta: Array, sums: Array) -> tuple[float, Array]:
        """The log density of the tastes with these sums, and its gradient in theta."""
        (mean, root, inverse), gradient = self._population(theta), np.zeros(self.dimension)
        whiten = inverse @ np.column_stack([-mean, np.eye(len(mean))])
        squares = whiten @ sums @ whiten.T
        gradient[: self.parameters.count] = whiten @ sums[0] @ inverse @ self.to_mean
        in_root = inverse.T @ (squares - sums[0, 0] * np.eye(len(mean)))
        gradient[self.omega] = self.tastes.omega.pull_back(theta[self.omega], root, in_root[None])[0]
        return float(-sums[0, 0] * np.log(root.diagonal()).sum() - squares.trace() / 2), gradient

    def _parted(self, totals: Array) -> tuple[Array, Array]:
        side = self.tastes.omega.size + 1
        return totals[: -(side**2)].reshape(self.parameters.sphere.size, -1), totals[-(side**2) :].reshape(side, side)

    def initial_latents(self, theta: Array, key: int) -> Array:
        length = self.store.cases * self.parameters.sphere.size + self.size * self.tastes.omega.size
        self._sweep(theta, latents := self.store.scratch((length,), np.float32), key, None, SETTLING_SWEEPS)
        return latents

    def draw_gradient(self, theta: Array, latents: Array, key: int, people: Array | None, sweeps: int) -> Array:
        of_cases, of_tastes, cases = self._sweep(theta, latents, key, people, sweeps)
        gradient = self._of_tastes(theta, of_tastes)[1]
        gradient[self.own] += self._cases.gradient_of(theta[self.own], of_cases, cases)
        return gradient

    def draw_totals(self, theta: Array, latents: Array, key: int, sweeps: int) -> Array:
        of_cases, of_tastes, _ = self._sweep(theta, latents, key, None, sweeps)
        return np.append(self._cases.totals_of(theta[self.own], of_cases, whole=True), of_tastes)

    def draw_change(self, theta: Array, latents: Array, key: int, people: Array, sweeps: int) -> Array:
        before, after = (self._sweep(theta, latents, key, people, count) for count in (0, sweeps))
        return np.append(
            self._cases.totals_of(theta[self.own], after[0] - before[0], whole=False), after[1] - before[1]
        )

    def complete_density(self, theta: Array, totals: Array) -> tuple[float, Array]:
        of_cases, of_tastes = self._parted(totals)
        value, gradient = self._of_tastes(theta, of_tastes)
        added, slopes = self._cases.complete_density(theta[self.own], of_cases)
        gradient[self.own] += slopes
        return value + added, gradient

    def complete_information(self, theta: Array, latents: Array) -> Array:
        information, count = np.zeros((self.dimension, self.dimension)), self.parameters.count
        information[np.ix_(self.own, self.own)] = self._cases.complete_information(theta[self.own], latents)
        whiten = self._population(theta)[2] @ self.to_mean
        information[:count, :count] += self.size * whiten.T @ whiten
        information[self.omega, self.omega] = self.size * self.tastes.omega.information(theta[self.omega])
        return information

    def coefficient_likelihood(self, theta: Array, totals: Array) -> tuple[Array, Array]:
        (of_cases, of_tastes), inverse = self._parted(totals), self._population(theta)[2]
        precision, pull = self._cases.coefficient_likelihood(theta[self.own], of_cases)
        whiten = inverse @ self.to_mean
        return precision + self.size * whiten.T @ whiten, pull + inverse @ of_tastes[0, 1:] @ whiten

    def remainder_likelihood(self, theta: Array, totals: Array) -> Callable[[Array], float]:
        of_cases, of_tastes = self._parted(totals)
        cases = self._cases.remainder_likelihood(theta[self.own], of_cases)
        return lambda other: cases(other[self.own]) + self._of_tastes(other, of_tastes)[0]
