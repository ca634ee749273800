"""What the methods that keep latent variables share: where chains start, subsets, and the complete-data curvature."""

import numpy as np

from hulacli.errors import InputError
from hulacli.models.base import Integrated
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator, stream_key
from hulacli.samplers.base import Diverged, Phase, Sampler, State
from hulacli.samplers.mode import find_modes, prior_curvature
from hulacli.samplers.strata import Strata

_START_SPREAD = 0.05
# theta is on a scale of about 1, and its priors have deviations of at most 10.
_LARGEST_THETA = 1e3


def check_finite(theta: Array) -> None:
    if not abs(theta).max() < _LARGEST_THETA:
        raise Diverged("the parameters ran off to infinity")


class LatentSampler(Sampler):
    @property
    def subsampled(self) -> bool:
        return (self.settings.subsample or 1) < 1

    def validate(self) -> None:
        if self.subsampled and self.posterior.subsampling_obstacle:
            raise InputError(f"sampler.subsample: {self.posterior.subsampling_obstacle} Remove the key.")
        if self.settings.start == "mode" and not isinstance(self.posterior, Integrated):
            raise InputError(
                "sampler.start: this model has no integrated likelihood to find a mode on. Remove the key."
            )

    def phases(self) -> list[Phase]:
        return [("mode", self._find_mode)] if self.settings.start == "mode" else []

    def _find_mode(self) -> None:
        modes = find_modes(self.posterior, Strata(self.posterior), self.posterior.initial(), self.seed)
        self.tuning["mode"] = modes[0].theta

    def init(self, chain: int) -> State:
        if (starts := self.problem.starts) is not None:
            theta = starts[(chain + 1) * len(starts) // self.chains - 1]
        elif self.settings.start == "mode":
            theta = self.tuning["mode"]
        else:
            noise = generator(self.seed, "start", chain).standard_normal(self.posterior.dimension)
            theta = self.posterior.initial() + _START_SPREAD * noise
        return {
            "theta": theta,
            "latents": self.posterior.initial_latents(theta, stream_key(self.seed, "latents", chain)),
        }

    def subset(self, random: np.random.Generator) -> Array | None:
        """A sorted random subset of the cases, without replacement; None for all of them."""
        if not self.subsampled:
            return None
        size = self.posterior.size
        count = max(1, round((self.settings.subsample or 1) * size))
        if size < 50_000:
            return np.sort(random.choice(size, count, replace=False, shuffle=False))
        # Marking cases is several times faster than a shuffle and a sort, and by symmetry just as uniform.
        marked, missing = np.zeros(size, bool), min(count, size - count)
        wanted = missing
        while missing:
            marked[random.integers(size, size=missing, dtype=np.uint32)] = True
            missing = wanted - np.count_nonzero(marked)
        return np.flatnonzero(marked if wanted == count else ~marked)

    def complete_curvature(self, state: State) -> Array:
        """I_c with the prior's curvature."""
        theta = state["theta"]
        return self.posterior.complete_information(theta, state["latents"]) + prior_curvature(self.posterior, theta)
