"""A quick, biased likelihood for one factor among many alternatives, of use only as a control variate.

Given the chosen utility z and the factor f, all the rivals are beaten with probability exp(-H), where
H = -sum_k log Phi(u_k) and u_k = (z - mean_k - b_k f) / d_k. In a crowd, log H is close to a polynomial of low degree.
So the rivals are visited only at nine nodes, with a crude Phi, and the integral is taken on the polynomial through
those. Its error is much the same in all the cases that chose one alternative, so a few of them can measure it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hulacli.models.choice.blocks import (
    add_coefficient_gradient,
    gather,
    gather_offers,
    grid,
    lane_total,
    lanes,
    mean_utilities,
    workspace,
    write_rows,
)
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, inlined, kernel, subroutine
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, splat, sqrt, where, zeros
from hulacli.numerics.moves import take
from hulacli.numerics.normal import at_least, at_most, exp, log
from hulacli.numerics.triangles import fill

# -log Phi(u) is within 5% of (_PEAK - t^2)^17 from u = -1.5 to 3.5, where t = _SCALE (u + _OFFSET).
_PEAK, _SCALE, _OFFSET = 1.0862, 0.10392, 3.14
# The t of what is no rival. The own deviation of the base, whose utility is 0; and the least of any other.
_ABSENT, _BASE_DEVIATION, _LEAST_DEVIATION = 100.0, 0.02, 0.1
# The search for H = 1 begins where the best rival has this u.
_FIRST_SCORE = 1.7

# The nodes are a product: of w, which is about -log H; and of f, in deviations from its mode.
_IN_W, _IN_F = np.array([-1.3, 0.0, 1.3]), np.array([-1.45, 0.0, 1.45])
_W_NODES, _F_NODES = len(_IN_W), len(_IN_F)
_NODES = _W_NODES * _F_NODES
# From values at the nodes to the coefficients of their polynomial, and the transpose of that.
_TO_TERMS = np.kron(*(np.linalg.inv(np.vander(x, increasing=True)) for x in (_IN_F, _IN_W))).astype(np.float32)
_TO_NODES = _TO_TERMS.T.copy()
# The integral is Gauss-Legendre's over so many deviations of z, and Gauss-Hermite's in f given z.
_REACH, _OUTER, _INNER = 4.0, np.array(special.roots_legendre(9)), np.array(special.roots_hermitenorm(5))
_INNER[1] *= np.exp(_INNER[0] ** 2 / 2)
_INNER_WIDENING = 1.1


class _Chosen(NamedTuple):
    """Its mean utility, its loading, the inverse of its own deviation, and what its utility has to exceed."""

    mean: Lanes
    loading: Lanes
    sharpness: Lanes
    floor: Lanes


class _Plane(NamedTuple):
    """w = in_z z + in_f f + constant."""

    in_z: Lanes
    in_f: Lanes
    constant: Lanes


class _Peak(NamedTuple):
    """A normal approximation: the mode, the deviations, and the slope and the deviation of f given z."""

    z: Lanes
    f: Lanes
    z_deviation: Lanes
    f_deviation: Lanes
    slope: Lanes
    rest: Lanes


class _Nodes(NamedTuple):
    """The middle one; how z and f change from one f to the next; and how z does from one w to the next."""

    z: Lanes
    f: Lanes
    z_step: Lanes
    f_step: Lanes
    gap: Lanes


class _Crowd(NamedTuple):
    """A rival's t is its `levels` plus `slopes` [2, rival] times (z, f). `falls` [node, rival] is -d H / d t / 34.

    `totals` has H at each node, and `polynomial` and `moments` have a term for each.
    """

    slopes: Array
    levels: Lanes
    falls: Lanes
    totals: Lanes
    polynomial: Lanes
    moments: Lanes


@allocating
def _new_crowd(errors: Array) -> _Crowd:
    slopes, nodes = zeros((2, len(errors)), np.float32), np.int64(_NODES)
    for k in range(len(errors)):
        slopes[0, k] = _SCALE / max(errors[k, 1], _LEAST_DEVIATION)
        slopes[1, k] = -slopes[0, k] * errors[k, 0]
    rivals = lanes(len(errors)), grid(nodes, len(errors))
    return _Crowd(slopes, *rivals, lanes(nodes), lanes(nodes), lanes(nodes))


@inlined
def _root_and_power(t: Lanes) -> tuple[Lanes, Lanes]:
    """q and q^16, whose product stands for -log Phi. The floor keeps denormal numbers out."""
    root = at_least(_PEAK - t * t, 0.15)
    square = root * root
    fourth = square * square
    eighth = fourth * fourth
    return root, eighth * eighth


@subroutine
def _meet(target: Lanes, mean: Lanes, offered: Lanes, crowd: _Crowd) -> tuple[Lanes, _Plane]:
    """Set the rivals' levels. Returns the chosen mean utility, and the plane that touches -log H near H = 1."""
    slopes, levels, own, z = crowd.slopes, crowd.levels, splat(0.0), splat(-1e3)
    for k in range(1, len(levels)):
        own, rival = where(target == k, mean[k], own), where(target == k, 0.0, offered[k]) > 0.0
        levels[k] = where(rival, _SCALE * _OFFSET - mean[k] * slopes[0, k], _ABSENT)
        z = at_least(where(rival, mean[k] + _FIRST_SCORE * _SCALE / slopes[0, k], z), z)
    z = where(z > -1e3, z, own)
    in_z = in_f = splat(0.0)
    for _ in range(2):
        total = in_z = in_f = splat(0.0)
        for k in range(1, len(levels)):
            t = levels[k] + z * slopes[0, k]
            root, power = _root_and_power(t)
            total, fall = total + root * power, t * power
            in_z, in_f = in_z + fall * slopes[0, k], in_f + fall * slopes[1, k]
        in_z, in_f = at_least(at_most(34.0 * in_z / total, 30.0), 0.1), 34.0 * in_f / total
        z += at_least(log(total), -3.0) / in_z
    return own, _Plane(in_z, where(total > 1e-6, in_f, 0.0), 0.0 - in_z * z)


