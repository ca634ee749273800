"""Coordinates in which a factor model's posterior is closer to Gaussian than in the angles.

An alternative competes through its gap g, the distance of its loadings from a typical rival's, and its own deviation d.
The data pins down d^2 + g^2 far better than either, so a point holds e, where e^4 = d^2 (d^2 + 2 g^2). That is about
the same unless g dominates, and leaves d free to come close to 0.

Fixing trace(Sigma) ties the scale of everything to the variances of rare alternatives, which the data hardly identify.
Here the scale is fixed by the popular alternatives instead: with s the geometric mean of e, weighted by how often each
alternative is chosen, a point is (beta / s, B / s, log(e / s) for all but the most chosen).

The data also pins down each share, which is about Phi((intercept - a common level) / spread), the spread being that of
the alternative's utility less its best rival's. So an intercept has to follow its spread round a bend, and the point
holds it less Phi^-1(share) times the spread.

Among many alternatives, the factors' values that favour one of them favour others like it too. A gap then gains it
less: g^2 counts `bend` times in the spread, and the square of that in e.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hulacli.models.base import Reparameterisation
from hulacli.models.choice.probit.covariance.angles import Sphere
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, brief
from hulacli.numerics.lanes import zeros
from hulacli.numerics.rehearsals import rehearsal

# With fewer alternatives than this, each has its own rivals, and no one `bend` suits them all.
_CROWD = 16
# The `rival_variance` under a pooled prior, which keeps the rivals alike unless the data says otherwise.
_POOLED_RIVALS = 0.35


class _Shape(NamedTuple):
    """For each free loading its alternative and its factor; for each alternative its three weights.

    `rival_variance` is what the best rival and the covariates add to a variance, in units of s^2. A poor guess only
    costs speed.
    """

    rows: Array
    factors: Array
    in_scale: Array
    as_rival: Array
    quantiles: Array
    most_chosen: int
    rival_variance: float
    bend: float


@allocating
def _gaps(loadings: Array, shape: _Shape) -> Array:
    """[J, factor + 1], with `bend` g^2 in the last column."""
    count = shape.factors[-1] + 1
    gaps, typical = zeros((len(shape.in_scale), count + 1)), zeros(count)
    for i in range(len(shape.rows)):
        gaps[shape.rows[i], shape.factors[i]] = loadings[i]
        typical[shape.factors[i]] += shape.as_rival[shape.rows[i]] * loadings[i]
    for k in range(len(gaps)):
        for m in range(count):
            gaps[k, m] -= typical[m]
            gaps[k, count] += shape.bend * gaps[k, m] ** 2
    return gaps


@allocating
def _through_gaps(gaps: Array, in_squares: Array, shape: _Shape, in_loadings: Array) -> None:
    totals = zeros(gaps.shape[1] - 1)
    for k in range(len(gaps)):
        for m in range(len(totals)):
            totals[m] += in_squares[k] * gaps[k, m]
    for i in range(len(shape.rows)):
        k, m = shape.rows[i], shape.factors[i]
        in_loadings[i] += 2 * shape.bend * (in_squares[k] * gaps[k, m] - shape.as_rival[k] * totals[m])


@allocating
def _outward(point: Array, shape: _Shape, outer: Array) -> tuple[Array, float, Array]:
    """(beta, psi) / s, and the log of the volume that they take.

    Unless `outer`, a gradient in them, is empty, also the gradient in the point with that of the log volume added.
    """
    size, chosen = len(shape.in_scale), shape.most_chosen
    split = len(point) - size + 1
    count, logs = split - len(shape.rows), zeros(size)
    for k in range(size):
        if k != chosen:
            logs[k] = point[split + k - (k > chosen)]
            logs[chosen] -= shape.in_scale[k] * logs[k] / shape.in_scale[chosen]
    gaps, result, inner, log_volume = _gaps(point[count:split], shape), zeros(split + size), outer.copy(), 0.0
    for i in range(split):
        result[i] = point[i]
    in_squares, in_logs = zeros(size), zeros(size)
    for k in range(size):
        square, gap = math.exp(2 * logs[k]), shape.bend * gaps[k, -1]
        both = math.sqrt(square**2 + gap**2)
        own = square**2 / (both + gap)
        spread = math.sqrt(own + gaps[k, -1] + shape.rival_variance)
        result[split + k], log_volume = math.sqrt(own), log_volume + 4 * logs[k] - math.log(both * math.sqrt(own))
        if k < count:
            result[k] += shape.quantiles[k] * spread
        if len(outer):
            pull = outer[min(k, count - 1)] * shape.quantiles[k] / (2 * spread)
            in_own = (outer[split + k] * result[split + k] - 1) / (2 * own) + pull
            in_squares[k] = pull - shape.bend * (in_own * own + gap / both) / both
            in_logs[k] = 4 + 2 * square**2 * (in_own - 1 / both) / both
    if len(outer):
        _through_gaps(gaps, in_squares, shape, inner[count:split])
        for k in range(size):
            if k != chosen:
                inner[split + k - (k > chosen)] = (
                    in_logs[k] - in_logs[chosen] * shape.in_scale[k] / shape.in_scale[chosen]
                )
    return result, log_volume, inner[:-1]


@brief
def _on_sphere(point: Array, shape: _Shape, upper: Array) -> Array:
    """theta, but with each angle as the share of its `upper` bound."""
    both, count = _outward(point, shape, point[:0])[0], len(point) - len(upper)
    square = both[-1] ** 2
    for a in range(len(point) - 1, count - 1, -1):
        own = both[a]
        both[a] = min(max(math.atan2(math.sqrt(square), own) / upper[a - count], 1e-12), 1 - 1e-12)
        square += own * own
    for i in range(count):
        both[i] *= math.sqrt(len(shape.in_scale) / square)
    return both[:-1]


@brief
def _from_sphere(point: Array, shape: _Shape, upper: Array, theta: Array, gradient: Array) -> tuple[float, Array]:
    """The log volume of theta for each of the point, and the gradient in the point, with that of the log volume."""
    both, last = _outward(point, shape, point[:0])[0], len(point)
    count, radii, outer = last - len(upper), zeros(last + 2), zeros(last + 1)
    for a in range(last, count - 1, -1):
        radii[a] = math.sqrt(radii[a + 1] ** 2 + both[a] ** 2)
    scale, earlier = math.sqrt(len(shape.in_scale)) / radii[count], -(last + 1) / radii[count] ** 2
    log_volume = (last + 1) * math.log(scale)
    for i in range(count):
        outer[i] = scale * gradient[i]
        earlier -= outer[i] * both[i] / radii[count] ** 2
    for a in range(count, last):
        power, slope = last - 1 - a, upper[a - count] * math.exp(-0.5 * theta[a] ** 2) / math.sqrt(2 * math.pi)
        in_angle = ((gradient[a] + theta[a]) / slope - power * both[a] / radii[a + 1]) / radii[a] ** 2
        log_volume += 0.5 * theta[a] ** 2 - power * math.log(radii[a + 1] / radii[a])
        outer[a] = earlier * both[a] - in_angle * radii[a + 1]
        earlier += in_angle * both[a] / radii[a + 1]
    outer[last] = earlier * both[last]
    _, inner_volume, inner = _outward(point, shape, outer)
    return log_volume + inner_volume, inner


@brief
def _inward(beta: Array, psi: Array, shape: _Shape, slopes: Array) -> tuple[Array, Array]:
    """The point, and the gradient in (beta, psi) of `slopes` times it."""
    size, count, free, chosen = len(shape.in_scale), len(beta), len(shape.rows), shape.most_chosen
    gaps, logs, log_scale = _gaps(psi[:free], shape), zeros(size), 0.0
    for k in range(size):
        logs[k] = math.log(psi[free + k] ** 2 * (psi[free + k] ** 2 + 2 * shape.bend * gaps[k, -1])) / 4
        log_scale += shape.in_scale[k] * logs[k]
    shrink, point, gradient, in_log_scale = math.exp(-log_scale), zeros(len(slopes)), zeros(len(slopes) + 1), 0.0
    for i in range(count + free):
        point[i], gradient[i] = shrink * (beta[i] if i < count else psi[i - count]), shrink * slopes[i]
        in_log_scale -= slopes[i] * point[i]
    in_squares, in_logs = zeros(size), zeros(size)
    for k in range(size):
        if k != chosen:
            place = count + free + k - (k > chosen)
            point[place], in_logs[k] = logs[k] - log_scale, slopes[place]
        variance = psi[free + k] ** 2 + gaps[k, -1]
        if k < count:
            spread = math.sqrt(variance * shrink**2 + shape.rival_variance)
            point[k] -= shape.quantiles[k] * spread
            in_squares[k] = -slopes[k] * shape.quantiles[k] * shrink**2 / (2 * spread)
        in_log_scale -= in_logs[k] + 2 * in_squares[k] * variance
    for k in range(size):
        own, in_log = psi[free + k], in_logs[k] + in_log_scale * shape.in_scale[k]
        share = in_log / (2 * own**2 + 4 * shape.bend * gaps[k, -1])
        gradient[count + free + k] = own * (2 * in_squares[k] + share) + in_log / (2 * own)
        in_squares[k] += shape.bend * share
    _through_gaps(gaps, in_squares, shape, gradient[count : count + free])
    return point, gradient


class ScaleReparam:
    """`coefficients` is their number, any `intercepts` being the first J.

    `counts` [2, alternative] has the cases in which each is chosen and offered, with the base first.
    """

    def __init__(self, sphere: Sphere, coefficients: int, intercepts: bool, counts: Array, bend: float) -> None:
        (chosen, offered), free = counts[:, 1:], slice(-sphere.size)
        self._sphere, self._count, self._quantiles = sphere, coefficients, special.ndtri((chosen + 1) / (offered + 2))
        self._shape = _Shape(
            sphere.rows[free],
            sphere.columns[free],
            (chosen + 1) / (chosen + 1).sum(),
            chosen / counts[0].sum(),
            self._quantiles * intercepts,
            int(chosen.argmax()),
            _POOLED_RIVALS if sphere.pooled else 0.5 + 2.5 / math.sqrt(sphere.size),
            bend,
        )

    def bend_for(self, thetas: Array) -> float:
        """The variance of a factor, given that an alternative wins, if the gaps are spread as in these thetas."""
        shape, sphere = self._shape, self._sphere
        if sphere.size < _CROWD:
            return 1.0
        loadings = np.zeros((len(thetas), sphere.size, shape.factors[-1] + 1))
        loadings[:, shape.rows, shape.factors] = [self.point(x)[self._count :][: len(shape.rows)] for x in thetas]
        gaps = loadings - (shape.as_rival @ loadings)[:, None]
        tilts = self._quantiles**2 @ shape.in_scale / (1 + shape.rival_variance)
        return float(1 / (1 + tilts * np.mean(shape.in_scale @ gaps**2)))

    def point(self, theta: Array) -> Array:
        psi = self._sphere.at(theta[self._count :]).point
        return _inward(theta[: self._count].copy(), psi, self._shape, np.zeros(self._count + len(psi) - 1))[0]

    def theta(self, point: Array) -> Array:
        theta = _on_sphere(np.ascontiguousarray(point), self._shape, self._sphere.upper)
        theta[self._count :] = special.ndtri(theta[self._count :])
        return theta

    def pull_back(self, point: Array, gradient: Array) -> tuple[float, Array]:
        point, gradient = np.ascontiguousarray(point), np.ascontiguousarray(gradient)
        return _from_sphere(point, self._shape, self._sphere.upper, self.theta(point), gradient)

    def linear(self, theta: Array, slopes: Array) -> tuple[float, Array]:
        covariance, count = self._sphere.at(theta[self._count :]), self._count
        point, gradient = _inward(theta[:count].copy(), covariance.point, self._shape, np.ascontiguousarray(slopes))
        return float(slopes @ point), np.concatenate([gradient[:count], covariance.pull_back_point(gradient[count:])])

    def slopes(self, theta: Array, gradient: Array) -> Array:
        point = self.point(theta)
        return self.pull_back(point, gradient[: len(point)])[1] - self.pull_back(point, 0 * point)[1]


@rehearsal
def _rehearse() -> None:
    sphere = Sphere(3, 1)
    theta = np.ones(3 + sphere.angles)
    ScaleReparam(sphere, 3, True, np.ones((2, 4)), 1.0).slopes(theta, theta)


class PartialReparam:
    """A reparameterisation of the elements of theta at `places`, in that order. The others stay as they are."""

    def __init__(self, reparam: Reparameterisation, places: Array) -> None:
        self._reparam, self._places = reparam, places

    def _with(self, whole: Array, part: Array) -> Array:
        whole = whole.copy()
        whole[self._places] = part
        return whole

    def point(self, theta: Array) -> Array:
        return self._with(theta, self._reparam.point(theta[self._places]))

    def theta(self, point: Array) -> Array:
        return self._with(point, self._reparam.theta(point[self._places]))

    def pull_back(self, point: Array, gradient: Array) -> tuple[float, Array]:
        log_volume, pulled = self._reparam.pull_back(point[self._places], gradient[self._places])
        return log_volume, self._with(gradient, pulled)

    def linear(self, theta: Array, slopes: Array) -> tuple[float, Array]:
        value, gradient = self._reparam.linear(theta[self._places], slopes[self._places])
        return value + slopes @ self._with(theta, 0 * gradient), self._with(slopes, gradient)

    def slopes(self, theta: Array, gradient: Array) -> Array:
        return self._with(gradient, self._reparam.slopes(theta[self._places], gradient[self._places]))
