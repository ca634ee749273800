"""Sigma from angles.

Sigma = F F', where F is [B, diag(d)] for a factor model and a Cholesky factor for a full one. The free entries of F,
psi, lie on the sphere of radius sqrt(J), so trace(Sigma) = J. The sampled "angles" are xi = Phi^-1(kappa / upper
bound).
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import brief
from hulacli.numerics.lanes import zeros


@brief
def _point_and_slopes(angles: Array, upper: Array, radius: float) -> tuple[Array, Array]:
    """psi [m], and slopes [2, m - 1]: d psi_a / d xi_a, and d log psi_b / d xi_a for every later b."""
    count = len(angles)
    point, slopes, rest = zeros(count + 1), zeros((2, count)), radius
    for a in range(count):
        kappa = upper[a] * 0.5 * math.erfc(-angles[a] / math.sqrt(2.0))
        slope = upper[a] * math.exp(-0.5 * angles[a] * angles[a]) / math.sqrt(2 * math.pi)
        sine, cosine = math.sin(kappa), math.cos(kappa)
        point[a], rest = rest * cosine, rest * sine
        slopes[0, a], slopes[1, a] = -rest * slope, slope * cosine / sine
    point[count] = rest
    return point, slopes


@brief
def _pull_back(point: Array, slopes: Array, gradients: Array, angles: int) -> Array:
    pulled = zeros((len(gradients), angles))
    for row in range(len(gradients)):
        later = 0.0
        for a in range(slopes.shape[1] - 1, -1, -1):
            later += point[a + 1] * gradients[row, a + 1]
            pulled[row, a] = slopes[0, a] * gradients[row, a] + slopes[1, a] * later
    return pulled


class Sphere:
    """The J x J covariances with `factors` factors, or all of them if that is None.

    If their prior is `pooled`, the angles end in so many `spreads` of it, on which Sigma does not depend.
    """

    def __init__(self, size: int, factors: int | None, pooled: bool = False) -> None:
        self.size, self.factors, self.pooled = size, factors if size > 1 else None, pooled
        self.spreads = self.factors + 1 if pooled and self.factors else 0
        if self.factors is None:
            rows, columns = np.tril_indices(size, -1)
        else:
            columns, rows = np.triu_indices(self.factors, 0, size)
        self.width = size + (self.factors or 0)
        self.rows = np.r_[rows, np.arange(size)]
        self.columns = np.r_[columns, np.arange(self.width - size, self.width)]
        self.places = np.minimum(self.columns, self.factors or 0)
        self.upper = np.r_[np.full(len(rows), np.pi), np.full(size - 1, np.pi / 2)]
        self.angles = len(self.upper) + self.spreads

    def roots(self, points: Array) -> Array:
        """F [..., J, width] from psi [..., m]."""
        roots = np.zeros((*points.shape[:-1], self.size, self.width))
        roots[..., self.rows, self.columns] = points
        return roots

    def factor_table(self, points: Array) -> Array:
        """[..., J + 1, factor + 1] from psi [..., m]: each alternative's loadings and own deviation, base first."""
        table = np.zeros((*points.shape[:-1], self.size + 1, (self.factors or 0) + 1))
        table[..., self.rows + 1, self.places] = points
        return table

    def points(self, angles: Array) -> Array:
        """psi [draw, m] from xi [draw, angle]."""
        kappa, ones = self.upper * special.ndtr(angles[:, : len(self.upper)]), np.ones((len(angles), 1))
        return np.hstack([np.cos(kappa), ones]) * np.cumprod(np.hstack([self.size**0.5 * ones, np.sin(kappa)]), axis=1)

    def sigmas(self, angles: Array) -> Array:
        """Sigma [draw, J, J] from xi [draw, angle]."""
        roots = self.roots(self.points(angles))
        return roots @ roots.mT

    def angles_of(self, points: Array) -> Array:
        """xi [..., angle] of the directions psi [..., m], which need not lie on the sphere."""
        rest = np.sqrt(np.cumsum(points[..., ::-1] ** 2, axis=-1)[..., :0:-1])
        return special.ndtri(np.clip(np.arccos(points[..., :-1] / rest) / self.upper, 1e-12, 1 - 1e-12))

    def log_area(self, angles: Array) -> tuple[float, Array]:
        """The log of the sphere's area for each unit of volume in xi, up to a constant, and its gradient."""
        kappa, powers = self.upper * special.ndtr(angles), np.arange(len(angles) - 1, -1, -1)
        slope = self.upper * np.exp(-(angles**2) / 2) / np.sqrt(2 * np.pi)
        return float(powers @ np.log(np.sin(kappa)) - angles @ angles / 2), powers * slope / np.tan(kappa) - angles

    def at(self, angles: Array) -> "Covariance":
        angles = np.ascontiguousarray(angles[: len(self.upper)])
        return Covariance(self, *_point_and_slopes(angles, self.upper, math.sqrt(self.size)))