@subroutine
def _peak_of(chosen: _Chosen, plane: _Plane) -> _Peak:
    """Of the integrand, were H = exp(-w). It begins where w is 0 or more, from which Newton's steps are safe."""
    (mean, loading, sharpness, _), (in_z, in_f, constant) = chosen, plane
    z, f, precision = at_least(mean, 0.0 - constant / in_z), splat(0.0), sharpness * sharpness
    zz = zf = ff = determinant = splat(1.0)
    for _ in range(5):
        height, pull = exp(at_most(0.0 - in_z * z - in_f * f - constant, 20.0)), (z - mean - loading * f) * precision
        up_z, up_f = height * in_z - pull, height * in_f + pull * loading - f
        zz, zf = precision + height * in_z * in_z, height * in_z * in_f - precision * loading
        ff, across = 1.0 + precision * loading * loading + height * in_f * in_f, in_f + in_z * loading
        determinant = zz + height * precision * across * across
        z, f = z + (ff * up_z - zf * up_f) / determinant, f + (zz * up_f - zf * up_z) / determinant
    return _Peak(z, f, sqrt(ff / determinant), sqrt(zz / determinant), 0.0 - zf / ff, _INNER_WIDENING / sqrt(ff))


@subroutine
def _nodes_of(plane: _Plane, peak: _Peak) -> _Nodes:
    """The middle ones lie where w is 0."""
    step, inverse = _IN_F[2] * peak.f_deviation, 1.0 / plane.in_z
    z = (0.0 - plane.constant - plane.in_f * peak.f) * inverse
    return _Nodes(z, peak.f, 0.0 - plane.in_f * step * inverse, step, _IN_W[2] * inverse)


