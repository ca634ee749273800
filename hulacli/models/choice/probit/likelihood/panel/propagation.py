"""Expectation propagation with a site for each inequality."""

from typing import NamedTuple

from hulacli.models.choice.blocks import grid, lanes
from hulacli.models.choice.probit.likelihood.panel.group import Group, fold
from hulacli.numerics.jit import allocating, inlined, subroutine
from hulacli.numerics.lanes import Lanes, splat, sqrt, where
from hulacli.numerics.normal import at_least, at_most, log, mass_below
from hulacli.numerics.triangles import (
    add_symmetric,
    copy,
    dot,
    factorise,
    fill,
    invert,
    log_product,
    mirror,
    multiply,
    pack,
    packed,
    solve_lower,
    unpack,
)

# The least share of its variance that a site leaves. Float32 cannot tell less from 0; it takes 22 deviations.
_LEAST_SHARE = 2e-3


class Case(NamedTuple):
    """Scratch for one case. Given v and its sites, g is N(`bounds` + `slopes` (v - the group's mean), `covariance`).

    `crossed` [J, K] is cov(g, v). `pull` [K] and `precision` [K, K] collect what sites say of v. The rest come and go.
    """

    slopes: Lanes
    bounds: Lanes
    covariance: Lanes
    crossed: Lanes
    pull: Lanes
    precision: Lanes
    weighted: Lanes
    triangle: Lanes
    inverse: Lanes
    gains: Lanes
    steps: Lanes
    shares: Lanes
    factors: Lanes
    factor_slopes: Lanes
    factor_pull: Lanes
    factor_root: Lanes
    factor_inverse: Lanes


@allocating
def new_case(others: int, size: int, factors: int) -> Case:
    of_case = grid(others, size), lanes(others), grid(others, others), grid(others, size)
    of_tastes = lanes(size), grid(size, size), grid(max(others, factors), size), lanes(packed(size)), lanes(size)
    of_factors = grid(others, factors), grid(factors, size), lanes(factors), lanes(packed(factors)), lanes(factors)
    return Case(*of_case, *of_tastes, lanes(others), lanes(others), lanes(others), *of_factors)


@subroutine
def _integrate_errors(group: Group, slot: int, case: Case) -> Lanes:
    """The log of the integral of a case's sites over its errors, with v at the group's mean.

    Each inequality's own error leaves its site a share, with precision `gains` and pull `steps`. Given the sites the
    factors are normal. In coordinates that whiten them, they have the loadings `factors`, and the mean `factor_pull`
    less `factor_slopes` times v's distance from its mean.
    """
    others, sites, root, value = len(case.bounds), group.sites[slot], case.factor_root, splat(0.0)
    fill(root, 0.0)
    for j in range(others):
        variance, pull, loadings = group.variances[slot, j], sites[others + j], group.loadings[slot, j]
        case.bounds[j] = centre = group.bounds[slot, j] + dot(group.mean, group.slopes[slot, j])
        case.shares[j] = share = 1.0 / (1.0 + sites[j] * variance)
        case.gains[j], case.steps[j] = sites[j] * share, (pull - sites[j] * centre) * share
        value += (pull * variance + centre) * pull * share + case.steps[j] * centre
        for f in range(len(loadings)):
            for m in range(f + 1):
                root[packed(f) + m] += case.gains[j] * loadings[f] * loadings[m]
    for f in range(len(case.factor_pull)):
        root[packed(f) + f] += 1.0
    log_volume = factorise(root, case.factor_inverse)
    for j in range(others):
        copy(group.loadings[slot, j], case.factors[j])
        solve_lower(root, case.factor_inverse, case.factors[j])
        for k in range(len(case.pull)):
            case.weighted[j, k] = case.gains[j] * group.slopes[slot, j, k]
    for f in range(len(case.factor_pull)):
        case.factor_pull[f] = dot(case.steps, case.factors[:, f])
    multiply(case.factors.T, case.weighted[:others].T, case.factor_slopes)
    return log_volume + 0.5 * (value + log_product(case.shares) + dot(case.factor_pull, case.factor_pull))


@subroutine
def add_site(group: Group, slot: int, case: Case) -> None:
    """Add what a case's sites say of v to `case.pull`, at the group's mean, and to `case.precision`."""
    _integrate_errors(group, slot, case)
    add_symmetric(case.weighted[: len(case.bounds)].T, group.slopes[slot].T, case.precision)
    for k in range(len(case.pull)):
        case.pull[k] += dot(case.steps, group.slopes[slot, :, k]) - dot(case.factor_pull, case.factor_slopes[:, k])
        for f in range(len(case.factor_pull)):
            case.weighted[f, k] = 0.0 - case.factor_slopes[f, k]
    add_symmetric(case.weighted[: len(case.factor_pull)].T, case.factor_slopes.T, case.precision)


@subroutine
def condition(group: Group, slot: int, case: Case) -> Lanes:
    """Set the Gaussian of g given v and the sites. Returns the log of their integral, with v at the group's mean."""
    value, others = _integrate_errors(group, slot, case), len(case.bounds)
    multiply(case.factors, case.factor_slopes.T, case.slopes)
    for j in range(others):
        share, variance, factors, slopes = case.shares[j], group.variances[slot, j], case.factors[j], case.slopes[j]
        case.bounds[j] = share * (
            case.bounds[j] + dot(factors, case.factor_pull) + variance * group.sites[slot, others + j]
        )
        for k in range(len(slopes)):
            slopes[k] = share * (group.slopes[slot, j, k] - slopes[k])
        for f in range(len(factors)):
            factors[f] *= share
        fill(case.covariance[j, : j + 2], 0.0)
        case.covariance[j, j] = share * variance
    add_symmetric(case.factors, case.factors, case.covariance)
    return value


