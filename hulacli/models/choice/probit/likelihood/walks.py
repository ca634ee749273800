"""GHK's walk through the inequalities bound - factor e > 0 for a standard normal e, and its reverse.

A choice has no `ranked`, and compiles to a walk without one.
"""

import numpy as np

from hulacli.models.choice.probit.likelihood.rankings import RankedWalk
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined
from hulacli.numerics.lanes import Lanes, absolute, any_lane, floor, splat, where
from hulacli.numerics.normal import at_least, at_most, draw_below, draw_slope, exp, log, mass_below
from hulacli.numerics.triangles import fill, packed

UNBOUNDED = 1e12
_EDGE = 2.0**-23


@inlined
def walk(
    point: Array,
    shift: Lanes,
    bound: Lanes,
    factor: Lanes,
    inverse: Lanes,
    tape: Lanes,
    taped: bool,
    ranked: RankedWalk | None,
) -> Lanes:
    """The log weight of one lattice point. `tape` [4 J] gets each slot's draw, limit, d log mass and d draw."""
    slots = len(bound)
    log_weight, product = splat(0.0), splat(1.0)
    least, head, lowest = splat(-UNBOUNDED), splat(0.0), splat(0.0)
    for i in range(slots):
        mine, room = packed(i), bound[i]
        for k in range(i):
            room -= factor[mine + k] * tape[k]
        if ranked is None:
            limit = at_most(room * inverse[i], 12.0)
            tape[slots + i] = limit
        else:
            least = where(ranked.opens[i] > 0.0, lowest, least)
            limit = at_most((room - least) * inverse[i] - ranked.tilts[i], 12.0)
            tape[slots + i] = limit + ranked.tilts[i]
        scaled, depth, mass, ratio = mass_below(limit)
        log_weight -= depth
        product *= scaled
        if i & 3 == 3 and i < slots - 2:  # before the product can underflow
            log_weight += log(product)
            product = splat(1.0)
        tape[2 * slots + i] = where(limit > 8.0, 0.0, ratio)
        if i < slots - 1:
            moved = shift[i] + point[i]
            folded = _EDGE + (2.0 - 4.0 * _EDGE) * absolute(moved - floor(moved) - 0.5)
            draw = draw_below(limit, folded, scaled, depth, mass)
            tape[i] = draw
            if taped:
                tape[3 * slots + i] = where(limit > 8.0, 0.0, draw_slope(draw, folded, limit))
            if ranked is not None:
                tape[i] = draw + ranked.tilts[i]
                log_weight -= ranked.tilts[i] * (draw + 0.5 * ranked.tilts[i])
                distance, opens = room - factor[mine + i] * tape[i], ranked.opens[i] > 0.0
                head, lowest = where(opens, distance, head), where(opens, 0.0, lowest)
                ranked.lowers[i], lowest = where(distance - head > lowest, 1.0, 0.0), at_least(distance - head, lowest)
    return log_weight + log(product)


@inlined
def walk_back(
    weight: Lanes, factor: Lanes, inverse: Lanes, tape: Lanes, pulls: Lanes, adjoint: Lanes, ranked: RankedWalk | None
) -> None:
    """Add `weight` times the gradient of the last walk to `adjoint`: the factor's entries, then the J bounds."""
    slots = len(inverse)
    in_least, in_lowest, in_head, in_rung = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for i in range(slots - 1, -1, -1):
        mine, onward = packed(i), splat(0.0)
        for later in range(i + 1, slots):
            onward += factor[packed(later) + i] * pulls[later]
        if ranked is not None:
            lowered = ranked.lowers[i] * in_lowest
            in_head, in_lowest = in_head - lowered, in_lowest - lowered
            in_rung = lowered + ranked.opens[i] * in_head
            onward += weight * ranked.tilts[i] + in_rung * factor[mine + i]
        pull = (weight * tape[2 * slots + i] - onward * tape[3 * slots + i]) * inverse[i]
        adjoint[mine + i] -= pull * tape[slots + i]
        if ranked is not None:
            adjoint[mine + i] -= in_rung * tape[i]
            opens, in_least, pull = ranked.opens[i] > 0.0, in_least - pull, pull + in_rung
            in_lowest = where(opens, in_least, in_lowest)
            in_least, in_head = where(opens, 0.0, in_least), where(opens, 0.0, in_head)
        pulls[i] = pull
        adjoint[len(factor) + i] += pull
        for k in range(i):
            adjoint[mine + k] -= pull * tape[k]


@inlined
def scale(values: Lanes, multiplier: Lanes) -> None:
    for index in range(len(values)):
        values[index] *= multiplier


@inlined
def integrate(
    points: Array, shift: Lanes, bound: Lanes, factor: Lanes, scratch: Lanes, taped: bool, ranked: RankedWalk | None
) -> Lanes:
    """The log probability, and the sum of weights by which the adjoint, if it is `taped`, has yet to be divided."""
    inverse, tape, pulls, adjoint = scratch
    # Weights are kept relative to `level`, which moves up whenever one of them would overflow.
    level, total = splat(-np.inf), splat(0.0)
    if taped:
        fill(adjoint, 0.0)
    for point in range(len(points)):
        log_weight = walk(points[point], shift, bound, factor, inverse, tape, taped, ranked)
        outgrown = log_weight > level + 20.0
        if point > 0 and any_lane(outgrown):
            shrink = where(outgrown, exp(at_most(level - log_weight, 0.0)), 1.0)
            total *= shrink
            scale(adjoint, shrink)
        level = where(outgrown, log_weight, level)
        weight = exp(log_weight - level)
        total += weight
        if taped:
            walk_back(weight, factor, inverse, tape, pulls, adjoint, ranked)
    return level + log(total * (1 / len(points))) + 0.0 * total, total  # `log` alone would hide a NaN
