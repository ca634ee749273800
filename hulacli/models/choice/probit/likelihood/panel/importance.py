"""A person's exact likelihood, by importance sampling: draws of v from about EP's Gaussian, times GHK for each case."""

from typing import NamedTuple

import numpy as np

from hulacli.models.choice.blocks import grid, lanes
from hulacli.models.choice.probit.likelihood.panel.group import FIRST, Group, case_covariance, fold, visit
from hulacli.models.choice.probit.likelihood.panel.orthants import Orthant, arrange, in_order, order_case, read_gradient
from hulacli.models.choice.probit.likelihood.panel.propagation import Case, factor_spread
from hulacli.models.choice.probit.likelihood.rankings import RankedWalk, set_tilts
from hulacli.models.choice.probit.likelihood.walks import walk, walk_back
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, subroutine
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, floor, splat
from hulacli.numerics.normal import at_least, at_most, draw_below, exp, log
from hulacli.numerics.random import set_case_key, uniform
from hulacli.numerics.triangles import copy, dot, factorise, fill, invert, packed, solve_upper

# The true tails are the prior's. So the proposal has only this share of the sites' precision, and every _RARELY-th
# draw is _WIDER times as far out.
_TEMPERING, _RARELY, _WIDER = 0.75, 8, 1.4


class Draws(NamedTuple):
    """For each draw: v less its Gaussian's mean, its `weight`, its weighted gradient in v, and each slot's log p."""

    tastes: Lanes
    weights: Lanes
    pulls: Lanes
    logs: Lanes
    centre: Lanes
    shift: Lanes


@allocating
def new_draws(count: int, slots: int, others: int, size: int) -> Draws:
    return Draws(grid(count, size), lanes(count), grid(count, size), grid(slots, count), lanes(others), lanes(others))


