"""Metropolis jumps between two modes, by an oblique reflection that swaps them.

A reflection is its own inverse and keeps volumes, so a jump is accepted with the plain ratio of the densities.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hulacli.errors import RunError
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.mode import Density, climb

_MOST_STEPS = 20
# A rough fit and then a good one: the draws, the integration points, and the log ratio that a tenth of jumps must beat.
_STAGES = ((8, 8, -15.0), (30, 32, -3.0))
# A mode that is closer than this, or beyond a shallower valley in the log density, is reached without jumps.
_FEWEST_DEVIATIONS, _SHALLOWEST = 2.8, 2.0


class Mirror(NamedTuple):
    """Reflects in the plane normal . point = offset, along `direction`, for which normal . direction = 1."""

    normal: Array
    offset: float
    direction: Array

    def __call__(self, point: Array) -> Array:
        return point - 2 * (self.normal @ point - self.offset) * self.direction


def _turned(mirror: Mirror, density: Density, points: Array, root: Array) -> Mirror:
    """With the direction that takes the points to the highest density."""
    normal, depths = mirror.normal, 2 * (mirror.offset - points @ mirror.normal)

    def shifted(shift: Array) -> Mirror:
        return mirror._replace(direction=mirror.direction + (shift - normal @ shift * normal) / depths.mean())

    def mean_landing(shift: Array) -> tuple[float, Array]:
        trial = shifted(shift)
        values, gradients = zip(*parallel_map(density, [trial(point) for point in points]))
        gradient = depths @ gradients / depths.sum()
        return float(np.mean(values)), gradient - normal @ gradient * normal

    return shifted(climb(mean_landing, np.zeros(len(normal)), root, 0.1, _MOST_STEPS)[0])


def find_mirror(
    density_near: Callable[[Array, int], Density], points: Array, ends: tuple[Array, Array], root: Array
) -> Mirror | None:
    """A mirror from draws [point, dimension] around the first end, a mode, to any distinct mode near the second.

    `density_near` gives a density that is accurate around a point, with so many integration points. `root` root' is
    about the draws' covariance.
    """
    normal = (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0])
    mirror = Mirror(normal, float(normal @ (ends[0] + ends[1]) / 2), normal)
    points = points[points @ normal < mirror.offset]  # some may have crossed already
    depths = mirror.offset - points @ normal
    if len(points) < _STAGES[0][0] or 2 * depths.mean() < _FEWEST_DEVIATIONS * depths.std():
        return None
    for count, effort, hopeless in _STAGES:
        some, centre = points[:: len(points) // count + 1], points.mean(axis=0)
        here, there = density_near(centre, effort), density_near(mirror(centre), effort)
        try:
            mirror = _turned(mirror, there, some, root)
        except RunError:  # the density is not finite there
            return None
        ways = ((here(point), here((point + mirror(point)) / 2), there(mirror(point))) for point in some)
        left, midway, landed = np.array([[value for value, _ in way] for way in ways]).T
        ratio, valley = np.quantile(landed - left, 0.9), np.median(np.minimum(left, landed) - midway)
        if not (ratio > hopeless and valley > _SHALLOWEST):
            return None
    return mirror
