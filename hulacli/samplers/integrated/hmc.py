"""`hmc`: Hamiltonian Monte Carlo on the integrated likelihood, in one region or hopping between several."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hulacli.models.base import Integrated
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.base import Check, Kept, Phase, Restart, Sampler
from hulacli.samplers.geometry.integration_bias import bias_left
from hulacli.samplers.geometry.integration_error import integration_checks, rule_used
from hulacli.samplers.geometry.other_modes import missed_modes, modes_to_visit, search_anew
from hulacli.samplers.geometry.preparation import preparation, target_of
from hulacli.samplers.integrated.flights import MOST_DOUBLINGS, FlightPlan, Flights, HmcChain, window_ends
from hulacli.samplers.integrated.mode_jumps import ModeJumps, Region, survey

_CAUTIOUS_ACCEPTANCE, _CAUTIOUS_LEAP = 0.96, 0.6
# An approximation's gradient is not quite its value's, which costs some acceptance however short the steps are.
_LENIENT_ACCEPTANCE = 0.8
# The share of transitions that may diverge, which leaves out a tail.
_MOST_DIVERGENT = 0.01
_JUMP_TRIES = 6
# The largest regions have their rules checked, until they hold this share of the draws.
_CHECKED_SHARE = 0.85


@dataclass
class HmcTuning(FlightPlan):
    """`restart_at` [chain, dimension] is where burn-in last left the chains. `regions` are none, or two and more.

    Only a checkpoint of version 1 has `mirrors`: jumps to modes that its search need not have found.
    """

    target_acceptance: float | None = None
    restart_at: Array | None = None
    regions: list[Region] = field(default_factory=list)
    mirrors: Any = None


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

    @property
    def dear(self) -> bool:
        return bool(self.tuning.regions)

    @cached_property
    def _flights(self) -> Flights:
        return Flights(self.target, self.tuning)

    @cached_property
    def _regions(self) -> ModeJumps:
        return ModeJumps(self.target, self.tuning.regions)

    def phases(self) -> Iterator[Phase]:
        # Burn-in anchors the rule once the chains have found the bulk of the posterior. Until then the cheapest does.
        learning = bool(window_ends(self.burn_in))
        yield from preparation(
            self.target, self.problem.starts, with_rule=not learning, unless_ill_conditioned=learning
        )
        if self.tuning.mirrors:
            yield "search", lambda: search_anew(self.target)
        if learning and self.geometry.other_modes:
            yield "other modes", self._survey

    def _survey(self) -> None:
        if modes := modes_to_visit(self.target):
            with suppress(np.linalg.LinAlgError):  # the chains then keep to one mode, and the verdict says so
                self.tuning.regions = survey(self.target, modes, self.burn_in, self._acceptance)

    def visited_modes(self) -> list[Array]:
        return [region.geometry.mode for region in self.tuning.regions]

    def init(self, chain: int) -> HmcChain:
        regions, earlier = self.tuning.regions, self.tuning.restart_at

        def scatter(noise: Array) -> Array:
            if regions:  # chains that start apart show it in R-hat if they do not mix
                return regions[chain % len(regions)].draws[-1]
            return self.target.variables.theta(0.5 * noise)

        return self._flights.chain(self.start(chain, scatter) if earlier is None else earlier[chain])

    def step(self, state: HmcChain, chain: int, iteration: int) -> tuple[float, ...]:
        random, burning = generator(self.seed, "hmc", chain, iteration), iteration < self.burn_in
        if not self.tuning.regions:
            made = self._flights.move(state, random, self._acceptance if burning else None)
        else:
            if burning and self.settings.start is None:  # from the scouts' draws, a chain need only find its region
                self._regions.of(state)
                self._regions.jump(state, random)
                return (0.0,) * len(self.statistics)
            made = self._regions.move(state, random)
            for _ in range(_JUMP_TRIES):
                self._regions.jump(state, random)
        return state.position.payload[-1], made.diverged, made.leaps, made.acceptance, made.step

    def barriers(self) -> list[int]:
        return [] if self.tuning.regions else window_ends(self.burn_in)

    def adapt(self, states: list[HmcChain], iteration: int) -> None:
        self._flights.adapt(states, self.barriers().index(iteration))
        self.tuning.restart_at = np.array([state.theta for state in states])

    def interim(self, kept: Kept) -> None:
        share, free = kept.statistics["diverging"].mean(), "target_acceptance" not in self.given
        if share > _MOST_DIVERGENT and free and self._acceptance < _CAUTIOUS_ACCEPTANCE:
            self.tuning.target_acceptance = _CAUTIOUS_ACCEPTANCE
            for region in self.tuning.regions:
                region.leap_size *= _CAUTIOUS_LEAP
            raise Restart(f"{share:.1%} of the transitions diverged, so the steps are made smaller")

    def review(self, kept: Kept) -> list[Check]:
        if self.may_restart:
            self.interim(kept)
        diverging, steps = kept.statistics["diverging"], kept.statistics["n_steps"]
        finding = f"{int(diverging.sum()):,} of {diverging.size:,} transitions diverged."
        advice = "Part of the posterior may be unexplored. Use method hmc with sampler.target_acceptance: 0.99, "
        advice += "or simplify the covariance."
        checks = [Check.of("divergences", diverging.mean() <= _MOST_DIVERGENT, finding, advice, diverging.sum())]
        if (longest := float((steps >= 2**MOST_DOUBLINGS - 1).mean())) > 0.1:
            finding = f"{longest:.0%} of trajectories reached their longest length, which is slow but not wrong."
            checks.append(Check("trajectory_length", True, finding, value=longest))
        missed = missed_modes(self.geometry, self.problem, kept.theta)
        return checks + self._integration_checks(kept.theta) + missed

    def _integration_checks(self, theta: Array) -> list[Check]:
        """Those of the worst region."""
        parts, found = {0: (self.target, theta)}, []
        if self.tuning.regions:
            draws = theta.reshape(-1, theta.shape[2])
            homes = np.array([self._regions.holding(draw) for draw in draws])
            order = np.argsort(-(counts := np.bincount(homes)), kind="stable")
            large = order[np.cumsum(counts[order]) - counts[order] < _CHECKED_SHARE * len(draws)].tolist()
            parts = {home: (self._regions.flights[home].target, draws[None, homes == home]) for home in large}
        for home, (target, own) in parts.items():
            checks, refined = integration_checks(
                target, own, self.may_restart, bias_left(target, own, self.problem.report)
            )
            if refined:
                if self.tuning.regions:
                    self._regions.level(home)
                raise Restart(refined)
            found += checks
        return sorted(found, key=lambda check: check.value or 0)[-1:]

    def used(self) -> dict[str, Any]:
        regions = self.tuning.regions
        first = self._regions.flights[0] if regions else self._flights
        tuned = {"leap_size": first.plan.leap_size, "flight": first.plan.flight, "mirrors": len(regions[1:])}
        return rule_used(first.target) | {"target_acceptance": self._acceptance} | tuned
