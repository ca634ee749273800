"""`vb`: variational Bayes. q(theta) is Gaussian with a factor covariance, and the latents keep their exact conditional.

Every iteration is a step of stochastic gradient ascent on the evidence lower bound. From halfway through burn-in q's
mean is averaged over the steps, and each iteration gives an independent draw around that average. So a longer run is a
better fit, as well as more draws.
"""

import math
from dataclasses import dataclass

import numpy as np

from hulacli.models.base import Augmented, Integrated
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.augmented.latents import (
    LatentChain,
    check_finite,
    complete_curvature,
    first_draw,
    refreshed_curvature,
    refreshes,
    subset,
)
from hulacli.samplers.base import Check, Kept, Sampler
from hulacli.samplers.bias import MISLEADING_WIDTH, displacement
from hulacli.samplers.geometry.record import unset

# How far the worst mean may be off, in posterior deviations. A comparator is held to being useful, not exact.
_MOST_BIAS = 0.5
_FACTORS = 5
_BATCHES = 16
_LONGEST_MOVE = 0.25
_NARROW = "Variational Bayes is an approximation, and its intervals tend to be too narrow."


@dataclass
class VbChain(LatentChain):
    """theta = mean + d * (noise + B factors). The columns of `shape` [dimension, 1 + factors] are log d, then B.

    `batches` holds sums of q's means and log deviations over consecutive runs of `span` steps.
    """

    mean: Array = unset()
    shape: Array = unset()
    squares: Array = unset()
    preconditioner: Array = unset()
    batches: Array = unset()
    span: int = 1


@dataclass
class VbTuning:
    gaps: Array = unset()


class Vb(Sampler):
    name = "vb"
    needs, Tuning, Chain = Augmented, VbTuning, VbChain
    # The latents have to forget the draw of theta before, or q would shrink to the complete-data posterior.
    defaults = {"subsample": 1.0, "sweeps": 10, "iterations": 20_000, "burn_in": 10_000, "thin": 5, "chains": 1}
    markov = False
    remedy = "Raise sampler.subsample, or use the default method."

    def init(self, chain: int) -> VbChain:
        (theta, latents), size = first_draw(self, chain), self.posterior.dimension
        shape = 0.01 * generator(self.seed, "loadings", chain).standard_normal((size, min(1 + _FACTORS, size)))
        shape[:, 0] = -np.log(complete_curvature(self.posterior, theta, latents).diagonal()) / 2
        batches = np.zeros((_BATCHES, 2, size))
        return VbChain(theta, latents, mean=theta, shape=shape, squares=np.ones_like(shape), batches=batches)

    def step(self, state: VbChain, chain: int, iteration: int) -> tuple[float, ...]:
        posterior, random = self.posterior, generator(self.seed, "vb", chain, iteration)
        if iteration in refreshes(self.burn_in):
            state.preconditioner = np.linalg.inv(refreshed_curvature(posterior, state.mean, state))
        scale, loadings = np.exp(state.shape[:, 0]), state.shape[:, 1:]
        factors: Array = random.standard_normal(int(loadings.shape[1]))
        noise = random.standard_normal(len(scale)) + loadings @ factors
        theta, cases = state.mean + scale * noise, subset(posterior.size, self.settings.subsample, random)
        count = posterior.size if cases is None else len(cases)
        key = int(random.integers(2**63))
        gradient = posterior.draw_gradient(theta, state.latents, key, cases, self.settings.sweeps)
        # Taking off the gradient of log q, rather than its expectation, cancels noise as q nears the posterior.
        inner = np.eye(len(factors)) + loadings.T @ loadings
        own = (noise - loadings @ np.linalg.solve(inner, noise @ loadings)) / scale
        gradient = gradient * (posterior.size / count) + posterior.log_prior(theta)[1] + own

        averaged = iteration - self.burn_in // 2
        state.theta = theta if averaged < 0 else self._average(state, averaged) + scale * noise
        self._move_mean(state, gradient, count, settling=averaged >= 0)
        directions = np.column_stack([noise, np.tile(factors, (len(scale), 1))])
        self._move_shape(state, (scale * gradient)[:, None] * directions, iteration)
        check_finite(np.concatenate([state.theta, state.mean]))
        return ()

    def _move_mean(self, state: VbChain, gradient: Array, count: int, settling: bool) -> None:
        """At rate 1 this is a step of stochastic EM. Few cases make it noisy, and noise biases the average."""
        rate = min(1.0, count / 500)
        if settling:
            rate = min(1.0, max(count / 4000, 0.1)) * math.sqrt(count / self.posterior.size)
        move = rate * state.preconditioner @ gradient
        state.mean = state.mean + move / max(1.0, abs(move).max() / _LONGEST_MOVE)

    def _move_shape(self, state: VbChain, gradient: Array, iteration: int) -> None:
        """RMSProp, at a falling rate."""
        state.squares += (gradient**2 - state.squares) / min(iteration + 2, 200)
        state.shape += 0.02 / math.sqrt(1 + iteration / 250) * gradient / np.sqrt(state.squares + 1e-2)

    def _average(self, state: VbChain, earlier: int) -> Array:
        """Add this step's q to the batches, after `earlier` others, and return the average of their means."""
        batches, shape = state.batches, state.shape
        if earlier == _BATCHES * state.span:
            batches[:] = np.concatenate([batches[::2] + batches[1::2], np.zeros_like(batches[::2])])
            state.span *= 2
        batches[earlier // state.span] += state.mean, shape[:, 0] + np.log1p((shape[:, 1:] ** 2).sum(axis=1)) / 2
        return batches[:, 0].sum(axis=0) / (earlier + 1)

    def barriers(self) -> list[int]:
        return [self.settings.iterations or 0]

    def adapt(self, states: list[VbChain], iteration: int) -> None:
        """At the end, record how q differs between the halves of the averaged steps. No draw depends on it."""
        gaps = []
        for state in states:
            half = (iteration - self.burn_in // 2) // state.span // 2
            first, second = (state.batches[i * half : (i + 1) * half].sum(axis=0) for i in (0, 1))
            mean_gap, log_gap = abs(second - first) / (half * state.span)
            gaps.append([mean_gap / np.exp((first[1] + second[1]) / (2 * half * state.span)), np.exp(log_gap)])
        self.tuning.gaps = np.max(gaps, axis=(0, 2))

    def review(self, kept: Kept) -> list[Check]:
        longer = f"Extend it: repeat `hula fit` with --set sampler.iterations={4 * (self.settings.iterations or 0)}."
        shift, rescaling = map(float, self.tuning.gaps)
        # The average of both halves is off by about half their difference.
        settled = shift / 2 <= _MOST_BIAS and rescaling <= MISLEADING_WIDTH
        finding = (
            f"Between the halves of the fit, the approximation's means moved by up to {shift:.2f} of its deviations, "
            f"and its deviations by a factor of up to {rescaling:.2f}; the limits are "
            f"{2 * _MOST_BIAS:g} and {MISLEADING_WIDTH}."
        )
        finding = finding if math.isfinite(shift) else "There are too few steps to judge."
        checks = [Check.of("convergence", settled, finding, longer, shift)]
        if isinstance(self.posterior, Integrated):
            # A fit that creeps too slowly for its halves to differ is found out by the exact gradient.
            found = displacement(self.posterior, kept.theta, self.seed)
            passed = found.within(_MOST_BIAS)
            finding = f"The approximation's means are {found} from their optimum; the limit is {_MOST_BIAS}."
            checks.append(Check.of("optimum", passed, finding, longer, found.distance, found.error))
        return [*checks, Check("width", True, _NARROW, "For intervals, use the default method.")]
