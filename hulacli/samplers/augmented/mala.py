"""`mala`: the joint Langevin step with a Metropolis-Hastings correction, which makes it exact."""

import math
from functools import cached_property

import numpy as np

from hulacli.errors import InputError
from hulacli.models.base import Differentiable
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.augmented.joint_step import JointChain, first_state, given_size, propose, refresh
from hulacli.samplers.augmented.latents import PAPER_LENGTH, acceptance_check, acceptance_probability, tuning_gain
from hulacli.samplers.base import Check, Kept, Sampler


class Mala(Sampler):
    """A case whose proposed latents contradict its outcome keeps its old ones, and the rest go on to the joint test.

    Refusing the whole proposal for one such case would be exact too, but would need steps that shrink as 1 / n^2, where
    these shrink as the cube root of the number of latents.
    """

    name = "mala"
    needs, Chain = Differentiable, JointChain
    defaults = {"step_size": "auto", "preconditioner": "fisher", "target_acceptance": 0.574, **PAPER_LENGTH}
    adaptive = ("target_acceptance",)
    statistics = ("acceptance_rate", "step_size")
    remedy = "Set sampler.step_size to auto, or use the default method."

    @cached_property
    def _spares(self) -> dict[int, Array]:
        """Room for each chain's proposed latents. It is not in the state, so checkpoints do not hold it."""
        return {}

    def validate(self) -> None:
        super().validate()
        if "target_acceptance" in self.given and self.settings.step_size != "auto":
            raise InputError("sampler.target_acceptance: it tunes the step, which sampler.step_size fixes. Remove one.")

    def init(self, chain: int) -> JointChain:
        state = first_state(self, chain)
        state.size = given_size(self, 0.3 * state.latents.size ** (-1 / 3))
        return state

    def step(self, state: JointChain, chain: int, iteration: int) -> tuple[float, ...]:
        random, latents, size = generator(self.seed, "mala", chain, iteration), state.latents, state.size
        refresh(self, state, iteration)
        spares = self._spares
        if chain not in spares:
            spares[chain] = self.posterior.store.scratch(latents.shape, latents.dtype)
        try:
            proposal, ratio = propose(self, state, spares[chain], size, random, reflect=False)
        except np.linalg.LinAlgError:
            proposal, ratio = state, -np.inf
        acceptance = acceptance_probability(ratio)
        if random.random() < acceptance:
            vars(state).update(vars(proposal))
            spares[chain] = latents
        if self.settings.step_size == "auto":
            miss = acceptance - (self.settings.target_acceptance or 0)
            state.size *= math.exp(tuning_gain(iteration, self.burn_in) * miss)
        return acceptance, size / self.posterior.size

    def review(self, kept: Kept) -> list[Check]:
        return [acceptance_check(kept, self.remedy)]
