"""What `ula` and `mala` share: a Langevin step for theta and the latents together (section 2.2 of the paper).

With h = tau n, theta steps by h (U / n) times its gradient, and the latents by h M times theirs, M being their
covariance. With the default U both are in units of their own curvature, and the steps are stable while h is below 1.
"""

import math

import numpy as np

from hulacli.models.joint import Differentiable, LatentStep
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.samplers.base import State
from hulacli.samplers.comparator import Comparator
from hulacli.samplers.mode import inverse_root
from hulacli.samplers.steps import fixed_preconditioner, square_root, step_value


class JointLangevin(Comparator):
    """A state has the `gradient` in theta of the joint log density, a `root` of U / n, and the `reference` for M."""

    needs = Differentiable

    def validate(self) -> None:
        super().validate()
        if self.settings.preconditioner != "fisher":
            fixed_preconditioner(self.settings.preconditioner, self.problem)

    def given_size(self, default: float) -> float:
        """h, from the config unless that says auto."""
        step, size = self.settings.step_size or "auto", self.posterior.size
        return default if step == "auto" else step_value(step, size) * size

    def init(self, chain: int) -> State:
        state = super().init(chain)
        theta, key = state["theta"], stream_key(self.seed, "first gradient", chain)
        gradient = self.posterior.draw_gradient(theta, state["latents"], key, None, 1)
        state.update(gradient=gradient + self.posterior.log_prior(theta)[1], reference=theta)
        if self.settings.preconditioner != "fisher":
            matrix = fixed_preconditioner(self.settings.preconditioner, self.problem)
            state["root"] = square_root(matrix / self.posterior.size)
        return state

    def refresh(self, state: State, iteration: int) -> None:
        if iteration in self.refreshes:
            state["reference"] = (state["reference"] + state["theta"]) / 2
            if self.settings.preconditioner == "fisher":
                state["root"] = inverse_root(self.refreshed_curvature(state, state["theta"]))

    def propose(
        self, state: State, moved: Array, size: float, random: np.random.Generator, reflect: bool
    ) -> tuple[State, float]:
        """The entries of the state after a step that writes its latents to `moved`, and the log acceptance ratio."""
        posterior, theta, root, spread = self.posterior, state["theta"], state["root"], math.sqrt(2 * size)
        noise = random.standard_normal(len(theta))
        move = size * state["gradient"] @ root + spread * noise
        following = theta + root @ move
        step = LatentStep(size, state["reference"], int(random.integers(2**63)), reflect)
        ratio, gradient = posterior.step_latents(theta, following, state["latents"], moved, step)
        prior, slope = posterior.log_prior(following)
        back = (move + size * (gradient + slope) @ root) / spread
        ratio += prior - posterior.log_prior(theta)[0] + (noise @ noise - back @ back) / 2
        return {"theta": following, "latents": moved, "gradient": gradient + slope}, ratio