@subroutine
def _propose(group: Group, span: int, case: Case, draws: Draws, rule: tuple[Array, int, Array]) -> None:
    """Mirrored quasi-random draws, each with the log of the prior over the proposal as its weight."""
    points, key, numbers = rule
    size, count = len(case.pull), len(draws.weights)
    factor, one = case.triangle, splat(1.0)
    factor_spread(group, case)
    invert(factor, case.inverse)
    for k in range(size):
        for m in range(k + 1):
            factor[packed(k) + m] = _TEMPERING * factor[packed(k) + m] + (1 - _TEMPERING if k == m else 0.0)
    log_volume = factorise(factor, case.inverse)
    for lane in range(WIDTH):
        set_case_key(group.keys, lane, key + 1, numbers[group.places[FIRST, lane // span * span]])
    for k in range(size):
        case.pull[k] = uniform(as_lanes(group.keys), k)
    for pair in range(count // 2):
        taste, mirrored = draws.tastes[2 * pair], draws.tastes[2 * pair + 1]
        for k in range(size):
            moved = case.pull[k] + points[pair, k]
            inside = 2.0**-23 + (1 - 2.0**-22) * (moved - floor(moved))
            taste[k] = draw_below(splat(12.0), inside, one, splat(0.0), one) * (1 if pair // 2 % _RARELY else _WIDER)
        half = 0.5 * dot(taste, taste)
        mixture = _WIDER**-size / _RARELY + (1 - 1 / _RARELY) * exp(half * (_WIDER**-2 - 1))
        level = log_volume + half * _WIDER**-2 - log(mixture)
        solve_upper(factor, case.inverse, taste)
        level -= 0.5 * (dot(taste, taste) + dot(group.mean, group.mean))
        along = dot(taste, group.mean)
        draws.weights[2 * pair], draws.weights[2 * pair + 1] = level - along, level + along
        for k in range(size):
            mirrored[k] = 0.0 - taste[k]


@subroutine
def _visit_draws(
    group: Group,
    slot: int,
    span: int,
    scratch: tuple[Case, Orthant, Draws],
    rule: tuple[Array, ...],
    taped: bool,
    ranked: RankedWalk | None,
) -> None:
    """Add a slot's log p to each draw's log weight; or, once the weights are final, take the gradients.

    Each draw has a slice of the lattice, dealt out anew for each case so that their errors are unrelated.
    """
    case, orthant, draws = scratch
    points, shuffles, key, numbers = rule
    others, size, count = len(orthant.bound), len(case.pull), len(draws.weights)
    each = len(points) // count
    for j in range(others):
        case.bounds[j] = group.bounds[slot, j] + dot(group.mean, group.slopes[slot, j])
    order_case(group, slot, span, numbers, key, orthant)
    case_covariance(group, slot, case.covariance)
    arrange(case.bounds, case.covariance, group.present[slot], orthant)
    if ranked is not None:
        copy(group.opens[slot], ranked.opens)
        set_tilts(orthant.bound, orthant.factor, ranked)
    for k in range(size):
        in_order(group.slopes[slot, :, k], orthant, case.slopes[:, k])
    for j in range(others):
        draws.centre[j] = orthant.bound[j]
    live, in_bounds = visit(group, slot, span), orthant.adjoint[len(orthant.factor) :]
    fill(orthant.adjoint, 0.0)
    for draw in range(count):
        first, level, total = shuffles[slot % len(shuffles), draw], splat(-1e30), splat(0.0)
        for j in range(others):
            orthant.bound[j], case.steps[j] = draws.centre[j] + dot(case.slopes[j], draws.tastes[draw]), in_bounds[j]
            # The lanes of one person would otherwise share the deal.
            draws.shift[j] = uniform(as_lanes(group.keys), draw * others + j) if span > 1 else orthant.shift[j]
        for point in range(each):
            row = points[first + point * count]
            log_weight = walk(
                row, draws.shift, orthant.bound, orthant.factor, orthant.inverse, orthant.tape, taped, ranked
            )
            if taped:
                weight = live * draws.weights[draw] * exp(at_most(log_weight - draws.logs[slot, draw], 20.0)) / each
                walk_back(weight, orthant.factor, orthant.inverse, orthant.tape, orthant.pulls, orthant.adjoint, ranked)
            else:
                higher = at_least(log_weight, level)
                level, total = higher, total * exp(level - higher) + exp(log_weight - higher)
        if not taped:
            draws.logs[slot, draw] = live * (level + log(total / each))
        for j in range(others if taped else 0):
            for k in range(size):
                draws.pulls[draw, k] += (in_bounds[j] - case.steps[j]) * case.slopes[j, k]
    if taped:
        read_gradient(orthant, splat(1.0), group, slot)


@subroutine
def _normalise(weights: Lanes) -> Lanes:
    """From logs, and returns log p. The log of a mean is biased, so both are jackknifed over two halves."""
    level, even, odd = splat(-np.inf), splat(0.0), splat(0.0)
    for draw in range(len(weights)):
        level = at_least(weights[draw], level)
    for draw in range(len(weights)):
        weights[draw] = exp(weights[draw] - level)
        even, odd = (even, odd + weights[draw]) if draw & 2 else (even + weights[draw], odd)
    for draw in range(len(weights)):
        weights[draw] *= 2.0 / (even + odd) - 0.5 / (odd if draw & 2 else even)
    return level + 2.0 * log(even + odd) - 0.5 * (log(2.0 * even) + log(2.0 * odd)) - np.log(len(weights))


@subroutine
def by_sampling(
    group: Group,
    slots: int,
    span: int,
    scratch: tuple[Case, Orthant, Draws],
    rule: tuple[Array, ...],
    ranked: RankedWalk | None,
) -> Lanes:
    """log p, its gradients, and the departures of v's moments from its Gaussian's.

    `rule` has lattices for v and for GHK, permutations of the draws, a key, and the cases' numbers.
    """
    case, _, draws = scratch
    for_tastes, for_cases, shuffles, key, numbers = rule
    size, count = len(case.pull), len(draws.weights)
    _propose(group, span, case, draws, (for_tastes, key, numbers))
    for slot in range(slots):
        _visit_draws(group, slot, span, scratch, (for_cases, shuffles, key, numbers), np.bool_(False), ranked)
    for draw in range(count):
        case.pull[0] = splat(0.0)
        for slot in range(slots):
            case.pull[0] += draws.logs[slot, draw]
        fold(case.pull[:1], span, group.table)
        draws.weights[draw] += case.pull[0]
    value = _normalise(draws.weights)
    for slot in range(slots):
        _visit_draws(group, slot, span, scratch, (for_cases, shuffles, key, numbers), np.bool_(True), ranked)
    # A Newton step from each draw has the draw's mean, and no noise where the posterior is Gaussian (Stein's identity).
    fill(group.moments, 0.0)
    for draw in range(count):
        taste, pulls, weight = draws.tastes[draw], draws.pulls[draw], draws.weights[draw]
        fold(pulls, span, group.table)
        for k in range(size):
            pulls[k] -= weight * (taste[k] + group.mean[k])
        for k in range(size):
            stepped = weight * taste[k] + dot(group.spread[k], pulls)
            group.moments[k] += stepped
            for m in range(k + 1):
                group.moments[size + packed(k) + m] += stepped * taste[m]
    return value
