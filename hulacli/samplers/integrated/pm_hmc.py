"""`pm-hmc`: pseudo-marginal Hamiltonian Monte Carlo, which is exact where the likelihood can only be estimated.

An iteration moves theta along a trajectory with the residuals behind the estimate held, and then refreshes those. The
model sees to it that the two hardly depend on each other.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hulacli.models.base import PseudoMarginal, Residuals
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator, stream_key
from hulacli.samplers.base import Check, Kept, Phase, Sampler
from hulacli.samplers.geometry.mode import find_modes
from hulacli.samplers.geometry.other_modes import missed_modes
from hulacli.samplers.geometry.record import unset
from hulacli.samplers.geometry.transport_fit import balanced_axes
from hulacli.samplers.integrated.regions import window_lengths
from hulacli.samplers.integrated.trajectories import Position, divergence_check, transition

# A trajectory is just over a quarter period long. With many parameters the ridges bend, and take longer to follow.
_SHORTEST, _PARAMETERS_PER_LENGTH, _LONGEST, _MOST_STEPS = 2.1, 65, 4.0, 40
# The frames are made anew after each window that ends within this share of the burn-in. People keep their tastes.
_REFRAMED = 0.6
# Tastes start at their frames' centres, where they fit too well. A trajectory from there would inflate Omega.
_SETTLING_SWEEPS = 10


@dataclass
class PmHmcTuning:
    """theta moves along `axes`. The residuals are in the frames of the theta `reference`, which may be `lasting`."""

    reference: Array = unset()
    axes: Array = unset()
    step: float = 0.0
    lasting: bool = False


@dataclass
class PmHmcChain:
    """In burn-in it tunes its own `step`, and keeps the thetas of the current window's `path`.

    `moves` [move, 2, dimension] are that window's changes along a trajectory, in x and in the gradient.
    """

    theta: Array
    residuals: Residuals
    step: float
    path: Array = unset()
    moves: Array = unset()


class PmHmc(Sampler):
    name = "pm-hmc"
    needs, Tuning, Chain = PseudoMarginal, PmHmcTuning, PmHmcChain
    defaults = {"burn_in": 120, "target_acceptance": 0.8}
    cap, dear = 20_000, True
    statistics = ("diverging", "n_steps", "acceptance_rate", "step_size")

    def phases(self) -> list[Phase]:
        return [("mode", self._find_mode)]

    def _find_mode(self) -> None:
        """That of a rough estimate of the likelihood. It is only a start."""
        geometry, tuning, starts = self.geometry, self.tuning, self.problem.starts
        first = self.posterior.initial() if starts is None else starts[-1]
        (geometry.mode, geometry.root, height), *others = find_modes(self.posterior, first, self.seed)
        geometry.other_modes = [other._replace(height=other.height - height) for other in others]
        tuning.reference, tuning.axes, tuning.step = geometry.mode, geometry.root, 0.4 * len(first) ** -0.25

    def init(self, chain: int) -> PmHmcChain:
        theta = self.start(chain, lambda noise: self.geometry.mode + self.geometry.root @ noise / 2)
        target = self.posterior.residual_target(self.tuning.reference, self.tuning.lasting)
        residuals = target.start()
        for sweep in range(_SETTLING_SWEEPS):
            shares = target.log_likelihood(theta, residuals)[2]
            theta = target.refresh(theta, residuals, shares, stream_key(self.seed, "settling", sweep, chain))
        return PmHmcChain(theta, residuals, self.tuning.step)

    def step(self, state: PmHmcChain, chain: int, iteration: int) -> tuple[float, ...]:
        random, axes = generator(self.seed, "pm-hmc", chain, iteration), self.tuning.axes
        target = self.posterior.residual_target(self.tuning.reference, self.tuning.lasting)
        origin = state.theta

        def position(x: Array) -> Position:
            value, gradient, shares = target.log_likelihood(theta := origin + axes @ x, state.residuals)
            prior, slope = self.posterior.log_prior(theta)
            return Position(x, value + prior, (gradient + slope) @ axes, shares)

        length = min(_SHORTEST + len(origin) / _PARAMETERS_PER_LENGTH, _LONGEST) * random.uniform(0.7, 1.3)
        steps = int(np.clip(length / (step := state.step * random.uniform(0.7, 1.2)) + random.random(), 1, _MOST_STEPS))
        made = transition(position, start := position(0 * origin), step, steps, random)
        end, key = made.end, int(random.integers(2**63))
        state.theta = target.refresh(origin + axes @ end.point, state.residuals, end.payload, key)
        if iteration < self.burn_in:
            miss = made.acceptance - (self.settings.target_acceptance or 0)
            state.step *= math.exp(2 * miss / (len(state.path) + 4) ** 0.75)
            # A move counts for the less, the more it is like the one before.
            moves = np.diff([(x.point, x.gradient) for x in (start, *made.visited)], axis=0)
            moves *= (np.sqrt(len(origin) * step) / np.linalg.norm(moves[:, 0], axis=1))[:, None, None]
            state.moves = np.concatenate([state.moves.reshape(-1, 2, len(origin)), moves])
            state.path = np.vstack([state.path.reshape(-1, len(origin)), state.theta])
        return made.diverged, made.steps, made.acceptance, made.step

    def barriers(self) -> list[int]:
        return np.cumsum(window_lengths(self.burn_in)).tolist()

    def adapt(self, states: list[PmHmcChain], iteration: int) -> None:
        """The axes suit the curvature with the residuals held, which is what a trajectory meets."""
        tuning, moves = self.tuning, np.concatenate([state.moves for state in states])
        tuning.step = float(np.exp(np.median([np.log(state.step) for state in states])))
        if iteration < self.burn_in:
            tuning.axes = balanced_axes(tuning.axes, moves[:, 0].T, moves[:, 1].T, 1.0)
        reframings = [end for end in self.barriers() if end < _REFRAMED * self.burn_in]
        paths = np.vstack([state.path[len(state.path) // 3 :] for state in states])
        states[:] = [PmHmcChain(state.theta, state.residuals, tuning.step) for state in states]
        if iteration in reframings:
            old = self.posterior.residual_target(tuning.reference, tuning.lasting)
            tuning.lasting = iteration == reframings[-1]
            tuning.reference = self.posterior.centre(paths)
            new = self.posterior.residual_target(tuning.reference, tuning.lasting)
            for chain, state in enumerate(states):
                key = stream_key(self.seed, "reframing", chain, iteration)
                shares = old.log_likelihood(state.theta, state.residuals)[2]
                state.theta = old.refresh(state.theta, state.residuals, shares, key, into=new)

    def review(self, kept: Kept) -> list[Check]:
        return [divergence_check(kept, self.name), *missed_modes(self.geometry, self.problem, kept.theta)]

    def used(self) -> dict[str, Any]:
        return {"leapfrog_step": self.tuning.step}
