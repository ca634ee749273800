"""The GHK kernel: the log probability of an alternative, and its gradient in reverse mode.

Choosing y means e_k - e_y < v_y - v_k for every other available k. The J inequalities of a case are put in "slots",
tightest first, with unavailable alternatives last and unbounded. Each lane has its own order, so its own Cholesky
factor. Triangular matrices are packed by rows: entry (i, k) is at `_row(i) + k`.
"""

import numpy as np

from hulacli.models.probit.blocks import gather, gather_offers, lane_total, lanes, mean_utilities, workspace
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.lanes import WIDTH, Lanes, absolute, any_lane, as_lanes, floor, splat, sqrt, to_integers, where
from hulacli.numerics.moves import take
from hulacli.numerics.normal import at_least, at_most, draw_below, draw_slope, exp, log, mass_below
from hulacli.numerics.random import set_case_key, uniform

_UNBOUNDED = 1e12
_EDGE = 2.0**-23


@inlined
def _row(i: int) -> int:
    return (i * (i + 1)) >> 1


@inlined
def _set_offsets(offsets: Array, row: int, values: Lanes) -> None:
    as_lanes(offsets)[row] = to_integers(values)


@inlined
def _rank(mean: Lanes, offered: Lanes, target: Lanes, sharpness: Array, scratch: Lanes, order: Lanes) -> None:
    """Set `order` [slot] by the standardised bounds; `sharpness` [y, k] is 1 / sd(e_k - e_y)."""
    tightness, offsets = scratch
    count, own = len(mean), _pick(mean, target)
    _set_offsets(offsets, 0, target * count)
    for k in range(count):
        bound = where(offered[k] > 0.0, (own - mean[k]) * take(sharpness, offsets, 0, k), _UNBOUNDED)
        tightness[k] = where(target == k, np.inf, bound)
    for k in range(count):
        ahead = splat(0.0)
        for other in range(k):
            ahead += where(tightness[other] > tightness[k], 0.0, 1.0)
        for other in range(k + 1, count):
            ahead += where(tightness[other] < tightness[k], 1.0, 0.0)
        for slot in range(count - 1):
            order[slot] = where(ahead == slot, k, order[slot])


@inlined
def _pick(values: Lanes, index: Lanes) -> Lanes:
    """`values[index]`, with an index of its own in each lane."""
    picked = values[0]
    for k in range(1, len(values)):
        picked = where(index == k, values[k], picked)
    return picked


@inlined
def _arrange(
    gap: Lanes, target: Lanes, order: Lanes, contrast: Array, offsets: Array, bound: Lanes, cov: Lanes
) -> None:
    """Fill each slot's bound and covariances; `contrast` [y, a, b] is cov(e_a - e_y, e_b - e_y)."""
    count = len(gap)
    for i in range(count - 1):
        bound[i] = _pick(gap, order[i])
        for k in range(i + 1):
            _set_offsets(offsets, _row(i) + k, (target * count + order[i]) * count + order[k])
    for entry in range(len(cov)):
        cov[entry] = take(contrast, offsets, entry, 0)


@inlined
def _cholesky(factor: Lanes, inverse: Lanes) -> None:
    """Factorise in place, and keep the reciprocals of the diagonal."""
    for i in range(len(inverse)):
        mine = _row(i)
        for k in range(i + 1):
            theirs, rest = _row(k), factor[mine + k]
            for m in range(k):
                rest -= factor[mine + m] * factor[theirs + m]
            if k < i:
                factor[mine + k] = rest * inverse[k]
            else:
                factor[mine + i] = sqrt(at_least(rest, factor[mine + i] * _EDGE))
                inverse[i] = 1.0 / factor[mine + i]


@inlined
def _cholesky_adjoint(factor: Lanes, inverse: Lanes, adjoint: Lanes, column: Lanes) -> None:
    """Turn the gradient in the factor into that in the covariance's lower triangle, in place; `column` is scratch.

    It goes column by column from the last, so that the inner loops are sums with no stores.
    """
    slots = len(inverse)
    for k in range(slots - 1, -1, -1):
        for i in range(k + 1, slots):
            column[i] = factor[_row(i) + k]
        diagonal = adjoint[_row(k) + k]
        for i in range(k + 1, slots):
            mine = _row(i)
            pull = adjoint[mine + k] - adjoint[mine + i] * column[i]
            for m in range(k + 1, i + 1):
                pull -= adjoint[mine + m] * column[m]
            for m in range(i + 1, slots):
                pull -= adjoint[_row(m) + i] * column[m]
            adjoint[mine + k] = pull * inverse[k]
            diagonal -= adjoint[mine + k] * column[i]
        adjoint[_row(k) + k] = 0.5 * diagonal * inverse[k]


