"""`hmc`: Hamiltonian Monte Carlo on the integrated likelihood.

Burn-in learns a dense metric, and how it bends, as a `TransportMap` fitted to all the chains' trajectories. If the
posterior has another large mode, it also fits a `Reflection`, and every iteration ends with a try at a jump.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hulacli.models.base import Integrated
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers import tolerances
from hulacli.samplers.base import Check, Kept, Phase, Restart, Sampler
from hulacli.samplers.geometry.integration_error import anchor_at, integration_checks, rule_used
from hulacli.samplers.geometry.lean import lean_left
from hulacli.samplers.geometry.mode_jumps import fit_reflections, level_modes, missed_modes
from hulacli.samplers.geometry.preparation import preparation, target_of
from hulacli.samplers.geometry.record import Reflection
from hulacli.samplers.integrated.trajectories import Position, Transition

_WINDOW_ENDS = (0.08, 0.18, 0.32, 0.55, 0.85, 1.0)
_REFLECTION_WINDOW, _FLIGHT_WINDOW, _REANCHOR_WINDOW, _LEVEL_WINDOW = 1, 1, 3, 4
_FLIGHTS = (1.5, 4.0)
_MOST_DOUBLINGS, _BURN_IN_DOUBLINGS = 9, 5
_POINTS_PER_TRAJECTORY, _MOST_POINTS = 5, 1000
_CAUTIOUS_ACCEPTANCE = 0.96
# An approximation's gradient is not quite its value's, which costs some acceptance however short the steps are.
_LENIENT_ACCEPTANCE = 0.8
_JUMP_TRIES = 3


@dataclass
class HmcTuning:
    """`restart_at` [chain, dimension] is where burn-in last left the chains.

    `flight` is the mean length of a trajectory. Without one, each runs until it turns.
    """

    target_acceptance: float | None = None
    leap_size: float | None = None
    restart_at: Array | None = None
    flight: float | None = None


@dataclass
class HmcChain:
    """The position's payload is theta, the gradient there and log p. A row of `evidence` is the first two."""

    theta: Array
    position: Position
    evidence: Array
    log_step: float
    log_step_sum: float = 0.0
    tuned: int = 0


