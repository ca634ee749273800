"""`hula`: Algorithm 1 of Loaiza-Maya, Nibbering and Zhu, with a guard on its stability."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hulacli.errors import InputError, RunError
from hulacli.models.base import Augmented, Integrated, PaperTuned, Summarised
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.augmented.latents import (
    PAPER_LENGTH,
    LatentChain,
    check_finite,
    complete_curvature,
    first_draw,
    subset,
)
from hulacli.samplers.base import Check, Diverged, Kept, Phase, Restart, Sampler
from hulacli.samplers.bias import MISLEADING_WIDTH, gradient_under, inflation, width_check
from hulacli.samplers.geometry.record import unset
from hulacli.samplers.preconditioner import STABILITY_LIMIT, square_root, step_value, stiffness

_UNCOMFORTABLE, _COMFORTABLE = 1.7, 1.0
_MOST_RESTARTS = 6


@dataclass
class HulaTuning:
    """`step_size` is tau, `drift` is A = tau U, and `stiffness` is the largest eigenvalue of A I_c."""

    step_size: float = 0.0
    safe_step: float = 0.0
    preconditioner: Array = unset()
    drift: Array = unset()
    noise_root: Array = unset()
    stiffness: float = 0.0
    restarts: int = 0
    warned: bool = False


@dataclass
class HulaChain(LatentChain):
    totals: Array | None = None


class Hula(Sampler):
    name = "hula"
    needs, Tuning, Chain = Augmented, HulaTuning, HulaChain
    defaults = {"step_size": "1/n", "preconditioner": "paper", "subsample": 1.0, "latent_draws": 1, "sweeps": 1}
    defaults |= {"noise": "paper", **PAPER_LENGTH}
    cap = 200_000
    adaptive = ("step_size",)

    def step(self, state: HulaChain, chain: int, iteration: int) -> tuple[float, ...]:
        theta, random = state.theta, generator(self.seed, "hula", chain, iteration)
        draws = self.settings.latent_draws or 1
        gradient = sum(self._complete_gradient(state, random) for _ in range(draws)) / draws
        gradient += self.posterior.log_prior(theta)[1]
        noise = random.standard_normal(len(theta))
        state.theta = theta + self.tuning.drift @ gradient + self.tuning.noise_root @ noise
        check_finite(state.theta)
        return ()

    def _complete_gradient(self, state: HulaChain, random: np.random.Generator) -> Array:
        """Draw the latents of all the cases or of a subset, and estimate the gradient of log p(y, z | theta)."""
        posterior, theta, latents = self.posterior, state.theta, state.latents
        key, sweeps = int(random.integers(2**63)), self.settings.sweeps
        cases = subset(posterior.size, self.settings.subsample, random)
        if state.totals is not None:
            # The other cases keep their share of the totals, so the subset adds no noise of its own.
            state.totals = state.totals + posterior.draw_change(theta, latents, key, cases, sweeps)
            return posterior.complete_density(theta, state.totals)[1]
        gradient = posterior.draw_gradient(theta, latents, key, cases, sweeps)
        return gradient if cases is None else gradient * (posterior.size / len(cases))

    @property
    def _corrected(self) -> bool:
        return self.settings.noise == "corrected"

    @property
    def _preconditioner(self) -> Any:
        no_paper = "preconditioner" not in self.given and not isinstance(self.posterior, PaperTuned)
        return "fisher" if no_paper else self.settings.preconditioner

    @property
    def _users_step(self) -> bool:
        return "step_size" in self.given and self.settings.step_size != "auto"

    def validate(self) -> None:
        super().validate()
        if self._corrected and self.settings.latent_draws != 1:
            raise InputError(
                "sampler.latent_draws: corrected noise holds for one latent draw. Use `sweeps`, or `noise: paper`."
            )
        if self._corrected and self.settings.subsample != 1 and not isinstance(self.posterior, Summarised):
            raise InputError(
                "sampler.subsample: this model cannot combine corrected noise with a subsample. Remove the key, or set "
                "`noise: paper` and accept intervals that are too wide."
            )

    def phases(self) -> list[Phase]:
        return [*super().phases(), ("step size", self._first_step)]

    def _first_step(self) -> None:
        auto = self.settings.step_size == "auto"
        self.tuning.step_size = step_value("1/n" if auto else self.settings.step_size or "1/n", self.posterior.size)
        if self._preconditioner != "fisher":
            self.tuning.preconditioner = self.given_preconditioner()

    def init(self, chain: int) -> HulaChain:
        state = HulaChain(*first_draw(self, chain))
        if self._corrected and self.settings.subsample != 1:
            state.totals = self.posterior.draw_totals(state.theta, state.latents, 0, 0)
        return state

    def barriers(self) -> list[int]:
        early = [10 * 2**power for power in range(30) if 10 * 2**power < self.burn_in / 10]
        return [0, *early, *(self.burn_in * tenth // 10 for tenth in range(1, 11))]

    def adapt(self, states: list[HulaChain], iteration: int) -> None:
        curvatures = [complete_curvature(self.posterior, state.theta, state.latents) for state in states]
        tuning, curvature = self.tuning, np.mean(curvatures, axis=0)
        if self._preconditioner == "fisher":
            tuning.preconditioner = self.posterior.size * np.linalg.inv(curvature)
        unit = max(stiffness(tuning.preconditioner, each) for each in curvatures)
        self._guard(unit, iteration)
        drift = tuning.step_size * tuning.preconditioner
        # Given the latents, the corrected step leaves a Gaussian with curvature I_c unchanged.
        variance = 2 * drift - drift @ curvature @ drift if self._corrected else 2 * drift
        tuning.drift, tuning.noise_root, tuning.stiffness = drift, square_root(variance), tuning.step_size * unit

    def _guard(self, unit: float, iteration: int) -> None:
        """Keep tau U I_c stable, where `unit` is its largest eigenvalue at tau = 1."""
        tuning, size = self.tuning, self.posterior.size
        safe, found = _COMFORTABLE / unit * 0.5**tuning.restarts, tuning.step_size * unit
        tuning.safe_step = safe
        finding = f"the largest eigenvalue of tau U I_c is {found:.3g} at iteration {iteration:,}; the limit is 2"
        if self.settings.step_size == "auto":
            tuning.step_size = safe
        elif not self._users_step and found > _UNCOMFORTABLE:
            tuning.step_size = safe
            self.problem.tell(f"The default step size is lowered to {safe * size:.3g}/n: {finding}.")
        elif found >= STABILITY_LIMIT and self._corrected:
            raise RunError(f"Corrected noise needs a stable step: {finding}. {self._step_advice()}")
        elif found >= STABILITY_LIMIT and not tuning.warned:
            tuning.warned = True
            self.problem.tell(f"Warning: your step size may be unstable: {finding}. {self._step_advice()}")

    def _step_advice(self) -> str:
        return f"A safe sampler.step_size is {self.tuning.safe_step * self.posterior.size:.2g}/n, or set it to auto."

    def recover(self, error: Diverged) -> None:
        if self._users_step or self.tuning.restarts >= _MOST_RESTARTS:
            self.tuning.safe_step = min(self.tuning.safe_step, self.tuning.step_size / 2)
            raise RunError(f"The sampler diverged ({error}). {self._step_advice()}")
        self.tuning.restarts += 1
        self.tuning.step_size /= 2
        raise Restart(f"the sampler diverged ({error}), so its step size is halved")

    def review(self, kept: Kept) -> list[Check]:
        found = self.tuning.stiffness
        finding = f"The largest eigenvalue of tau U I_c is {found:.2f}; the steps are stable below 2."
        return [Check.of("stability", found < STABILITY_LIMIT, finding, self._step_advice(), found), self._width(kept)]

    def _width(self, kept: Kept) -> Check:
        posterior = self.posterior
        advice = "That concerns intervals rather than means or probabilities. For intervals, use the default method"
        advice += "." if self._corrected else ", or noise: corrected with preconditioner: fisher."
        if isinstance(posterior, Integrated):
            count = int(np.clip(5e7 // (posterior.store.cases * posterior.dimension), 24, 2000))
            found = inflation(kept.theta, gradient_under(posterior, 16, kept.theta[0, -1], self.seed), count)
            return width_check(*found, MISLEADING_WIDTH, advice)
        unmeasured = "The width cannot be measured without an integrated likelihood."
        if self._corrected:
            advice = "Corrected noise gets it right if the parameters are near Gaussian given the latents."
            return Check("width", True, unmeasured, advice)
        guess = float(max(1 - self.tuning.stiffness / 2, 0.01) ** -0.5)
        finding = f"{unmeasured} The step size alone makes deviations {guess:.2f} times too wide, and it may be more."
        return Check("width", guess <= MISLEADING_WIDTH, finding, advice, guess)

    def used(self) -> dict[str, Any]:
        return {"tau": self.tuning.step_size or None, "preconditioner": self._preconditioner}
