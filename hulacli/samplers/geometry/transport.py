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
from typing import Any, NamedTuple

import numpy as np

from hulacli.models.base import Reparameterisation
from hulacli.numerics.arrays import Array
from hulacli.numerics.differences import jacobian
from hulacli.numerics.jit import inlined, summing
from hulacli.numerics.lanes import zeros
from hulacli.numerics.rehearsals import rehearsal

# The curved terms level off this many deviations out, where there were no draws to fit them on.
REACH = 5.0


def levelled(y: Any, reach: Array | float) -> tuple[Any, Any]:
    """A number or an array, bent so that it stays within `reach` of 0; and the slope of that."""
    shrink = (1 + (y / reach) ** 4) ** -0.25
    return y * shrink, shrink**5


class Mapped(NamedTuple):
    """Where a point leads. `pull_back` takes the gradient of log p(theta) there.

    It gives what to add to log p(theta) to get log p(x), and the gradient of log p(x).
    """

    theta: Array
    pull_back: Callable[[Array], tuple[float, Array]]


@inlined
def _power(base: float, exponent: int) -> float:
    return base**exponent


@summing
def _walk(given: Array, inverse: bool, tables: tuple[Array, ...]) -> tuple[Array, float]:
    """From x, or from y, the rows x, y, y levelled off, its slope and exp(l); and log |dy/dx|."""
    linear, curved, scale, pairs, ready = tables
    tape, products, log_volume = zeros((5, len(given))), zeros(len(pairs)), 0.0
    x, y, level, slope, deviation = tape[0], tape[1], tape[2], tape[3], tape[4]
    for i in range(len(given)):
        x[i] = y[i] = given[i]
    for i in range(len(linear)):
        mean, log_deviation = linear[i, i], scale[i, i]
        for j in range(i):
            mean += linear[i, j] * y[j]
            log_deviation += scale[i, j] * level[j]
        for pair in range(ready[i]):
            mean += curved[i, pair] * products[pair]
        deviation[i] = math.exp(log_deviation)
        log_volume += log_deviation
        if inverse:
            x[i] = (y[i] - mean) / deviation[i]
        else:
            y[i] = mean + x[i] * deviation[i]
        shrink = 1 / math.sqrt(math.sqrt(1 + _power(y[i] / REACH, 4)))
        level[i], slope[i] = y[i] * shrink, _power(shrink, 5)
        for pair in range(ready[i], ready[i + 1]):
            products[pair] = level[pairs[pair, 0]] * level[i]
    return tape, log_volume


@summing
def _walk_back(tape: Array, inverse: bool, tables: tuple[Array, ...], gradient: Array) -> Array:
    """The gradient of log p(x) from that of log p(y), or the inverse."""
    linear, curved, scale, pairs, ready = tables
    x, level, slope, deviation, result = tape[0], tape[2], tape[3], tape[4], gradient.copy()
    in_y, in_level, in_products = zeros(len(x)), zeros(len(x)), zeros(len(pairs))
    for i in range(len(linear) - 1, -1, -1):
        for pair in range(ready[i], ready[i + 1]):
            in_level[pairs[pair, 0]] += in_products[pair] * level[i]
            in_level[i] += in_products[pair] * level[pairs[pair, 0]]
        onward = in_y[i] + in_level[i] * slope[i]
        pull = gradient[i] / deviation[i] if inverse else gradient[i] + onward
        result[i], in_log = pull - onward if inverse else pull * deviation[i], pull * deviation[i] * x[i] + 1
        for j in range(i):
            in_y[j] += pull * linear[i, j]
            in_level[j] += in_log * scale[i, j]
        for pair in range(ready[i]):
            in_products[pair] += pull * curved[i, pair]
    return result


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

    def at(self, x: Array) -> Mapped:
        tape, log_volume = _walk(x, False, tables := self[2:])
        return Mapped(
            self.centre + self.axes @ tape[1],
            lambda gradient: (log_volume, _walk_back(tape, False, tables, gradient @ self.axes)),
        )

    def theta(self, x: Array) -> Array:
        return self.at(x).theta

    def jacobian(self, x: Array) -> Array:
        return self.axes @ jacobian(lambda x: _walk(x, False, self[2:])[0][1], x) if len(self.linear) else self.axes

    def x(self, theta: Array) -> Array:
        return self.points(theta[None])[0]

    def points(self, thetas: Array) -> Array:
        """x [point, dimension]."""
        components = np.ascontiguousarray(np.linalg.solve(self.axes, (thetas - self.centre).T).T)
        return np.array([_walk(y, True, self[2:])[0][0] for y in components])

    def pull_back(self, x: Array, gradient: Array) -> tuple[float, Array]:
        return self.at(x).pull_back(gradient)

    def push_forward(self, points: Array, gradients: Array) -> Array:
        """The gradients [point, dimension] of log p(theta) from those of log p(x)."""
        tapes = (_walk(x, False, self[2:])[0] for x in points)
        inner = [_walk_back(tape, True, self[2:], gradient) for tape, gradient in zip(tapes, gradients)]
        return np.linalg.solve(self.axes.T, np.reshape(inner, gradients.shape).T).T

    def misfits(self, thetas: Array, gradients: Array) -> Array:
        """For each point, the mean square of x + grad log p(x), which is 0 for a standard normal."""
        points = self.points(thetas)
        return np.array([np.mean((x + self.pull_back(x, gradient)[1]) ** 2) for x, gradient in zip(points, gradients)])


