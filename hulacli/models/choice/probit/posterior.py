"""The probit bound to its training cases: the prior and the integrated likelihood, on top of the latents."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from hulacli.data.choices.weights import split_by_weight, weights_in
from hulacli.data.store.arrays import Store
from hulacli.models.base import Reparameterisation, Rule
from hulacli.models.choice.parameters import PRIOR_DEVIATION
from hulacli.models.choice.probit.covariance.angles import Covariance
from hulacli.models.choice.probit.covariance.factor_prior import Prior
from hulacli.models.choice.probit.covariance.pooled_prior import PooledPrior, by_factor
from hulacli.models.choice.probit.covariance.pooled_reparameterisation import PooledReparam
from hulacli.models.choice.probit.covariance.reparameterisation import ScaleReparam
from hulacli.models.choice.probit.covariance.rivals import reversed_loadings
from hulacli.models.choice.probit.latents.complete_data import Latents
from hulacli.models.choice.probit.likelihood.factor.integrator import Factor, Sketch
from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Entries, Integrator, Point, part_totals
from hulacli.models.choice.probit.parameters import ProbitParameters
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

_NO_GIBBS = "it needs a fixed prior on the coefficients: set model.prior.coefficient_variance, or pooled_prior false"


def _added(
    parameters: ProbitParameters, rule: Integrator, covariance: Covariance, parts: list[tuple[float, Array, Array]]
) -> tuple[float, Array]:
    """The log-likelihood and its gradient in theta, from the totals of some parts."""
    value, in_coefficients, in_errors = (sum(each[1:], each[0]) for each in zip(*parts))
    return value, parameters.gradient(in_coefficients, rule.pull_back(covariance, in_errors))


class ProbitPosterior(Latents):
    """`variance` is that of each coefficient's prior in the user's units, or None for the default.

    `counts` [2, alternative] says in how many cases each is chosen, and in how many it is offered.
    """

    approximate = False

    def __init__(self, parameters: ProbitParameters, store: Store, prior: Prior, variance: float | None, counts: Array):
        super().__init__(parameters, store)
        self.dimension = parameters.count + parameters.sphere.angles
        self.exact, self.weights = parameters.sphere.size == 1, store.arrays.get("weight")
        self.strata = split_by_weight(store.arrays["choice"], self.weights)
        self._angle_prior, self._counts = prior, counts
        self.integrators = [Ghk.name] if "rank" in store.arrays else list(parameters.integrators)
        if variance is None:
            self._whitener = np.eye(parameters.count) / PRIOR_DEVIATION
        else:
            self._whitener = parameters.to_user / np.sqrt(variance)
        self._pooled, self.hyper_widths, self.obstacles = None, np.zeros(0), dict[str, str]()
        if parameters.sphere.pooled:
            deviation = PRIOR_DEVIATION if variance is None else None
            self._pooled = PooledPrior(parameters.sphere, parameters.count, parameters.by_alternative, deviation)
            self._whitener, self.hyper_widths = self._whitener[: 0 if variance is None else None], self._pooled.widths()
            self.obstacles = {"mcmc": _NO_GIBBS} if variance is None else {}
        whole = self.integrators[0] == Factor.name and "slots" not in store.arrays
        self.sketch = Sketch.name if whole and parameters.sphere.factors == 1 else ""
        self._kinds = {Ghk.name: Ghk, Sketch.name: Sketch} | parameters.integrators
        self._latest: tuple[Array, Point] | None = None

    def initial(self) -> Array:
        return np.r_[
            np.zeros(self.parameters.count), self._pooled.start() if self._pooled else self._angle_prior.centre
        ]

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        whitened = self._whitener @ theta[: self.parameters.count]
        if self._pooled:
            value, gradient = self._pooled.log_density(theta)
            gradient[: self.parameters.count] -= whitened @ self._whitener
            return float(value - whitened @ whitened / 2), gradient
        value, gradient = self._angle_prior.log_density(theta[self.parameters.count :])
        return float(value - whitened @ whitened / 2), np.concatenate([-whitened @ self._whitener, gradient])

    def unit(self, theta: Array) -> tuple[float, Array]:
        """The scale of the priors, which is 1 unless they are pooled, and the gradient of its log."""
        return self._pooled.unit(theta) if self._pooled else (1.0, np.zeros(len(theta)))

    def bend(self, thetas: Array) -> float:
        return self._scale_reparam(1.0, 0).bend_for(thetas) if self.parameters.sphere.factors else 1.0

    def reparam(self, bend: float = 1.0, more: int = 0) -> Reparameterisation | None:
        """With so many `more` elements after the coefficients that are on their scale."""
        if not (parameters := self.parameters).sphere.factors:
            return None
        reparam = self._scale_reparam(bend, more)
        if not self._pooled:
            return reparam
        return PooledReparam(reparam, parameters.sphere, parameters.count + more, parameters.intercepts, self._counts)

    def _scale_reparam(self, bend: float, more: int) -> ScaleReparam:
        parameters = self.parameters
        return ScaleReparam(parameters.sphere, parameters.count + more, parameters.intercepts, self._counts, bend)

    def rival_starts(self, theta: Array) -> list[Array]:
        """Under a pooled prior the one rival is the mirror image: only the base tells high loadings from low ones."""
        sphere, count = self.parameters.sphere, self.parameters.count
        if not sphere.factors or sphere.size < 3:
            return []
        if sphere.pooled:
            psi = sphere.at(theta[count:]).point.copy()
            first = by_factor(sphere)[0]
            psi[first] = 2 * np.average(psi[first], weights=self._counts[0, 1:] + 1) - psi[first]
            beta = theta[:count] * np.sqrt(sphere.size / (psi @ psi))
            return [np.r_[beta, sphere.angles_of(psi), theta[-sphere.spreads :]]]
        return [np.r_[theta[:count], angles] for angles in reversed_loadings(sphere, self._angle_prior, theta[count:])]

    def _integrator(self, rule: Rule) -> Integrator:
        latest = self._latest
        if latest is None or latest[0] is not rule.reference:
            latest = self._latest = rule.reference, self.parameters.at(rule.reference)[0]
        return self._kinds[rule.integrator or self.integrators[0]].of(rule.points, rule.key, latest[1])

    def points(self, rule: Rule) -> int:
        return len(self._integrator(rule).points)

    def nanoseconds(self, rule: Rule) -> float:
        integrator = self._integrator(rule)
        return integrator.nanoseconds(rule.points, integrator.reference)

    def log_likelihood(self, theta: Array, rule: Rule) -> tuple[float, Array]:
        (point, covariance), integrator = self.parameters.at(theta), self._integrator(rule)
        return _added(self.parameters, integrator, covariance, self.store.map(part_totals, point, integrator))

    def subsample(self, cases: Array, weights: Array, rule: Rule) -> "ProbitSubsample":
        integrator, count = self._integrator(rule), self.parameters.sphere.size + 1
        size = max(256, min(8192, 2_000_000 // (count**2 if integrator.name == "ghk" else self.dimension)))
        pieces = [slice(start, start + size) for start in range(0, len(cases), size)]
        weights = weights if self.weights is None else weights * self.store.take_from(self.weights, cases)
        entries = [Entries.chosen(self.store.take(cases[piece]), cases[piece], weights[piece]) for piece in pieces]
        return ProbitSubsample(self.parameters, entries, integrator)


class ProbitSubsample:
    def __init__(self, parameters: ProbitParameters, pieces: list[Entries], rule: Integrator) -> None:
        self._parameters, self._pieces, self._rule = parameters, pieces, rule

    def log_likelihood(self, theta: Array) -> tuple[float, Array]:
        point, covariance = self._parameters.at(theta)
        pieces = parallel_map(lambda piece: self._rule.totals(piece, point), self._pieces)
        return _added(self._parameters, self._rule, covariance, pieces)

    def score_factors(self, theta: Array) -> tuple[Array, Array]:
        (point, covariance), rule = self._parameters.at(theta), self._rule
        unweighted = [replace(piece, weights=weights_in(piece.block).astype(np.float32)) for piece in self._pieces]
        rows = parallel_map(lambda piece: rule.scores(piece, point, covariance), unweighted)
        matrix = linalg.block_diag(self._parameters.to_stored, rule.score_matrix(point, covariance))
        return np.vstack(rows) if len(rows) > 1 else rows[0], matrix

    def scores(self, theta: Array) -> Array:
        rows, matrix = self.score_factors(theta)
        return rows @ matrix