@subroutine
def clear_sites(case: Case) -> None:
    fill(case.pull, 0.0)
    for k in range(len(case.pull)):
        fill(case.precision[k], 0.0)


@subroutine
def factor_spread(group: Group, case: Case) -> Lanes:
    """Put the Cholesky factor of v's covariance in `case.triangle`. Returns half the log of its determinant."""
    pack(group.spread, case.triangle)
    return 0.0 - factorise(case.triangle, case.inverse)


@subroutine
def assemble(group: Group, slots: int, span: int, case: Case) -> None:
    """Set v's Gaussian to the prior times all the person's sites."""
    clear_sites(case)
    for slot in range(slots):
        add_site(group, slot, case)
    pack(case.precision, case.triangle)
    fold(case.triangle, span, group.table)
    fold(case.pull, span, group.table)
    for k in range(len(case.pull)):
        case.pull[k] -= group.mean[k]
        case.triangle[packed(k) + k] += 1.0
    factorise(case.triangle, case.inverse)
    invert(case.triangle, case.inverse)
    unpack(case.triangle, group.spread)
    for k in range(len(case.pull)):
        group.mean[k] += dot(group.spread[k], case.pull)


@inlined
def _cavity(mean: Lanes, variance: Lanes, precision: Lanes, pull: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The mean and variance without a site, and the share of that variance which the site leaves."""
    share = at_least(1.0 - precision * variance, 0.25 * _LEAST_SHARE)
    return (mean - pull * variance) / share, variance / share, share


@subroutine
def update(group: Group, slot: int, case: Case) -> None:
    """Match each of a case's sites in turn to the moments of its truncated cavity, and carry the change to v."""
    others, size, sites, weighted = len(case.bounds), len(case.pull), group.sites[slot], case.shares
    multiply(case.slopes, group.spread, case.crossed)
    add_symmetric(case.crossed, case.slopes, case.covariance)
    for j in range(others):
        mine, crossed, mean = case.covariance[j], case.crossed[j], case.bounds[j]
        # The changes to the earlier sites reach this row only now, as in a Cholesky factorisation.
        for i in range(j + 1):
            mine[i] += dot(weighted[:i], case.covariance[i])
            if i < j:
                weighted[i], mean = mine[i] * case.gains[i], mean + mine[i] * case.steps[i]
        for k in range(0, size, 2):
            m = min(k + 1, size - 1)
            first, second = crossed[k], crossed[m]
            for i in range(j):
                first, second = first + weighted[i] * case.crossed[i, k], second + weighted[i] * case.crossed[i, m]
            crossed[k], crossed[m] = first, second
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
        case.gains[j] = where(active, (new_variance - mine[j]) * inverse * inverse, 0.0)
    for k in range(size):
        moved = group.mean[k]
        for j in range(others):
            case.weighted[j, k], moved = case.gains[j] * case.crossed[j, k], moved + case.steps[j] * case.crossed[j, k]
        group.mean[k] = moved
    add_symmetric(case.weighted[:others].T, case.crossed.T, group.spread)
    mirror(group.spread)


@subroutine
def propagate(group: Group, slots: int, span: int, case: Case, sweeps: int) -> None:
    """From the sites as they are. A person's lanes see each other's changes only between sweeps, so they need more."""
    fill(group.mean, 0.0)
    assemble(group, slots, span, case)
    for _ in range(sweeps if span == 1 else 2 * sweeps):
        for slot in range(slots):
            condition(group, slot, case)
            update(group, slot, case)
        if span > 1:
            fold(group.mean, span, group.table)
            for k in range(len(group.mean)):
                group.mean[k] *= 1 / span
            assemble(group, slots, span, case)


@subroutine
def finish(group: Group, case: Case) -> Lanes:
    """Turn `moments` from departures from v's Gaussian into their final form. Returns the Gaussian's share of log p."""
    size, mean, moments = len(case.pull), group.mean, group.moments
    for k in range(size):
        for m in range(k + 1):
            gap = group.spread[k, m] - (1.0 if k == m else 0.0)
            moments[size + packed(k) + m] += gap + mean[k] * (mean[m] + moments[m]) + moments[k] * mean[m]
    for k in range(size):
        moments[k] += mean[k]
    return factor_spread(group, case) - 0.5 * dot(mean, mean)


@subroutine
def by_inequality(group: Group, slots: int, case: Case) -> Lanes:
    """The cases' share of EP's own log p, and by Fisher's identity its gradient in the bounds."""
    others, value = len(case.bounds), splat(0.0)
    fill(group.moments, 0.0)
    for slot in range(slots):
        value += condition(group, slot, case)
        multiply(case.slopes, group.spread, case.crossed)
        for j in range(others):
            precision, pull = group.sites[slot, j], group.sites[slot, others + j]
            marginal = case.covariance[j, j] + dot(case.crossed[j], case.slopes[j])
            centre, variance, share = _cavity(case.bounds[j], marginal, precision, pull)
            scaled, depth, _, _ = mass_below(at_most(centre / sqrt(variance), 12.0))
            site = (pull * pull * variance + (2.0 * pull - precision * centre) * centre) * share
            value += where(group.active[slot, j] > 0.0, log(scaled / sqrt(share)) - depth - 0.5 * site, 0.0)
            group.in_bounds[slot, j] = pull - precision * case.bounds[j]
    return value
