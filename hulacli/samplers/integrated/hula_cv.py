"""`hula-cv`: Langevin steps on the integrated likelihood, with gradients from some of the data.

Unless the user gives U, the steps are taken where a `TransportMap` makes the posterior nearly a standard normal.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hulacli.errors import InputError, RunError
from hulacli.models.base import Augmented, Integrated
from hulacli.numerics.random import generator
from hulacli.samplers.base import Check, Diverged, Kept, Phase, Restart, Sampler, Unsuitable
from hulacli.samplers.bias import mean_and_error, width_check
from hulacli.samplers.geometry.integration_bias import bias_left
from hulacli.samplers.geometry.integration_error import MOST_RESIDUAL, integration_checks, rule_used
from hulacli.samplers.geometry.mode import hyper_widths_of
from hulacli.samplers.geometry.other_modes import missed_modes, modes_to_visit
from hulacli.samplers.geometry.preparation import preparation, target_of
from hulacli.samplers.integrated.cyclic_batches import CyclicBatches
from hulacli.samplers.integrated.gradients import SPREAD_SHIFT, Gradients, HulaCvTuning
from hulacli.samplers.integrated.langevin import LangevinChain
from hulacli.samplers.integrated.subsampled import Subsampled, all_tuned, users_step

# A run with up to so many draws is still cheap to start again, so its bias is looked at early.
_EARLY_DRAWS = 1000
# The factor by which deviations may be off: a 90% interval then covers 88 to 92%. And the share of gradients that may
# be cut back, which leaves out a tail.
_MOST_WIDTH, _MOST_TAMED = 1.05, 0.01
_MOST_HALVINGS = 3


class HulaCv(Sampler):
    name = "hula-cv"
    needs, Tuning, Chain = Integrated, HulaCvTuning, LangevinChain
    defaults = {"burn_in": 100, "step_size": None, "preconditioner": None, "subsample": None}
    cap, gradients_only = 20_000, True
    statistics = ("virial", "tamed")
    target = cached_property(target_of)

    @cached_property
    def _gradients(self) -> Gradients:
        """Which they are is known once the mode has been found."""
        cyclic = self.geometry.ill_conditioned and all_tuned(self.settings)
        return (CyclicBatches if cyclic else Subsampled)(self, self.target)

    @property
    def dear(self) -> bool:
        return self.geometry.ill_conditioned

    def step(self, state: LangevinChain, chain: int, iteration: int) -> tuple[float, ...]:
        random, statistics = generator(self.seed, "hula-cv", chain, iteration), []
        for number in self._gradients.steps(iteration):
            x = state.point
            gradient, tamed = self._gradients.advance(state, random, number)
            statistics.append((-x @ gradient / len(x), tamed))
        return tuple(np.mean(statistics, axis=0))

    def validate(self) -> None:
        super().validate()
        if self.settings.preconditioner == "fisher" and not isinstance(self.posterior, Augmented):
            raise InputError("sampler.preconditioner: this model has no complete-data information. Remove the key.")

    def phases(self) -> Iterator[Phase]:
        yield from preparation(self.target, self.problem.starts, unless_ill_conditioned=all_tuned(self.settings))
        yield from self._gradients.phases()

    def init(self, chain: int) -> LangevinChain:
        theta, random = self.start(chain, self.target.variables.theta), generator(self.seed, "first noise", chain)
        free = self.settings.start is None and self.problem.starts is None
        if free and self.settings.preconditioner is not None:
            theta = self.geometry.mode + self.geometry.root @ random.standard_normal(len(theta)) / 2
        if free and self.tuning.starts is not None:
            theta = self.tuning.starts[chain % len(self.tuning.starts)]
        return LangevinChain(theta, self.target.variables.x(theta), random.standard_normal(len(theta)))

    def _retry(self, reason: str) -> None:
        """Start again with half the step, or hand over; returns if neither is possible."""
        if self.tuning.step and not users_step(self.settings) and self.tuning.halvings < _MOST_HALVINGS:
            self.tuning.halvings += 1
            raise Restart(f"{reason}, so the step size is halved to {self.tuning.langevin.step:.2g}")
        if self.optional:
            raise Unsuitable(reason)

    def recover(self, error: Diverged) -> None:
        self._retry(f"the sampler diverged ({error})")
        advice = "The posterior is far from Gaussian: use method hmc."
        advice = Subsampled(self, self.target).step_advice() if users_step(self.settings) else advice
        raise RunError(f"The sampler diverged ({error}). {advice}")

    def _checks(self, kept: Kept) -> list[Check]:
        by_hand = self.given & {"step_size", "subsample"}
        advice = "Leave sampler.step_size and subsample to be tuned." if by_hand else "Use sampler.method: hmc."
        share = float(kept.statistics["tamed"].mean())
        finding = f"{share:.1%} of the gradients were so wild that they were cut back."
        pooled = 1 + SPREAD_SHIFT / np.sqrt(2 * self.posterior.dimension)
        tolerated = min(_MOST_WIDTH, pooled) if len(hyper_widths_of(self.posterior)) else _MOST_WIDTH
        width = width_check(*mean_and_error(kept.statistics["virial"]), tolerated, advice)
        return [width, Check.of("wild_gradients", share <= _MOST_TAMED, finding, advice, share)]

    def _integration_checks(self, kept: Kept, left: float, may_refine: bool) -> list[Check]:
        checks, refined = integration_checks(self.target, kept.theta, may_refine, left)
        if refined:
            self._gradients.renew()
            raise Restart(refined)
        return checks

    def _retry_unless_sound(self, kept: Kept) -> None:
        for check in self._checks(kept):
            if not check.passed:
                self._retry(check.finding[0].lower() + check.finding[1:-1])

    def interim(self, kept: Kept) -> None:
        self._retry_unless_sound(kept)
        if (
            kept.theta[..., 0].size <= _EARLY_DRAWS
            and (left := bias_left(self.target, kept.theta, self.problem.report)) > MOST_RESIDUAL
        ):
            self._integration_checks(kept, left, True)

    def review(self, kept: Kept) -> list[Check]:
        if self.may_restart:
            self._retry_unless_sound(kept)
        missed = missed_modes(self.geometry, self.problem, kept.theta)
        if missed and self.may_restart and self.optional and modes_to_visit(self.target):
            raise Unsuitable("the posterior has several modes, and it cannot jump between them")
        checks = self._checks(kept) + self._gradients.checks(kept)
        integration = self._integration_checks(
            kept, bias_left(self.target, kept.theta, self.problem.report), self.may_restart
        )
        return checks + integration + missed

    def used(self) -> dict[str, Any]:
        tuning = self.tuning
        tuned = {
            "tau": tuning.langevin.step or None,
            "subsample_cases": int(tuning.counts.sum()),
            "misfit": tuning.misfit,
        }
        tuned |= {"persistence": tuning.langevin.persistence, "damped": tuning.damped}
        return (
            rule_used(self.target) | tuned | ({"sketch_sample": int(tuning.sample.sum())} if len(tuning.sample) else {})
        )
