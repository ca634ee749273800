"""What `ula` and `mala` share: a Langevin step for theta and the latents together (section 2.2 of the paper).

With h = tau n, theta steps by h (U / n) times its gradient, and the latents by h M times theirs, M being their
covariance. With the default U both are in units of their own curvature, and the steps are stable while h is below 1.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hulacli.models.base import LatentStep
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.samplers.augmented.latents import LatentChain, first_draw, refreshed_curvature, refreshes
from hulacli.samplers.base import Sampler
from hulacli.samplers.geometry.mode import inverse_root
from hulacli.samplers.geometry.record import unset
from hulacli.samplers.preconditioner import square_root, step_value


@dataclass
class JointChain(LatentChain):
    """The joint log density's `gradient` in theta, a `root` of U / n, the `reference` for M, and mala's h as `size`."""

    gradient: Array = unset()
    root: Array = unset()
    reference: Array = unset()
    size: float = 0.0


def given_size(sampler: Sampler, default: float) -> float:
    """h, from the config unless that says auto."""
    step, size = sampler.settings.step_size or "auto", sampler.posterior.size
    return default if step == "auto" else step_value(step, size) * size


def first_state(sampler: Sampler, chain: int) -> JointChain:
    posterior, (theta, latents) = sampler.posterior, first_draw(sampler, chain)
    gradient = posterior.draw_gradient(theta, latents, stream_key(sampler.seed, "first gradient", chain), None, 1)
    state = JointChain(theta, latents, gradient=gradient + posterior.log_prior(theta)[1], reference=theta)
    if sampler.settings.preconditioner != "fisher":
        state.root = square_root(sampler.given_preconditioner() / posterior.size)
    return state


def refresh(sampler: Sampler, state: JointChain, iteration: int) -> None:
    if iteration in refreshes(sampler.burn_in):
        state.reference = (state.reference + state.theta) / 2
        if sampler.settings.preconditioner == "fisher":
            state.root = inverse_root(refreshed_curvature(sampler.posterior, state.theta, state))


def propose(
    sampler: Sampler, state: JointChain, moved: Array, size: float, random: np.random.Generator, reflect: bool
) -> tuple[JointChain, float]:
    """The state after a step that writes its latents to `moved`, and the log acceptance ratio."""
    posterior, theta, root, spread = sampler.posterior, state.theta, state.root, math.sqrt(2 * size)
    noise = random.standard_normal(len(theta))
    move = size * state.gradient @ root + spread * noise
    following = theta + root @ move
    step = LatentStep(size, state.reference, int(random.integers(2**63)), reflect)
    ratio, gradient = posterior.step_latents(theta, following, state.latents, moved, step)
    prior, slope = posterior.log_prior(following)
    back = (move + size * (gradient + slope) @ root) / spread
    ratio += prior - posterior.log_prior(theta)[0] + (noise @ noise - back @ back) / 2
    return replace(state, theta=following, latents=moved, gradient=gradient + slope), ratio
