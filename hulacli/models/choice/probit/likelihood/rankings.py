"""Rankings as GHK walks them.

The alternatives after the first fill the slots in order of rank. A slot's gap is how far its utility is below that of
the head of the group above, the head being a group's first member. Without ties every gap is positive. With them it
has to exceed the distance from that head to the lowest of its group. Those tied with the first are measured from it,
and are free.

A plain walk would take long steps down at the start, and leave the later alternatives no room. So each draw is tilted,
by Botev's (2017) saddle point for the gaps.
"""

from typing import NamedTuple

import numpy as np

from hulacli.models.choice.blocks import lanes
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, subroutine
from hulacli.numerics.lanes import Lanes, splat, sqrt, where
from hulacli.numerics.normal import at_least, at_most, mass_below
from hulacli.numerics.triangles import cholesky, dot, fill, packed, solve_lower, solve_upper

_NEWTON_STEPS = 3
_FARTHEST = 1e10


class RankedWalk(NamedTuple):
    """Each is [slot]. `opens` is 1 for a head, and `lowers` where the last walk drew the lowest of a group so far.

    The rest is scratch.
    """

    opens: Lanes
    tilts: Lanes
    lowers: Lanes
    limits: Lanes
    forces: Lanes
    scales: Lanes
    steps: Lanes
    inverse: Lanes
    covariance: Lanes
    system: Lanes


@allocating
def new_ranked_walk(ranks: Array | None, slots: int) -> RankedWalk | None:
    if ranks is None:
        return None
    own, rest = (lanes(slots), lanes(slots), lanes(slots)), (lanes(slots), lanes(slots), lanes(slots))
    return RankedWalk(*own, *rest, lanes(slots), lanes(slots), lanes(packed(slots)), lanes(packed(slots)))


@subroutine
def _stream(values: Lanes, column: int, opens: Lanes, to_gaps: bool) -> None:
    """Take from each slot's value that of the head above it, or add that back. `column` is the factor's, or -1."""
    above, head = splat(0.0), splat(0.0)
    for i in range(max(column, 0), len(opens)):
        place = packed(i) + column if column >= 0 else i
        above, own = where(opens[i] > 0.0, head, above), values[place]
        values[place] = own - above if to_gaps else own + above
        head = where(opens[i] > 0.0, own if to_gaps else own + above, head)


@subroutine
def _stream_back(adjoint: Lanes, column: int, opens: Lanes) -> None:
    """The transpose of that."""
    below, group = splat(0.0), splat(0.0)
    for i in range(len(opens) - 1, max(column, 0) - 1, -1):
        place = packed(i) + column if column >= 0 else i
        group += adjoint[place]
        adjoint[place] -= opens[i] * below
        below, group = where(opens[i] > 0.0, group, below), where(opens[i] > 0.0, 0.0, group)


@subroutine
def to_gaps(bound: Lanes, factor: Lanes, ranked: RankedWalk) -> None:
    """From distances below the first alternative. The factor's diagonal stays as it is."""
    for column in range(-1, len(bound)):
        _stream(bound if column < 0 else factor, column, ranked.opens, np.bool_(True))


@subroutine
def from_gaps(factor: Lanes, adjoint: Lanes, ranked: RankedWalk) -> None:
    """Take the factor back, and the gradients in it and in the bounds."""
    _stream_back(adjoint[len(factor) :], np.int64(-1), ranked.opens)
    for column in range(len(ranked.opens)):
        _stream(factor, column, ranked.opens, np.bool_(False))
        _stream_back(adjoint, column, ranked.opens)


@subroutine
def _set_forces(bound: Lanes, factor: Lanes, ranked: RankedWalk) -> None:
    """How hard each bound pushes at the tilted `limits`, and what Newton's step needs of how that changes."""
    bounded = splat(0.0)
    for i in range(len(bound)):
        bounded = where(bound[i] < _FARTHEST, at_least(ranked.opens[i], bounded), 0.0)
        limit, deviation = ranked.limits[i], factor[packed(i) + i]
        ratio = mass_below(limit)[3]
        ranked.forces[i], ranked.steps[i] = bounded * ratio / deviation, deviation * (limit + ratio)
        ranked.tilts[i] = at_most(at_least(ratio * (limit + ratio), 1e-4), 0.998)
        ranked.scales[i] = bounded * sqrt(ranked.tilts[i]) / deviation


@subroutine
def set_tilts(bound: Lanes, factor: Lanes, ranked: RankedWalk) -> None:
    """At the saddle point, each gap's mean under the forces is that of its tilted and truncated draw."""
    slots, covariance, system, steps = len(bound), ranked.covariance, ranked.system, ranked.steps
    for i in range(slots):
        for k in range(i + 1):
            covariance[packed(i) + k] = dot(factor[packed(k) : packed(k + 1)], factor[packed(i) :])
    fill(ranked.limits, -1.0)
    for _ in range(_NEWTON_STEPS):
        _set_forces(bound, factor, ranked)
        for i in range(slots):
            miss = steps[i] - at_most(bound[i], _FARTHEST)
            for k in range(slots):
                miss -= covariance[packed(max(i, k)) + min(i, k)] * ranked.forces[k]
            steps[i] = miss * ranked.scales[i]
            for k in range(i + 1):
                system[packed(i) + k] = covariance[packed(i) + k] * ranked.scales[i] * ranked.scales[k]
            system[packed(i) + i] += 1.0 - ranked.tilts[i]
        cholesky(system, ranked.inverse)
        solve_lower(system, ranked.inverse, steps)
        solve_upper(system, ranked.inverse, steps)
        for i in range(slots):
            ranked.limits[i] = at_least(at_most(ranked.limits[i] - steps[i] / sqrt(ranked.tilts[i]), 4.0), -200.0)
    _set_forces(bound, factor, ranked)
    for i in range(slots):
        tilt = splat(0.0)
        for later in range(i + 1, slots):
            tilt -= factor[packed(later) + i] * ranked.forces[later]
        ranked.tilts[i] = tilt
