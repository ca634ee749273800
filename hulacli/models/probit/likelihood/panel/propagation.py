"""Expectation propagation with a site for each inequality."""

from typing import NamedTuple

import numpy as np

from hulacli.models.probit.blocks import grid, lanes
from hulacli.models.probit.likelihood.panel.group import Group, fold
from hulacli.numerics.jit import allocating, inlined, subroutine
from hulacli.numerics.lanes import Lanes, splat, sqrt, where
from hulacli.numerics.normal import at_least, at_most, log, mass_below
from hulacli.numerics.triangles import cholesky, copy, dot, fill, invert, log_product, packed, symmetric

# The least share of its variance that a site leaves. Float32 cannot tell less from 0; it takes 22 deviations.
_LEAST_SHARE = 2e-3


class Case(NamedTuple):
    """Scratch for one case. Given v and its sites, g is N(`bounds` + `slopes` (v - the group's mean), `covariance`).

    `crossed` [J, K] is cov(g, v). `natural` is a gradient in v [K], then a packed precision.
    """

    slopes: Lanes
    bounds: Lanes
    covariance: Lanes
    crossed: Lanes
    natural: Lanes
    column: Lanes
    gains: Lanes
    steps: Lanes
    row: Lanes
    inverse: Lanes


@allocating
def new_case(others: int, size: int) -> Case:
    matrices = grid(others, size), lanes(others), lanes(packed(others)), grid(others, size), lanes(size + packed(size))
    return Case(*matrices, lanes(others), lanes(others), lanes(others), lanes(size), lanes(size))


@subroutine
def condition(group: Group, slot: int, case: Case, natural: bool) -> Lanes:
    """Take in a case's sites one by one. Returns the log of their integral over g, with v at the group's mean.

    With `natural`, that log's derivatives in v are added to `case.natural`, and the rest of `case` is left unfinished.
    """
    others, size, sites, column, row = len(case.bounds), len(case.row), group.sites[slot], case.column, case.row
    copy(group.covariance[slot], case.covariance)
    for j in range(others):
        copy(group.slopes[slot, j], case.slopes[j])
        case.bounds[j] = group.bounds[slot, j] + dot(group.mean, case.slopes[j])
    value = splat(0.0)
    for j in range(others):
        variance, centre, precision, pull = case.covariance[packed(j) + j], case.bounds[j], sites[j], sites[others + j]
        case.gains[j] = shrink = 1.0 / (1.0 + precision * variance)
        gain, surprise, first = precision * shrink, (pull - precision * centre) * shrink, j + 1 if natural else 0
        value += (pull * pull * variance + (2.0 * pull - precision * centre) * centre) * shrink
        copy(case.slopes[j], row)
        for k in range(size if natural else 0):
            case.natural[k] += surprise * row[k]
            scaled, target = gain * row[k], case.natural[size + packed(k) :]
            for m in range(k + 1):
                target[m] += scaled * row[m]
        for i in range(first, others):
            column[i] = symmetric(case.covariance, i, j)
        for i in range(first, others):
            case.bounds[i] += surprise * column[i]
            scaled, slopes, target = gain * column[i], case.slopes[i], case.covariance[packed(i) :]
            for k in range(size):
                slopes[k] -= scaled * row[k]
            for m in range(first, i + 1):
                target[m] -= scaled * column[m]
    return 0.5 * (value + log_product(case.gains))


@subroutine
def factor_spread(group: Group, factor: Lanes, inverse: Lanes) -> Lanes:
    """The Cholesky factor of v's covariance. Returns half the log of its determinant."""
    for k in range(len(inverse)):
        copy(group.spread[k, : k + 1], factor[packed(k) :])
    cholesky(factor, inverse)
    return 0.0 - log_product(inverse)


@subroutine
def assemble(group: Group, slots: int, span: int, case: Case) -> None:
    """Set v's Gaussian to the prior times all the person's sites."""
    size = len(case.row)
    fill(case.natural, 0.0)
    for slot in range(slots):
        condition(group, slot, case, np.bool_(True))
    fold(case.natural, span, group.table)
    precision = case.natural[size:]
    for k in range(size):
        case.natural[k] -= group.mean[k]
        precision[packed(k) + k] += 1.0
    cholesky(precision, case.inverse)
    invert(precision, case.inverse)
    for k in range(size):
        for m in range(size):
            group.spread[k, m] = symmetric(precision, k, m)
        group.mean[k] += dot(group.spread[k], case.natural)


@inlined
def _cross(group: Group, case: Case, j: int) -> None:
    for k in range(len(case.row)):
        case.crossed[j, k] = dot(group.spread[k], case.slopes[j])


