"""What the methods that keep latent variables share: where chains start, subsets, and the complete-data curvature."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.samplers.base import Check, Diverged, Kept, Sampler
from hulacli.samplers.geometry.mode import prior_curvature

PAPER_LENGTH = {"iterations": 200_000, "burn_in": 100_000, "thin": 10}
_START_SPREAD = 0.05
# Below this acceptance rate a Metropolis chain has stalled, whatever its R-hat.
_LEAST_ACCEPTANCE = 0.05
# theta is on a scale of about 1, and its priors have deviations of at most 10.
_LARGEST_THETA = 1e3


@dataclass
class LatentChain:
    """`curvature` is the running average that `refreshed_curvature` keeps."""

    theta: Array
    latents: Array
    curvature: Array | None = None


def check_finite(theta: Array) -> None:
    if not abs(theta).max() < _LARGEST_THETA:
        raise Diverged("the parameters ran off to infinity")


def first_draw(sampler: Sampler, chain: int) -> tuple[Array, Array]:
    """theta and the latents."""
    posterior = sampler.posterior
    theta = sampler.start(chain, lambda noise: posterior.initial() + _START_SPREAD * noise)
    return theta, posterior.initial_latents(theta, stream_key(sampler.seed, "latents", chain))


def subset(size: int, share: float | None, random: np.random.Generator) -> Array | None:
    """A sorted random share of the units, without replacement; None for all of them."""
    if share is None or share >= 1:
        return None
    count = max(1, round(share * size))
    if size < 50_000:
        return np.sort(random.choice(size, count, replace=False, shuffle=False))
    # Marking cases is several times faster than a shuffle and a sort, and by symmetry just as uniform.
    marked, missing = np.zeros(size, bool), min(count, size - count)
    wanted = missing
    while missing:
        marked[random.integers(size, size=missing, dtype=np.uint32)] = True
        missing = wanted - int(np.count_nonzero(marked))
    return np.flatnonzero(marked if wanted == count else ~marked)


def complete_curvature(posterior: Any, theta: Array, latents: Array) -> Array:
    """I_c with the prior's curvature."""
    return posterior.complete_information(theta, latents) + prior_curvature(posterior, theta)


@cache
def refreshes(burn_in: int) -> set[int]:
    """When a chain measures its own curvature: often at first, and early enough for step sizes to settle afterwards."""
    return {0} | {int(0.8 * burn_in * 0.8**power) for power in range(100)}


def refreshed_curvature(posterior: Any, theta: Array, state: LatentChain) -> Array:
    """The complete-data curvature, averaged with the chain's earlier ones because on small data it varies."""
    found = complete_curvature(posterior, theta, state.latents)
    state.curvature = found if state.curvature is None else (state.curvature + found) / 2
    return state.curvature


def tuning_gain(iteration: int, burn_in: int) -> float:
    """How far a log step size moves for each unit by which an acceptance rate misses its target."""
    return (iteration + 4) ** -0.6 if iteration < burn_in else 0.0


def acceptance_probability(log_ratio: float) -> float:
    """0 for a ratio that is not a number, as at a singular covariance."""
    return float(np.exp(min(log_ratio, 0.0))) if log_ratio < np.inf else 0.0


def acceptance_check(kept: Kept, remedy: str) -> Check:
    rate = float(kept.statistics["acceptance_rate"].mean(axis=1).min())
    finding, advice = f"Every chain accepts at least {rate:.0%} of its proposals.", "Fit again with a longer "
    return Check.of("acceptance", rate >= _LEAST_ACCEPTANCE, finding, f"{advice}sampler.burn_in. {remedy}", rate)
