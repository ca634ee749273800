"""Fits a `TransportMap` to points of the posterior and the gradients there.

Where the map is right, the gradient in the last y is -(y - m) / s^2, so y + s^2 times the gradient is m with no
sampling error, and a regression gives its coefficients. That direction is then taken out of the gradients, and the next
is fitted.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.transport import REACH, TransportMap, levelled

MOST_PAIRS = 600
# In more dimensions than these, a curved map costs more to fit than it saves.
MOST_BENT = 200
# How sharply a ridge is expected to bend, in theta's own units, from not at all upwards. The data choose among them.
_BENDS = (0.0, 0.3, 1.5)
# An affine map counts as so many independent draws for each dimension.
_SHRINKAGE = 0.25


@dataclass(frozen=True)
class Evidence:
    """`thetas` and `gradients` are [point, dimension], and each point is worth `worth` of an independent draw."""

    thetas: Array
    gradients: Array
    worth: float


def _pairs(deviations: Array, count: int) -> tuple[Array, Array]:
    """The pairs of directions with the most room to bend the others, ordered by their later member."""
    later, earlier = np.tril_indices(len(deviations) - 1)
    chosen = np.sort(np.argsort(-deviations[earlier] * deviations[later], kind="stable")[:count])
    return np.column_stack([earlier, later])[chosen], np.searchsorted(later[chosen], np.arange(len(deviations) + 1))


def _mean(y: Array, gradient: Array, features: Array, gram: Array, ridge: Array) -> Array:
    """The coefficients of m, by ridge regression, alternating with the variance s^2."""
    moments, steepness = features.T @ np.column_stack([y, gradient]), np.mean(gradient**2)
    variance = noise = min(1 / steepness, 1.0)
    for _ in range(2):  # the first fit shows how much is left unexplained, which sets the ridge of the second
        factor = linalg.cho_factor(gram + np.diag(noise * ridge), check_finite=False)
        fits = linalg.cho_solve(factor, moments, check_finite=False)
        fitted, slope = (features @ fits).T
        gap = y - fitted
        squares = [float(each) / len(y) / steepness for each in (gap @ gap, gap @ slope, slope @ slope)]
        for _ in range(8):
            used, variance = variance, abs(squares[0] - variance * (2 * squares[1] - variance * squares[2])) ** 0.5
        left = gap - used * slope + variance * gradient
        noise = max(left @ left / len(y), 0.01 * variance)
    return fits @ [1.0, used]


def _log_deviation(residual: Array, gradient: Array, levels: Array, ridge: Array) -> Array:
    """The coefficients of l, constant last, that make residual / exp(l) and gradient * exp(l) smallest together."""
    design, ridge = np.column_stack([levels, np.ones(len(levels))]), np.append(ridge, 1e-9)
    coefficients = np.zeros(design.shape[1])
    coefficients[-1] = np.log((residual @ residual) / (gradient @ gradient)) / 4
    for _ in range(4):
        growth = np.exp(2 * design @ coefficients)
        wide, steep = residual**2 / growth, gradient**2 * growth
        curvature = 2 * design.T @ (design * (wide + steep)[:, None]) + np.diag(ridge)
        move = np.linalg.solve(curvature, design.T @ (steep - wide) + ridge * coefficients)
        coefficients -= move / max(1.0, abs(design @ move).max())
    return coefficients


def _fit(evidence: Evidence, root: Array, bend: float) -> TransportMap:
    (count, size), worth = evidence.thetas.shape, evidence.worth
    centre = evidence.thetas.mean(axis=0)
    offsets = evidence.thetas - centre
    covariance = (worth * offsets.T @ offsets + size * root @ root.T) / (worth * count + size)
    variances, directions = np.linalg.eigh(covariance)
    deviations, directions = np.sqrt(variances[::-1]), directions[:, ::-1]
    axes = np.ascontiguousarray(directions * deviations)
    y, gradients = offsets @ directions / deviations, evidence.gradients @ axes
    levels, slopes = levelled(y, REACH)
    pairs, ready = _pairs(deviations, min(MOST_PAIRS, count // 3) if bend else 0)
    features = np.column_stack([np.ones(count), y, levels[:, pairs[:, 0]] * levels[:, pairs[:, 1]]])
    gram, room = features.T @ features, bend * deviations[pairs].prod(axis=1)

    linear, scale, curved = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, len(pairs)))
    for i in range(size - 1, -1, -1):
        used, gradient = np.r_[: i + 1, 1 + size : 1 + size + ready[i]], gradients[:, i]
        ridge = np.r_[1e-6, np.ones(i), (deviations[i] / room[: ready[i]]) ** 2 + 3] / worth
        mean = _mean(y[:, i], gradient, regressors := features[:, used], gram[np.ix_(used, used)], ridge)
        linear[i, i], linear[i, :i], curved[i, : ready[i]] = mean[0], mean[1 : i + 1], mean[i + 1 :]
        residual, free = y[:, i] - regressors @ mean, i if bend else 0
        ridge = ((bend * deviations[:free]) ** -2 + 10) / worth
        scale[i, [*range(free), i]] = _log_deviation(residual, gradient, levels[:, :free], ridge)

        gradients[:, :i] += np.outer(gradient, linear[i, :i])
        if bend:
            bends = np.zeros((i, i))
            bends[tuple(pairs[: ready[i]].T)] = curved[i, : ready[i]]
            in_levels = gradient[:, None] * (levels[:, :i] @ (bends + bends.T))
            gradients[:, :i] += (in_levels + np.outer(gradient * residual + 1, scale[i, :i])) * slopes[:, :i]
    return TransportMap(centre, axes, linear, curved, scale, pairs, ready)


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** power @ vectors.T


def balanced_axes(axes: Array, points: Array, gradients: Array, worth: float) -> Array:
    """Those along which some points and their gradients, both [x, point] along the old axes, have the same covariance.

    There are too few points for a regression on hundreds of directions. Both covariances are shrunk towards the
    identity, and most of their sampling error cancels.
    """
    wide, steep = (worth * each @ each.T + _SHRINKAGE * len(axes) * np.eye(len(axes)) for each in (points, gradients))
    inverse = np.linalg.inv(root := np.linalg.cholesky(steep))
    return axes @ inverse.T @ _power(root.T @ wide @ root, 0.25)


def _rescaled(evidence: Evidence, axes: Array) -> TransportMap:
    centre = evidence.thetas.mean(axis=0)
    points, gradients = np.linalg.solve(axes, (evidence.thetas - centre).T), (evidence.gradients @ axes).T
    return TransportMap.affine(centre, balanced_axes(axes, points, gradients, evidence.worth))


def fit_transport(evidence: Evidence, current: TransportMap, root: Array, affine: bool = False) -> TransportMap:
    """The best map for the evidence, whose last quarter is held out to choose how far it may bend.

    `root` root' is a guess at the covariance. The `current` map stays if no other does better.
    """
    if affine or len(root) > MOST_BENT:
        return _rescaled(evidence, current.jacobian(np.zeros(len(root))))
    split = 3 * len(evidence.thetas) // 4
    training = Evidence(evidence.thetas[:split], evidence.gradients[:split], evidence.worth)

    def misfit(transport: TransportMap) -> float:
        value = np.mean(np.log1p(transport.misfits(evidence.thetas[split:], evidence.gradients[split:])))
        return float(np.nan_to_num(value, nan=np.inf, posinf=np.inf))

    def attempt(part: Evidence, bend: float) -> tuple[float, TransportMap]:
        try:
            with np.errstate(all="ignore"):
                transport = _fit(part, root, bend)
                return misfit(transport), transport
        except np.linalg.LinAlgError:
            return np.inf, current

    trials = parallel_map(lambda bend: attempt(training, bend), _BENDS)
    best = int(np.argmin([value for value, _ in trials]))
    return min([attempt(evidence, _BENDS[best]), trials[best], (misfit(current), current)], key=lambda pair: pair[0])[1]
