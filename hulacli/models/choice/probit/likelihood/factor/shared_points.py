"""All of a case's probabilities from one set of points, in time linear in the alternatives.

Given the factors, the highest utility z has the distribution prod_k Phi((z - mean_k) / d_k). Its density is a sum with
a term for each alternative, and the integral of that term is the alternative's probability.
"""

import numpy as np

from hulacli.models.choice.blocks import gather, gather_offers, grid, lanes, mean_utilities, write_rows
from hulacli.models.choice.probit.likelihood.factor.integral import eased_uniform, inside, log_product_below, normal_at
from hulacli.models.choice.probit.likelihood.factor.kernel import FAR_BEHIND
from hulacli.models.choice.probit.likelihood.factor.placement import Axes
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, registers, splat, where, zeros
from hulacli.numerics.normal import at_least, at_most, draw_below, exp, mass_below
from hulacli.numerics.random import set_case_key, uniform
from hulacli.numerics.triangles import fill

_FACTOR_WIDENING = 1.7
# Given the factors, z is proposed about the highest of mean + _AHEAD d, with a deviation that reaches the highest of
# mean + (_AHEAD + _REACH) d in _REACH steps.
_AHEAD, _REACH = 0.7, 3.0


@inlined
def _span(mean: Lanes, errors: Array, first: int, x: Lanes) -> tuple[Lanes, Lanes]:
    middle, far, factors = splat(-FAR_BEHIND), splat(-FAR_BEHIND), len(x) - 1
    for k in range(first, len(errors)):
        level = mean[k] + _AHEAD * errors[k, factors]
        for m in range(factors):
            level += x[m + 1] * errors[k, m]
        middle, far = at_least(middle, level), at_least(far, level + _REACH * errors[k, factors])
    return middle, at_least((far - middle) * (1 / _REACH), 1e-3)


@kernel
def shared_points_kernel(
    data: tuple[Array, Array],
    cases: Array,
    numbers: Array,
    parameters: tuple[Array, Array, Array],
    rule: tuple[Array, int, Axes],
    probabilities: Array,
) -> None:
    """Fill `probabilities` [case + WIDTH, K], but for a base with no error of its own, which gets 0.

    The other arguments are as `factor_kernel` takes them.
    """
    (design_table, available), (attribute, characteristic, errors), (points, key, axes) = data, parameters, rule
    count, size = len(errors), len(axes)
    first = np.int64(errors[0, size - 1] == 0)
    design, mean, offered, totals = lanes(design_table.shape[1]), lanes(count), lanes(count), lanes(count)
    terms, ratios, shift, x = grid(count, size + 1), lanes(count), lanes(size), registers(axes, 1, 0)
    keys, rows = zeros((2, WIDTH), np.uint32), zeros((1, WIDTH), np.int64)
    for k in range(first, count):
        for i in range(size):
            terms[k, i] = splat((-errors[k, i - 1] if i else 1.0) / errors[k, size - 1])
    for start in range(0, len(cases), WIDTH):
        gather(design_table, cases, start, rows, design)
        gather_offers(available, cases, start, keys, offered)
        for lane in range(WIDTH):
            set_case_key(keys, lane, key, numbers[min(start + lane, len(cases) - 1)])
        for i in range(size):
            shift[i] = uniform(as_lanes(keys), i) if key else splat(0.0)
        mean_utilities(design, attribute, characteristic, mean)
        for k in range(first, count):
            mean[k] = where(offered[k] > 0.0, mean[k], -FAR_BEHIND)
            terms[k, size] = 0.0 - mean[k] * terms[k, 0]
        fill(totals, 0.0)
        for point in range(len(points)):
            excess = splat(0.0)
            for i in range(1, size):
                normal = normal_at(inside(points[point, i], shift[i]))
                x[i], excess = _FACTOR_WIDENING * normal, excess + (1 - _FACTOR_WIDENING**2) * normal * normal
            middle, width = _span(mean, errors, first, x)
            bound = where(offered[0] * first > 0.0, at_most(middle / width, 12.0), 12.0)
            scaled, depth, mass, _ = mass_below(bound)
            share, slope = eased_uniform(inside(points[point, 0], shift[0]), splat(1.0))
            below = draw_below(bound, share, scaled, depth, mass)
            x[0] = middle - width * below
            log_weight = log_product_below(terms[first:], x, axes, ratios[first:], slope * scaled * width)
            weight = exp(log_weight - depth + 0.5 * (excess + below * below))
            for k in range(first, count):
                totals[k] += weight * ratios[k]
        for k in range(first, count):
            totals[k] *= terms[k, 0] * (np.sqrt(2 * np.pi) * _FACTOR_WIDENING ** (size - 1) / len(points))
        write_rows(probabilities, start, rows, totals)
