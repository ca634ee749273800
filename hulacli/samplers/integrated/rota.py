"""Gradients from fixed parts of the data, taken in turn.

Control variates fail where the parameters roam far, as hundreds of weakly identified loadings do: the noise that is
left costs as many steps as the subsample saves. But the errors of parts that make up the whole sum to 0. Taken in turn
they shake a chain faster than it can follow, and do not heat it as random ones would. A turn through all the parts has
to be short beside the posterior's period, which is 2 pi, unless the parts agree so well that they hardly shake at all.

Shaking has a mean effect all the same. As with Kapitza's pendulum, the mean kinetic energy of the shaking adds to the
potential, which pushes a chain to where the parts agree. That push is measured, and taken off.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hulacli.models.base import Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.mode import subsample_density
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.dealing import deal
from hulacli.samplers.integrated.langevin import Langevin

# A turn of up to BRISK_PARTS leaps is too short to resonate with the stiffest directions.
BRISK_PARTS, _MOST_PARTS, _LEAP = 6, 24, 0.3
# A standard normal's squares mix best with 1. Less lets a chain coast along the directions that the map leaves wide.
_FRICTION = 0.75
STEPS = Langevin(_LEAP**2 / 2, float(np.exp(-_FRICTION * _LEAP)))
# The deviation of the shaking's energy over the posterior. Beyond it, too much of the push would be left.
_MOST_SHAKING = 0.6
# The same for a longer turn, which needs shaking too faint to matter; and the share that it may add to the variances.
_FAINT_SHAKING, _FAINT_HEAT = 0.12, 0.005
_WORTH_DEALING = 1.2
# A brisk turn that shakes less than it may gets longer leaps, by up to this factor.
_MOST_LENGTHENING = 1.25


class Plan(NamedTuple):
    """Each unit's part, the parts' push under STEPS, and the steps to take."""

    hands: Array
    push: Array
    steps: Langevin


def _summed(values: Array) -> Array:
    """The running sums over a turn [part, dimension], about their mean."""
    sums = np.cumsum(values - values.mean(axis=0), axis=0)
    return sums - sums.mean(axis=0)


class Rota:
    """`hands` has each unit's part, and `rule` integrates them. Each part's error at x = 0 is taken off.

    Make a new one when the target's rule or its variables change.
    """

    def __init__(self, target: Target, rule: Rule, hands: Array) -> None:
        parts, self._rule = int(hands.max()) + 1, rule
        self._target, self._cases = target, [np.flatnonzero(hands == part) for part in range(parts)]
        self._weights = [np.full(len(cases), float(parts)) for cases in self._cases]
        centre = target.variables.theta(np.zeros(target.posterior.dimension))
        at_centre = np.array([self._of_part(centre, part)[1] for part in range(parts)])
        self._errors = [target.slopes(centre, error) for error in at_centre - at_centre.mean(axis=0)]

    def _of_part(self, theta: Array, part: int) -> tuple[float, Array]:
        return subsample_density(self._target.posterior, self._cases[part], self._weights[part], self._rule)(theta)

    def gradient(self, x: Array, iteration: int, missed: Callable[[Array], Array] = np.zeros_like) -> Array:
        """Estimates of the gradient of log p(x), whose mean over a turn is exact. `missed` adds to that in theta."""
        target, part = self._target, iteration % len(self._cases)

        def likelihood(theta: Array) -> tuple[float, Array]:
            return 0.0, self._of_part(theta, part)[1] - target.linear(theta, self._errors[part])[1] + missed(theta)

        return target.variables.of(target.corrected(likelihood))(x)[1]

    def shaking(self, points: Array) -> tuple[Array, Array]:
        """Its energy [point] and its push [point, dimension] at these values of x, for STEPS."""

        def at(x: Array) -> tuple[float, Array]:
            gradients = np.array([self.gradient(x, part) for part in range(len(self._cases))])
            momenta = _LEAP * _summed(gradients)
            moves = _LEAP * np.roll(_summed(momenta), 1, axis=0)
            shaken = [self.gradient(x + move, part) for part, move in enumerate(moves)]
            return momenta.var(axis=0).sum() / 2, np.mean(shaken - gradients, axis=0)

        energies, pushes = zip(*parallel_map(at, list(points)))
        return np.array(energies), np.array(pushes)


def fitted_push(points: Array, pushes: Array) -> Array:
    """[2, dimension]: the mean push, and a slope along its own direction, as `push_at` takes them."""
    mean = pushes.mean(axis=0)
    direction = mean / max(np.linalg.norm(mean), 1e-300)
    along = points @ direction
    slope = (along - along.mean()) @ (pushes @ direction) / len(along) / max(along.var(), 1.0)
    # Only a push that narrows is met, and never so strongly that nothing would hold a chain.
    slope = np.clip(slope, -0.5 / max(along.var(), 1.0), 0)
    return np.array([mean - slope * along.mean() * direction, np.sqrt(-slope) * direction])


def push_at(push: Array, x: Array) -> Array:
    return push[0] - (push[1] @ x) * push[1]


def _faintness(energies: Array, dimension: int) -> float:
    """The factor by which shaking is too strong for a long turn."""
    return float(
        np.nan_to_num(max(energies.std() / _FAINT_SHAKING, 2 * energies.mean() / dimension / _FAINT_HEAT), nan=np.inf)
    )


def _lengthened(energies: Array) -> Langevin:
    """The energy grows as the square of the leap."""
    factor = np.clip(np.sqrt(_MOST_SHAKING / max(energies.std(), 1e-9)), 1, _MOST_LENGTHENING)
    return Langevin(float(STEPS.step * factor**2), float(STEPS.persistence**factor))


def plan(target: Target, rule: Rule, hands: Array, points: Array) -> Plan:
    """`hands`, dealt anew into as many parts as shake mildly at these typical values of x.

    The energy grows at most as the cube of the number of parts.
    """
    may_grow = True
    while (parts := int(hands.max()) + 1) > 1:
        energies, pushes = Rota(target, rule, hands).shaking(points)
        excess = _faintness(energies, points.shape[1])
        wanted = min(int(parts / np.cbrt(max(excess, 1e-9))), _MOST_PARTS, len(hands))
        if parts <= BRISK_PARTS and wanted <= BRISK_PARTS:
            excess = np.nan_to_num(energies.std(), nan=np.inf) / _MOST_SHAKING
            wanted = min(int(parts / np.cbrt(max(excess, 1e-9))), parts)
        elif wanted < parts:
            wanted = max(wanted, BRISK_PARTS)
        if parts <= wanted and not (may_grow and wanted > _WORTH_DEALING * parts):
            return Plan(hands, fitted_push(points, pushes), _lengthened(energies) if parts <= BRISK_PARTS else STEPS)
        hands, may_grow = deal(target, rule, max(wanted, 1), points[[0, -1]]), False
    return Plan(hands, np.zeros((2, points.shape[1])), STEPS)
