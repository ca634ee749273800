"""`hula-cv`: Langevin steps on the integrated likelihood, with subsampled gradients and control variates.

At theta = mode + d the gradient is G + H d, which full passes gave once, plus a remainder. The remainder is small, so a
small stratified subsample estimates it well. The noise is the mean of two successive normal draws (Leimkuhler and
Matthews), which samples a Gaussian exactly at any stable step size.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hulacli.errors import InputError, RunError
from hulacli.models.base import Augmented
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.anchored import Anchored
from hulacli.samplers.base import Check, Diverged, Kept, Phase, Restart, State, Unsuitable
from hulacli.samplers.metric import add_to_window, clear_window, window_covariances
from hulacli.samplers.steps import STABILITY_LIMIT, fixed_preconditioner, square_root, step_value, stiffness
from hulacli.samplers.width import mean_and_error, width_check

_FIRST_STEP = 0.5
_DIFFERENCE = 0.25
_SMALLEST_SUBSAMPLE = 1024
_NOISE_INFLATION = 0.03
_TOLERATED_WIDTH = 1.05
_MOST_RESTARTS = 4
# In posterior deviations, rms. No draw of a posterior that suits the method comes near it.
_FARTHEST = 30.0


class HulaCv(Anchored):
    """`tuning` adds `step` (tau), `shape` (a root of U) and `counts`, the subsample's size in each stratum."""

    name = "hula-cv"
    defaults = {"burn_in": 200, "step_size": None, "preconditioner": None, "subsample": None}
    cap = 40_000
    statistics = ("virial",)

    def step(self, state: State, chain: int, iteration: int) -> tuple[float, ...]:
        tuning, theta, random = self.tuning, state["theta"], generator(self.seed, "hula-cv", chain, iteration)
        gradient, offset = self.estimate_gradient(theta, random), theta - tuning["mode"]
        noise, step, shape = random.standard_normal(len(theta)), tuning["step"], tuning["shape"]
        state["theta"] = theta + shape @ (step * gradient @ shape + np.sqrt(2 * step) * (state["noise"] + noise) / 2)
        state["noise"] = noise
        if not abs(offset @ tuning["curvature"] @ offset) + abs(offset @ gradient) < _FARTHEST**2 * len(theta):
            raise Diverged("a chain left the posterior")
        if iteration < self.burn_in:
            add_to_window(state, offset, gradient)
        return (-offset @ gradient / len(theta),)

    def _remainder(self, gradient: Callable[[Array], Array], offset: Array) -> Array:
        """What the expansion about the mode leaves out of a gradient; its linear term is a central difference."""
        mode, near = self.tuning["mode"], _DIFFERENCE * offset
        linear = (gradient(mode + near) - gradient(mode - near)) / (2 * _DIFFERENCE)
        return gradient(mode + offset) - gradient(mode) - linear

    def estimate_gradient(self, theta: Array, random: np.random.Generator) -> Array:
        tuning, posterior = self.tuning, self.posterior
        subsample = posterior.subsample(*self.strata.draw(tuning["counts"], random), self.rule())
        offset = theta - tuning["mode"]
        with np.errstate(all="ignore"):
            remainder = self._remainder(
                lambda point: subsample.log_likelihood(point)[1] + posterior.log_prior(point)[1], offset
            )
        return tuning["gradient"] - tuning["curvature"] @ offset + remainder

    @property
    def _users_step(self) -> bool:
        return self.settings.step_size not in (None, "auto")

    def validate(self) -> None:
        if self.settings.preconditioner not in (None, "fisher"):
            fixed_preconditioner(self.settings.preconditioner, self.problem)
        elif self.settings.preconditioner and not isinstance(self.posterior, Augmented):
            raise InputError("sampler.preconditioner: this model has no complete-data information. Remove the key.")

    def phases(self) -> list[Phase]:
        return [*super().phases(), ("tuning", self._tune)]

    def _tune(self) -> None:
        tuning, given, size = self.tuning, self.settings.step_size, self.posterior.size
        if self.settings.preconditioner is None:
            # "c/n" goes with the paper's scale for U, n times an inverse curvature.
            tuning["shape"] = tuning["root"] * (np.sqrt(size) if self._users_step and isinstance(given, str) else 1)
        elif self.settings.preconditioner == "fisher":
            latents = self.posterior.initial_latents(tuning["mode"], 1)
            tuning["shape"] = square_root(
                size * np.linalg.inv(self.posterior.complete_information(tuning["mode"], latents))
            )
        else:
            tuning["shape"] = square_root(fixed_preconditioner(self.settings.preconditioner, self.problem))
        unit = stiffness(tuning["shape"] @ tuning["shape"].T, tuning["curvature"])
        tuning["safe_step"] = _FIRST_STEP / unit
        tuning["step"] = step_value(given, size) if given and self._users_step else tuning["safe_step"]
        if tuning["step"] * unit >= STABILITY_LIMIT:
            found = f"the largest eigenvalue of tau U H is {tuning['step'] * unit:.3g}, and has to stay under 2"
            self.problem.tell(f"Warning: your step size is unstable: {found}. {self._step_advice()}")
        self._size_subsample(
            [self.start(chain, 1.0) for chain in range(self.chains)]
            if self.problem.starts is not None
            else self._probes()
        )

    def _probes(self) -> list[Array]:
        noise = generator(self.seed, "probes").standard_normal((4, self.posterior.dimension))
        return list(self.tuning["mode"] + noise @ self.tuning["root"].T)

    def _size_subsample(self, thetas: list[Array]) -> None:
        """Take enough cases, in the right strata, that their noise at these points barely widens the posterior."""
        strata, tuning, size = self.strata, self.tuning, self.posterior.size
        counts = strata.allocate(max(4096, 128 * len(strata.sizes)))
        remainders = []
        for index, theta in enumerate(thetas[:4]):
            subsample = self.posterior.subsample(
                *strata.draw(counts, generator(self.seed, "noise", index)), self.rule()
            )
            remainder = self._remainder(subsample.scores, theta - tuning["mode"]) @ tuning["shape"]
            remainders.append([each - each.mean(axis=0) for each in np.split(remainder, np.cumsum(counts)[:-1])])
        by_stratum = [np.vstack(each) for each in zip(*remainders)]
        spreads = np.array([np.sqrt((each**2).sum() / len(each)) for each in by_stratum])

        def inflation(counts: Array) -> float:
            weights = np.where(counts < strata.sizes, strata.sizes**2.0 / counts, 0)
            noise = sum(weight * each.T @ each / len(each) for weight, each in zip(weights, by_stratum))
            return tuning["step"] * np.linalg.eigvalsh(noise)[-1] / 2

        total = self.settings.subsample * size if self.settings.subsample else _SMALLEST_SUBSAMPLE
        while (
            not self.settings.subsample
            and total < size
            and inflation(strata.allocate(total, spreads)) > _NOISE_INFLATION
        ):
            total *= 1.25
        tuning["counts"] = strata.allocate(total, spreads)
        tuning["noise_inflation"] = inflation(tuning["counts"])
        # Four evaluations of the subsample a step, and several steps a draw, against about ten full passes.
        if self.optional and total > size / 4:
            raise Unsuitable("the posterior is so far from Gaussian that its subsamples would hold most of the data")

    def init(self, chain: int) -> State:
        state = {"theta": self.start(chain, spread=0.5)}
        state["noise"] = generator(self.seed, "first noise", chain).standard_normal(self.posterior.dimension)
        clear_window(state)
        return state

    def barriers(self) -> list[int]:
        return [self.burn_in // 2, self.burn_in] if self.burn_in >= 100 else []

    def adapt(self, states: list[State], iteration: int) -> None:
        if self.settings.preconditioner is None and not self._users_step:
            # The gradients' covariance is the curvature averaged over the posterior, which is what limits a step.
            shape = self.tuning["shape"]
            _, curvature = window_covariances(states, shape, doubt=4 * len(shape))
            import os

            if os.environ.get("DBG"):
                print(np.linalg.eigvalsh(curvature).round(2), self.tuning["counts"].sum(), self.tuning["points"])
        if iteration < self.burn_in:
            self._size_subsample([state["theta"] for state in states])
        for state in states:
            clear_window(state)

    def _step_advice(self) -> str:
        safe = min(self.tuning["safe_step"], self.tuning["step"] / 2)
        shown = f"{safe * self.posterior.size:.2g}/n" if isinstance(self.settings.step_size, str) else f"{safe:.2g}"
        return f"Try sampler.step_size: {shown}, or remove the key to have it tuned."

    def _retry(self, reason: str) -> None:
        """Start again with half the step, or hand over; returns if neither is possible."""
        restarts = self.tuning.get("halvings", 0)
        if not self._users_step and restarts < _MOST_RESTARTS:
            self.tuning.update(halvings=restarts + 1, step=self.tuning["step"] / 2)
            raise Restart(f"{reason}, so the step size is halved")
        if self.optional:
            raise Unsuitable(reason)

    def recover(self, error: Diverged) -> None:
        self._retry(f"the sampler diverged ({error})")
        advice = (
            self._step_advice() if self._users_step else "The posterior is far from Gaussian: use sampler.method: hmc."
        )
        raise RunError(f"The sampler diverged ({error}). {advice}")

    def review(self, kept: Kept) -> list[Check]:
        advice = "Use sampler.method: hmc" + (
            ", or leave step_size and subsample to be tuned." if self.given & set(self.defaults) else "."
        )
        width = width_check(*mean_and_error(kept.statistics["virial"]), _TOLERATED_WIDTH, advice)
        if not width.passed and (self.optional or "iterations" not in self.given):
            self._retry(f"the draws were {width.value:.2f} times as wide as they should be")
        return [width, *self.integration_checks(kept)]

    def used(self) -> dict[str, Any]:
        cases = int(np.sum(self.tuning.get("counts", 0)))
        return super().used() | {"tau": self.tuning.get("step"), "subsample_cases": cases}
