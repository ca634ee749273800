"""The mean of prod_k Phi(c_k + a_k . x) over a standard normal x with x_0 below a bound, and its gradient."""

from typing import NamedTuple

import numpy as np

from hulacli.models.probit.blocks import grid, lanes
from hulacli.models.probit.likelihood.factor.placement import BEATEN, Placement, new_placement, place, place_back
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, inlined, subroutine
from hulacli.numerics.lanes import Lanes, floor, splat, where
from hulacli.numerics.normal import at_least, at_most, draw_below, draw_slope, exp, log, mass_below
from hulacli.numerics.triangles import fill, multiply, packed

# By how much the Laplace deviations are widened, so that the weights fade smoothly towards the lattice's edges.
_FIRST_WIDENING, _WIDENING = 1.5, 2.0
# The bound stands among the terms as a rival of this slope, so that the points are placed for it too.
_BOUND_SLOPE = 2.5
_EDGE = 2.0**-23


class Integral(NamedTuple):
    """`terms` are the problem, as in placement.py, and `adjoint` gets their gradient.

    If the problem is `bounded`, the first of them is kept free for the bound.

    Points go a chunk at a time. `ratios` [rival, point] are inverse Mills ratios, and a point's `features` are its
    whitened position s, 1, and d s_0 / d bound. `sums` [rival, feature] are their weighted products.
    `moments` [Q + 1, feature] are the same with s and 1 in place of the ratios.
    """

    bounded: int
    terms: Lanes
    adjoint: Lanes
    at: Placement
    shift: Lanes
    spread: Lanes
    x: Lanes
    ratios: Lanes
    features: Lanes
    logs: Lanes
    products: Lanes
    sums: Lanes
    moments: Lanes
    in_mode: Lanes
    in_root: Lanes