@inlined
def _cavity(mean: Lanes, variance: Lanes, precision: Lanes, pull: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The mean and variance without a site, and the share of that variance which the site leaves."""
    share = at_least(1.0 - precision * variance, 0.25 * _LEAST_SHARE)
    return (mean - pull * variance) / share, variance / share, share


@subroutine
def update(group: Group, slot: int, case: Case) -> None:
    """Match each of a case's sites in turn to the moments of its truncated cavity, and carry the change to v."""
    others, size, sites, weighted = len(case.bounds), len(case.row), group.sites[slot], case.column
    for j in range(others):
        mine, crossed, mean = case.covariance[packed(j) :], case.crossed[j], case.bounds[j]
        _cross(group, case, j)
        # The changes to the earlier sites reach this row only now, as in a Cholesky factorisation.
        for i in range(j + 1):
            mine[i] += dot(crossed, case.slopes[i]) - dot(weighted[:i], case.covariance[packed(i) :])
            if i < j:
                weighted[i], mean = mine[i] * case.gains[i], mean + mine[i] * case.steps[i]
        for i in range(j):
            for k in range(size):
                crossed[k] -= weighted[i] * case.crossed[i, k]
        centre, variance, _ = _cavity(mean, mine[j], sites[j], sites[others + j])
        deviation = sqrt(variance)
        score = at_most(centre / deviation, 12.0)
        active = group.active[slot, j] > 0.0
        ratio = where(score > 6.0, 0.0, mass_below(score)[3]) * group.active[slot, j]
        lost = at_least(at_most(ratio * (ratio + score), 1.0 - _LEAST_SHARE), 0.0)
        new_mean, new_variance, inverse = centre + deviation * ratio, variance * (1.0 - lost), 1.0 / mine[j]
        sites[j] = lost / new_variance
        sites[others + j] = sites[j] * new_mean + ratio / deviation
        case.steps[j] = where(active, (new_mean - mean) * inverse, 0.0)
        case.gains[j] = where(active, (mine[j] - new_variance) * inverse * inverse, 0.0)
    for k in range(size):
        for j in range(others):
            weighted[j] = case.gains[j] * case.crossed[j, k]
            group.mean[k] += case.steps[j] * case.crossed[j, k]
        for m in range(k + 1):
            group.spread[k, m] = group.spread[m, k] = group.spread[k, m] - dot(weighted, case.crossed[:, m])


@subroutine
def propagate(group: Group, slots: int, span: int, case: Case, sweeps: int) -> None:
    """From the sites as they are. A person's lanes see each other's changes only between sweeps, so they need more."""
    fill(group.mean, 0.0)
    assemble(group, slots, span, case)
    for _ in range(sweeps if span == 1 else 2 * sweeps):
        for slot in range(slots):
            condition(group, slot, case, np.bool_(False))
            update(group, slot, case)
        if span > 1:
            fold(group.mean, span, group.table)
            for k in range(len(group.mean)):
                group.mean[k] *= 1 / span
            assemble(group, slots, span, case)


@subroutine
def finish(group: Group, case: Case) -> Lanes:
    """Turn `moments` from departures from v's Gaussian into their final form. Returns the Gaussian's share of log p."""
    size, mean, moments = len(case.row), group.mean, group.moments
    for k in range(size):
        for m in range(k + 1):
            gap = group.spread[k, m] - (1.0 if k == m else 0.0)
            moments[size + packed(k) + m] += gap + mean[k] * (mean[m] + moments[m]) + moments[k] * mean[m]
    for k in range(size):
        moments[k] += mean[k]
    return factor_spread(group, case.natural[size:], case.inverse) - 0.5 * dot(mean, mean)


@subroutine
def by_inequality(group: Group, slots: int, case: Case) -> Lanes:
    """The cases' share of EP's own log p, and by Fisher's identity its gradient in the bounds."""
    others, value = len(case.bounds), splat(0.0)
    fill(group.moments, 0.0)
    for slot in range(slots):
        value += condition(group, slot, case, np.bool_(False))
        for j in range(others):
            precision, pull = group.sites[slot, j], group.sites[slot, others + j]
            _cross(group, case, j)
            marginal = case.covariance[packed(j) + j] + dot(case.crossed[j], case.slopes[j])
            centre, variance, share = _cavity(case.bounds[j], marginal, precision, pull)
            scaled, depth, _, _ = mass_below(at_most(centre / sqrt(variance), 12.0))
            site = (pull * pull * variance + (2.0 * pull - precision * centre) * centre) * share
            value += where(group.active[slot, j] > 0.0, log(scaled / sqrt(share)) - depth - 0.5 * site, 0.0)
            group.in_bounds[slot, j] = pull - precision * case.bounds[j]
    return value
