"""The posterior of a model that is a Gaussian linear regression once its latents are known.

A subclass says what a unit's latents are, how they are integrated out, and which totals of them the regression needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block, Store
from hulacli.models.base import Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map

# In the scaled units, where the outcome's own deviation is 1.
COEFFICIENT_DEVIATION = 10.0
SPREAD_DEVIATION = 2.5
_STARTING_UNITS = 4096

# From a block and theta to each unit's log-likelihood [unit] and its gradient [unit, dimension].
Terms = Callable[[Block, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class WeightedUnits:
    terms: Terms
    block: Block
    weights: Array

    def log_likelihood(self, theta: Array) -> tuple[float, Array]:
        values, scores = self.terms(self.block, theta)
        weights = self.weights * weights_in(self.block)
        return float(weights @ values), weights @ scores

    def scores(self, theta: Array) -> Array:
        scores = self.terms(self.block, theta)[1]
        return scores * self.block["weight"][:, None] if "weight" in self.block else scores


def _part_likelihood(block: Block, first: int, terms: Terms, theta: Array) -> tuple[float, Array]:
    (values, scores), weights = terms(block, theta), weights_in(block)
    return float(np.sum(values * weights)), weights @ scores


class ExactPosterior(ABC):
    """Its units' likelihoods have a closed form, `terms`, and their latents can be drawn exactly."""

    exact, approximate = True, False
    subsampling_obstacle: str | None = None
    strata: Array
    latent_shape: tuple[int, ...] = ()

    def __init__(self, store: Store, terms: Terms, guess: Array) -> None:
        self.store, self.size, self.dimension = store, store.cases, len(guess)
        self._terms, self._guess, self.weights = terms, guess, store.arrays.get("weight")

    @abstractmethod
    def log_prior(self, theta: Array) -> tuple[float, Array]: ...

    @abstractmethod
    def complete_density(self, theta: Array, totals: Array) -> tuple[float, Array]: ...

    @abstractmethod
    def draw(self, block: Block, theta: Array, random: np.random.Generator) -> Array:
        """An exact draw of these units' latents."""

    @abstractmethod
    def totals(self, block: Block, latents: Array) -> Array: ...

    @cached_property
    def _rough_mode(self) -> Array:
        # Far from the mode, sigma and with it I_c change faster than a Langevin step can be tuned to them.
        cases = np.unique(np.linspace(0, self.size - 1, _STARTING_UNITS).astype(int))
        units = WeightedUnits(self._terms, self.store.take(cases), np.ones(len(cases)))
        total = weights_in(units.block).sum()

        def loss(theta: Array) -> tuple[float, Array]:
            (value, gradient), (prior, slope) = units.log_likelihood(theta), self.log_prior(theta)
            return -(value + prior) / total, -(gradient + slope) / total

        bounds = [(-10, 10)] * self.dimension
        return optimize.minimize(loss, self._guess, jac=True, bounds=bounds, options={"maxiter": 100}).x

    def initial(self) -> Array:
        return self._rough_mode.copy()

    def log_likelihood(self, theta: Array, rule: Rule) -> tuple[float, Array]:
        values, gradients = zip(*self.store.map(_part_likelihood, self._terms, theta))
        return sum(values), np.sum(gradients, axis=0)

    def subsample(self, cases: Array, weights: Array, rule: Rule) -> WeightedUnits:
        return WeightedUnits(self._terms, self.store.take(cases), weights)

    def _sweep(self, theta: Array, latents: Array, key: int, cases: Array | None, sweeps: int) -> Array:
        """The totals of some units after a redraw. A draw is exact, so one sweep is as good as many."""

        def visit(part: slice) -> Array:
            chosen = part if cases is None else cases[slice(*cases.searchsorted([part.start, part.stop]))]
            block = {name: array[chosen] for name, array in self.store.arrays.items()}
            if sweeps:
                latents[chosen] = self.draw(block, theta, generator(key, part.start))
            totals = self.totals(block, latents[chosen])
            self.store.rest()
            return totals

        return np.sum(parallel_map(visit, self.store.parts), axis=0)

    def initial_latents(self, theta: Array, key: int) -> Array:
        latents = self.store.scratch((self.size, *self.latent_shape), float)
        self._sweep(theta, latents, key, None, 1)
        return latents

    def draw_gradient(self, theta: Array, latents: Array, key: int, cases: Array | None, sweeps: int) -> Array:
        return self.complete_density(theta, self._sweep(theta, latents, key, cases, sweeps))[1]

    def draw_totals(self, theta: Array, latents: Array, key: int, sweeps: int) -> Array:
        return self._sweep(theta, latents, key, None, sweeps)

    def draw_change(self, theta: Array, latents: Array, key: int, cases: Array, sweeps: int) -> Array:
        before = self._sweep(theta, latents, key, cases, 0)
        return self._sweep(theta, latents, key, cases, sweeps) - before

    def remainder_likelihood(self, theta: Array, totals: Array) -> Callable[[Array], float]:
        return lambda other: self.complete_density(other, totals)[0]


class LinearPosterior(ExactPosterior):
    """theta holds `coefficients` of the covariates, then any loadings on latents, then log sigma.

    The totals are the number of rows, then the sums of products of [regressors, outcome] over the rows. `rows` is the
    number of rows in all the units.
    """

    def __init__(self, store: Store, terms: Terms, coefficients: int, guess: Array, rows: int, widening: float) -> None:
        super().__init__(store, terms, guess)
        self._coefficients, self._rows, self._deviation = coefficients, rows, COEFFICIENT_DEVIATION * widening

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        """Normal for the coefficients and loadings, and half-normal for sigma."""
        own = np.arange(len(theta) - 1) < self._coefficients
        deviations = np.where(own, self._deviation, SPREAD_DEVIATION)
        whitened, square = theta[:-1] / deviations, np.exp(2 * theta[-1]) / SPREAD_DEVIATION**2
        return theta[-1] - (whitened @ whitened + square) / 2, np.append(-whitened / deviations, 1 - square)

    def complete_density(self, theta: Array, totals: Array) -> tuple[float, Array]:
        rows, residual = totals[0], np.append(-theta[:-1], 1)
        pulls = totals[1:].reshape(self.dimension, -1) @ residual * np.exp(-2 * theta[-1])
        return -rows * theta[-1] - pulls @ residual / 2, np.append(pulls[:-1], pulls @ residual - rows)

    def coefficient_likelihood(self, theta: Array, totals: Array) -> tuple[Array, Array]:
        count = self._coefficients
        products = totals[1:].reshape(self.dimension, -1)[:count] * np.exp(-2 * theta[-1])
        return products[:, :count], products[:, count:] @ np.append(-theta[count:-1], 1)

    def complete_information(self, theta: Array, latents: Array) -> Array:
        """Diagonal, because the scaled regressors are orthonormal: exactly, or on average where they hold latents."""
        return self._rows * np.diag(np.append(np.full(self.dimension - 1, np.exp(-2 * theta[-1])), 2))
