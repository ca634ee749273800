"""The mean of prod_k Phi(c_k + a_k . x) over a standard normal x with x_0 below a bound, and its gradient."""

from typing import NamedTuple

import numpy as np

from hulacli.models.choice.blocks import grid, lanes
from hulacli.models.choice.probit.likelihood.factor.placement import (
    BEATEN,
    Axes,
    Placement,
    new_placement,
    place,
    place_back,
)
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, inlined, subroutine
from hulacli.numerics.lanes import Lanes, any_lane, floor, registers, splat, where
from hulacli.numerics.normal import at_least, at_most, draw_below, draw_slope, exp, log, mass_below
from hulacli.numerics.triangles import fill, packed

# By how much the Laplace deviations are widened, so that the weights fade smoothly towards the lattice's edges.
_FIRST_WIDENING, _WIDENING = 1.5, 2.0
# The bound stands among the terms as a rival of this slope, so that the points are placed for it too.
_BOUND_SLOPE = 2.5
_EDGE = 2.0**-23


class Integral(NamedTuple):
    """`terms` are the problem, as in placement.py, and `adjoint` gets their gradient.

    If the problem is `bounded`, the first of them is kept free for the bound.

    Points go a chunk at a time. `ratios` [point, rival] are inverse Mills ratios, and `features` [point, feature] are
    the whitened position s, 1, and d s_0 / d bound. Until the end, `adjoint` sums their weighted products but for the
    last feature's, and `pulls` [Q, feature] all of them times the rivals' a.
    `moments` [Q + 1, feature] are the same with s and 1 in place of the ratios.
    """

    bounded: int
    terms: Lanes
    adjoint: Lanes
    at: Placement
    shift: Lanes
    spread: Lanes
    ratios: Lanes
    features: Lanes
    logs: Lanes
    pulls: Lanes
    moments: Lanes
    in_mode: Lanes
    in_root: Lanes


@allocating
def new_integral(errors: Array, axes: Axes, chunk: int) -> Integral:
    rivals, size, features = len(errors), len(axes), len(axes) + 2
    return Integral(
        1 if errors[0, size - 1] == 0 else 0,
        grid(rivals, size + 1),
        grid(rivals, size + 1),
        new_placement(rivals, axes),
        lanes(size),
        lanes(packed(size)),
        grid(chunk, rivals),
        grid(chunk, features),
        lanes(chunk),
        grid(size, features),
        grid(size + 1, features),
        lanes(size),
        lanes(packed(size)),
    )


@inlined
def inside(point: float, shift: Lanes) -> Lanes:
    """A lattice's coordinate, shifted, and strictly within (0, 1)."""
    moved = shift + point
    return _EDGE + (1.0 - 2.0 * _EDGE) * (moved - floor(moved))


@inlined
def eased_uniform(plain: Lanes, eased: Lanes) -> tuple[Lanes, Lanes]:
    """Where `eased` is 1, a coordinate that is slowed down at both its ends, and its slope. That smooths a cut."""
    easing = eased * plain * (1.0 - plain)
    return at_most(at_least(plain + easing * (2.0 * plain - 1.0), _EDGE), 1.0 - _EDGE), 1.0 - eased + 6.0 * easing


@inlined
def normal_at(uniform: Lanes) -> Lanes:
    one = splat(1.0)
    return draw_below(splat(12.0), uniform, one, splat(0.0), one)


@inlined
def log_product_below(terms: Lanes, x: Lanes, axes: Axes, ratios: Lanes, product: Lanes) -> Lanes:
    """The log of `product` times prod_k Phi(c_k + a_k . x). `ratios` gets the inverse Mills ratios."""
    total, size = splat(0.0), len(axes)
    for k in range(len(terms)):
        score = terms[k, size]
        for i in range(size):
            score += terms[k, i] * x[i]
        scaled, depth, _, ratios[k] = mass_below(at_most(score, BEATEN))
        total, product = total - depth, product * scaled
        if k & 7 == 7 and any_lane(product < 1e-15):  # before it can underflow
            low = product < 1e-15
            total, product = total + where(low, log(at_least(product, 1e-37)), 0.0), where(low, 1.0, product)
    return total + log(at_least(product, 1e-37))


@inlined
def locate(features: Lanes, work: Integral, x: Lanes) -> None:
    for i in range(len(work.at.axes)):
        x[i] = work.at.mode[i]
        for j in range(i + 1):
            x[i] += work.spread[packed(i) + j] * features[j]


@inlined
def _visit(point: Array, column: int, cut: tuple[Lanes, ...], work: Integral, taped: bool) -> Lanes:
    """One point's log weight."""
    (bound, scaled, depth, mass, eased), x, size = cut, registers(work.at.axes, 1, 0), len(work.at.axes)
    features, (uniform, slope) = work.features[column], eased_uniform(inside(point[0], work.shift[0]), eased)
    features[0], features[size] = draw_below(bound, uniform, scaled, depth, mass), splat(1.0)
    if taped:
        features[size + 1] = draw_slope(features[0], uniform, bound)
    for i in range(1, size):
        features[i] = normal_at(inside(point[i], work.shift[i]))
    locate(features, work, x)
    excess = splat(0.0)
    for i in range(size):
        excess += (features[i] - x[i]) * (features[i] + x[i])
    terms, ratios = work.terms[work.bounded :], work.ratios[column, work.bounded :]
    return 0.5 * excess + log_product_below(terms, x, work.at.axes, ratios, slope)


