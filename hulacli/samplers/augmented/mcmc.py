"""`mcmc`: the paper's exact sampler. A latent sweep, a Gibbs step for the coefficients, random walks for the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hulacli.models.base import Conjugate, Summarised
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.augmented.latents import (
    PAPER_LENGTH,
    LatentChain,
    acceptance_check,
    acceptance_probability,
    check_finite,
    first_draw,
    refreshed_curvature,
    refreshes,
    tuning_gain,
)
from hulacli.samplers.base import Check, Diverged, Kept, Sampler
from hulacli.samplers.geometry.mode import inverse_root, prior_curvature
from hulacli.samplers.geometry.record import unset

_BLOCK = 5
# About as many latents as can be drawn in the time of four proposals.
_LATENTS_PER_PROPOSAL = 20_000


@dataclass
class McmcChain(LatentChain):
    """A block is a set of `directions`, which the complete-data curvature makes independent, with a `log_scale`."""

    log_scale: Array = unset()
    directions: Array = unset()


class Mcmc(Sampler):
    name = "mcmc"
    needs, Chain = Summarised, McmcChain
    defaults = {"sweeps": 1, **PAPER_LENGTH}
    cap = 100_000
    statistics = ("acceptance_rate",)
    remedy = "Look for extreme values in the data, or set sampler.start to an earlier run."

    @cached_property
    def _drawn(self) -> int:
        """How many coordinates the Gibbs step draws."""
        return self.problem.coefficients if isinstance(self.posterior, Conjugate) else 0

    @cached_property
    def _blocks(self) -> list[Array]:
        walked = self.posterior.dimension - self._drawn
        return np.array_split(np.arange(walked), math.ceil(walked / _BLOCK)) if walked else []

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        """The coefficients' normal prior, as its precision and that times its mean."""
        theta, drawn = self.posterior.initial(), self._drawn
        precision = prior_curvature(self.posterior, theta)[:drawn, :drawn]
        return precision, self.posterior.log_prior(theta)[1][:drawn] + precision @ theta[:drawn]

    def init(self, chain: int) -> McmcChain:
        scales = [2.38 / math.sqrt(len(block)) for block in self._blocks]
        return McmcChain(*first_draw(self, chain), log_scale=np.log(scales))

    def step(self, state: McmcChain, chain: int, iteration: int) -> tuple[float, ...]:
        random, drawn = generator(self.seed, "mcmc", chain, iteration), self._drawn
        if self._blocks and iteration in refreshes(self.burn_in):
            state.directions = inverse_root(refreshed_curvature(self.posterior, state.theta, state)[drawn:, drawn:])
        key = int(random.integers(2**63))
        totals = self.posterior.draw_totals(state.theta, state.latents, key, self.settings.sweeps)
        if drawn:
            state.theta = self._draw_coefficients(state.theta, totals, random)
        acceptance = self._walk(state, totals, random, tuning_gain(iteration, self.burn_in)) if self._blocks else 1.0
        check_finite(state.theta)
        return (acceptance,)

    def _draw_coefficients(self, theta: Array, totals: Array, random: np.random.Generator) -> Array:
        precision, pull = self.posterior.coefficient_likelihood(theta, totals)
        root, mean, failed = lapack.dposv(precision + self._prior[0], pull + self._prior[1])
        if failed:
            raise Diverged("the coefficients' covariance became singular")
        return np.concatenate([mean + lapack.dtrtrs(root, random.standard_normal(len(mean)))[0], theta[len(mean) :]])

    def _likelihood(self, theta: Array, totals: Array) -> Callable[[Array], float]:
        if self._drawn:
            return self.posterior.remainder_likelihood(theta, totals)
        return lambda other: self.posterior.complete_density(other, totals)[0]

    def _rounds(self, latents: int) -> int:
        """Each round of proposals brings theta nearer to a fresh draw, so make as many as are cheap beside a sweep."""
        if not self._drawn:  # nothing says that this model's density is cheaper than its latents
            return 3
        return min(2 + latents // (_LATENTS_PER_PROPOSAL * len(self._blocks)), 16)

    def _walk(self, state: McmcChain, totals: Array, random: np.random.Generator, gain: float) -> float:
        """Metropolis steps for each block in turn. Returns their mean acceptance probability."""
        likelihood = self._likelihood(state.theta, totals)

        def density(theta: Array) -> float:
            try:
                return likelihood(theta) + self.posterior.log_prior(theta)[0]
            except np.linalg.LinAlgError:
                return -np.inf

        value, total = density(state.theta), 0.0
        turns = list(enumerate(self._blocks)) * self._rounds(state.latents.size)
        for position, block in turns:
            noise = math.exp(state.log_scale[position]) * random.standard_normal(len(block))
            proposal = state.theta.copy()
            proposal[self._drawn :] += state.directions[:, block] @ noise
            proposed = density(proposal)
            total += (acceptance := acceptance_probability(proposed - value))
            if random.random() < acceptance:
                state.theta, value = proposal, proposed
            # The best rate for a Gaussian falls from 0.44 in one dimension to 0.234 in many.
            state.log_scale[position] += gain * (acceptance - 0.234 - 0.206 / len(block))
        return total / len(turns)

    def review(self, kept: Kept) -> list[Check]:
        return [acceptance_check(kept, self.remedy)] if self._blocks else []