@rehearsal
def _rehearse() -> None:
    TransportMap.affine(np.zeros(1), np.eye(1)).pull_back(np.zeros(1), np.zeros(1))


@dataclass(frozen=True)
class Variables:
    """From x to theta: through a transport map, and then through the model's reparameterisation if there is one."""

    transport: TransportMap
    reparam: Reparameterisation | None = None

    @classmethod
    def affine(cls, centre: Array, root: Array, reparam: Reparameterisation | None) -> "Variables":
        """The one that is theta = centre + root x near the centre."""
        if reparam is not None:
            moves = [reparam.point(centre + 1e-3 * column) - reparam.point(centre - 1e-3 * column) for column in root.T]
            centre, root = reparam.point(centre), np.transpose(moves) / 2e-3
        return cls(TransportMap.affine(centre, root), reparam)

    def at(self, x: Array) -> Mapped:
        inner, reparam = self.transport.at(x), self.reparam
        if reparam is None:
            return inner

        def pull_back(gradient: Array) -> tuple[float, Array]:
            outer, gradient = reparam.pull_back(inner.theta, gradient)
            log_volume, gradient = inner.pull_back(gradient)
            return outer + log_volume, gradient

        return Mapped(reparam.theta(inner.theta), pull_back)

    def theta(self, x: Array) -> Array:
        return self.at(x).theta

    def x(self, theta: Array) -> Array:
        return self.transport.x(theta if self.reparam is None else self.reparam.point(theta))

    def pull_back(self, x: Array, gradient: Array) -> tuple[float, Array]:
        return self.at(x).pull_back(gradient)

    def of(self, density: Callable[[Array], tuple[float, Array]]) -> Callable[[Array], tuple[float, Array]]:
        """log p(x) and its gradient, from log p(theta) and its."""

        def in_x(x: Array) -> tuple[float, Array]:
            value, gradient = density((mapped := self.at(x)).theta)
            log_volume, gradient = mapped.pull_back(gradient)
            return value + log_volume, gradient

        return in_x

    def jacobian(self, x: Array) -> Array:
        """d theta / d x [theta, x]."""
        inner = self.transport.jacobian(x)
        return inner if self.reparam is None else jacobian(self.reparam.theta, self.transport.theta(x)) @ inner

    def whiten(self, theta: Array, change: Array) -> Array:
        """What a change in the gradient of log p(theta) does to that of log p(x)."""
        pull_back = self.at(self.x(theta)).pull_back
        return pull_back(change)[1] - pull_back(np.zeros_like(change))[1]

    def reparameterised(self, thetas: Array, gradients: Array) -> tuple[Array, Array]:
        """Points and gradients [point, dimension] as the transport sees them."""
        if self.reparam is None:
            return thetas, gradients
        points = np.array([self.reparam.point(theta) for theta in thetas])
        return points, np.array([self.reparam.pull_back(*pair)[1] for pair in zip(points, gradients)])
