"""`mala`: the joint Langevin step with a Metropolis-Hastings correction, which makes it exact."""

import math
from functools import cached_property

import numpy as np

from hulacli.errors import InputError
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.base import Check, Kept, State
from hulacli.samplers.comparator import acceptance_probability
from hulacli.samplers.langevin import JointLangevin


class Mala(JointLangevin):
    """A case whose proposed latents contradict its outcome keeps its old ones, and the rest go on to the joint test.

    Refusing the whole proposal for one such case would be exact too, but would need steps that shrink as 1 / n^2, where
    these shrink as the cube root of the number of latents.
    """

    name = "mala"
    defaults = {
        "step_size": "auto",
        "preconditioner": "fisher",
        "target_acceptance": 0.574,
        "iterations": 200_000,
        "burn_in": 100_000,
        "thin": 10,
    }
    adaptive = ("target_acceptance",)
    statistics = ("acceptance_rate", "step_size")

    def remedy(self) -> str:
        return "Set sampler.step_size to auto, or use the default method."

    @cached_property
    def _spares(self) -> dict[int, Array]:
        """Room for each chain's proposed latents. It is not in the state, so checkpoints do not hold it."""
        return {}

    def validate(self) -> None:
        super().validate()
        if "target_acceptance" in self.given and self.settings.step_size != "auto":
            raise InputError("sampler.target_acceptance: it tunes the step, which sampler.step_size fixes. Remove one.")

    def init(self, chain: int) -> State:
        state = super().init(chain)
        return state | {"size": self.given_size(0.3 * state["latents"].size ** (-1 / 3))}

    def step(self, state: State, chain: int, iteration: int) -> tuple[float, ...]:
        random, latents, size = generator(self.seed, "mala", chain, iteration), state["latents"], state["size"]
        self.refresh(state, iteration)
        spares = self._spares
        if chain not in spares:
            spares[chain] = self.posterior.store.scratch(latents.shape, latents.dtype)
        try:
            proposal, ratio = self.propose(state, spares[chain], size, random, reflect=False)
        except np.linalg.LinAlgError:
            proposal, ratio = {}, -np.inf
        acceptance = acceptance_probability(ratio)
        if random.random() < acceptance:
            state.update(proposal)
            spares[chain] = latents
        if self.settings.step_size == "auto":
            state["size"] *= math.exp(
                self.tuning_gain(iteration) * (acceptance - (self.settings.target_acceptance or 0))
            )
        return acceptance, size / self.posterior.size

    def review(self, kept: Kept) -> list[Check]:
        return [self.acceptance_check(kept)]
