"""Omega, the covariance of the standardised tastes, from its coordinates; and its prior.

The first K coordinates give the deviations through a softplus, so that one that is truly 0 leaves neither an edge nor a
long tail. The rest are Fisher's z of the partial correlations, row by row. The prior is Huang and Wand's (2013):
half-t deviations with 2 degrees of freedom, and uniform correlations.
"""

import math
from dataclasses import dataclass

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import brief, inlined

PRIOR_SCALE = 2.5


@inlined
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@inlined
def _log_slope(x: float, sharpness: float) -> float:
    """The derivative of a log deviation in its coordinate."""
    return sharpness * math.exp(-_softplus(-sharpness * x)) / _softplus(sharpness * x)


@brief
def _roots(draws: Array, size: int, sharpness: float) -> Array:
    roots = np.zeros((len(draws), size, size))
    for draw in range(len(draws)):
        place = size
        for k in range(size):
            rest = _softplus(sharpness * draws[draw, k]) / sharpness
            for j in range(k if draws.shape[1] > size else 0):
                roots[draw, k, j] = rest * math.tanh(draws[draw, place])
                rest, place = rest / math.cosh(draws[draw, place]), place + 1
            roots[draw, k, k] = rest
    return roots


@brief
def _pull_back(coordinates: Array, root: Array, sharpness: float, gradients: Array) -> Array:
    size, pulled = len(root), np.empty((len(gradients), len(coordinates)))
    cosines, slopes = np.tanh(coordinates), np.array([_log_slope(x, sharpness) for x in coordinates[: len(root)]])
    for k in range(size):
        for row in range(len(gradients)):
            later, rest = gradients[row, k, k] * root[k, k], root[k, k] ** 2
            for j in range(k - 1 if len(coordinates) > size else -1, -1, -1):
                place, entry = size + k * (k - 1) // 2 + j, root[k, j]
                pulled[row, place] = gradients[row, k, j] * rest / math.sqrt(rest + entry**2) - cosines[place] * later
                later, rest = later + gradients[row, k, j] * entry, rest + entry**2
            pulled[row, k] = later * slopes[k]
    return pulled


@brief
def _inverse(root: Array) -> Array:
    inverse = np.zeros_like(root)
    for i in range(len(root)):
        inverse[i, i] = 1 / root[i, i]
        for m in range(i):
            for k in range(m + 1):
                inverse[i, k] -= root[i, m] * inverse[m, k] * inverse[i, i]
    return inverse


@brief
def _log_prior(coordinates: Array, size: int, sharpness: float, unit: float) -> tuple[float, Array, float]:
    root = _roots(coordinates.reshape(1, -1), size, sharpness)[0]
    inverse, correlated = _inverse(root), len(coordinates) > size
    joint, value, in_root = size if correlated else 1, -size * math.log(unit), np.zeros((1, size, size))
    least, in_log_unit = (PRIOR_SCALE * unit) ** -2, -1.0 * size
    # |Omega|^-(K + 1) prod (2 Omega^-1_kk + A^-2)^-(K/2 + 1), times the Jacobian to the root. Uncorrelated, K is 1.
    for k in range(size):
        power, crowding = joint + 2 + k * correlated, 2 * (inverse[:, k] ** 2).sum() + least
        value -= power * math.log(root[k, k]) + (joint / 2 + 1) * math.log(crowding)
        in_root[0, k, k] -= power / root[k, k]
        in_log_unit += (joint + 2) * least / crowding
        for i in range(size):
            precision = 0.0
            for m in range(max(i, k), size):
                precision += inverse[m, i] * inverse[m, k]
            for j in range(k, i + 1):
                in_root[0, i, j] += (2 * joint + 4) / crowding * precision * inverse[j, k]
    gradient, place = _pull_back(coordinates, root, sharpness, in_root)[0], size
    for k in range(size):
        x = sharpness * coordinates[k]
        value += k * correlated * math.log(_softplus(x)) - _softplus(-x)
        gradient[k] += k * correlated * _log_slope(coordinates[k], sharpness) + sharpness * math.exp(-_softplus(x))
        for j in range(k * correlated):
            value -= (k - j) * math.log(math.cosh(coordinates[place]))
            gradient[place], place = gradient[place] - (k - j) * math.tanh(coordinates[place]), place + 1
    return value, gradient, in_log_unit


@dataclass(frozen=True)
class Omega:
    """`people` sets where the softplus bends: at about the least deviation that so many can tell from 0."""

    size: int
    correlated: bool
    people: int

    @property
    def dimension(self) -> int:
        return self.size * (self.size + 1) // 2 if self.correlated else self.size

    @property
    def _sharpness(self) -> float:
        return 2 * self.people**0.25

    def initial(self) -> Array:
        return np.r_[np.full(self.size, 0.7), np.zeros(self.dimension - self.size)]

    def roots(self, draws: Array) -> Array:
        """The Cholesky factors L [draw, K, K]."""
        return _roots(np.ascontiguousarray(draws), self.size, self._sharpness)

    def coordinates(self, root: Array) -> Array:
        """The reverse, for one factor."""
        rests = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        pairs, sharp = np.tril_indices(self.size * self.correlated, -1), self._sharpness * rests[:, 0]
        return np.r_[(sharp + np.log(-np.expm1(-sharp))) / self._sharpness, np.arctanh(root[pairs] / rests[pairs])]

    def draw(self, precision: Array, squares: Array, people: float, random: np.random.Generator) -> Array:
        """New coordinates, given the tastes' sums of `squares`, from an Omega with this `precision`.

        The prior is an inverse Wishart whose scales have gamma priors. Those are drawn first.
        """
        joint = self.size if self.correlated else 1
        scales = 4 * random.standard_gamma(joint / 2 + 1, self.size) / (2 * precision.diagonal() + PRIOR_SCALE**-2)
        # Bartlett's factor, in the order that keeps Omega's a lower triangle.
        factor = np.diag(np.sqrt(random.chisquare(people + 2 + np.arange(self.size) * self.correlated)))
        if self.correlated:
            factor += np.tril(random.standard_normal(squares.shape), -1)
        squares = np.diag(scales) + (squares if self.correlated else np.diag(squares.diagonal()))
        return self.coordinates(np.linalg.cholesky(squares) @ _inverse(factor))

    def pull_back(self, coordinates: Array, root: Array, gradients: Array) -> Array:
        """From gradients in L [row, K, K], whose upper triangles are ignored."""
        return _pull_back(np.ascontiguousarray(coordinates), root, self._sharpness, np.ascontiguousarray(gradients))

    def log_prior(self, coordinates: Array, unit: float = 1.0) -> tuple[float, Array, float]:
        """With its scale in this `unit`: the log density, and its slopes in the coordinates and log(unit)."""
        return _log_prior(np.ascontiguousarray(coordinates), self.size, self._sharpness, unit)

    @staticmethod
    def inverse(root: Array) -> Array:
        return _inverse(root)

    def information(self, coordinates: Array) -> Array:
        """The Fisher information in one person's tastes."""
        root, units = self.roots(coordinates[None])[0], np.eye(self.size**2).reshape(-1, self.size, self.size)
        moves = _inverse(root) @ self.pull_back(coordinates, root, units).T.reshape(-1, self.size, self.size)
        return moves.reshape(len(moves), -1) @ (moves + moves.mT).reshape(len(moves), -1).T
