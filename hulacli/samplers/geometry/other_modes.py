"""The lesser modes that the search found: which are worth visiting, and a caveat for those that no chain reached."""

import numpy as np
from scipy import special

from hulacli.errors import listing
from hulacli.numerics.arrays import Array
from hulacli.samplers import tolerances
from hulacli.samplers.base import Check, Problem
from hulacli.samplers.geometry.mode import Mode, affordable
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.geometry.transport_fit import MOST_BENT

# By Laplace's approximation, which can be off by a factor of five.
_SMALLEST_SHARE = 0.004
# In the log density, on the straight way. A mode beyond a shallower valley is reached without jumps.
_SHALLOWEST = 3.0


def modes_to_visit(target: Target) -> list[Mode]:
    """The largest first, or none unless a deep valley parts it from some other."""
    geometry, chart = target.geometry, target.chart
    if len(geometry.mode) > MOST_BENT:  # no map would be good enough to jump by
        return []
    modes = [Mode(geometry.mode, geometry.root), *geometry.other_modes]
    shares = special.softmax([mode.height for mode in modes])
    modes = [mode for mode, share in zip(modes, shares) if share >= _SMALLEST_SHARE][: affordable(len(geometry.mode))]

    def valley(other: Mode) -> float:
        midway = (target.point(geometry.mode) + target.point(other.theta)) / 2
        way = geometry.mode, other.theta, midway if chart is None else chart.theta(midway)
        *ends, middle = (target.density(theta)[0] for theta in way)
        return min(ends) - middle

    return modes if any(valley(other) > _SHALLOWEST for other in modes[1:]) else []


def missed_modes(others: list[Mode], problem: Problem, theta: Array) -> list[Check]:
    """A caveat if the search found other modes, with some mass, that the draws [chain, draw, dimension] miss."""
    if not others:
        return []
    draws = theta.reshape(-1, theta.shape[2])
    reported, missed = problem.report(draws[:: len(draws) // 2000 + 1]), []
    for mode in others:
        other = problem.report(mode.theta[None])[0]
        if ((other < reported.min(axis=0)) | (other > reported.max(axis=0))).any():
            distance = abs(other - reported.mean(axis=0)) / np.maximum(reported.std(axis=0), 1e-300)
            missed.append((np.exp(mode.height), distance))
    share = sum(mass for mass, _ in missed) / (1 + sum(np.exp(mode.height) for mode in others))
    if share < tolerances.MISSED_MODES:
        return []
    distance = missed[0][1]
    names = [problem.parameters[position] for position in np.argsort(-distance) if distance[position] > 3]
    finding = (
        f"The posterior has more than one mode. The draws miss some, which hold roughly {share:.0%} "
        f"of its mass and differ most in {listing(names or [problem.parameters[distance.argmax()]], 4)}."
    )
    advice = "The intervals of those parameters are too narrow. A more flexible covariance may join the modes."
    return [Check("other_modes", True, finding, advice, share)]
