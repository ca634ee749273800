"""One unadjusted step with momentum: Leimkuhler and Matthews's BAOAB.

It samples a Gaussian exactly at any stable step size. With no persistence in the momentum it is Langevin's step, its
noise the mean of two successive normal draws.

A gradient's noise heats the momentum. Given the noise's covariance, a matching friction takes that heat out again
(Matthews and Weare, 2018), however the noise varies over the posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hulacli.numerics.arrays import Array

_SOLVER_STEPS, _SOLVER_ERROR = 4, 0.02


def _solved(product: Callable[[Array], Array], weight: float, target: Array) -> Array:
    """(I + weight C)^-1 target by conjugate gradients, where `product` multiplies by C."""
    solution, residual, direction = np.zeros(len(target)), target, target
    for _ in range(_SOLVER_STEPS):
        moved, square = direction + weight * product(direction), residual @ residual
        length = square / (direction @ moved)
        solution, residual = solution + length * direction, residual - length * moved
        if not residual @ residual > _SOLVER_ERROR**2 * len(target):
            return solution + residual
        direction = residual + residual @ residual / square * direction
    return solution


@dataclass
class LangevinChain:
    """`point` is x."""

    theta: Array
    point: Array
    momentum: Array


class Langevin(NamedTuple):
    """`step` is tau, and `persistence` the share of the momentum that outlasts an iteration.

    Along each of the orthogonal rows of `wide`, the friction is divided by the row's squared length.
    """

    step: float
    persistence: float
    wide: Array = np.zeros(0)

    @property
    def reach(self) -> float:
        """The step that would mix as fast with no persistence. Noise widens the posterior in proportion to it."""
        return self.step * (1 + self.persistence) / (1 - self.persistence)

    def move(
        self, x: Array, momentum: Array, gradient: Array, noise: Callable[[Array], Array] | None, normal: Array
    ) -> tuple[Array, Array]:
        """The next x and momentum. `noise` multiplies a vector by the gradient's covariance, if that is to be met."""
        leapfrog = np.sqrt(2 * self.step)
        kicked = momentum + leapfrog * gradient
        if noise is not None:
            # Half way through a kick, a standard normal's momentum has the variance 1 - step / 2.
            kicked = _solved(noise, self.step / (2 - self.step), momentum + kicked) - momentum
        momentum = self.persistence * kicked + np.sqrt(1 - self.persistence**2) * normal
        for row in self.wide:
            persistence = self.persistence ** (1 / (square := row @ row))
            along = row @ (persistence * kicked + np.sqrt(1 - persistence**2) * normal - momentum)
            momentum += along / square * row
        return x + leapfrog * (kicked + momentum) / 2, momentum
