"""A change of variables under which the posterior is close to a standard normal.

Weakly identified directions bend the well identified ones: an intercept has to follow the variance of its utility, say.
No fixed metric fits such a ridge, and steps have to be short enough for its sharpest bend. The map straightens it.

With y the principal components of theta, widest first, the new variables x are given by

    y_i = m_i(y_1 ... y_i-1) + x_i exp(l_i(y_1 ... y_i-1)),    m_i quadratic, l_i linear.

The map is invertible and its Jacobian is accounted for, so it affects how fast a chain mixes and not what it samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hulacli.models.base import Chart
from hulacli.numerics.arrays import Array
from hulacli.numerics.differences import jacobian
from hulacli.numerics.jit import brief, inlined

# The curved terms level off this many deviations out, where there were no draws to fit them on.
REACH = 5.0
_FORWARD, _INVERSE, _UNDO_GRADIENT = range(3)


@inlined
def _levelled(y: float) -> tuple[float, float]:
    shrink = 1 / math.sqrt(math.sqrt(1 + (y / REACH) ** 4))
    return y * shrink, shrink**5


@brief
def _walk(given: Array, task: int, tables: tuple[Array, ...], gradient: Array) -> tuple[Array, float]:
    """y from x, or the inverse, and log |dy/dx|.

    Unless it is empty, `gradient` is turned in place from that of log p(y) into that of log p(x), or back again.
    """
    linear, curved, scale, pairs, ready = tables
    size = len(given)
    if not len(linear):
        return given.copy(), 0.0
    x, y, products = given.copy(), given.copy(), np.zeros(len(pairs))
    level, slope, deviation, log_volume = np.zeros(size), np.zeros(size), np.zeros(size), 0.0
    for i in range(size):
        mean, log_deviation = linear[i, i], scale[i, i]
        for j in range(i):
            mean += linear[i, j] * y[j]
            log_deviation += scale[i, j] * level[j]
        for pair in range(ready[i]):
            mean += curved[i, pair] * products[pair]
        deviation[i] = math.exp(log_deviation)
        log_volume += log_deviation
        if task == _INVERSE:
            x[i] = (y[i] - mean) / deviation[i]
        else:
            y[i] = mean + x[i] * deviation[i]
        level[i], slope[i] = _levelled(y[i])
        for pair in range(ready[i], ready[i + 1]):
            products[pair] = level[pairs[pair, 0]] * level[i]

    in_y, in_level, in_products = np.zeros(size), np.zeros(size), np.zeros(len(pairs))
    for i in range(len(gradient) - 1, -1, -1):
        for pair in range(ready[i], ready[i + 1]):
            in_level[pairs[pair, 0]] += in_products[pair] * level[i]
            in_level[i] += in_products[pair] * level[pairs[pair, 0]]
        onward = in_y[i] + in_level[i] * slope[i]
        pull = gradient[i] / deviation[i] if task == _UNDO_GRADIENT else gradient[i] + onward
        gradient[i] = pull - onward if task == _UNDO_GRADIENT else pull * deviation[i]
        for j in range(i):
            in_y[j] += pull * linear[i, j]
            in_level[j] += (pull * deviation[i] * x[i] + 1) * scale[i, j]
        for pair in range(ready[i]):
            in_products[pair] += pull * curved[i, pair]
    return (x if task == _INVERSE else y), log_volume


class TransportMap(NamedTuple):
    """theta = centre + axes y.

    linear, scale  [i, j]: the coefficient of y_j in m_i and in l_i, with the constants on the diagonal
    curved         [i, pair]: the coefficient in m_i of the product of the two y's in `pairs` [pair, 2]
    ready          [i]: how many of the pairs involve only y's before y_i

    In an affine map all of these are empty, and y is x.
    """

    centre: Array
    axes: Array
    linear: Array
    curved: Array
    scale: Array
    pairs: Array
    ready: Array

    @classmethod
    def affine(cls, centre: Array, root: Array) -> "TransportMap":
        flat = np.zeros((0, 0))
        return cls(centre, root, flat, flat, flat, np.zeros((0, 2), np.int64), np.zeros(0, np.int64))

    def theta(self, x: Array) -> Array:
        return self.centre + self.axes @ _walk(x, _FORWARD, self[2:], np.zeros(0))[0]

    def jacobian(self, x: Array) -> Array:
        return (
            self.axes @ jacobian(lambda x: _walk(x, _FORWARD, self[2:], x[:0])[0], x) if len(self.linear) else self.axes
        )

    def x(self, theta: Array) -> Array:
        return _walk(np.linalg.solve(self.axes, theta - self.centre), _INVERSE, self[2:], np.zeros(0))[0]

    def pull_back(self, x: Array, gradient: Array) -> tuple[float, Array]:
        """What to add to log p(theta) to get log p(x), and the gradient of log p(x) from that of log p(theta)."""
        gradient = gradient @ self.axes
        return _walk(x, _FORWARD, self[2:], gradient)[1], gradient

    def push_forward(self, x: Array, gradient: Array) -> Array:
        """The gradient of log p(theta) from that of log p(x)."""
        _walk(x, _UNDO_GRADIENT, self[2:], gradient := gradient.copy())
        return np.linalg.solve(self.axes.T, gradient)

    def misfits(self, thetas: Array, gradients: Array) -> Array:
        """For each point, the mean square of x + grad log p(x), which is 0 for a standard normal."""
        points = (self.x(theta) for theta in thetas)
        return np.array([np.mean((x + self.pull_back(x, gradient)[1]) ** 2) for x, gradient in zip(points, gradients)])


@dataclass(frozen=True)
class Reparameterisation:
    """From x to theta: through a transport map, and then through the model's chart if there is one."""

    transport: TransportMap
    chart: Chart | None = None

    @classmethod
    def affine(cls, centre: Array, root: Array, chart: Chart | None) -> "Reparameterisation":
        """The one that is theta = centre + root x near the centre."""
        if chart is not None:
            moves = [chart.point(centre + 1e-3 * column) - chart.point(centre - 1e-3 * column) for column in root.T]
            centre, root = chart.point(centre), np.transpose(moves) / 2e-3
        return cls(TransportMap.affine(centre, root), chart)

    def theta(self, x: Array) -> Array:
        point = self.transport.theta(x)
        with np.errstate(all="ignore"):
            return point if self.chart is None else self.chart.theta(point)

    def x(self, theta: Array) -> Array:
        return self.transport.x(theta if self.chart is None else self.chart.point(theta))

    def pull_back(self, x: Array, gradient: Array) -> tuple[float, Array]:
        """As on `TransportMap`."""
        if self.chart is None:
            return self.transport.pull_back(x, gradient)
        with np.errstate(all="ignore"):
            outer, gradient = self.chart.pull_back(self.transport.theta(x), gradient)
        inner, gradient = self.transport.pull_back(x, gradient)
        return outer + inner, gradient

    def of(self, density: Callable[[Array], tuple[float, Array]]) -> Callable[[Array], tuple[float, Array]]:
        """log p(x) and its gradient, from log p(theta) and its."""

        def in_x(x: Array) -> tuple[float, Array]:
            value, gradient = density(self.theta(x))
            log_volume, gradient = self.pull_back(x, gradient)
            return value + log_volume, gradient

        return in_x

    def jacobian(self, x: Array) -> Array:
        """d theta / d x [theta, x]."""
        inner = self.transport.jacobian(x)
        return inner if self.chart is None else jacobian(self.chart.theta, self.transport.theta(x)) @ inner

    def whiten(self, theta: Array, change: Array) -> Array:
        """What a change in the gradient of log p(theta) does to that of log p(x)."""
        x = self.x(theta)
        return self.pull_back(x, change)[1] - self.pull_back(x, np.zeros_like(change))[1]

    def charted(self, thetas: Array, gradients: Array) -> tuple[Array, Array]:
        """Points and gradients [point, dimension] as the transport sees them."""
        if self.chart is None:
            return thetas, gradients
        points = np.array([self.chart.point(theta) for theta in thetas])
        return points, np.array([self.chart.pull_back(*pair)[1] for pair in zip(points, gradients)])
