"""Sigma from angles.

Sigma = F F', where F is [B, diag(d)] for a factor model and a Cholesky factor for a full one. The free entries of F,
psi, lie on the sphere of radius sqrt(J), so trace(Sigma) = J. The sampled "angles" are xi = Phi^-1(kappa / upper
bound).
"""

import math

import numpy as np
from scipy import special

from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import kernel


@kernel
def _point_and_jacobian(angles: Array, upper: Array, radius: float) -> tuple[Array, Array]:
    """psi [m] and d psi / d xi [m - 1, m]."""
    count = len(angles)
    point, jacobian = np.empty(count + 1), np.zeros((count, count + 1))
    cotangent, rest = np.empty(count), radius
    for a in range(count):
        kappa = upper[a] * 0.5 * math.erfc(-angles[a] / math.sqrt(2.0))
        slope = upper[a] * math.exp(-0.5 * angles[a] * angles[a]) / math.sqrt(2 * math.pi)
        point[a] = rest * math.cos(kappa)
        rest *= math.sin(kappa)
        jacobian[a, a] = -rest * slope
        cotangent[a] = slope / math.tan(kappa)
    point[count] = rest
    for a in range(count):
        for later in range(a + 1, count + 1):
            jacobian[a, later] = point[later] * cotangent[a]
    return point, jacobian


class Sphere:
    """The J x J covariances with `factors` factors, or all of them if that is None."""

    def __init__(self, size: int, factors: int | None) -> None:
        self.size, self.factors = size, factors if size > 1 else None
        if self.factors is None:
            rows, columns = np.tril_indices(size, -1)
        else:
            columns, rows = np.triu_indices(self.factors, 0, size)
        self.width = size + (self.factors or 0)
        self.rows = np.r_[rows, np.arange(size)]
        self.columns = np.r_[columns, np.arange(self.width - size, self.width)]
        self.upper = np.r_[np.full(len(rows), np.pi), np.full(size - 1, np.pi / 2)]
        self.angles = len(self.upper)

    def roots(self, points: Array) -> Array:
        """F [..., J, width] from psi [..., m]."""
        roots = np.zeros((*points.shape[:-1], self.size, self.width))
        roots[..., self.rows, self.columns] = points
        return roots

    def errors(self, root: Array) -> tuple[Array, Array]:
        """From F: loadings [J, factor], and each alternative's own variance [J + 1], the base's first."""
        if not self.factors:
            return root, np.zeros(self.size + 1)
        return root[:, : self.factors], np.append(0, root[:, self.factors :].diagonal() ** 2)

    def sigmas(self, angles: Array) -> Array:
        """Sigma [draw, J, J] from xi [draw, angle]."""
        kappa, ones = self.upper * special.ndtr(angles), np.ones((len(angles), 1))
        points = np.hstack([np.cos(kappa), ones]) * np.cumprod(np.hstack([ones, np.sin(kappa)]), axis=1)
        roots = self.roots(points)
        return self.size * roots @ roots.transpose(0, 2, 1)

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
        return Covariance(self, *_point_and_jacobian(np.ascontiguousarray(angles), self.upper, math.sqrt(self.size)))


class Independent(Sphere):
    """Just the one covariance (I + 11') / 2, which independent errors of equal size give."""

    def __init__(self, size: int) -> None:
        super().__init__(size, None)
        self.angles, point = 0, np.linalg.cholesky((np.eye(size) + 1) / 2)[self.rows, self.columns]
        self._only = Covariance(self, point, np.zeros((0, len(point))))

    def errors(self, root: Array) -> tuple[Array, Array]:
        return root[:, :0], np.full(self.size + 1, 0.5)

    def sigmas(self, angles: Array) -> Array:
        return np.tile(self._only.sigma, (len(angles), 1, 1))

    def at(self, angles: Array) -> "Covariance":
        return self._only


class Covariance:
    """Sigma at one value of the angles, with its derivatives."""

    def __init__(self, sphere: Sphere, point: Array, jacobian: Array) -> None:
        self._sphere, self._jacobian = sphere, jacobian
        self.root = sphere.roots(point)
        self.sigma = self.root @ self.root.T

    def pull_back(self, gradient: Array) -> Array:
        """From a symmetric gradient in Sigma [..., J, J] to the gradient in the angles [..., angle]."""
        return self.pull_back_root(2 * gradient @ self.root)

    def pull_back_root(self, gradient: Array) -> Array:
        """The same from a gradient in F [..., J, width]."""
        return gradient[..., self._sphere.rows, self._sphere.columns] @ self._jacobian.T

    def push_gradient(self, gradient: Array) -> Array:
        """From a gradient in the angles to the one in psi, along the sphere. The Jacobian's rows are orthogonal."""
        return gradient / (self._jacobian**2).sum(axis=1) @ self._jacobian

    def information(self, precision: Array) -> Array:
        """The Fisher information about the angles in one N(0, Sigma) vector: tr(P dSigma_a P dSigma_b) / 2."""
        rows, columns = self._sphere.rows, self._sphere.columns
        mixed = precision @ self.root
        crossed = mixed[np.ix_(rows, columns)]
        in_point = precision[np.ix_(rows, rows)] * (self.root.T @ mixed)[np.ix_(columns, columns)] + crossed * crossed.T
        return self._jacobian @ in_point @ self._jacobian.T