@subroutine
def _visit(nodes: _Nodes, crowd: _Crowd) -> None:
    """Set `totals` and `falls`."""
    slopes, levels, falls, gap = crowd.slopes, crowd.levels, crowd.falls, nodes.gap
    for j in range(_F_NODES):
        z, f, node = nodes.z + (j - 1) * nodes.z_step, nodes.f + (j - 1) * nodes.f_step, _W_NODES * j
        low = middle = high = splat(0.0)
        for k in range(1, len(levels)):
            t = levels[k] + z * slopes[0, k] + f * slopes[1, k]
            below, above = t - gap * slopes[0, k], t + gap * slopes[0, k]
            root, power = _root_and_power(below)
            low, falls[node, k] = low + root * power, below * power
            root, power = _root_and_power(t)
            middle, falls[node + 1, k] = middle + root * power, t * power
            root, power = _root_and_power(above)
            high, falls[node + 2, k] = high + root * power, above * power
        crowd.totals[node], crowd.totals[node + 1], crowd.totals[node + 2] = low, middle, high


@inlined
def _transform(matrix: Array, given: Lanes, result: Lanes) -> None:
    for row in range(_NODES):
        total = splat(0.0)
        for column in range(_NODES):
            total += matrix[row, column] * given[column]
        result[row] = total


@subroutine
def _integrate(chosen: _Chosen, plane: _Plane, peak: _Peak, crowd: _Crowd) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The log probability, and the means of u, u f and u^2 - 1 for the chosen alternative.

    `moments` gets the mean of H times each term of the polynomial. Far from the nodes, that is held level.
    """
    polynomial, moments = crowd.polynomial, crowd.moments
    lowest = at_least(peak.z - _REACH * peak.z_deviation, chosen.floor)
    half = 0.5 * (at_least(peak.z, lowest) + _REACH * peak.z_deviation - lowest)
    u = (peak.z - chosen.mean - chosen.loading * peak.f) * chosen.sharpness
    level, inverse = 0.5 * (u * u + peak.f * peak.f), 1.0 / peak.f_deviation
    total = first = mixed = second = splat(0.0)
    fill(moments, 0.0)
    for a in range(_OUTER.shape[1]):
        z = lowest + half * (1.0 + _OUTER[0, a])
        for b in range(_INNER.shape[1]):
            f = peak.f + peak.slope * (z - peak.z) + peak.rest * _INNER[0, b]
            w = at_least(at_most(plane.in_z * z + plane.in_f * f + plane.constant, 8.0), -4.0)
            x, u = at_least(at_most((f - peak.f) * inverse, 3.3), -3.3), z - chosen.mean - chosen.loading * f
            u, logged = u * chosen.sharpness, splat(0.0)
            for j in range(_NODES - _W_NODES, -1, -_W_NODES):
                logged = logged * x + (polynomial[j] + w * (polynomial[j + 1] + w * polynomial[j + 2]))
            height = exp(at_most(logged, 10.0))
            weight = exp(at_most(level - 0.5 * (u * u + f * f) - height, 20.0)) * (_OUTER[1, a] * _INNER[1, b])
            total, first = total + weight, first + weight * u
            mixed, second = mixed + weight * u * f, second + weight * u * u
            weight *= height
            for j in range(0, _NODES, _W_NODES):
                moments[j] += weight
                moments[j + 1] += weight * w
                moments[j + 2] += weight * (w * w)
                weight *= x
    inverse = 1.0 / total
    for term in range(len(moments)):
        moments[term] *= inverse
    value = log(total * half * peak.rest * chosen.sharpness * (0.5 / math.pi)) - level + 0.0 * total
    return value, first * inverse, mixed * inverse, second * inverse - 1.0


@inlined
def _along_w(node: int, k: int, crowd: _Crowd) -> tuple[Lanes, Lanes]:
    """The sum of a rival's weighted falls at three nodes, and the last of them less the first."""
    weights, falls = crowd.polynomial, crowd.falls
    low, high = weights[node] * falls[node, k], weights[node + 2] * falls[node + 2, k]
    return low + high + weights[node + 1] * falls[node + 1, k], high - low


