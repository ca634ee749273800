"""Hamiltonian transitions on one target, and the burn-in that tunes them.

Burn-in learns a dense metric, and how it bends, as a `TransportMap` fitted to all the chains' trajectories.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.geometry.integration_error import fix_rule
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.trajectories import Position, Transition

SHORTEST_BURN_IN = 50
_WINDOW_ENDS = (0.08, 0.18, 0.32, 0.55, 0.85, 1.0)
_FLIGHT_WINDOW, _ANCHOR_WINDOW = 1, 3
_FLIGHTS = (1.5, 4.0)
MOST_DOUBLINGS, _BURN_IN_DOUBLINGS = 9, 5
_POINTS_PER_TRAJECTORY, _MOST_POINTS = 5, 1000


@dataclass
class FlightPlan:
    """`flight` is the mean length of a trajectory. Without one, each runs until it turns."""

    leap_size: float | None = None
    flight: float | None = None


@dataclass
class HmcChain:
    """The position's payload is theta, the gradient there and log p. A row of `evidence` is the first two.

    If the chain hops between regions, the position is in the variables of its `region`.
    """

    theta: Array
    position: Position
    evidence: Array
    log_step: float
    log_step_sum: float = 0.0
    tuned: int = 0
    region: int | None = None

    def go_to(self, position: Position) -> None:
        self.position, self.theta = position, position.payload[: len(position.point)]


def window_ends(burn_in: int) -> list[int]:
    return [round(share * burn_in) for share in _WINDOW_ENDS] if burn_in >= SHORTEST_BURN_IN else []


def anchored_at(burn_in: int) -> int:
    """The iteration from which the rule is the final one."""
    return window_ends(burn_in)[_ANCHOR_WINDOW]


@dataclass
class Flights:
    """A trajectory that does not end at an x `inside` is rejected."""

    target: Target
    plan: FlightPlan
    inside: Callable[[Array], bool] = lambda x: True

    def position(self, point: Array) -> Position:
        theta, pull_back = self.target.variables.at(point)
        value, gradient = self.target.density(theta)
        log_volume, in_point = pull_back(gradient)
        return Position(point, value + log_volume, in_point, np.concatenate([theta, gradient, [value]]))

    def chain(self, theta: Array) -> HmcChain:
        position, evidence = self.position(self.target.variables.x(theta)), np.zeros((0, 2 * len(theta)))
        return HmcChain(theta, position, evidence, math.log(0.8 * len(theta) ** -0.25))

    def move(
        self, state: HmcChain, random: np.random.Generator, aim: float | None = None, scale: float = 1.0
    ) -> Transition:
        """With an acceptance rate to `aim` at, the step is tuned and evidence is gathered. `scale` shrinks a leap."""
        step, doublings = math.exp(state.log_step), _BURN_IN_DOUBLINGS if aim else MOST_DOUBLINGS
        transition = Transition(self.position, scale * step, random)
        if self.plan.flight:  # the lengths vary, since a fixed one may bring some direction full circle
            leaps = max(1, int(self.plan.flight * random.uniform(0.7, 1.3) / step + random.random()))
            position = transition.fly(state.position, min(leaps, 2**doublings - 1))
        else:
            position = transition.until_turn(state.position, doublings)
        if self.inside(position.point):
            state.go_to(position)
        if aim:
            state.tuned += 1
            state.log_step += 2 * (transition.acceptance - aim) / (state.tuned + 3) ** 0.75
            state.log_step_sum += state.log_step * state.tuned
            visited = transition.visited[:: len(transition.visited) // _POINTS_PER_TRAJECTORY + 1]
            noted = [state.position, *(each for each in visited if self.inside(each.point))]
            state.evidence = np.vstack([state.evidence, *(each.payload[:-1] for each in noted)])[-_MOST_POINTS:]
        return transition

    def adapt(self, states: list[HmcChain], window: int) -> None:
        """At the end of a window. The last one only tunes the step."""
        # Later values count for more in the average, as the first still remember the window before.
        averages = [2 * state.log_step_sum / (state.tuned * (state.tuned + 1)) for state in states]
        log_step = float(np.median(averages))
        if window < len(_WINDOW_ENDS) - 1:
            self._learn(states, window)
        for state in states:
            state.position = self.position(self.target.variables.x(state.theta))
            state.log_step, state.log_step_sum, state.tuned = log_step, 0.0, 0
        self.plan.leap_size = math.exp(log_step)

    def _learn(self, states: list[HmcChain], window: int) -> None:
        target = self.target
        for state in states:  # the oldest points are the likeliest to date from before the chain had settled
            state.evidence = state.evidence[len(state.evidence) // 8 :]
        thetas, gradients = np.hsplit(np.vstack([state.evidence for state in states]), 2)
        points, gradients = target.variables.reparameterised(thetas, gradients)
        target.fit_transport(points, gradients, 1 / _POINTS_PER_TRAJECTORY)
        if window == _ANCHOR_WINDOW:
            # With few cases the mode can lie far from the bulk of the posterior.
            first_anchor = not target.geometry.integration.reference_points
            fix_rule(target, target.variables.theta(np.zeros(thetas.shape[1])), thetas[:: len(thetas) // 12 + 1])
            if target.posterior.approximate and first_anchor:  # its corrections change the very shape
                self._correct(states)
        if window >= _FLIGHT_WINDOW:
            self.plan.flight = self._flight(points)

    def _flight(self, points: Array) -> float:
        """Just over a quarter period of the slowest coordinate, from its spread over the points and its speed there."""
        transport, some = self.target.geometry.transport, points[:: len(points) // 200 + 1]
        nudges = 1e-4 * generator(self.target.seed, "flight").standard_normal(some.shape)
        speeds = (np.array([transport.theta(x) for x in transport.points(some) + nudges]) - some) / 1e-4
        slowest = np.sqrt(np.max(points.var(axis=0) / np.mean(speeds**2, axis=0)))
        return float(np.clip(1.7 * slowest, *_FLIGHTS))

    def _correct(self, states: list[HmcChain]) -> None:
        for state in states:
            thetas, gradients = np.hsplit(state.evidence, 2)
            state.evidence = np.hstack([thetas, gradients + [self.target.correction(theta)[1] for theta in thetas]])
