"""How far an approximate method's draws lie from the posterior, measured with the integrated likelihood.

The gradient of the log posterior averages zero over exact draws, and over a Gaussian approximation at its optimum.
Where it does not, the inverse curvature turns its average into the distance that the draws would have to move.
"""

from dataclasses import dataclass

import numpy as np

from hulacli.models.base import Integrated, Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.samplers.mode import score_root, with_prior
from hulacli.samplers.strata import Strata
from hulacli.samplers.width import mean_and_error

_POINTS = 64


@dataclass(frozen=True)
class Displacement:
    """`distance` is in posterior deviations, for the coordinate that is most surely off, and has a standard `error`.

    `inflation` is the ratio of variances that width.py describes, with its error.
    """

    distance: float
    error: float
    inflation: tuple[float, float]

    def within(self, tolerated: float) -> bool:
        """False if the draws are surely further off, or so far that nothing could be measured."""
        return bool(self.distance - 2 * self.error <= tolerated and np.isfinite(self.error))

    def __str__(self) -> str:
        return f"up to {self.distance:.2f} (+- {self.error:.2f}) posterior deviations"


def displacement(posterior: Integrated, theta: Array, seed: int) -> Displacement:
    """Of draws [chain, draw, dimension], from as many full-data gradients as are cheap."""
    count = int(np.clip(2e6 // posterior.size, 12, 1000))
    picked = theta[:, np.unique(np.linspace(0, theta.shape[1] - 1, max(2, count // len(theta))).astype(int))]
    centre = theta.mean(axis=(0, 1))
    rule = Rule(_POINTS, stream_key(seed, "lattice"), centre)
    density = with_prior(posterior, lambda point: posterior.log_likelihood(point, rule))
    gradients = np.array([[density(draw)[1] for draw in chain] for chain in picked])
    root = score_root(posterior, Strata(posterior), centre, seed)
    # Near a Gaussian, a Newton step from any draw ends at the same point, so a few draws speak for them all.
    shifts = (picked + gradients @ root @ root.T - centre) / np.linalg.norm(root, axis=1)
    means, errors = np.array([mean_and_error(shifts[:, :, i]) for i in range(len(centre))]).T
    worst = np.argmax(abs(means) - 2 * errors)
    spreads = ((picked.mean(axis=(0, 1)) - picked) * (gradients - gradients.mean(axis=(0, 1)))).mean(axis=2)
    return Displacement(float(abs(means[worst])), float(errors[worst]), mean_and_error(spreads))