@subroutine
def _add_chunk(count: int, level: Lanes, shrink: Lanes, work: Integral) -> None:
    features, moments, axes, size = work.features, work.moments, work.at.axes, len(work.at.axes)
    for j in range(size + 2):
        for i in range(size):
            work.pulls[i, j] *= shrink
        for i in range(size + 1):
            moments[i, j] *= shrink
    for column in range(count):
        weight = exp(work.logs[column] - level)
        for j in range(size + 1, -1, -1):
            weighted = weight * features[column, j]
            for i in range(min(j, size) + 1):
                moments[i, j] += weighted * features[column, i]
            features[column, j] = weighted
    for k in range(len(work.terms)):
        sums = registers(axes, 1, 2)
        for column in range(count):
            for j in range(size + 2):
                sums[j] += work.ratios[column, k] * features[column, j]
        for j in range(size + 1):
            work.adjoint[k, j] = work.adjoint[k, j] * shrink + sums[j]
        for i in range(size):
            for j in range(size + 2):
                work.pulls[i, j] += work.terms[k, i] * sums[j]


@inlined
def _pull_along(j: int, i: int, work: Integral) -> Lanes:
    """The weighted sum of feature j times the i-th slope of the log integrand."""
    size = len(work.at.axes)
    total = work.pulls[i, j] - work.at.mode[i] * work.moments[min(j, size), max(j, size)]
    for m in range(i + 1):
        total -= work.spread[packed(i) + m] * work.moments[min(m, j), max(m, j)]
    return total


@subroutine
def _back(bound: Lanes, ratio: Lanes, first: Lanes, weight: Lanes, work: Integral) -> Lanes:
    """Set the adjoint, times `weight`, and return the gradient in the bound on x_0."""
    spread, adjoint, size = work.spread, work.adjoint, len(work.at.axes)
    share = weight / work.moments[size, size]
    for k in range(len(adjoint)):
        for i in range(size - 1, -1, -1):
            total = work.at.mode[i] * adjoint[k, size]
            for j in range(i + 1):
                total += spread[packed(i) + j] * adjoint[k, j]
            adjoint[k, i] = share * total
        adjoint[k, size] *= share
    in_bound = work.moments[0, size + 1]
    for i in range(size):
        work.in_mode[i] = share * _pull_along(size, i, work)
        in_bound += spread[packed(i)] * _pull_along(size + 1, i, work)
        for j in range(i + 1):
            work.in_root[packed(i) + j] = share * _pull_along(j, i, work) * (_WIDENING if j else 1.0)
        work.in_root[packed(i)] *= first
        work.in_root[packed(i) + i] += weight * work.at.inverse[i]
    in_bound = where(bound > 8.0, 0.0, (share * in_bound + weight * ratio) / spread[0])
    work.in_mode[0] -= in_bound
    work.in_root[0] -= in_bound * bound * first
    place_back(work.in_mode, work.in_root, work.at, adjoint)
    return in_bound + _BOUND_SLOPE * work.bounded * adjoint[0, size]


@subroutine
def integrate(points: Array, problem: tuple[Lanes, Lanes, Lanes], work: Integral, taped: bool) -> tuple[Lanes, Lanes]:
    """The log of the integral and, if it is `taped`, its weighted gradient in the bound.

    `problem` has the bound, 1 where the terms depend on x_0 and otherwise 0, and the weight.
    """
    (highest, eased, weight), size = problem, len(work.at.axes)
    if work.bounded:
        work.terms[0, 0], work.terms[0, size] = splat(-_BOUND_SLOPE), _BOUND_SLOPE * highest
    place(work.terms, work.at)
    first, volume = 1.0 + (_FIRST_WIDENING - 1.0) * eased, splat(1.0 / len(points))
    for i in range(size):
        for j in range(i + 1):
            work.spread[packed(i) + j] = work.at.root[packed(i) + j] * (splat(_WIDENING) if j else first)
        volume *= work.spread[packed(i) + i]
    bound = at_most((highest - work.at.mode[0]) / work.spread[0], 12.0)
    scaled, depth, mass, ratio = mass_below(bound)
    level, total, chunk = splat(-np.inf), splat(0.0), len(work.logs)
    for k in range(len(work.terms) if taped else 0):
        for i in range(size + 1):
            work.adjoint[k, i] = splat(0.0)
    for i in range(size):
        fill(work.pulls[i], 0.0)
    for i in range(size + 1):
        fill(work.moments[i], 0.0)
    for start in range(0, len(points), chunk):
        count, before = min(chunk, len(points) - start), level
        for column in range(count):
            cut = bound, scaled, depth, mass, eased
            work.logs[column] = _visit(points[start + column], column, cut, work, taped)
            level = at_least(work.logs[column], level)
        shrink = exp(before - level)
        if taped:
            _add_chunk(count, level, shrink, work)
            total = work.moments[size, size]
        else:
            total *= shrink
            for column in range(count):
                total += exp(work.logs[column] - level)
    value = level - depth + log(total * volume * scaled) + 0.0 * total  # `log` alone would hide a NaN
    return value, _back(bound, ratio, first, weight, work) if taped else splat(0.0)
