"""People side by side in the lanes: moving their cases in, and their results out.

Lane by lane, slot t holds a person's t-th case. A long history is dealt over `span` neighbouring lanes, so that it
does not keep the others waiting. The span depends on that person alone, and so do their results.
"""

from typing import NamedTuple

import numpy as np

from hulacli.models.choice.blocks import (
    add_coefficient_gradient,
    gather,
    gather_offers,
    grid,
    lanes,
    mean_utilities,
    taste_utilities,
    workspace,
)
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, inlined, subroutine
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, splat, sqrt, where, zeros
from hulacli.numerics.triangles import add_symmetric, fill, packed

_LONG, _MOST_SLOTS = 64, 32
FIRST, END, ROW = range(3)


class Group(NamedTuple):
    """Inequality j is the chosen alternative against alternative j + 1, or against the base if that is the chosen.

    A ranking has others, and may have more than J: see rankings.py.

    places                            [3, lane]: its first row, the end of its person's rows, and the current row
    slopes, bounds                    [slot, ...]: H and m
    loadings, variances               [slot, ...]: F and d, where C = F F' + diag(d)
    chosen, active                    [slot, J]: whether j + 1 is chosen, and whether the inequality counts
    present                           [slot, J]: whether GHK takes it
    upper, lower, opens               [slot, ...]: for a ranking, its two alternatives, and what a `RankedWalk` has
    sites                             [slot, 2 J]: the precisions, then the pulls
    tightness                         [slot, J]: the precisions at the reference, by which GHK orders the inequalities
    in_bounds, in_covariance          [slot, ...]: the gradients in m and in C, the latter as a symmetric matrix
    mean, spread                      the Gaussian of v; the covariance is [K, K]
    moments                           the result: E[v], then E[v v'] - I, packed
    """

    places: Array
    slopes: Lanes
    bounds: Lanes
    loadings: Lanes
    variances: Lanes
    chosen: Lanes
    active: Lanes
    present: Lanes
    upper: Lanes
    lower: Lanes
    opens: Lanes
    sites: Lanes
    tightness: Lanes
    in_bounds: Lanes
    in_covariance: Lanes
    mean: Lanes
    spread: Lanes
    moments: Lanes
    design: Lanes
    utility: Lanes
    offered: Lanes
    table: Array
    offsets: Array
    keys: Array


@allocating
def new_group(slots: int, others: int, size: int, factors: int, columns: int, count: int, ranked: int) -> Group:
    """`others` is the number of inequalities here, and `count` that of the alternatives."""
    active = grid(slots, others)
    return Group(
        zeros((3, WIDTH), np.int64),
        as_lanes(workspace(slots * others * size).reshape(slots, others, size, WIDTH)),
        grid(slots, others),
        as_lanes(workspace(slots * others * factors).reshape(slots, others, factors, WIDTH)),
        grid(slots, others),
        grid(slots, others),
        active,
        grid(slots, count - 1) if ranked else active,
        grid(slots, others * ranked),
        grid(slots, others * ranked),
        grid(slots, (count - 1) * ranked),
        grid(slots, 2 * others),
        grid(slots, others),
        grid(slots, others),
        grid(slots, packed(others)),
        lanes(size),
        grid(size, size),
        lanes(size + packed(size)),
        lanes(columns),
        lanes(count),
        lanes(count),
        workspace(2 + 3 * others * ranked),
        zeros((1, WIDTH), np.int64),
        zeros((2, WIDTH), np.uint32),
    )


