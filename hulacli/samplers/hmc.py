"""`hmc`: the No-U-Turn sampler on the integrated likelihood, with a dense metric adapted in burn-in."""

import math
from typing import Any

import numpy as np

from hulacli.numerics.random import generator
from hulacli.samplers.anchored import Anchored
from hulacli.samplers.base import Check, Kept, Restart, State
from hulacli.samplers.metric import add_to_window, clear_window, updated_root
from hulacli.samplers.nuts import MOST_DOUBLINGS, Position, Transition

TOLERATED_DIVERGENCES = 0.005
_WINDOW_ENDS = (0.1, 0.3, 0.75, 1.0)
_CAUTIOUS_ACCEPTANCE = 0.95


class Hmc(Anchored):
    name = "hmc"
    defaults = {"burn_in": 200, "target_acceptance": 0.8}
    cap = 10_000
    adaptive = ("target_acceptance",)
    statistics = ("lp", "diverging", "n_steps", "acceptance_rate", "step_size")

    @property
    def _target(self) -> float:
        return self.tuning.get("target_acceptance", self.settings.target_acceptance)

    def init(self, chain: int) -> State:
        state: State = {"theta": self.start(chain, spread=0.5), "metric_root": self.tuning["root"]}
        self._begin_window(state, math.log(0.8 * self.posterior.dimension**-0.25))
        return state

    def _begin_window(self, state: State, log_step: float) -> None:
        state["value"], state["gradient"] = self.density(state["theta"])
        state.update(log_step=log_step, log_step_sum=0.0, tuned=0)
        clear_window(state)

    def step(self, state: State, chain: int, iteration: int) -> tuple[float, ...]:
        step = math.exp(state["log_step"])
        transition = Transition(self.density, state["metric_root"], step, generator(self.seed, "hmc", chain, iteration))
        position = transition.run(Position(state["theta"], state["value"], state["gradient"]))
        state.update(position._asdict())
        acceptance = transition.acceptance_sum / transition.leaps
        if iteration < self.burn_in:
            state["tuned"] += 1
            state["log_step"] += 2 * (acceptance - self._target) / (state["tuned"] + 3) ** 0.75
            state["log_step_sum"] += state["log_step"] * state["tuned"]
            add_to_window(state, position.theta - self.tuning["mode"], position.gradient)
        return position.value, transition.diverged, transition.leaps, acceptance, step

    def barriers(self) -> list[int]:
        return [round(share * self.burn_in) for share in _WINDOW_ENDS] if self.burn_in >= 20 else []

    def adapt(self, states: list[State], iteration: int) -> None:
        # Later values count for more in the average, as the first still remember the window before.
        log_step = float(
            np.mean([2 * state["log_step_sum"] / (state["tuned"] * (state["tuned"] + 1)) for state in states])
        )
        root = states[0]["metric_root"]
        if iteration < self.burn_in:
            root = updated_root(states, root)
        if iteration == self.barriers()[1]:
            self.refine_rule([state["theta"] for state in states[:4]])
        for state in states:
            state["metric_root"] = root
            self._begin_window(state, log_step)
        self.tuning["leap_size"] = math.exp(log_step)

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
        if "iterations" not in self.given:
            self.interim(kept)
        diverging, steps = kept.statistics["diverging"], kept.statistics["n_steps"]
        passed = bool(diverging.mean() <= TOLERATED_DIVERGENCES)
        finding = f"{int(diverging.sum()):,} of {diverging.size:,} transitions diverged"
        advice = (
            ""
            if passed
            else "Part of the posterior may be unexplored. Set sampler.method: hmc with sampler.target_acceptance: 0.99, or simplify the covariance."
        )
        checks = [Check("divergences", passed, finding + ".", advice, float(diverging.sum()))]
        if (longest := float((steps >= 2**MOST_DOUBLINGS - 1).mean())) > 0.1:
            finding = f"{longest:.0%} of trajectories reached their longest length, which is slow but not wrong."
            checks.append(Check("trajectory_length", True, finding, value=longest))
        return checks + self.integration_checks(kept)

    def used(self) -> dict[str, Any]:
        return super().used() | {"target_acceptance": self._target, "leap_size": self.tuning.get("leap_size")}