class Hmc(Sampler):
    name = "hmc"
    needs, Tuning, Chain = Integrated, HmcTuning, HmcChain
    defaults = {"burn_in": 200, "target_acceptance": 0.88}
    cap = 10_000
    adaptive = ("target_acceptance",)
    statistics = ("lp", "diverging", "n_steps", "acceptance_rate", "step_size")
    target = cached_property(target_of)

    @property
    def _acceptance(self) -> float:
        lenient = self.posterior.approximate and "target_acceptance" not in self.given
        return self.tuning.target_acceptance or (
            _LENIENT_ACCEPTANCE if lenient else self.settings.target_acceptance or 0
        )

    def _position(self, point: Array) -> Position:
        theta, pull_back = self.target.variables.at(point)
        value, gradient = self.target.density(theta)
        log_volume, in_point = pull_back(gradient)
        return Position(point, value + log_volume, in_point, np.concatenate([theta, gradient, [value]]))

    def phases(self) -> Iterator[Phase]:
        # Burn-in anchors the rule once the chains have found the bulk of the posterior. Until then the cheapest does.
        learning = bool(self.barriers())
        return preparation(self.target, self.problem.starts, anchor=not learning, roughly=learning)

    def init(self, chain: int) -> HmcChain:
        variables, earlier = self.target.variables, self.tuning.restart_at
        theta = self.start(chain, lambda noise: variables.theta(0.5 * noise)) if earlier is None else earlier[chain]
        evidence = np.zeros((0, 2 * len(theta)))
        return HmcChain(theta, self._position(variables.x(theta)), evidence, math.log(0.8 * len(theta) ** -0.25))

    def step(self, state: HmcChain, chain: int, iteration: int) -> tuple[float, ...]:
        step, adapting = math.exp(state.log_step), iteration < self.burn_in
        doublings = _BURN_IN_DOUBLINGS if adapting else _MOST_DOUBLINGS
        random = generator(self.seed, "hmc", chain, iteration)
        transition = Transition(self._position, step, random)
        if self.tuning.flight:  # the lengths vary, since a fixed one may bring some direction full circle
            leaps = max(1, int(self.tuning.flight * random.uniform(0.7, 1.3) / step + random.random()))
            position = transition.fly(state.position, min(leaps, 2**doublings - 1))
        else:
            position = transition.until_turn(state.position, doublings)
        diverged = transition.diverged
        for attempt in range(1 if adapting else _JUMP_TRIES) if self.geometry.reflections else []:
            if attempt:  # crossing is the slowest of all the motions, and a few leaps are enough for a fresh try
                position = (short := Transition(self._position, step, random)).fly(position, 3)
                diverged |= short.diverged
            for reflection in self.geometry.reflections:
                position = self._jump(position, reflection, random)
        state.position, state.theta = position, position.payload[: len(position.point)]
        acceptance = transition.acceptance_sum / transition.leaps
        if adapting:
            state.tuned += 1
            state.log_step += 2 * (acceptance - self._acceptance) / (state.tuned + 3) ** 0.75
            state.log_step_sum += state.log_step * state.tuned
            noted = [position, *transition.visited[:: len(transition.visited) // _POINTS_PER_TRAJECTORY + 1]]
            state.evidence = np.vstack([state.evidence, *(each.payload[:-1] for each in noted)])[-_MOST_POINTS:]
        return position.payload[-1], diverged, transition.leaps, acceptance, step

    def _jump(self, here: Position, reflection: Reflection, random: np.random.Generator) -> Position:
        """A reflection works on the points of the chart, so the transport's volume is taken out of the ratio."""
        transport = self.geometry.transport
        there = self._position(transport.x(reflection(transport.theta(here.point))))
        before, after = (each.value - transport.pull_back(each.point, each.gradient)[0] for each in (here, there))
        return there if np.log(random.random()) < after - before else here

    def barriers(self) -> list[int]:
        return [round(share * self.burn_in) for share in _WINDOW_ENDS] if self.burn_in >= 50 else []

    def adapt(self, states: list[HmcChain], iteration: int) -> None:
        # Later values count for more in the average, as the first still remember the window before.
        averages = [2 * state.log_step_sum / (state.tuned * (state.tuned + 1)) for state in states]
        log_step = float(np.median(averages))
        if iteration < self.burn_in:
            for state in states:  # the oldest points are the likeliest to date from before the chain had settled
                state.evidence = state.evidence[len(state.evidence) // 8 :]
            rows = np.vstack([state.evidence for state in states])
            thetas, gradients = np.hsplit(rows, 2)
            points, gradients = self.target.variables.charted(thetas, gradients)
            self.target.fit_transport(points, gradients, 1 / _POINTS_PER_TRAJECTORY)
            if iteration == self.barriers()[_REFLECTION_WINDOW]:
                fit_reflections(self.target, points)
            if iteration == self.barriers()[_REANCHOR_WINDOW]:
                # With few cases the mode can lie far from the bulk of the posterior.
                centre = self.target.variables.theta(np.zeros(thetas.shape[1]))
                first_anchor = not self.geometry.integration.anchor_points
                anchor_at(self.target, centre, thetas[:: len(thetas) // 12 + 1])
                if self.posterior.approximate and first_anchor:  # its corrections change the very shape
                    self._correct(states)
            if iteration == self.barriers()[_LEVEL_WINDOW]:
                level_modes(self.target, thetas, points)
            if iteration >= self.barriers()[_FLIGHT_WINDOW]:
                self.tuning.flight = self._flight(points)
        for state in states:
            state.position = self._position(self.target.variables.x(state.theta))
            state.log_step, state.log_step_sum, state.tuned = log_step, 0.0, 0
        self.tuning.leap_size, self.tuning.restart_at = math.exp(log_step), np.array([state.theta for state in states])

    def _flight(self, points: Array) -> float:
        """Just over a quarter period of the slowest coordinate, from its spread over the points and its speed there."""
        transport, some = self.geometry.transport, points[:: len(points) // 200 + 1]
        nudges = 1e-4 * generator(self.seed, "flight").standard_normal(some.shape)
        speeds = (np.array([transport.theta(x) for x in transport.points(some) + nudges]) - some) / 1e-4
        slowest = np.sqrt(np.max(points.var(axis=0) / np.mean(speeds**2, axis=0)))
        return float(np.clip(1.7 * slowest, *_FLIGHTS))

    def _correct(self, states: list[HmcChain]) -> None:
        for state in states:
            thetas, gradients = np.hsplit(state.evidence, 2)
            state.evidence = np.hstack([thetas, gradients + [self.target.correction(theta)[1] for theta in thetas]])

    def interim(self, kept: Kept) -> None:
        share, free = kept.statistics["diverging"].mean(), "target_acceptance" not in self.given
        if share > tolerances.DIVERGENCES and free and self._acceptance < _CAUTIOUS_ACCEPTANCE:
            self.tuning.target_acceptance = _CAUTIOUS_ACCEPTANCE
            raise Restart(f"{share:.1%} of the transitions diverged, so the steps are made smaller")

    def review(self, kept: Kept) -> list[Check]:
        if self.may_restart:
            self.interim(kept)
        diverging, steps = kept.statistics["diverging"], kept.statistics["n_steps"]
        finding = f"{int(diverging.sum()):,} of {diverging.size:,} transitions diverged."
        advice = "Part of the posterior may be unexplored. Use method hmc with sampler.target_acceptance: 0.99, "
        advice += "or simplify the covariance."
        checks = [Check.of("divergences", diverging.mean() <= tolerances.DIVERGENCES, finding, advice, diverging.sum())]
        if (longest := float((steps >= 2**_MOST_DOUBLINGS - 1).mean())) > 0.1:
            finding = f"{longest:.0%} of trajectories reached their longest length, which is slow but not wrong."
            checks.append(Check("trajectory_length", True, finding, value=longest))
        left = lean_left(self.target, kept.theta, self.problem.report)
        integration, refined = integration_checks(self.target, kept.theta, self.may_restart, left)
        if refined:
            raise Restart(refined)
        return checks + integration + missed_modes(self.geometry.other_modes, self.problem, kept.theta)

    def used(self) -> dict[str, Any]:
        tuned = {
            "leap_size": self.tuning.leap_size,
            "flight": self.tuning.flight,
            "mirrors": len(self.geometry.reflections),
        }
        return rule_used(self.target) | {"target_acceptance": self._acceptance} | tuned