@inlined
def _walk(point: Array, shift: Lanes, bound: Lanes, factor: Lanes, inverse: Lanes, tape: Lanes, taped: bool) -> Lanes:
    """The log weight of one lattice point. `tape` [4 J] gets each slot's draw, limit, d log mass and d draw."""
    slots = len(bound)
    log_weight, product = splat(0.0), splat(1.0)
    for i in range(slots):
        mine, limit = _row(i), bound[i]
        for k in range(i):
            limit -= factor[mine + k] * tape[k]
        limit = at_most(limit * inverse[i], 12.0)
        scaled, depth, mass, ratio = mass_below(limit)
        log_weight -= depth
        product *= scaled
        if i & 3 == 3 and i < slots - 2:  # before the product can underflow
            log_weight += log(product)
            product = splat(1.0)
        tape[slots + i], tape[2 * slots + i] = limit, where(limit > 8.0, 0.0, ratio)
        if i < slots - 1:
            moved = shift[i] + point[i]
            folded = _EDGE + (2.0 - 4.0 * _EDGE) * absolute(moved - floor(moved) - 0.5)
            draw = draw_below(limit, folded, scaled, depth, mass)
            tape[i] = draw
            if taped:
                tape[3 * slots + i] = where(limit > 8.0, 0.0, draw_slope(draw, folded, limit))
    return log_weight + log(product)


@inlined
def _walk_back(weight: Lanes, factor: Lanes, inverse: Lanes, tape: Lanes, pulls: Lanes, adjoint: Lanes) -> None:
    """Add `weight` times the gradient of the last walk to `adjoint`: the factor's entries, then the J bounds."""
    slots = len(inverse)
    for i in range(slots - 1, -1, -1):
        mine, onward = _row(i), splat(0.0)
        for later in range(i + 1, slots):
            onward += factor[_row(later) + i] * pulls[later]
        pull = (weight * tape[2 * slots + i] - onward * tape[3 * slots + i]) * inverse[i]
        pulls[i] = pull
        adjoint[len(factor) + i] += pull
        adjoint[mine + i] -= pull * tape[slots + i]
        for k in range(i):
            adjoint[mine + k] -= pull * tape[k]


@inlined
def _scale(values: Lanes, multiplier: Lanes) -> None:
    for index in range(len(values)):
        values[index] *= multiplier


@inlined
def _unrank(adjoint: Lanes, order: Lanes, target: Lanes, slopes: Lanes) -> None:
    """Turn the gradient in the slots' bounds into `slopes`, the gradient in each alternative's mean utility."""
    slots = len(order)
    for k in range(slots + 1):
        slope = splat(0.0)
        for i in range(slots):
            pull = adjoint[_row(slots) + i]
            slope += where(target == k, pull, where(order[i] == k, 0.0 - pull, 0.0))
        slopes[k] = slope


@inlined
def _scatter(adjoint: Array, offsets: Array, lane: int, origin: int, gradient: Array) -> None:
    """Undo `_arrange` for one lane's covariances."""
    for entry in range(len(offsets)):
        gradient[np.uint64(origin + offsets[entry, lane])] += adjoint[entry, lane]


@inlined
def _add_coefficient_gradient(design: Lanes, slopes: Lanes, attributes: int, total: Lanes) -> None:
    others = len(slopes) - 1
    for j in range(others):
        for a in range(attributes):
            total[a] += design[a * others + j] * slopes[j + 1]
        for c in range(len(design) - attributes * others):
            total[attributes + c * others + j] += design[attributes * others + c] * slopes[j + 1]


