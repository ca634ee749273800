"""What is known of a posterior's shape. The phases before sampling fill it in, and checkpoints hold it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.samplers.geometry.mode import SEARCH_POINTS, Mode
from hulacli.samplers.geometry.transport import TransportMap, levelled

_REACH = 12.0


def unset() -> Any:
    """A record's array that is empty until it has been worked out."""
    return field(default_factory=lambda: np.zeros(0))


class Quadratic(NamedTuple):
    """pull . y + slopes . y^2 / 2, for y = `whiten` (theta - `centre`).

    A direction that curves upwards levels off far out, so that the posterior stays proper. One that curves downwards
    must not: the approximation may have no peak of its own there.
    """

    centre: Array
    whiten: Array
    pull: Array
    slopes: Array

    def __call__(self, theta: Array) -> tuple[float, Array]:
        y = self.whiten @ (theta - self.centre)
        level, slope = levelled(y, np.where(self.slopes > 0, _REACH, np.inf))
        bent = self.slopes * level
        return float(self.pull @ y + level @ bent / 2), (self.pull + bent * slope) @ self.whiten


@dataclass
class CorrectedRule:
    """A rule of few `points`, and the linear `gradient_correction` that `reference_points` add to it.

    Both are made for the theta `reference`. `reference_gradients` were measured there, by number of points.
    Where an approximate likelihood is not good enough, the rule is `exact`, or has one of `curvature_corrections`.
    `level` is added to its value, which matters only beside another region's. Its residual may be `leeway` times the
    aim.

    A region takes in other hills far away, which a linear correction could raise above its own. So a `local` rule's
    levels off at `reach` above and below its value at the reference, once that is known.
    """

    reference: Array = unset()
    points: int = SEARCH_POINTS
    fewest_points: int = SEARCH_POINTS
    gradient_correction: Array = unset()
    curvature_corrections: list[Quadratic] = field(default_factory=list)
    level: float = 0.0
    leeway: float = 1.0
    local: bool = False
    reach: float = 0.0
    exact: bool = False
    integrator: str = ""
    refinements: int = 0
    reference_points: int = 0
    reference_error: float = 0.0
    reference_gradients: dict[str, Array] = field(default_factory=dict)


@dataclass
class Geometry:
    """At the `mode`, log p has the `gradient` (nearly 0) and the Hessian -`curvature`, whose inverse is `root` root'.

    `other_modes` have heights relative to the mode's.
    `bend` says which of the model's reparameterisations all this refers to.
    A posterior is `ill_conditioned` if it has too many parameters for a curved map, and either is far from a normal or
    has too few cases for its curvature to pay.
    """

    mode: Array = unset()
    gradient: Array = unset()
    curvature: Array = unset()
    root: Array = unset()
    integration: CorrectedRule = field(default_factory=CorrectedRule)
    transport: TransportMap = TransportMap.affine(np.zeros(0), np.zeros((0, 0)))
    other_modes: list[Mode] = field(default_factory=list)
    bend: float = 1.0
    ill_conditioned: bool = False