class Independent(Sphere):
    """Just the one covariance (I + 11') / 2, which independent errors of equal size give."""

    def __init__(self, size: int, pooled: bool = False) -> None:
        super().__init__(size, None, pooled)
        self.angles = 0
        self._only = FixedCovariance(self)

    def points(self, angles: Array) -> Array:
        return np.zeros((len(angles), 0))

    def factor_table(self, points: Array) -> Array:
        return np.full((*points.shape[:-1], self.size + 1, 1), 0.5**0.5)

    def sigmas(self, angles: Array) -> Array:
        return np.tile(self._only.sigma, (len(angles), 1, 1))

    def at(self, angles: Array) -> "Covariance":
        return self._only


class Covariance:
    """Sigma at one value of the angles, with its derivatives."""

    def __init__(self, sphere: Sphere, point: Array, slopes: Array) -> None:
        self._sphere, self.point, self._slopes, self.angles = sphere, point, slopes, sphere.angles

    @cached_property
    def root(self) -> Array:
        return self._sphere.roots(self.point)

    @cached_property
    def sigma(self) -> Array:
        return self.root @ self.root.T

    @property
    def factors(self) -> Array | None:
        """The sphere's `factor_table`, unless Sigma is full."""
        return self._sphere.factor_table(self.point) if self._sphere.factors else None

    def pull_back(self, gradient: Array) -> Array:
        """From a symmetric gradient in Sigma [..., J, J] to the gradient in the angles [..., angle]."""
        flat = gradient.reshape(-1, self._sphere.size) @ (2 * self.root)
        return self.pull_back_root(flat.reshape(*gradient.shape[:-1], -1))

    def pull_back_root(self, gradient: Array) -> Array:
        """The same from a gradient in F [..., J, width]."""
        return self.pull_back_point(gradient[..., self._sphere.rows, self._sphere.columns])

    def pull_back_factors(self, gradient: Array) -> Array:
        """From a gradient in the factor table, less the base's row."""
        return self.pull_back_point(gradient[..., self._sphere.rows, self._sphere.places])

    def pull_back_point(self, gradient: Array) -> Array:
        """From a gradient in psi."""
        rows = np.ascontiguousarray(gradient.reshape(-1, gradient.shape[-1]), float)
        return _pull_back(self.point, self._slopes, rows, self.angles).reshape(*gradient.shape[:-1], self.angles)

    def information(self, precision: Array) -> Array:
        """The Fisher information about the angles in one N(0, Sigma) vector: tr(P dSigma_a P dSigma_b) / 2."""
        rows, columns = self._sphere.rows, self._sphere.columns
        mixed = precision @ self.root
        crossed = mixed[np.ix_(rows, columns)]
        in_point = precision[np.ix_(rows, rows)] * (self.root.T @ mixed)[np.ix_(columns, columns)] + crossed * crossed.T
        return self.pull_back_point(self.pull_back_point(in_point).T)


class FixedCovariance(Covariance):
    def __init__(self, sphere: Independent) -> None:
        super().__init__(sphere, np.zeros(0), np.zeros((2, 0)))

    @cached_property
    def root(self) -> Array:
        return np.linalg.cholesky((np.eye(self._sphere.size) + 1) / 2)

    @property
    def factors(self) -> Array:
        return self._sphere.factor_table(self.point)

    def pull_back_factors(self, gradient: Array) -> Array:
        return gradient[..., :0, 0]