@allocating
def new_integral(errors: Array, chunk: int) -> Integral:
    (rivals, size), features = errors.shape, errors.shape[1] + 2
    return Integral(
        1 if errors[0, size - 1] == 0 else 0,
        grid(rivals, size + 1),
        grid(rivals, size + 1),
        new_placement(rivals, size),
        lanes(size),
        lanes(packed(size)),
        lanes(size),
        grid(rivals, chunk),
        grid(features, chunk),
        lanes(chunk),
        grid(rivals, features),
        grid(rivals, features),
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
def log_product_below(terms: Lanes, x: Lanes, size: int, ratios: Lanes, column: int, product: Lanes) -> Lanes:
    """The log of `product` times prod_k Phi(c_k + a_k . x). A column of `ratios` gets the inverse Mills ratios."""
    total = splat(0.0)
    for k in range(len(terms)):
        score = terms[k, size]
        for i in range(size):
            score += terms[k, i] * x[i]
        scaled, depth, _, ratios[k, column] = mass_below(at_most(score, BEATEN))
        total, product = total - depth, product * scaled
        if k & 7 == 7 and k < len(terms) - 2:  # before the product can underflow
            total, product = total + log(at_least(product, 1e-37)), splat(1.0)
    return total + log(at_least(product, 1e-37))


@inlined
def _visit(point: Array, column: int, size: int, cut: tuple[Lanes, ...], work: Integral, taped: bool) -> Lanes:
    """One point's log weight."""
    bound, scaled, depth, mass, eased = cut
    features, (uniform, slope) = work.features, eased_uniform(inside(point[0], work.shift[0]), eased)
    features[0, column], features[size, column] = draw_below(bound, uniform, scaled, depth, mass), splat(1.0)
    if taped:
        features[size + 1, column] = draw_slope(features[0, column], uniform, bound)
    for i in range(1, size):
        features[i, column] = normal_at(inside(point[i], work.shift[i]))
    excess = splat(0.0)
    for i in range(size):
        x = work.at.mode[i]
        for j in range(i + 1):
            x += work.spread[packed(i) + j] * features[j, column]
        work.x[i], excess = x, excess + (features[i, column] - x) * (features[i, column] + x)
    terms, ratios = work.terms[work.bounded :], work.ratios[work.bounded :]
    return 0.5 * excess + log_product_below(terms, work.x, size, ratios, column, slope)


@subroutine
def _add_chunk(count: int, size: int, level: Lanes, shrink: Lanes, work: Integral) -> None:
    features, moments = work.features, work.moments
    for i in range(size + 1):
        for j in range(size + 2):
            moments[i, j] *= shrink
    for column in range(len(work.logs)):
        weight = exp(work.logs[column] - level) if column < count else splat(0.0)
        for j in range(size + 1, -1, -1):
            weighted = weight * features[j, column]
            for i in range(min(j, size) + 1):
                moments[i, j] += weighted * features[i, column]
            features[j, column] = weighted
    multiply(work.ratios, features, work.products)
    for k in range(len(work.terms)):
        for j in range(size + 2):
            work.sums[k, j] = work.sums[k, j] * shrink + work.products[k, j]


@subroutine
def _pull_along(j: int, i: int, size: int, work: Integral) -> Lanes:
    """The weighted sum of feature j times the i-th slope of the log integrand."""
    total = 0.0 - work.at.mode[i] * work.moments[min(j, size), max(j, size)]
    for m in range(i + 1):
        total -= work.spread[packed(i) + m] * work.moments[min(m, j), max(m, j)]
    for k in range(len(work.terms)):
        total += work.terms[k, i] * work.sums[k, j]
    return total


@subroutine
def _back(size: int, bound: Lanes, ratio: Lanes, first: Lanes, weight: Lanes, work: Integral) -> Lanes:
    """Set the adjoint, times `weight`, and return the gradient in the bound on x_0."""
    spread, share = work.spread, weight / work.moments[size, size]
    for k in range(len(work.terms)):
        work.adjoint[k, size] = share * work.sums[k, size]
        for i in range(size):
            total = work.at.mode[i] * work.sums[k, size]
            for j in range(i + 1):
                total += spread[packed(i) + j] * work.sums[k, j]
            work.adjoint[k, i] = share * total
    in_bound = work.moments[0, size + 1]
    for i in range(size):
        work.in_mode[i] = share * _pull_along(size, i, size, work)
        in_bound += spread[packed(i)] * _pull_along(size + 1, i, size, work)
        for j in range(i + 1):
            work.in_root[packed(i) + j] = share * _pull_along(j, i, size, work) * (_WIDENING if j else 1.0)
        work.in_root[packed(i)] *= first
        work.in_root[packed(i) + i] += weight * work.at.inverse[i]
    in_bound = where(bound > 8.0, 0.0, (share * in_bound + weight * ratio) / spread[0])
    work.in_mode[0] -= in_bound
    work.in_root[0] -= in_bound * bound * first
    place_back(work.in_mode, work.in_root, size, work.at, work.adjoint)
    return in_bound + _BOUND_SLOPE * work.bounded * work.adjoint[0, size]


@subroutine
def integrate(
    points: Array, size: int, problem: tuple[Lanes, Lanes, Lanes], work: Integral, taped: bool
) -> tuple[Lanes, Lanes]:
    """The log of the integral and, if it is `taped`, its weighted gradient in the bound.

    `problem` has the bound, 1 where the terms depend on x_0 and otherwise 0, and the weight.
    """
    highest, eased, weight = problem
    if work.bounded:
        work.terms[0, 0], work.terms[0, size] = splat(-_BOUND_SLOPE), _BOUND_SLOPE * highest
    place(work.terms, size, work.at)
    first, volume = 1.0 + (_FIRST_WIDENING - 1.0) * eased, splat(1.0 / len(points))
    for i in range(size):
        for j in range(i + 1):
            work.spread[packed(i) + j] = work.at.root[packed(i) + j] * (splat(_WIDENING) if j else first)
        volume *= work.spread[packed(i) + i]
    bound = at_most((highest - work.at.mode[0]) / work.spread[0], 12.0)
    scaled, depth, mass, ratio = mass_below(bound)
    level, total, chunk = splat(-np.inf), splat(0.0), len(work.logs)
    for k in range(len(work.terms) if taped else 0):
        fill(work.sums[k], 0.0)
    for i in range(size + 1):
        fill(work.moments[i], 0.0)
    for start in range(0, len(points), chunk):
        count, before = min(chunk, len(points) - start), level
        for column in range(count):
            cut = bound, scaled, depth, mass, eased
            work.logs[column] = _visit(points[start + column], column, size, cut, work, taped)
            level = at_least(work.logs[column], level)
        shrink = exp(before - level)
        if taped:
            _add_chunk(count, size, level, shrink, work)
            total = work.moments[size, size]
        else:
            total *= shrink
            for column in range(count):
                total += exp(work.logs[column] - level)
    value = level - depth + log(total * volume * scaled) + 0.0 * total  # `log` alone would hide a NaN
    return value, _back(size, bound, ratio, first, weight, work) if taped else splat(0.0)
