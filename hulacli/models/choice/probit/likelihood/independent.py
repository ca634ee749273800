"""A choice under independent normal errors, on tiles: one integral, over the chosen alternative's own error.

Gauss and Hermite's rule is centred on the integrand's peak, and scaled by its curvature there.
"""

import math
from functools import cache

import numpy as np

from hulacli.models.choice.blocks import lanes
from hulacli.models.choice.probit.likelihood.ordering import pick
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.lanes import Lanes, as_lanes, splat, sqrt, where
from hulacli.numerics.normal import at_least, at_most, exp, log, mass_below
from hulacli.numerics.triangles import fill

# Each error has a variance of a half. Beyond this gap, in its deviations, float32 cannot tell the nodes apart.
_RATE, _WIDEST = math.sqrt(2), 300.0
_NEWTON_STEPS = 2
# The trapezoid rule's ends and its step, which is shorter among many, and the gap beyond which it is of no use.
_LOWEST, _HIGHEST, _LONGEST_STEP, _FAINT = -5.5, 4.6, 1.0, 8.0


@cache
def hermite_rule(alternatives: int, rough: bool) -> Array:
    """[node, 2]: its place, and the log of its weight over the normal density. Among many, the integrand is skewed."""
    nodes = 2 if rough else 8 if alternatives <= 5 else 10 if alternatives <= 16 else 14
    places, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return np.column_stack([places, np.log(weights / weights.sum()) + places**2 / 2]).astype(np.float32)


@inlined
def _log_height(x: Lanes, gaps: Lanes, ratios: Lanes) -> Lanes:
    height, product = -0.5 * x * x, splat(1.0)
    for k in range(len(gaps)):
        scaled, depth, _, ratios[k] = mass_below(x + gaps[k])
        height, product = height - depth, product * scaled
        if k & 7 == 7:  # before the product can underflow
            height, product = height + log(product), splat(1.0)
    return height + log(product)


@inlined
def _integrate(gaps: Lanes, rule: Array, ratios: Lanes, pulls: Lanes) -> Lanes:
    """The log of the mean of the product of Phi(x + gap), for a standard normal x. `pulls` get its gradient."""
    x, curvature = splat(0.5), splat(1.0)
    for k in range(len(gaps)):
        x = at_least(0.5 - 0.5 * gaps[k], x)
    for _ in range(_NEWTON_STEPS):
        slope, curvature = 0.0 - x, splat(1.0)
        for k in range(len(gaps)):
            ratio = mass_below(x + gaps[k])[3]
            slope, curvature = slope + ratio, curvature + at_most(at_least(ratio * (ratio + x + gaps[k]), 0.0), 1.0)
        x += slope / curvature
    width, level, total = 1.0 / sqrt(curvature), splat(0.0), splat(0.0)
    fill(pulls, 0.0)
    for turn in range(len(rule)):
        node = (turn + len(rule) // 2) % len(rule)  # the first is near the peak, and sets the level
        height = _log_height(x + width * rule[node, 0], gaps, ratios) + rule[node, 1]
        level = height if turn == 0 else level
        weight = exp(at_most(height - level, 40.0))
        total += weight
        for k in range(len(gaps)):
            pulls[k] += weight * ratios[k]
    for k in range(len(gaps)):
        pulls[k] = pulls[k] / total
    return level + log(total * width)


@kernel
def independent_terms(utilities: Array, offered: Array, choice: Array, rule: Array, logs: Array, slopes: Array) -> None:
    """Fill a `Kernel`'s first two terms. Gap k is to alternative k or, from the chosen one on, to k + 1."""
    others = utilities.shape[2] - 1
    gaps, ratios, pulls = lanes(others), lanes(others), lanes(others)
    for draw in range(len(utilities)):
        for tile in range(len(offered)):
            mean, there, target = as_lanes(utilities)[draw, tile], as_lanes(offered)[tile], as_lanes(choice)[tile, 0]
            own, slope, total = pick(mean, target), as_lanes(slopes)[draw, tile], splat(0.0)
            for k in range(others):
                gap = at_least(at_most((own - where(target > k, mean[k], mean[k + 1])) * _RATE, _WIDEST), -_WIDEST)
                gaps[k] = where(where(target > k, there[k], there[k + 1]) > 0.0, gap, _WIDEST)
            if others == 1:
                scaled, depth, _, ratio = mass_below(gaps[0] * (1 / _RATE))
                as_lanes(logs)[draw, tile], pulls[0] = log(scaled) - depth, ratio * (1 / _RATE)
            else:
                as_lanes(logs)[draw, tile] = _integrate(gaps, rule, ratios, pulls)
            for k in range(others):
                total += pulls[k]
            for k in range(len(slope)):
                rival = where(target > k, pulls[min(k, others - 1)], pulls[max(k - 1, 0)])
                slope[k] = where(target == k, total, 0.0 - rival) * _RATE


@kernel
def independent_log_probabilities(utilities: Array, offered: Array, logs: Array) -> None:
    """All of a case's at once, by the trapezoid rule over the highest utility, in deviations from the best mean.

    The nodes reach the peak of an alternative that is far behind. One that is further still gets its chance of
    beating the best, which is below 1e-8.
    """
    count = utilities.shape[2]
    gaps, ratios, step = lanes(count), lanes(count), _LONGEST_STEP / (1 + math.log(count) / 3)
    for draw in range(len(utilities)):
        for tile in range(len(offered)):
            mean, there, totals = as_lanes(utilities)[draw, tile], as_lanes(offered)[tile], as_lanes(logs)[draw, tile]
            best = splat(-np.inf)
            for k in range(count):
                best = where(there[k] > 0.0, at_least(mean[k], best), best)
            for k in range(count):
                gaps[k] = where(there[k] > 0.0, at_most((best - mean[k]) * _RATE, _WIDEST), _WIDEST)
            fill(totals, 0.0)
            for node in range(int((_HIGHEST - _LOWEST) / step) + 1):
                weight = splat(step)
                for k in range(count):
                    _, _, mass, ratios[k] = mass_below(gaps[k] + (_LOWEST + node * step))
                    weight = at_least(weight * mass, 1e-12)
                for k in range(count):
                    totals[k] += weight * ratios[k]
            for k in range(count):
                scaled, depth, _, _ = mass_below(gaps[k] * (-1 / _RATE))
                totals[k] = where(gaps[k] > _FAINT, log(scaled) - depth, log(totals[k]))
