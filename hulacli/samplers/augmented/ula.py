"""`ula`: the joint Langevin step with no correction. Its error grows with the number of latents, so it is measured."""

from typing import Any

from hulacli.models.base import Differentiable, Integrated, Posterior
from hulacli.numerics.random import generator
from hulacli.samplers.augmented.joint_step import JointChain, first_state, given_size, propose, refresh
from hulacli.samplers.augmented.latents import PAPER_LENGTH, check_finite
from hulacli.samplers.base import Check, Kept, Sampler
from hulacli.samplers.bias import MISLEADING_WIDTH, displacement, width_check

# How far the worst mean may be off, in posterior deviations. A comparator is held to being useful, not exact.
_MOST_BIAS = 0.25
_DEFAULT_SIZE = 0.05


class Ula(Sampler):
    name = "ula"
    needs, Chain = Differentiable, JointChain
    defaults = {"step_size": f"{_DEFAULT_SIZE}/n", "preconditioner": "fisher", **PAPER_LENGTH}

    @classmethod
    def obstacle(cls, posterior: Posterior) -> str | None:
        unchecked = "the model has no integrated likelihood, so the method's bias could not be measured"
        return super().obstacle(posterior) or (None if isinstance(posterior, Integrated) else unchecked)

    @property
    def _size(self) -> float:
        return given_size(self, _DEFAULT_SIZE)

    @property
    def remedy(self) -> str:  # type: ignore[override]
        return f"Lower sampler.step_size to {min(self._size / 4, _DEFAULT_SIZE):.2g}/n, or use the default method."

    def init(self, chain: int) -> JointChain:
        return first_state(self, chain)

    def step(self, state: JointChain, chain: int, iteration: int) -> tuple[float, ...]:
        refresh(self, state, iteration)
        random = generator(self.seed, "ula", chain, iteration)
        vars(state).update(vars(propose(self, state, state.latents, self._size, random, reflect=True)[0]))
        check_finite(state.theta)
        return ()

    def review(self, kept: Kept) -> list[Check]:
        found = displacement(self.posterior, kept.theta, self.seed)
        passed = found.within(_MOST_BIAS)
        finding = f"The means are {found} from the exact ones; more than {_MOST_BIAS} is not accepted."
        advice = "ula is biased, the more so the more cases there are. " + (
            "For results to publish, use the default method." if passed else self.remedy
        )
        width = width_check(*found.inflation, MISLEADING_WIDTH, advice)
        return [Check("bias", passed, finding, advice, found.distance, found.error), width]

    def used(self) -> dict[str, Any]:
        return {"tau": self._size / self.posterior.size}
