"""`hmc`: Hamiltonian Monte Carlo on the integrated likelihood, with jumps between any modes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from hulacli.models.base import Integrated
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.base import Check, Diverged, Kept, Phase, Restart, Sampler
from hulacli.samplers.geometry.integration_bias import bias_left
from hulacli.samplers.geometry.integration_error import integration_checks, rule_used
from hulacli.samplers.geometry.other_modes import missed_modes, modes_to_visit
from hulacli.samplers.geometry.preparation import preparation, target_of
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.mode_jumps import HmcChain, ModeJumps, first_region, regions_at
from hulacli.samplers.integrated.regions import SHORTEST_WARM_UP, Region, window_lengths
from hulacli.samplers.integrated.trajectories import MOST_DIVERGENT, divergence_check

# After divergences. The rejection rate goes as the square of the step.
_CAUTIOUS_ACCEPTANCE = 0.96
# An approximation's gradient is not quite its value's, which costs some acceptance however short the steps are.
_LENIENT_ACCEPTANCE = 0.8
_JUMP_TRIES = 6
# The largest regions have their rules checked, until they hold this share of the draws.
_CHECKED_SHARE = 0.85


@dataclass
class HmcTuning:
    target_acceptance: float = 0.0
    regions: list[Region] = field(default_factory=list)


class Hmc(Sampler):
    """The warm-up is its burn-in, and the draws of burn-in are the pilots'."""

    name = "hmc"
    needs, Tuning, Chain = Integrated, HmcTuning, HmcChain
    defaults = {"burn_in": 200, "target_acceptance": 0.88}
    cap = 10_000
    adaptive = ("target_acceptance",)
    statistics = ("lp", "diverging", "n_steps", "acceptance_rate", "step_size")
    target = cached_property(target_of)

    @property
    def dear(self) -> bool:
        return len(self.tuning.regions) > 1

    @cached_property
    def _jumps(self) -> ModeJumps:
        return ModeJumps(self.target, self.tuning.regions)

    def phases(self) -> Iterator[Phase]:
        # A warm-up fixes the rule once it has found the bulk of the posterior. Until then the cheapest does.
        learning, windows = self.burn_in >= SHORTEST_WARM_UP, len(window_lengths(self.burn_in))
        yield from preparation(self.target, self.problem.starts, not learning, learning)
        yield "starts", self._place_pilots
        for window in range(windows):
            yield f"warm-up, {window + 1} of {windows}", partial(self._warm_up, window)
        if len(self.tuning.regions) > 1:
            yield "other modes", self._connect

    def _place_pilots(self) -> None:
        tuning, target = self.tuning, self.target
        lenient = self.posterior.approximate and "target_acceptance" not in self.given
        usual = _LENIENT_ACCEPTANCE if lenient else self.settings.target_acceptance
        tuning.target_acceptance = tuning.target_acceptance or usual
        if self.burn_in >= SHORTEST_WARM_UP and self.geometry.other_modes and (modes := modes_to_visit(target)):
            tuning.regions = regions_at(target, modes, self.burn_in)
        else:
            starts = [
                self.start(chain, lambda noise: target.variables.theta(noise / 2)) for chain in range(self.chains)
            ]
            tuning.regions = [first_region(target, np.array(starts), self.burn_in)]

    def _warm_up(self, window: int) -> None:
        ModeJumps(self.target, self.tuning.regions).warm_up(self.tuning.target_acceptance, window)

    def _connect(self) -> None:
        self.tuning.regions = ModeJumps(self.target, self.tuning.regions).connected()

    def recover(self, error: Diverged) -> None:
        if self.dear:
            del self.tuning.regions[1:]
            raise Restart(f"the jumps between modes failed ({error}), so the chains keep to the largest")
        super().recover(error)

    def visited_modes(self) -> list[Array]:
        return [region.geometry.mode for region in self.tuning.regions] if self.dear else []

    def _pilot_of(self, chain: int) -> tuple[int, int]:
        """Its region and its number there. Chains that start apart show it in R-hat if they do not mix."""
        pilot, region = divmod(chain, len(self.tuning.regions))
        return region, pilot % len(self.tuning.regions[region].warm_up.thetas)

    def init(self, chain: int) -> HmcChain:
        region, pilot = self._pilot_of(chain)
        theta = self.tuning.regions[region].warm_up.thetas[pilot]
        return HmcChain(theta, self._jumps.within[region].position_of(theta), region)

    @cached_property
    def _paths(self) -> list[Array]:
        return [np.concatenate(region.paths, axis=1) for region in self.tuning.regions]

    def step(self, state: HmcChain, chain: int, iteration: int) -> tuple[float, ...]:
        random = generator(self.seed, "hmc", chain, iteration)
        if iteration < self.burn_in:
            self._jumps.jump(state, random)
            region, pilot = self._pilot_of(chain)
            state.theta = self._paths[region][pilot, iteration * self._paths[region].shape[1] // self.burn_in]
            return (0.0,) * len(self.statistics)
        made = self._jumps.move(state, random)
        self._jumps.jump(state, random, _JUMP_TRIES)
        return state.position.payload[-1], made.diverged, made.steps, made.acceptance, made.step

    def interim(self, kept: Kept) -> None:
        share, free, tuning = kept.statistics["diverging"].mean(), "target_acceptance" not in self.given, self.tuning
        if share > MOST_DIVERGENT and free and tuning.target_acceptance < _CAUTIOUS_ACCEPTANCE:
            for region in tuning.regions:
                region.step *= np.sqrt((1 - _CAUTIOUS_ACCEPTANCE) / (1 - tuning.target_acceptance))
            tuning.target_acceptance = _CAUTIOUS_ACCEPTANCE
            raise Restart(f"{share:.1%} of the transitions diverged, so the steps are made smaller")

    def review(self, kept: Kept) -> list[Check]:
        if self.may_restart:
            self.interim(kept)
        checks = [divergence_check(kept, self.name), *self._integration_checks(kept.theta)]
        return checks + missed_modes(self.geometry, self.problem, kept.theta)

    def _integration_checks(self, theta: Array) -> list[Check]:
        """Those of the worst region."""
        draws, found = theta.reshape(-1, theta.shape[2]), []
        homes = np.array([self._jumps.holding(draw) if self.dear else 0 for draw in draws])
        order = np.argsort(-(counts := np.bincount(homes)), kind="stable")
        for home in order[np.cumsum(counts[order]) - counts[order] < _CHECKED_SHARE * len(draws)].tolist():
            target, own = self._jumps.within[home].target, draws[None, homes == home]
            left = bias_left(target, own, self.problem.report)
            checks, refined = integration_checks(target, own, self.may_restart, left)
            if refined:
                if self.dear:
                    self._jumps.level(home)
                raise Restart(refined)
            found += checks
        return sorted(found, key=lambda check: check.value or 0)[-1:]

    def used(self) -> dict[str, Any]:
        if not (regions := self.tuning.regions):
            return {}
        tuned = {"leapfrog_step": regions[0].step, "trajectory_length": regions[0].length, "mirrors": len(regions) - 1}
        rule = rule_used(Target(self.posterior, regions[0].geometry, None, self.seed))
        return rule | {"target_acceptance": self.tuning.target_acceptance} | tuned