@subroutine
def _add_gradients(
    target: Lanes, own: tuple[Lanes, ...], nodes: _Nodes, crowd: _Crowd, in_means: Lanes, in_errors: Lanes
) -> None:
    """Set `in_means` and add to `in_errors`. `polynomial` holds the nodes' weights, and `own` the chosen's slopes."""
    slopes = crowd.slopes
    for k in range(1, len(in_means)):
        low, middle, high = _along_w(0, k, crowd), _along_w(_W_NODES, k, crowd), _along_w(2 * _W_NODES, k, crowd)
        plain, rise = low[0] + middle[0] + high[0], high[0] - low[0]
        with_f = plain * nodes.f + rise * nodes.f_step
        with_z = plain * nodes.z + rise * nodes.z_step + (low[1] + middle[1] + high[1]) * nodes.gap
        with_u = (crowd.levels[k] - _SCALE * _OFFSET) * plain + with_z * slopes[0, k] + with_f * slopes[1, k]
        in_means[k] = where(target == k, own[0], plain * slopes[0, k])
        in_errors[2 * k] += where(target == k, own[1], with_f * slopes[0, k])
        in_errors[2 * k + 1] += where(target == k, own[2], with_u * (slopes[0, k] * (1 / _SCALE)))


@kernel
def sketch_kernel(
    data: tuple[Array, Array],
    entries: tuple[Array, Array, Array, Array],
    parameters: tuple[Array, Array, Array],
    results: tuple[Array, Array, Array],
) -> None:
    """The arguments are `factor_kernel`'s, with no rule and the first three of its results."""
    (cases, targets, weights, _), (attribute, characteristic, errors) = entries, parameters
    (log_probability, gradient, scores), count = results, len(errors)
    coefficients, crowd = len(attribute) + characteristic.size, _new_crowd(errors)
    design = lanes(data[0].shape[1])
    mean = lanes(count)
    offered = lanes(count)
    totals = workspace(coefficients + 2 * count)
    row, words, offsets = workspace(np.int64(3)), zeros((2, WIDTH), np.uint32), zeros((1, WIDTH), np.int64)
    for start in range(0, len(cases), WIDTH):
        filled = min(WIDTH, len(cases) - start)
        gather(data[0], cases, start, offsets, design)
        gather_offers(data[1], cases, start, words, offered)
        mean_utilities(design, attribute, characteristic, mean)
        for lane in range(WIDTH):
            entry = start + min(lane, filled - 1)
            row[0, lane], row[1, lane] = targets[entry], weights[entry] if lane < filled else 0.0
            offsets[0, lane] = 2 * targets[entry]
        target, weight = as_lanes(row)[0], as_lanes(row)[1]
        own, plane = _meet(target, mean, offered, crowd)
        deviation = where(target > 0.0, at_least(take(errors, offsets, 0, 1), _LEAST_DEVIATION), _BASE_DEVIATION)
        floor = where(target * offered[0] > 0.0, 0.0, -1e3)
        chosen = _Chosen(own, take(errors, offsets, 0, 0), 1.0 / deviation, floor)
        peak = _peak_of(chosen, plane)
        # The nodes follow the mode, unless the chosen alternative is so far ahead that H is tiny there.
        centre = at_most(plane.in_z * peak.z + plane.in_f * peak.f + plane.constant, 0.5) - 0.3
        plane = _Plane(plane.in_z, plane.in_f, plane.constant - centre)
        nodes = _nodes_of(plane, peak)
        _visit(nodes, crowd)
        for node in range(len(crowd.totals)):
            crowd.moments[node] = log(crowd.totals[node])
        _transform(_TO_TERMS, crowd.moments, crowd.polynomial)
        as_lanes(row)[2], first, mixed, second = _integrate(chosen, plane, peak, crowd)
        for lane in range(filled):
            log_probability[start + lane] = row[2, lane]

        _transform(_TO_NODES, crowd.moments, crowd.polynomial)
        for node in range(len(crowd.totals)):
            crowd.polynomial[node] *= -34.0 * weight / crowd.totals[node]
        if len(scores):
            fill(as_lanes(totals), 0.0)
        weight *= chosen.sharpness
        found = weight * first, weight * mixed, weight * second
        _add_gradients(target, found, nodes, crowd, mean, as_lanes(totals)[coefficients:])
        add_coefficient_gradient(design, mean, len(attribute), as_lanes(totals))
        if len(scores):
            write_rows(scores, start, offsets, as_lanes(totals))
    for index in range(len(gradient)):
        gradient[index] = lane_total(totals, index)
