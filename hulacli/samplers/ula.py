"""`ula`: the joint Langevin step with no correction. Its error grows with the number of latents, so it is measured."""

from typing import Any

from hulacli.models.base import Integrated, Posterior
from hulacli.numerics.random import generator
from hulacli.samplers.base import Check, Kept, State
from hulacli.samplers.displacement import displacement
from hulacli.samplers.langevin import JointLangevin
from hulacli.samplers.latent import check_finite
from hulacli.samplers.width import width_check

_DEFAULT_SIZE = 0.05
_TOLERATED_BIAS = 0.25
_TOLERATED_WIDTH = 1.25


class Ula(JointLangevin):
    name = "ula"
    defaults = {
        "step_size": f"{_DEFAULT_SIZE}/n",
        "preconditioner": "fisher",
        "iterations": 200_000,
        "burn_in": 100_000,
        "thin": 10,
    }

    @classmethod
    def obstacle(cls, posterior: Posterior) -> str | None:
        unchecked = "the model has no integrated likelihood, so the method's bias could not be measured"
        return super().obstacle(posterior) or (None if isinstance(posterior, Integrated) else unchecked)

    @property
    def _size(self) -> float:
        return self.given_size(_DEFAULT_SIZE)

    def remedy(self) -> str:
        return f"Lower sampler.step_size to {min(self._size / 4, _DEFAULT_SIZE):.2g}/n, or use the default method."

    def step(self, state: State, chain: int, iteration: int) -> tuple[float, ...]:
        self.refresh(state, iteration)
        random = generator(self.seed, "ula", chain, iteration)
        state.update(self.propose(state, state["latents"], self._size, random, reflect=True)[0])
        check_finite(state["theta"])
        return ()

    def review(self, kept: Kept) -> list[Check]:
        found = displacement(self.posterior, kept.theta, self.seed)
        passed = found.within(_TOLERATED_BIAS)
        finding = f"The means are {found} from the exact ones; more than {_TOLERATED_BIAS} is not accepted."
        advice = "ula is biased, the more so the more cases there are. " + (
            "For results to publish, use the default method." if passed else self.remedy()
        )
        return [
            Check("bias", passed, finding, advice, found.distance, found.error),
            width_check(*found.inflation, _TOLERATED_WIDTH, advice),
        ]

    def used(self) -> dict[str, Any]:
        return {"tau": self._size / self.posterior.size}