@kernel
def ghk(
    data: tuple[Array, Array],
    entries: tuple[Array, Array, Array, Array],
    parameters: tuple[Array, Array, Array],
    reference: tuple[Array, Array, Array],
    rule: tuple[Array, int],
    results: tuple[Array, Array, Array, Array],
) -> None:
    """Integrate a list of (case, alternative) entries.

    data        design and available, as blocks.py describes them
    entries     for each entry its row of the data, its alternative, its weight, and its case's number in the store
    parameters  attribute [A], characteristic [C, J] and contrast [K, K, K], for K = J + 1
    reference   attribute, characteristic and sharpness [K, K] that fix the order of the inequalities
    rule        lattice [R, J], and the stream of the cases' random shifts (0: no shift)
    results     log probability [entry]; then weighted gradients, all skipped if the last is empty: in the mean
                utilities [entry or 0, K], in the coefficients [A + C * J], and in the contrast, flattened. The last is
                summed [K, K, K] unless the first is wanted, when each entry has its own [entry, K, K]
    """
    design_table, available = data
    cases, targets, weights, numbers = entries
    attribute, characteristic, contrast = parameters
    points, key = rule
    log_probability, entry_slopes, coefficient_gradient, contrast_gradient = results
    taped, count, slots = len(contrast_gradient) > 0, len(contrast), len(contrast) - 1

    row, slopes = workspace(np.int64(3)), workspace(count)
    adjoint_table, totals = workspace(_row(slots) + slots), workspace(len(coefficient_gradient))
    design, mean, offered, gap = lanes(design_table.shape[1]), lanes(count), lanes(count), lanes(count)
    order, bound, inverse, shift, pulls = lanes(slots), lanes(slots), lanes(slots), lanes(slots), lanes(slots)
    factor, tape, adjoint = lanes(_row(slots)), lanes(4 * slots), as_lanes(adjoint_table)
    keys, rows = np.zeros((2, WIDTH), np.uint32), np.zeros((1, WIDTH), np.int64)
    offsets = np.zeros((_row(slots), WIDTH), np.int32)

    for start in range(0, len(cases), WIDTH):
        filled = min(WIDTH, len(cases) - start)
        gather(design_table, cases, start, rows, design)
        gather_offers(available, cases, start, keys, offered)
        for lane in range(WIDTH):
            entry = start + min(lane, filled - 1)
            row[0, lane], row[1, lane] = targets[entry], weights[entry] if lane < filled else 0.0
            set_case_key(keys, lane, key, numbers[entry])
        for i in range(slots):
            shift[i] = uniform(as_lanes(keys), i) if key else splat(0.0)
        target = as_lanes(row)[0]
        mean_utilities(design, reference[0], reference[1], mean)
        _rank(mean, offered, target, reference[2], (gap, offsets), order)
        mean_utilities(design, attribute, characteristic, mean)
        own = _pick(mean, target)
        for k in range(count):
            gap[k] = where(offered[k] > 0.0, own - mean[k], _UNBOUNDED)
        _arrange(gap, target, order, contrast, offsets, bound, factor)
        _cholesky(factor, inverse)

        # Weights are kept relative to `level`, which moves up whenever one of them would overflow.
        level, total = splat(-np.inf), splat(0.0)
        for index in range(len(adjoint) if taped else 0):
            adjoint[index] = splat(0.0)
        for point in range(len(points)):
            log_weight = _walk(points[point], shift, bound, factor, inverse, tape, taped)
            outgrown = log_weight > level + 20.0
            if point > 0 and any_lane(outgrown):
                shrink = where(outgrown, exp(at_most(level - log_weight, 0.0)), 1.0)
                total *= shrink
                _scale(adjoint, shrink)
            level = where(outgrown, log_weight, level)
            weight = exp(log_weight - level)
            total += weight
            if taped:
                _walk_back(weight, factor, inverse, tape, pulls, adjoint)
        as_lanes(row)[2] = level + log(total * (1 / len(points))) + 0.0 * total  # `log` alone would hide a NaN
        for lane in range(filled):
            log_probability[start + lane] = row[2, lane]
        if not taped:
            continue

        _scale(adjoint, as_lanes(row)[1] / total)
        _cholesky_adjoint(factor, inverse, adjoint, pulls)
        _unrank(adjoint, order, target, as_lanes(slopes))
        _add_coefficient_gradient(design, as_lanes(slopes), len(attribute), as_lanes(totals))
        for lane in range(filled):
            page = start + lane - targets[start + lane] if len(entry_slopes) else 0
            _scatter(adjoint_table, offsets, lane, page * count * count, contrast_gradient)
            for k in range(count if len(entry_slopes) else 0):
                entry_slopes[start + lane, k] = slopes[k, lane]
    for index in range(len(coefficient_gradient)):
        coefficient_gradient[index] = lane_total(totals, index)