@subroutine
def next_people(person: Array, start: int, places: Array) -> tuple[int, int, int, int]:
    """Fill the lanes from row `start` on. Returns the next row, the number of people, their span, and the slots."""
    people, span, slots, origin = 0, 1, 0, start
    while start < len(person) and people * span < WIDTH:
        stop, own = start + 1, 1
        while stop < len(person) and person[stop] == person[start]:
            stop += 1
        while stop - start > _LONG and own < WIDTH and own * _MOST_SLOTS < stop - start:
            own *= 2
        if people and own != span:
            break
        span, slots = own, max(slots, (stop - start + own - 1) // own)
        for lane in range(span):
            places[FIRST, people * span + lane], places[END, people * span + lane] = start + lane, stop
        people, start = people + 1, stop
    for lane in range(people * span, WIDTH):
        places[FIRST, lane] = places[END, lane] = origin
    return start, people, span, slots


@inlined
def visit(group: Group, slot: int, span: int) -> Lanes:
    """Point each lane at its case in this slot, and return whether it has one. One that has none repeats its first."""
    places = group.places
    for lane in range(WIDTH):
        row = places[FIRST, lane] + slot * span
        live = row < places[END, lane]
        places[ROW, lane], group.table[0, lane] = row if live else places[FIRST, lane], live
    return as_lanes(group.table)[0]


@subroutine
def fold(values: Lanes, span: int, table: Array) -> None:
    """Give each of a person's lanes the sum over all of them."""
    for k in range(len(values) if span > 1 else 0):
        as_lanes(table)[0] = values[k]
        for first in range(0, WIDTH, span):
            total = 0.0
            for lane in range(first, first + span):
                total += table[0, lane]
            for lane in range(first, first + span):
                table[0, lane] = total
        values[k] = as_lanes(table)[0]


@inlined
def _contrast(utility: Lanes, chosen: Lanes, gaps: Lanes) -> None:
    own = splat(0.0)
    for j in range(len(chosen)):
        own += chosen[j] * utility[j + 1]
    for j in range(len(chosen)):
        gaps[j] = where(chosen[j] > 0.0, own, own - utility[j + 1])


@subroutine
def load(group: Group, slot: int, span: int, data: tuple[Array, ...], parameters: tuple[Array, ...]) -> None:
    """Work out one slot's inequalities."""
    design, available, choice = data
    attribute, characteristic, loadings, variances, on_attributes, on_intercepts = parameters
    live, rows, chosen = visit(group, slot, span), group.places[ROW], group.chosen[slot]
    gather(design, rows, 0, group.offsets, group.design)
    gather_offers(available, rows, 0, group.keys, group.offered)
    for lane in range(WIDTH):
        group.table[1, lane] = choice[rows[lane]]
    for j in range(len(chosen)):
        chosen[j] = where(as_lanes(group.table)[1] == j + 1, 1.0, 0.0)
        group.active[slot, j] = live * where(chosen[j] > 0.0, group.offered[0], group.offered[j + 1])
    mean_utilities(group.design, attribute, characteristic, group.utility)
    _contrast(group.utility, chosen, group.bounds[slot])
    for k in range(len(on_attributes)):
        taste_utilities(group.design, on_attributes[k], on_intercepts[k], group.utility)
        _contrast(group.utility, chosen, group.slopes[slot, :, k])
    for factor in range(len(loadings)):
        for j in range(len(chosen)):
            group.utility[j + 1] = splat(loadings[factor, j])
        _contrast(group.utility, chosen, group.loadings[slot, :, factor])
    # The chosen alternative's own error is in every inequality, so it is the last factor.
    own = splat(variances[0])
    for j in range(len(chosen)):
        own = where(chosen[j] > 0.0, variances[j + 1], own)
        group.variances[slot, j] = where(chosen[j] > 0.0, variances[0], variances[j + 1])
    fill(group.loadings[slot, :, len(loadings)], sqrt(own))


@subroutine
def case_covariance(group: Group, slot: int, square: Lanes) -> None:
    """C's lower triangle."""
    for j in range(len(square)):
        fill(square[j, : j + 2], 0.0)
        square[j, j] = group.variances[slot, j]
    add_symmetric(group.loadings[slot], group.loadings[slot], square)


@subroutine
def add_to_coefficients(group: Group, slot: int, span: int, design: Array, attributes: int, total: Lanes) -> None:
    """From one slot's gradient in the bounds."""
    visit(group, slot, span)
    gather(design, group.places[ROW], 0, group.offsets, group.design)
    pulls, own = group.in_bounds[slot], splat(0.0)
    for j in range(len(pulls)):
        own += pulls[j]
    for j in range(len(pulls)):
        group.utility[j + 1] = where(group.chosen[slot, j] > 0.0, own, 0.0 - pulls[j])
    add_coefficient_gradient(group.design, group.utility, attributes, total)


@subroutine
def add_to_sigma(group: Group, slot: int, total: Lanes) -> None:
    """From one slot's gradient in the covariance, to the symmetric one in Sigma."""
    gradient, chosen, sums, whole = group.in_covariance[slot], group.chosen[slot], group.utility, splat(0.0)
    fill(sums, 0.0)
    for i in range(len(chosen)):
        sums[i] += gradient[packed(i) + i]
        for k in range(i):
            sums[i] += gradient[packed(i) + k]
            sums[k] += gradient[packed(i) + k]
    for i in range(len(chosen)):
        whole += sums[i]
    for i in range(len(chosen)):
        total[packed(i) + i] += where(chosen[i] > 0.0, whole, gradient[packed(i) + i])
        for k in range(i):
            rivals = where(chosen[k] > 0.0, 0.0 - sums[i], gradient[packed(i) + k])
            total[packed(i) + k] += where(chosen[i] > 0.0, 0.0 - sums[k], rivals)


@subroutine
def write_cases(group: Group, slot: int, span: int, values: Lanes, target: Array) -> None:
    """To the rows of `target` [case, value] that are in this slot."""
    visit(group, slot, span)
    for k in range(len(values)):
        as_lanes(group.table)[1] = values[k]
        for lane in range(WIDTH):
            if group.table[0, lane]:
                target[group.places[ROW, lane], k] = group.table[1, lane]
