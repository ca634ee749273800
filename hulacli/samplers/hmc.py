"""`hmc`: the No-U-Turn sampler on the integrated likelihood.

Burn-in learns a dense metric, and how it bends, as a `Transport` fitted to all the chains' trajectories. If the
posterior has another large mode, it also fits a `Mirror`, and every iteration then ends with a try at jumping across.
"""

import math
from typing import Any

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.base import Check, Kept, Phase, Restart, State
from hulacli.samplers.jumping import Jumping
from hulacli.samplers.mirrors import Mirror
from hulacli.samplers.nuts import Position, Transition

TOLERATED_DIVERGENCES = 0.01
_WINDOW_ENDS = (0.08, 0.18, 0.32, 0.55, 0.85, 1.0)
_MIRROR_WINDOW, _REANCHOR_WINDOW, _LEVEL_WINDOW = 1, 3, 4
_MOST_DOUBLINGS, _BURN_IN_DOUBLINGS = 9, 5
_POINTS_PER_TRAJECTORY, _MOST_POINTS = 5, 1000
_CAUTIOUS_ACCEPTANCE = 0.96
_JUMP_TRIES = 3


class Hmc(Jumping):
    """A chain moves `point`, theta in the route's variables.

    Its `payload` is theta, the gradient there and log p.
    """

    name = "hmc"
    defaults = {"burn_in": 200, "target_acceptance": 0.88}
    cap = 10_000
    adaptive = ("target_acceptance",)
    statistics = ("lp", "diverging", "n_steps", "acceptance_rate", "step_size")

    @property
    def _target(self) -> float:
        return float(self.tuning.get("target_acceptance") or self.settings.target_acceptance or 0)

    def _position(self, point: Array) -> Position:
        route = self.route
        theta = route.theta(point)
        value, gradient = self.density(theta)
        log_volume, in_point = route.pull_back(point, gradient)
        return Position(point, value + log_volume, in_point, np.concatenate([theta, gradient, [value]]))

    def phases(self) -> list[Phase]:
        # Burn-in anchors the rule once the chains have found the bulk of the posterior. Until then the cheapest does.
        return [phase for phase in super().phases() if phase[0] != "integration" or not self.barriers()]

    def init(self, chain: int) -> State:
        theta = self.tuning["restart_at"][chain] if "restart_at" in self.tuning else self.start(chain, spread=0.5)
        state: State = {"theta": theta, "evidence": np.zeros((0, 2 * len(theta)))}
        self._begin_window(state, math.log(0.8 * len(theta) ** -0.25))
        return state

    def _begin_window(self, state: State, log_step: float) -> None:
        state.update(self._position(self.route.x(state["theta"]))._asdict())
        state.update(log_step=log_step, log_step_sum=0.0, tuned=0)

    def step(self, state: State, chain: int, iteration: int) -> tuple[float, ...]:
        step, adapting = math.exp(state["log_step"]), iteration < self.burn_in
        doublings = _BURN_IN_DOUBLINGS if adapting else _MOST_DOUBLINGS
        random = generator(self.seed, "hmc", chain, iteration)
        transition = Transition(self._position, step, doublings, random)
        position = transition.run(Position(*(state[key] for key in Position._fields)))
        for attempt in range(1 if adapting else _JUMP_TRIES) if self.mirrors else []:
            if attempt:  # crossing is the slowest of all the motions, and a few leaps are enough for a fresh try
                position = Transition(self._position, step, 2, random).run(position)
            for mirror in self.mirrors:
                position = self._jump(position, mirror, random)
        state.update(position._asdict(), theta=position.payload[: len(position.point)])
        acceptance = transition.acceptance_sum / transition.leaps
        if adapting:
            state["tuned"] += 1
            state["log_step"] += 2 * (acceptance - self._target) / (state["tuned"] + 3) ** 0.75
            state["log_step_sum"] += state["log_step"] * state["tuned"]
            noted = [position, *transition.visited[:: len(transition.visited) // _POINTS_PER_TRAJECTORY + 1]]
            state["evidence"] = np.vstack([state["evidence"], *(each.payload[:-1] for each in noted)])[-_MOST_POINTS:]
        return position.payload[-1], transition.diverged, transition.leaps, acceptance, step

    def _jump(self, here: Position, mirror: Mirror, random: np.random.Generator) -> Position:
        """A mirror works on the points of the chart, so the transport's volume is taken out of the ratio."""
        transport = self.route.transport
        there = self._position(transport.x(mirror(transport.theta(here.point))))
        before, after = (each.value - transport.pull_back(each.point, each.gradient)[0] for each in (here, there))
        return there if np.log(random.random()) < after - before else here

    def barriers(self) -> list[int]:
        return [round(share * self.burn_in) for share in _WINDOW_ENDS] if self.burn_in >= 50 else []

    def adapt(self, states: list[State], iteration: int) -> None:
        # Later values count for more in the average, as the first still remember the window before.
        averages = [2 * state["log_step_sum"] / (state["tuned"] * (state["tuned"] + 1)) for state in states]
        log_step = float(np.median(averages))
        if iteration < self.burn_in:
            for state in states:  # the oldest points are the likeliest to date from before the chain had settled
                state["evidence"] = state["evidence"][len(state["evidence"]) // 8 :]
            rows = np.vstack([state["evidence"] for state in states])
            thetas, gradients = np.hsplit(rows, 2)
            points, gradients = self.route.charted(thetas, gradients)
            self.straighten(points, gradients, 1 / _POINTS_PER_TRAJECTORY)
            if iteration == self.barriers()[_MIRROR_WINDOW]:
                self.fit_mirrors(points)
            if iteration == self.barriers()[_REANCHOR_WINDOW]:
                # With few cases the mode can lie far from the bulk of the posterior.
                self.anchor_at(self.route.theta(np.zeros(thetas.shape[1])), thetas[:: len(thetas) // 12 + 1])
            if iteration == self.barriers()[_LEVEL_WINDOW]:
                self.settle_mirrors(thetas, points)
        for state in states:
            self._begin_window(state, log_step)
        self.tuning.update(leap_size=math.exp(log_step), restart_at=np.array([state["theta"] for state in states]))

    def interim(self, kept: Kept) -> None:
        share = kept.statistics["diverging"].mean()
        if (
            share > TOLERATED_DIVERGENCES
            and "target_acceptance" not in self.given
            and self._target < _CAUTIOUS_ACCEPTANCE
        ):
            self.tuning["target_acceptance"] = _CAUTIOUS_ACCEPTANCE
            raise Restart(f"{share:.1%} of the transitions diverged, so the steps are made smaller")

    def review(self, kept: Kept) -> list[Check]:
        if self.may_restart:
            self.interim(kept)
        diverging, steps = kept.statistics["diverging"], kept.statistics["n_steps"]
        passed = bool(diverging.mean() <= TOLERATED_DIVERGENCES)
        finding = f"{int(diverging.sum()):,} of {diverging.size:,} transitions diverged"
        advice = (
            ""
            if passed
            else "Part of the posterior may be unexplored. Use method hmc with sampler.target_acceptance: 0.99, "
            "or simplify the covariance."
        )
        checks = [Check("divergences", passed, finding + ".", advice, float(diverging.sum()))]
        if (longest := float((steps >= 2**_MOST_DOUBLINGS - 1).mean())) > 0.1:
            finding = f"{longest:.0%} of trajectories reached their longest length, which is slow but not wrong."
            checks.append(Check("trajectory_length", True, finding, value=longest))
        return checks + self.integration_checks(kept) + self.mode_checks(kept)

    def used(self) -> dict[str, Any]:
        tuned = {"leap_size": self.tuning.get("leap_size"), "mirrors": len(self.mirrors)}
        return super().used() | {"target_acceptance": self._target} | tuned
