"""The probit bound to its training cases: the prior and the integrated likelihood, on top of the latents."""

import numpy as np

from hulacli.data.store import Store
from hulacli.models.base import Rule
from hulacli.models.probit.covariance.angles import Covariance
from hulacli.models.probit.covariance.coordinates import ScaleChart
from hulacli.models.probit.covariance.factor_prior import Prior
from hulacli.models.probit.latents.complete_data import Latents
from hulacli.models.probit.likelihood.integrator import Entries, Integrator, Point, part_totals
from hulacli.models.probit.parameters import Parameters
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

# Of a coefficient on a standardised covariate. The errors have a deviation of about 1, so this is weak.
DEFAULT_PRIOR_DEVIATION = 5.0


def _added(
    parameters: Parameters, rule: Integrator, covariance: Covariance, parts: list[tuple[float, Array, Array]]
) -> tuple[float, Array]:
    """The log-likelihood and its gradient in theta, from the totals of some parts."""
    value, in_coefficients, in_errors = (sum(each[1:], each[0]) for each in zip(*parts))
    return value, parameters.gradient(in_coefficients, rule.pull_back(covariance, in_errors))


class ProbitPosterior(Latents):
    """`variance` is that of each coefficient's prior in the user's units, or None for the default.

    `counts` [2, alternative] says in how many cases each is chosen, and in how many it is offered.
    """

    approximate = False

    def __init__(self, parameters: Parameters, store: Store, prior: Prior, variance: float | None, counts: Array):
        super().__init__(parameters, store)
        self.dimension = parameters.count + parameters.sphere.angles
        self.exact, self.strata = parameters.sphere.size == 1, store.arrays["choice"]
        self._angle_prior, self._counts, self.integrators = prior, counts, list(parameters.integrators)
        if variance is None:
            self._whitener = np.eye(parameters.count) / DEFAULT_PRIOR_DEVIATION
        else:
            self._whitener = parameters.to_user / np.sqrt(variance)
        self._latest: tuple[Array, Point] | None = None

    def initial(self) -> Array:
        return np.r_[np.zeros(self.parameters.count), self._angle_prior.centre]

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        whitened = self._whitener @ theta[: self.parameters.count]
        value, gradient = self._angle_prior.log_density(theta[self.parameters.count :])
        return float(value - whitened @ whitened / 2), np.concatenate([-whitened @ self._whitener, gradient])

    def chart(self, plain: bool = False, more: int = 0) -> ScaleChart | None:
        """With so many `more` elements after the coefficients that are on their scale."""
        sphere = self.parameters.sphere
        if not sphere.factors:
            return None
        return ScaleChart(sphere, self.parameters.count + more, self.parameters.intercepts, self._counts, plain)

    def rival_starts(self, theta: Array) -> list[Array]:
        """theta with one alternative's loadings reversed, for each in turn, the largest first.

        A large loading cannot pass through 0 without ruining the fit, so each pattern of signs can hold a mode.
        """
        sphere, count = self.parameters.sphere, self.parameters.count
        if not sphere.factors or sphere.size < 3:
            return []
        root, starts = sphere.at(theta[count:]).root, []
        for row in np.argsort(-(root[:, : sphere.factors] ** 2).sum(axis=1)):
            flipped = root.copy()
            flipped[row, : sphere.factors] *= -1
            starts.append(np.r_[theta[:count], sphere.angles_of(flipped[sphere.rows, sphere.columns])])
        return starts

    def _integrator(self, rule: Rule) -> Integrator:
        latest = self._latest
        if latest is None or latest[0] is not rule.reference:
            latest = self._latest = rule.reference, self.parameters.at(rule.reference)[0]
        return self.parameters.integrators[rule.integrator or self.integrators[0]].of(rule.points, rule.key, latest[1])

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
        entries = [Entries.chosen(self.store.take(cases[piece]), cases[piece], weights[piece]) for piece in pieces]
        return ProbitSubsample(self.parameters, entries, integrator)


class ProbitSubsample:
    def __init__(self, parameters: Parameters, pieces: list[Entries], rule: Integrator) -> None:
        self._parameters, self._pieces, self._rule = parameters, pieces, rule

    def log_likelihood(self, theta: Array) -> tuple[float, Array]:
        point, covariance = self._parameters.at(theta)
        pieces = parallel_map(lambda piece: self._rule.totals(piece, point), self._pieces)
        return _added(self._parameters, self._rule, covariance, pieces)

    def scores(self, theta: Array) -> Array:
        parameters = self._parameters
        point, covariance = parameters.at(theta)
        size, attributes = parameters.sphere.size, parameters.attributes

        def piece_scores(piece: Entries) -> Array:
            _, slopes, in_errors = self._rule.derivatives(piece, point)
            design, slopes, count = piece.block["design"], slopes[:, None, 1:].astype(float), len(slopes)
            of_attributes = (design[:, : attributes * size].reshape(count, attributes, size) * slopes).sum(axis=2)
            of_traits = (design[:, attributes * size :, None] * slopes).reshape(count, -1)
            weighted = parameters.gradient(
                np.hstack([of_attributes, of_traits]), self._rule.pull_back(covariance, in_errors)
            )
            return weighted / piece.weights[:, None]

        return np.vstack(parallel_map(piece_scores, self._pieces))
