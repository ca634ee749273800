"""The lesser modes that the search found: which are worth visiting, and a check that the chains reached them."""

import numpy as np
from scipy import special

from hulacli.errors import listing
from hulacli.numerics.arrays import Array
from hulacli.samplers.base import Check, Problem
from hulacli.samplers.geometry.mode import Mode, affordable
from hulacli.samplers.geometry.record import Geometry
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.geometry.transport_fit import MOST_BENT

# Less of the mass than this, in modes that no chain reached, hardly moves the end of a 95% interval.
_MOST_MISSED = 0.02
# By Laplace's approximation, which can be off by a factor of five.
_SMALLEST_SHARE = 0.004
# In the log density, on the straight way. A mode beyond a shallower valley is reached without jumps.
_SHALLOWEST = 3.0


def modes_to_visit(target: Target) -> list[Mode]:
    """The largest first, or none unless a deep valley parts it from some other."""
    geometry = target.geometry
    if len(geometry.mode) > MOST_BENT:  # no map would be good enough to jump by
        return []
    modes = [Mode(geometry.mode, geometry.root), *geometry.other_modes]
    shares = special.softmax([mode.height for mode in modes])
    modes = [mode for mode, share in zip(modes, shares) if share >= _SMALLEST_SHARE][: affordable(len(geometry.mode))]

    def valley(other: Mode) -> float:
        midway = (target.point(geometry.mode) + target.point(other.theta)) / 2
        way = geometry.mode, other.theta, target.theta(midway)
        *ends, middle = (target.density(theta)[0] for theta in way)
        return min(ends) - middle

    return modes if any(valley(other) > _SHALLOWEST for other in modes[1:]) else []


def missed_modes(geometry: Geometry, problem: Problem, theta: Array) -> list[Check]:
    """A failed check if the search found other modes, with some mass, that the draws [chain, draw, dimension] miss."""
    if not (others := geometry.other_modes):
        return []
    draws = theta.reshape(-1, theta.shape[2])
    reported, missed = problem.report(draws[:: len(draws) // 2000 + 1]), []
    peaks = problem.report(np.array([*(mode.theta for mode in others), geometry.mode]))
    deviations = np.maximum(reported.std(axis=0), 1e-9)
    # The draws of two modes may span a third, none of them being near it.
    gaps = np.array([(((reported - peak) / deviations) ** 2).sum(axis=1) for peak in peaks])
    for mode, peak, own in zip(others, peaks, gaps):
        outside = ((peak < reported.min(axis=0)) | (peak > reported.max(axis=0))).any()
        if outside or not (own <= 1.1 * gaps.min(axis=0)).any():
            missed.append((np.exp(mode.height), abs(peak - reported.mean(axis=0)) / deviations))
    share = sum(mass for mass, _ in missed) / (1 + sum(np.exp(mode.height) for mode in others))
    if share < _MOST_MISSED:
        return []
    distance = missed[0][1]
    names = [problem.parameters[position] for position in np.argsort(-distance) if distance[position] > 3]
    finding = (
        f"The posterior has more than one mode. The draws miss some, which hold roughly {share:.0%} "
        f"of its mass and differ most in {listing(names or [problem.parameters[distance.argmax()]], 4)}."
    )
    advice = "Their intervals are too narrow. Another model.covariance, or another model.base, may join the modes."
    return [Check("other_modes", False, finding, advice, share)]
