"""A region of the posterior as `hmc` moves in it: its own rule, transport map, step size and trajectory length.

A point belongs to the region of the nearest mode. Most posteriors have just one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.geometry.integration_error import fix_rule
from hulacli.samplers.geometry.mode import nearest
from hulacli.samplers.geometry.record import Geometry, unset
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.trajectories import Position, Transition, transition
from hulacli.samplers.integrated.warm_up import Visit, WarmUp

# A shorter warm-up only tunes the step, as the last window of any does.
SHORTEST_WARM_UP = 50
_WINDOW_ENDS = (0.08, 0.18, 0.32, 0.55, 0.85, 1.0)
_LENGTH_WINDOW, _RULE_WINDOW = 1, 3
# A trajectory's, which is the middle one until the map has been fitted twice.
_SHORTEST, _FIRST_LENGTH, _LONGEST = 1.5, 2.5, 4.0
_MOST_PILOT_STEPS, _POINTS_PER_TRAJECTORY = 24, 5


def window_lengths(iterations: int) -> list[int]:
    shares = _WINDOW_ENDS if iterations >= SHORTEST_WARM_UP else [1.0] * bool(iterations)
    return np.diff([0, *(round(share * iterations) for share in shares)]).tolist()


@dataclass
class Region:
    """`centre` is its mode in the reparameterisation. Its pilots take so many `iterations`, along their `paths`.

    `length` is that of a trajectory, on average.
    `turn` takes x to axes that all regions share. `log_mass` is rough, and only says how often to try a jump to it.
    """

    geometry: Geometry
    centre: Array
    iterations: int
    step: float
    warm_up: WarmUp = field(default_factory=WarmUp)
    paths: list[Array] = field(default_factory=list)
    length: float = _FIRST_LENGTH
    turn: Array = unset()
    log_mass: float = 0.0

    @property
    def draws(self) -> Array:
        """The pilots' thetas [draw, dimension] under the final rule."""
        return np.concatenate(self.paths[_RULE_WINDOW + 1 :], axis=1).reshape(-1, len(self.centre))


class Hamiltonian:
    """Transitions in one of the `regions`. `whole` gives the posterior and its reparameterisation.

    A position's payload is theta and then log p.
    """

    def __init__(self, whole: Target, regions: list[Region], index: int) -> None:
        self.region, self._index, self._centres = regions[index], index, np.array([x.centre for x in regions])
        self.target = Target(whole.posterior, self.region.geometry, whole.reparam, whole.seed)

    def inside(self, x: Array) -> bool:
        alone = len(self._centres) == 1
        return alone or nearest(self._centres, self.region.geometry.transport.theta(x)) == self._index

    def position(self, point: Array) -> Position:
        theta, pull_back = self.target.variables.at(point)
        value, gradient = self.target.density(theta)
        log_volume, in_point = pull_back(gradient)
        return Position(point, value + log_volume, in_point, np.append(theta, value))

    def position_of(self, theta: Array) -> Position:
        return self.position(self.target.variables.x(theta))

    def move(self, start: Position, step: float, steps: float, random: np.random.Generator) -> Transition:
        """Of about so many steps, as a fixed number may bring a direction full circle. One that leaves is rejected."""
        made = transition(
            self.position, start, step, max(1, int(steps * random.uniform(0.7, 1.3) + random.random())), random
        )
        return made if self.inside(made.end.point) else made._replace(end=start)

    def pilot(self, number: int, acceptance: float) -> Iterator[Visit]:
        """Its next window, over which the step is tuned to this acceptance rate."""
        window, step = self.region.warm_up.windows, self.region.step
        position = self.position_of(self.region.warm_up.thetas[number])
        for iteration in range(window_lengths(self.region.iterations)[window]):
            random = generator(self.target.seed, "pilot", self._index, number, window, iteration)
            made = self.move(position, step, min(self.region.length / step, _MOST_PILOT_STEPS), random)
            position = made.end
            step *= math.exp(2 * (made.acceptance - acceptance) / (iteration + 4) ** 0.75)
            some = made.visited[:: len(made.visited) // _POINTS_PER_TRAJECTORY + 1]
            seen = [(x.point, x.gradient) for x in (position, *some) if self.inside(x.point)]
            yield Visit(position.payload[:-1], seen, step)

    def adapt(self, visits: list[list[Visit]]) -> None:
        """At the end of a window."""
        region, target, warm_up = self.region, self.target, self.region.warm_up
        # Later steps count for more, as the first still remember the window before.
        logs = np.log([[visit.step for visit in own] for own in visits])
        region.step = float(np.exp(np.median(np.average(logs, axis=1, weights=np.arange(logs.shape[1]) + 1))))
        region.paths.append(np.array([[visit.theta for visit in own] for own in visits]))
        window = warm_up.windows
        warm_up.add(target, visits)
        if warm_up.windows == len(window_lengths(region.iterations)):
            warm_up.evidence = np.zeros(0)
            return
        warm_up.fit_transport(target, 1 / _POINTS_PER_TRAJECTORY)
        if window == _RULE_WINDOW:
            self._fix_rule()
        if window >= _LENGTH_WINDOW:
            region.length = self._length(warm_up.evidence[:, 0])

    def _fix_rule(self) -> None:
        """At the map's centre, since with few cases the mode can lie far from the bulk of the posterior."""
        target, evidence = self.target, self.region.warm_up.evidence
        first = not target.geometry.integration.reference_points
        probes = [target.theta(point) for point in evidence[:: len(evidence) // 12 + 1, 0]]
        fix_rule(target, target.variables.theta(np.zeros(evidence.shape[2])), probes)
        if target.posterior.approximate and first:  # its corrections change the very shape
            for point, gradient in evidence:
                gradient += target.pulled(point, target.correction(target.theta(point))[1])

    def _length(self, points: Array) -> float:
        """Just over a quarter period of the slowest coordinate, from its spread over the points and its speed there."""
        transport, some = self.target.geometry.transport, points[:: len(points) // 200 + 1]
        nudges = 1e-4 * generator(self.target.seed, "length").standard_normal(some.shape)
        speeds = (np.array([transport.theta(x) for x in transport.points(some) + nudges]) - some) / 1e-4
        slowest = np.sqrt(np.max(points.var(axis=0) / np.mean(speeds**2, axis=0)))
        return float(np.clip(1.7 * slowest, _SHORTEST, _LONGEST))
