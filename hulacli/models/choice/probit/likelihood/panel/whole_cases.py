"""EP's log p with each case's term replaced by its probability given the person's other cases.

Under that cavity a case is one orthant integral, so the estimate is exact for a person with one case. Sites by
inequality are off by about 1% in log p, which would swamp the little that choices say about Sigma.
"""

from typing import NamedTuple

from hulacli.models.choice.blocks import grid, lanes
from hulacli.models.choice.probit.likelihood.panel.group import Group, case_covariance, fold, visit, write_cases
from hulacli.models.choice.probit.likelihood.panel.orthants import Orthant, arrange, order_case, read_gradient
from hulacli.models.choice.probit.likelihood.panel.propagation import (
    Case,
    add_site,
    clear_sites,
    condition,
    factor_spread,
)
from hulacli.models.choice.probit.likelihood.rankings import RankedWalk, set_tilts
from hulacli.models.choice.probit.likelihood.walks import integrate
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, subroutine
from hulacli.numerics.lanes import Lanes, splat
from hulacli.numerics.triangles import (
    add_symmetric,
    copy,
    dot,
    factorise,
    fill,
    invert,
    multiply,
    pack,
    packed,
    solve_lower,
    solve_upper,
    unpack,
)


class Cavities(NamedTuple):
    """The `precision` of v's Gaussian, and how far each slot's own case would move that Gaussian's moments."""

    precision: Lanes
    departures: Lanes


@allocating
def new_cavities(slots: int, size: int) -> Cavities:
    return Cavities(lanes(packed(size)), grid(slots, size + packed(size)))


@subroutine
def _invert_spread(group: Group, case: Case, precision: Lanes) -> Lanes:
    log_volume = factor_spread(group, case)
    invert(case.triangle, case.inverse)
    copy(case.triangle, precision)
    return log_volume


@subroutine
def _remove(group: Group, slot: int, case: Case, precision: Lanes) -> Lanes:
    """The cavity: `case.triangle` gets its covariance, and `case.pull` how far its mean is below the group's.

    Returns minus the log of its density at the group's mean, up to a constant.
    """
    clear_sites(case)
    add_site(group, slot, case)
    pack(case.precision, case.triangle)
    for entry in range(len(precision)):
        case.triangle[entry] = precision[entry] - case.triangle[entry]
    value = factorise(case.triangle, case.inverse)
    solve_lower(case.triangle, case.inverse, case.pull)
    value += 0.5 * dot(case.pull, case.pull)
    solve_upper(case.triangle, case.inverse, case.pull)
    invert(case.triangle, case.inverse)
    return value


@subroutine
def _departure(group: Group, slot: int, case: Case, live: Lanes, departure: Lanes) -> None:
    """The first two moments of v about the Gaussian's mean, under the cavity times the case, less the Gaussian's."""
    others, size, in_bounds, bend = len(case.bounds), len(case.pull), group.in_bounds[slot], case.covariance
    for j in range(others):
        for i in range(j + 1):
            bend[j, i] = bend[i, j] = 2.0 * group.in_covariance[slot, packed(j) + i] - in_bounds[i] * in_bounds[j]
    multiply(bend, case.crossed.T, case.slopes)
    add_symmetric(case.slopes.T, case.crossed.T, case.precision)
    for k in range(size):
        departure[k] = live * (dot(in_bounds, case.crossed[:, k]) - case.pull[k])
        for m in range(k + 1):
            spread = case.precision[k, m] - group.spread[k, m]
            departure[size + packed(k) + m] = live * spread + departure[k] * departure[m]


@subroutine
def _through_site(group: Group, slot: int, case: Case, departure: Lanes) -> None:
    """Add the gradient that reaches the other cases' terms through this one's site in their cavities."""
    others, size, sites, residual, moved = len(case.bounds), len(case.pull), group.sites[slot], case.gains, case.steps
    condition(group, slot, case)
    for k in range(size):
        case.pull[k] = group.moments[k] - departure[k]
    for entry in range(len(case.triangle)):
        case.triangle[entry] = group.moments[size + entry] - departure[size + entry]
    unpack(case.triangle, case.precision)
    multiply(case.slopes, case.precision, case.crossed)
    for j in range(others):
        fill(case.covariance[j, : j + 2], 0.0)
    add_symmetric(case.crossed, case.slopes, case.covariance)
    for j in range(others):
        residual[j] = sites[others + j] - sites[j] * case.bounds[j]
        moved[j] = sites[j] * dot(case.slopes[j], case.pull)
        group.in_bounds[slot, j] -= moved[j]
        for i in range(j + 1):
            square = case.covariance[j, i] * sites[j] * sites[i] - residual[i] * moved[j] - moved[i] * residual[j]
            group.in_covariance[slot, packed(j) + i] += 0.5 * square


@subroutine
def by_case(
    group: Group,
    slots: int,
    span: int,
    scratch: tuple[Case, Cavities, Orthant],
    rule: tuple[Array, int, Array],
    ranked: RankedWalk | None,
) -> Lanes:
    """The cases' share of log p, and its gradients with the sites held. `rule` is a lattice, a key and case numbers."""
    case, cavities, orthant = scratch
    points, key, numbers = rule
    value, log_volume = splat(0.0), _invert_spread(group, case, cavities.precision)
    fill(group.moments, 0.0)
    for slot in range(slots):
        removed, departure = _remove(group, slot, case, cavities.precision), cavities.departures[slot]
        unpack(case.triangle, case.precision)
        multiply(group.slopes[slot], case.precision, case.crossed)
        case_covariance(group, slot, case.covariance)
        add_symmetric(case.crossed, group.slopes[slot], case.covariance)
        for j in range(len(case.bounds)):
            slopes = group.slopes[slot, j]
            case.bounds[j] = group.bounds[slot, j] + dot(slopes, group.mean) - dot(slopes, case.pull)
        order_case(group, slot, span, numbers, key, orthant)
        arrange(case.bounds, case.covariance, group.present[slot], orthant)
        if ranked is not None:
            copy(group.opens[slot], ranked.opens)
            set_tilts(orthant.bound, orthant.factor, ranked)
        tapes = orthant.inverse, orthant.tape, orthant.pulls, orthant.adjoint
        log_probability, total = integrate(points, orthant.shift, orthant.bound, orthant.factor, tapes, True, ranked)
        live = visit(group, slot, span)
        read_gradient(orthant, live / total, group, slot)
        value += live * (log_probability + removed - log_volume)
        _departure(group, slot, case, live, departure)
        for entry in range(len(departure)):
            group.moments[entry] += departure[entry]
    fold(group.moments, span, group.table)
    for slot in range(slots if slots > 1 else 0):
        _through_site(group, slot, case, cavities.departures[slot])
    return value


@subroutine
def write_cavities(group: Group, slots: int, span: int, case: Case, precision: Lanes, target: Array) -> None:
    """For each case, the mean and the packed root of v given the person's other cases."""
    size, values = len(case.pull), group.moments
    _invert_spread(group, case, precision)
    for slot in range(slots):
        _remove(group, slot, case, precision)
        factorise(case.triangle, case.inverse)
        copy(case.triangle, values[size:])
        for k in range(size):
            values[k] = group.mean[k] - case.pull[k]
        write_cases(group, slot, span, values, target)
