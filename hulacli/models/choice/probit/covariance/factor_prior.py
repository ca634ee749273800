"""The prior on a factor model's angles: independent Yeo-Johnson normals, with E[Sigma] = (I + 11') / 2.

Covariances are drawn from a reference family, projected on the sphere, and a distribution is fitted to each angle. The
family's mean loading, which sets its typical correlation, is solved for on the fitted prior itself.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from hulacli.models.choice.probit.covariance.angles import Independent, Sphere
from hulacli.models.choice.probit.covariance.full_prior import WishartPrior
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import brief
from hulacli.numerics.lanes import zeros
from hulacli.numerics.random import generator
from hulacli.numerics.rehearsals import rehearsal

_POWERS = np.linspace(0.3, 1.7, 15)


@brief
def _log_density(angles: Array, table: Array) -> tuple[float, Array]:
    total, gradient = 0.0, zeros(len(angles))
    for a in range(len(angles)):
        centre, spread, power, mean, deviation = table[0, a], table[1, a], table[2, a], table[3, a], table[4, a]
        x = (angles[a] - centre) / spread
        sign, power = (1.0, power) if x >= 0 else (-1.0, 2 - power)
        base = 1 + abs(x)
        slope = base ** (power - 1)
        normal = (sign * (slope * base - 1) / power - mean) / deviation
        total += math.log(slope) - 0.5 * normal * normal
        gradient[a] = (sign * (power - 1) / base - normal * slope / deviation) / spread
    return total, gradient


@rehearsal
def _rehearse() -> None:
    _log_density(np.ones(1), np.ones((5, 1)))


def _yeo_johnson(x: Array, power: Array | float) -> Array:
    power = np.where(x >= 0, power, 2 - power)
    return np.sign(x) * np.expm1(power * np.log1p(abs(x))) / power


@dataclass(frozen=True)
class AnglePrior:
    """`table` [5, angle]: YeoJohnson((xi - centre) / spread; power) ~ N(mean, deviation^2), in that order."""

    table: Array

    @property
    def centre(self) -> Array:
        return self.table[0]

    def log_density(self, angles: Array) -> tuple[float, Array]:
        return _log_density(np.ascontiguousarray(angles), self.table)

    def quantiles(self, normal: Array) -> Array:
        """The angles [..., angle] at standard normal deviates."""
        centre, spread, power, mean, deviation = self.table
        transformed = mean + deviation * normal
        power = np.where(transformed >= 0, power, 2 - power)
        return centre + spread * np.sign(transformed) * np.expm1(np.log1p(power * abs(transformed)) / power)

    def mean_sigma(self, sphere: Sphere) -> Array:
        """E[Sigma], by quadrature. The angles are independent, so E[psi_a psi_b] is a product of their moments."""
        nodes, weights = special.roots_hermitenorm(48)
        kappa = sphere.upper * special.ndtr(self.quantiles(nodes[:, None]))
        sine, cosine = np.sin(kappa), np.cos(kappa)

        def mean(values: Array) -> Array:
            return np.append(weights @ values / weights.sum(), 1.0)

        before = sphere.size * np.r_[1.0, np.cumprod(mean(sine**2)[:-1])]
        log_sines = np.cumsum(np.log(mean(sine)))
        between = np.exp(np.minimum(np.r_[0.0, log_sines[:-1]] - log_sines[:, None], 0))
        products = np.triu(np.outer(before * mean(sine * cosine), mean(cosine)) * between, 1)
        products += products.T + np.diag(before * mean(cosine**2))
        rows = np.eye(sphere.size)[:, sphere.rows]
        return rows @ (products * (sphere.columns[:, None] == sphere.columns)) @ rows.T


Prior = AnglePrior | WishartPrior


def _fit(angles: Array, powers: Array | None) -> AnglePrior:
    """Maximum likelihood for each column of [draw, angle], with the power from a grid unless it is given."""
    centre, spread = angles.mean(axis=0), angles.std(axis=0)
    x = (angles - centre) / spread
    if powers is None:
        jacobian = (np.sign(x) * np.log1p(abs(x))).mean(axis=0)
        fits = [(power - 1) * jacobian - np.log(_yeo_johnson(x, power).std(axis=0)) for power in _POWERS]
        powers = _POWERS[np.argmax(fits, axis=0)]
    transformed = _yeo_johnson(x, powers)
    return AnglePrior(np.array([centre, spread, powers, transformed.mean(axis=0), transformed.std(axis=0)]))


class _Reference:
    """Draws of psi [draw, m] with B ~ N(mean, 1) and d^2 ~ InvGamma(5, scale 4), on common random numbers."""

    def __init__(self, sphere: Sphere) -> None:
        self.sphere, random = sphere, generator("angle prior")
        draws = int(np.clip(400_000 // sphere.angles, 1000, 20_000))
        self.loadings = random.standard_normal((draws, sphere.size, sphere.factors or 0))
        self.deviations = np.sqrt(4 / random.gamma(5, size=(draws, sphere.size)))

    def angles(self, mean: float) -> Array:
        sphere, loadings = self.sphere, self.loadings + mean
        if loadings.shape[2] > 1:  # rotating to a triangle, unlike zeroing, treats the alternatives alike
            loadings = np.linalg.qr(loadings.transpose(0, 2, 1)).R.transpose(0, 2, 1)
            loadings = loadings * np.sign(np.diagonal(loadings, axis1=1, axis2=2))[:, None, :]
        free = len(sphere.rows) - sphere.size
        return sphere.angles_of(np.hstack([loadings[:, sphere.rows[:free], sphere.columns[:free]], self.deviations]))


def calibrate(sphere: Sphere) -> Prior:
    if isinstance(sphere, Independent) or sphere.pooled:
        return AnglePrior(np.zeros((5, 0)))
    if not sphere.factors:
        return WishartPrior.calibrated(sphere)
    reference = _Reference(sphere)
    powers = _fit(reference.angles(1.5), None).table[2]

    def excess(mean: float) -> float:
        sigma = _fit(reference.angles(mean), powers).mean_sigma(sphere)
        return float(sigma[np.triu_indices(sphere.size, 1)].mean() - 0.5)

    return _centred(_fit(reference.angles(optimize.brentq(excess, 0.3, 6.0, xtol=1e-3)), powers), sphere)


def restore_prior(sphere: Sphere, table: Array) -> Prior:
    return AnglePrior(table) if sphere.factors or isinstance(sphere, Independent) else WishartPrior(sphere, table)


def _centred(prior: AnglePrior, sphere: Sphere) -> AnglePrior:
    """Independence leaves E[Sigma] a little uneven; move their centres the least that mends it."""
    table, identity = prior.table.copy(), np.eye(sphere.size)
    covariance, spreads = sphere.at(table[0]), table[1]
    # The slopes of Sigma's lower triangle, times their transpose.
    on_diagonal = covariance.pull_back_point(2 * covariance.point * identity[:, sphere.rows])
    gram = (covariance.information(identity) + on_diagonal.T @ on_diagonal / 2) * np.outer(spreads, spreads)
    solver = spreads[:, None] * np.linalg.inv(gram + 1e-4 * np.eye(sphere.angles)) * spreads
    for _ in range(8):
        missing = (identity + 1) / 2 - AnglePrior(table).mean_sigma(sphere)
        table[0] += solver @ covariance.pull_back(missing * (1 + identity) / 2)
    return AnglePrior(table)
