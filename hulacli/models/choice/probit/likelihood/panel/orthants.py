"""GHK for a group's cases, whose inequalities it takes tightest first."""

from typing import NamedTuple

import numpy as np

from hulacli.models.choice.blocks import lanes, workspace
from hulacli.models.choice.probit.likelihood.panel.group import ROW, Group, visit
from hulacli.models.choice.probit.likelihood.walks import UNBOUNDED
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, inlined, subroutine
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, splat, to_integers, where, zeros
from hulacli.numerics.moves import put, take
from hulacli.numerics.normal import at_least, at_most
from hulacli.numerics.random import set_case_key, uniform
from hulacli.numerics.triangles import cholesky_adjoint, factorise, fill, pack, packed


class Orthant(NamedTuple):
    """`table` has a packed covariance and then the bounds in the case's order; `offsets` find them in GHK's."""

    table: Array
    offsets: Array
    lane: Lanes
    order: Lanes
    shift: Lanes
    bound: Lanes
    factor: Lanes
    inverse: Lanes
    tape: Lanes
    pulls: Lanes
    adjoint: Lanes


@allocating
def new_orthant(others: int) -> Orthant:
    size, numbers = packed(others) + others, workspace(np.int64(1))
    for lane in range(WIDTH):
        numbers[0, lane] = lane
    tables = workspace(size), zeros((size, WIDTH), np.int32), as_lanes(numbers)
    problem = lanes(others), lanes(others), lanes(others), lanes(packed(others)), lanes(others)
    return Orthant(*tables, *problem, lanes(4 * others), lanes(others), lanes(size))


@subroutine
def order_case(group: Group, slot: int, span: int, numbers: Array, key: int, orthant: Orthant) -> None:
    """Set the offsets, and the case's random shift."""
    tightness, order, offsets = group.tightness[slot], orthant.order, as_lanes(orthant.offsets)
    others = len(order)
    for j in range(others):
        ahead = splat(0.0)
        for other in range(j):
            ahead += where(tightness[other] < tightness[j], 0.0, 1.0)
        for other in range(j + 1, others):
            ahead += where(tightness[other] > tightness[j], 1.0, 0.0)
        for place in range(others):
            order[place] = where(ahead == place, j, order[place])
    for i in range(others):
        offsets[packed(others) + i] = to_integers((order[i] + packed(others)) * WIDTH + orthant.lane[0])
        for k in range(i + 1):
            high, low = at_least(order[i], order[k]), at_most(order[i], order[k])
            offsets[packed(i) + k] = to_integers((0.5 * high * (high + 1.0) + low) * WIDTH + orthant.lane[0])
    visit(group, slot, span)
    for lane in range(WIDTH):
        set_case_key(group.keys, lane, key, numbers[group.places[ROW, lane]])
    for j in range(others):
        orthant.shift[j] = uniform(as_lanes(group.keys), j)


@inlined
def in_order(values: Lanes, orthant: Orthant, target: Lanes) -> None:
    """Something with an entry for each inequality, of which GHK takes the first J."""
    split = len(orthant.factor)
    for j in range(len(orthant.bound)):
        as_lanes(orthant.table)[split + j] = values[j]
    for j in range(len(orthant.bound)):
        target[j] = take(orthant.table, orthant.offsets, split + j, 0)


@subroutine
def arrange(bounds: Lanes, covariance: Lanes, present: Lanes, orthant: Orthant) -> None:
    """Set the orthant's bounds and Cholesky factor, from the first J inequalities."""
    for j in range(len(orthant.bound)):
        orthant.pulls[j] = where(present[j] > 0.0, bounds[j], UNBOUNDED)
    in_order(orthant.pulls, orthant, orthant.bound)
    pack(covariance[: len(orthant.bound)], as_lanes(orthant.table))
    for entry in range(len(orthant.factor)):
        orthant.factor[entry] = take(orthant.table, orthant.offsets, entry, 0)
    factorise(orthant.factor, orthant.inverse)


@subroutine
def read_gradient(orthant: Orthant, weight: Lanes, group: Group, slot: int) -> None:
    """Set a slot's gradients to the adjoint times `weight`."""
    table, split = as_lanes(orthant.table), len(orthant.factor)
    cholesky_adjoint(orthant.factor, orthant.inverse, orthant.adjoint, orthant.pulls)
    for entry in range(len(table)):
        put(orthant.table, orthant.offsets, entry, 0, orthant.adjoint[entry] * weight)
    fill(group.in_bounds[slot, len(orthant.bound) :], 0.0)
    fill(group.in_covariance[slot, split:], 0.0)
    for i in range(len(orthant.bound)):
        group.in_bounds[slot, i] = table[split + i]
        for k in range(i + 1):
            group.in_covariance[slot, packed(i) + k] = table[packed(i) + k] * (1.0 if i == k else 0.5)
