"""What the paper's comparators share: each chain learns its own preconditioner and step size, in burn-in only."""

from functools import cached_property

import numpy as np

from hulacli.errors import RunError
from hulacli.numerics.arrays import Array
from hulacli.samplers.base import Check, Diverged, Kept, State
from hulacli.samplers.latent import LatentSampler

_LOWEST_ACCEPTANCE = 0.05


class Comparator(LatentSampler):
    def remedy(self) -> str:
        """The next step for a user whose chain blew up or stalled."""
        return "Look for extreme values in the data, or set sampler.start to an earlier run."

    @cached_property
    def refreshes(self) -> set[int]:
        """When the curvature is measured: often at first, and early enough for step sizes to settle after the last."""
        return {0} | {int(0.8 * self.burn_in * 0.8**power) for power in range(100)}

    def refreshed_curvature(self, state: State, theta: Array) -> Array:
        """The complete-data curvature, averaged with the chain's earlier ones because on small data it varies."""
        found = self.complete_curvature(state | {"theta": theta})
        state["curvature"] = (state.get("curvature", found) + found) / 2
        return state["curvature"]

    def tuning_gain(self, iteration: int) -> float:
        """How far a log step size moves for each unit by which an acceptance rate misses its target."""
        return (iteration + 4) ** -0.6 if iteration < self.burn_in else 0.0

    def recover(self, error: Diverged) -> None:
        raise RunError(f"The sampler diverged ({error}). {self.remedy()}")

    def acceptance_check(self, kept: Kept) -> Check:
        rate = float(kept.statistics["acceptance_rate"].mean(axis=1).min())
        passed, advice = rate >= _LOWEST_ACCEPTANCE, f"Fit again with a longer sampler.burn_in. {self.remedy()}"
        return Check(
            "acceptance",
            passed,
            f"Every chain accepts at least {rate:.0%} of its proposals.",
            "" if passed else advice,
            rate,
        )


def acceptance_probability(log_ratio: float) -> float:
    """0 for a ratio that is not a number, as at a singular covariance."""
    return float(np.exp(min(log_ratio, 0.0))) if log_ratio < np.inf else 0.0
