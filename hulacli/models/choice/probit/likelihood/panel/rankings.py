"""A group's cases where they are rankings. Each inequality says that an `upper` alternative is above a `lower` one.

The first J are the gaps of rankings.py, which are all that GHK needs. Ties add more for EP: the other members of a
group, each above those of the next. One that is not in use has the same alternative twice.
"""

from hulacli.data.choices.ranks import NO_PLACE
from hulacli.models.choice.blocks import add_coefficient_gradient, gather, mean_utilities, taste_utilities
from hulacli.models.choice.probit.likelihood.panel.group import ROW, Group, visit
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, subroutine
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, splat, where
from hulacli.numerics.triangles import fill, packed


@subroutine
def _pair_up(places: Array, lane: int, upper: Array, lower: Array) -> None:
    """One case's, from its alternatives' places. The last two are [inequality, lane]."""
    for j in range(len(lower)):
        upper[j, lane] = lower[j, lane] = 0
    row, extra, above, head = 0, len(places) - 1, -1, -1
    for place in range(len(places)):
        for k in range(len(places)):
            if places[k] != place:
                continue
            if head < 0:
                above = head = k
                continue
            if places[head] != place:
                above, head = head, k
            upper[row, lane], lower[row, lane], row = above, k, row + 1
            for other in range(above + 1, len(places) if place else 0):
                if places[other] == places[above]:
                    upper[extra, lane], lower[extra, lane], extra = other, k, extra + 1


@inlined
def _sign(group: Group, slot: int, inequality: int, alternative: int) -> Lanes:
    """That of an alternative's utility in an inequality."""
    upper, lower = group.upper[slot, inequality], group.lower[slot, inequality]
    return where(upper == alternative, 1.0, 0.0) - where(lower == alternative, 1.0, 0.0)


@subroutine
def _contrast(group: Group, slot: int, gaps: Lanes) -> None:
    for j in range(len(gaps)):
        gap = splat(0.0)
        for k in range(1, len(group.utility)):
            gap += _sign(group, slot, j, k) * group.utility[k]
        gaps[j] = gap


@subroutine
def load_ranking(
    group: Group, slot: int, span: int, design: Array, ranks: Array, parameters: tuple[Array, ...]
) -> None:
    """Work out one slot's inequalities. No alternative has an error of its own."""
    attribute, characteristic, loadings, _, on_attributes, on_intercepts = parameters
    live, rows, count = visit(group, slot, span), group.places[ROW], group.bounds.shape[1]
    pairs, above = group.table[2:], splat(0.0)
    for lane in range(WIDTH):
        places = ranks[rows[lane]]
        _pair_up(places, lane, pairs, pairs[count : 2 * count])
        for j in range(count):
            lower = int(pairs[count + j, lane])
            pairs[2 * count + j, lane] = NO_PLACE if lower == pairs[j, lane] else places[lower]
    for j in range(count):
        group.upper[slot, j], group.lower[slot, j] = as_lanes(pairs)[j], as_lanes(pairs)[count + j]
        place = as_lanes(pairs)[2 * count + j]
        used = where(place < NO_PLACE, 1.0, 0.0)
        group.active[slot, j], group.variances[slot, j] = where(place > 0.0, live * used, 0.0), 1.0 - used
        if j < len(loadings):
            group.present[slot, j], group.opens[slot, j] = live * used, where(place > above, used, 0.0)
        above = place
    gather(design, rows, 0, group.offsets, group.design)
    mean_utilities(group.design, attribute, characteristic, group.utility)
    _contrast(group, slot, group.bounds[slot])
    for k in range(len(on_attributes)):
        taste_utilities(group.design, on_attributes[k], on_intercepts[k], group.utility)
        _contrast(group, slot, group.slopes[slot, :, k])
    for factor in range(len(loadings)):
        for j in range(len(loadings)):
            group.utility[j + 1] = splat(loadings[factor, j])
        _contrast(group, slot, group.loadings[slot, :, factor])


@subroutine
def add_ranking(
    group: Group, slot: int, span: int, design: Array, attributes: int, coefficients: int, total: Lanes
) -> None:
    """From one slot's gradients, to those in so many coefficients and then, if there is room, in Sigma."""
    count, sums = group.bounds.shape[1], group.utility
    if coefficients:
        visit(group, slot, span)
        gather(design, group.places[ROW], 0, group.offsets, group.design)
        fill(sums, 0.0)
        for j in range(count):
            for k in range(1, len(sums)):
                sums[k] += _sign(group, slot, j, k) * group.in_bounds[slot, j]
        add_coefficient_gradient(group.design, sums, attributes, total)
    for a in range(len(sums) - 1 if len(total) > coefficients else 0):
        for j in range(count):
            across = splat(0.0)
            for i in range(count):
                across += _sign(group, slot, i, a + 1) * group.in_covariance[slot, packed(max(i, j)) + min(i, j)]
            for b in range(a + 1):
                total[coefficients + packed(a) + b] += across * _sign(group, slot, j, b + 1)
