"""EP's log p with each case's term replaced by its probability given the person's other cases.

Under that cavity a case is one orthant integral, so the estimate is exact for a person with one case. Sites by
inequality are off by about 1% in log p, which would swamp the little that choices say about Sigma.
"""

from typing import NamedTuple

import numpy as np

from hulacli.models.probit.blocks import grid, lanes
from hulacli.models.probit.likelihood.ghk_kernel import integrate
from hulacli.models.probit.likelihood.panel.group import Group, fold, visit, write_cases
from hulacli.models.probit.likelihood.panel.orthants import Orthant, arrange, order_case, read_gradient
from hulacli.models.probit.likelihood.panel.propagation import Case, condition, factor_spread
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, subroutine
from hulacli.numerics.lanes import Lanes, splat
from hulacli.numerics.triangles import (
    cholesky,
    copy,
    dot,
    fill,
    invert,
    log_product,
    packed,
    solve_lower,
    solve_upper,
    symmetric,
)


class Cavities(NamedTuple):
    """The `precision` of v's Gaussian, and how far each slot's own case would move that Gaussian's moments."""

    precision: Lanes
    departures: Lanes


@allocating
def new_cavities(slots: int, size: int) -> Cavities:
    return Cavities(lanes(packed(size)), grid(slots, size + packed(size)))


@subroutine
def _remove(group: Group, slot: int, case: Case, precision: Lanes) -> Lanes:
    """Leave in `case.natural` R^-1 times the case's pull on v, and R, the Cholesky factor of the cavity's precision."""
    size = len(case.row)
    fill(case.natural, 0.0)
    condition(group, slot, case, np.bool_(True))
    factor = case.natural[size:]
    for entry in range(len(factor)):
        factor[entry] = precision[entry] - factor[entry]
    cholesky(factor, case.inverse)
    solve_lower(factor, case.inverse, case.natural)
    return 0.5 * dot(case.natural[:size], case.natural) + log_product(case.inverse)


@subroutine
def _departure(group: Group, slot: int, case: Case, departure: Lanes) -> None:
    """The first two moments of v about the Gaussian's mean, under the cavity times the case, less the Gaussian's."""
    others, size, in_bounds = len(case.bounds), len(case.row), group.in_bounds[slot]
    factor, bend = case.natural[size:], case.covariance
    solve_upper(factor, case.inverse, case.natural)
    for j in range(others):
        solve_upper(factor, case.inverse, case.crossed[j])
        for i in range(j + 1):
            bend[packed(j) + i] = 2.0 * group.in_covariance[slot, packed(j) + i] - in_bounds[i] * in_bounds[j]
    invert(factor, case.inverse)
    for k in range(size):
        departure[k] = dot(in_bounds, case.crossed[:, k]) - case.natural[k]
        for j in range(others):
            total = splat(0.0)
            for i in range(others):
                total += symmetric(bend, j, i) * case.crossed[i, k]
            case.column[j] = total
        for m in range(k + 1):
            spread = factor[packed(k) + m] - group.spread[k, m] + dot(case.column, case.crossed[:, m])
            departure[size + packed(k) + m] = spread + departure[k] * departure[m]


@subroutine
def _through_site(group: Group, slot: int, case: Case, departure: Lanes) -> None:
    """Add the gradient that reaches the other cases' terms through this one's site in their cavities."""
    others, size, sites, residual, moved = len(case.bounds), len(case.row), group.sites[slot], case.column, case.steps
    condition(group, slot, case, np.bool_(False))
    for entry in range(len(departure)):
        case.natural[entry] = group.moments[entry] - departure[entry]
    second = case.natural[size:]
    for j in range(others):
        residual[j] = sites[others + j] - sites[j] * case.bounds[j]
        moved[j] = sites[j] * dot(case.slopes[j], case.natural)
        group.in_bounds[slot, j] -= moved[j]
        for k in range(size):
            total = dot(second[packed(k) : packed(k + 1)], case.slopes[j])
            for m in range(k + 1, size):
                total += second[packed(m) + k] * case.slopes[j, m]
            case.row[k] = total * sites[j]
        for i in range(j + 1):
            square = dot(case.row, case.slopes[i]) * sites[i] - residual[i] * moved[j] - moved[i] * residual[j]
            group.in_covariance[slot, packed(j) + i] += 0.5 * square


@subroutine
def by_case(
    group: Group, slots: int, span: int, scratch: tuple[Case, Cavities, Orthant], rule: tuple[Array, int, Array]
) -> Lanes:
    """The cases' share of log p, and its gradients with the sites held. `rule` is a lattice, a key and case numbers."""
    case, cavities, orthant = scratch
    points, key, numbers = rule
    size, value = len(case.row), splat(0.0)
    log_volume = factor_spread(group, cavities.precision, case.inverse)
    invert(cavities.precision, case.inverse)
    fill(group.moments, 0.0)
    for slot in range(slots):
        removed, departure = _remove(group, slot, case, cavities.precision), cavities.departures[slot]
        for j in range(len(case.bounds)):
            slopes = case.crossed[j]
            copy(group.slopes[slot, j], slopes)
            centre = group.bounds[slot, j] + dot(slopes, group.mean)
            solve_lower(case.natural[size:], case.inverse, slopes)
            case.bounds[j] = centre - dot(slopes, case.natural)
            for i in range(j + 1):
                case.covariance[packed(j) + i] = group.covariance[slot, packed(j) + i] + dot(slopes, case.crossed[i])
        order_case(group, slot, span, numbers, key, orthant)
        arrange(case.bounds, case.covariance, group.active[slot], orthant)
        tapes = orthant.inverse, orthant.tape, orthant.pulls, orthant.adjoint
        log_probability, total = integrate(points, orthant.shift, orthant.bound, orthant.factor, tapes, True)
        live = visit(group, slot, span)
        read_gradient(orthant, live / total, group, slot)
        value += live * (log_probability + removed - log_volume)
        _departure(group, slot, case, departure)
        for entry in range(len(departure)):
            departure[entry] *= live
            group.moments[entry] += departure[entry]
    fold(group.moments, span, group.table)
    for slot in range(slots if slots > 1 else 0):
        _through_site(group, slot, case, cavities.departures[slot])
    return value


@subroutine
def write_cavities(group: Group, slots: int, span: int, case: Case, precision: Lanes, target: Array) -> None:
    """For each case, the mean and the packed root of v given the person's other cases."""
    size = len(case.row)
    factor = case.natural[size:]
    factor_spread(group, precision, case.inverse)
    invert(precision, case.inverse)
    for slot in range(slots):
        _remove(group, slot, case, precision)
        solve_upper(factor, case.inverse, case.natural)
        for k in range(size):
            case.natural[k] = group.mean[k] - case.natural[k]
        invert(factor, case.inverse)
        cholesky(factor, case.inverse)
        write_cases(group, slot, span, case.natural, target)
