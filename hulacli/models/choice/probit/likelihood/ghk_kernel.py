"""The GHK kernel: the log probability of an alternative, and its gradient in reverse mode.

Choosing y means e_k - e_y < v_y - v_k for every other available k. The J inequalities of a case are put in "slots",
tightest first, with unavailable alternatives last and unbounded. Each lane has its own order, so its own Cholesky
factor. A ranking has its own order, and rankings.py says what becomes of it.
"""

import numpy as np

from hulacli.models.choice.blocks import (
    add_coefficient_gradient,
    gather,
    gather_offers,
    grid,
    lane_total,
    lanes,
    mean_utilities,
    taste_utilities,
    workspace,
)
from hulacli.models.choice.probit.likelihood.ordering import by_place, by_tightness, pick, set_offsets
from hulacli.models.choice.probit.likelihood.rankings import from_gaps, new_ranked_walk, set_tilts, to_gaps
from hulacli.models.choice.probit.likelihood.walks import UNBOUNDED, integrate, scale
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, splat, where, zeros
from hulacli.numerics.moves import take
from hulacli.numerics.random import set_case_key, uniform
from hulacli.numerics.triangles import cholesky, cholesky_adjoint, dot, packed


@inlined
def _set_gaps(mean: Lanes, offered: Lanes, target: Lanes, gap: Lanes) -> None:
    own = pick(mean, target)
    for k in range(len(mean)):
        gap[k] = where(offered[k] > 0.0, own - mean[k], UNBOUNDED)


@inlined
def _arrange(
    gap: Lanes, target: Lanes, order: Lanes, contrast: Array, offsets: Array, bound: Lanes, cov: Lanes
) -> None:
    """Fill each slot's bound and covariances; `contrast` [y, a, b] is cov(e_a - e_y, e_b - e_y)."""
    count = len(gap)
    for i in range(count - 1):
        bound[i] = pick(gap, order[i])
        for k in range(i + 1):
            set_offsets(offsets, packed(i) + k, (target * count + order[i]) * count + order[k])
    for entry in range(len(cov)):
        cov[entry] = take(contrast, offsets, entry, 0)


@inlined
def _unrank(adjoint: Lanes, order: Lanes, target: Lanes, slopes: Lanes) -> None:
    """Turn the gradient in the slots' bounds into `slopes`, the gradient in each alternative's mean utility."""
    slots = len(order)
    for k in range(slots + 1):
        slope = splat(0.0)
        for i in range(slots):
            pull = adjoint[packed(slots) + i]
            slope += where(target == k, pull, where(order[i] == k, 0.0 - pull, 0.0))
        slopes[k] = slope


@inlined
def _scatter(adjoint: Array, offsets: Array, lane: int, origin: int, gradient: Array) -> None:
    """Undo `_arrange` for one lane's covariances."""
    for entry in range(len(offsets)):
        gradient[np.uint64(origin + offsets[entry, lane])] += adjoint[entry, lane]


@inlined
def _add_taste_means(design: Lanes, loadings: tuple[Array, Array], taste: Lanes, utilities: Lanes, mean: Lanes) -> None:
    for k in range(len(utilities)):
        taste_utilities(design, loadings[0][k], loadings[1][k], utilities[k])
        for j in range(1, len(mean)):
            mean[j] += utilities[k, j] * taste[k]


@inlined
def _add_taste_spread(utilities: Lanes, taste: Lanes, target: Lanes, order: Lanes, slopes: Lanes, cov: Lanes) -> None:
    size = len(utilities)
    for k in range(size):
        for j in range(1, len(order) + 1):
            total = splat(0.0)
            for m in range(k, size):
                total += utilities[m, j] * taste[size + packed(m) + k]
            utilities[k, j] = total
        own = pick(utilities[k], target)
        for i in range(len(order)):
            slopes[i, k] = pick(utilities[k], order[i]) - own
    for i in range(len(order)):
        for k in range(i + 1):
            cov[packed(i) + k] += dot(slopes[i], slopes[k])


@kernel
def ghk(
    data: tuple[Array, Array],
    entries: tuple[Array, Array, Array, Array],
    parameters: tuple[Array, Array, Array],
    reference: tuple[Array, Array, Array],
    rule: tuple[Array, int],
    ranks: Array | None,
    tastes: tuple[Array, tuple[Array, Array], tuple[Array, Array]],
    results: tuple[Array, Array, Array, Array],
) -> None:
    """Integrate a list of (case, alternative) entries.

    data        design and available, as blocks.py describes them
    entries     for each entry its row of the data, its alternative, its weight, and its case's number in the store
    parameters  attribute [A], characteristic [C, J] and contrast [K, K, K], for K = J + 1
    reference   attribute, characteristic and sharpness [K, K] that fix the order of the inequalities; for rankings,
                the contrast in place of the last, to fix the tilts
    rule        lattice [R, J], and the stream of the cases' random shifts (0: no shift)
    ranks       for each row of the data the alternatives' places, if the entries are rankings
    tastes      for each row of the data the mean and the packed root of its whitened tastes, of which there may be
                none; then their loadings, and the reference's, as `taste_utilities` takes them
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
    adjoint_table, totals = workspace(packed(slots) + slots), workspace(len(coefficient_gradient))
    design, mean, offered, gap = lanes(design_table.shape[1]), lanes(count), lanes(count), lanes(count)
    order, bound, inverse, shift, pulls = lanes(slots), lanes(slots), lanes(slots), lanes(slots), lanes(slots)
    factor, tape, adjoint = lanes(packed(slots)), lanes(4 * slots), as_lanes(adjoint_table)
    keys, rows = zeros((2, WIDTH), np.uint32), zeros((1, WIDTH), np.int64)
    offsets, size = zeros((packed(slots), WIDTH), np.int32), len(tastes[1][0])
    taste, utilities, taste_slopes = lanes(size + packed(size)), grid(size, count), grid(slots, size)
    ranked, places = new_ranked_walk(ranks, slots), workspace(count)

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
        if size:
            gather(tastes[0], cases, start, rows, taste)
            _add_taste_means(design, tastes[2], taste, utilities, mean)
        if ranks is None:
            by_tightness(mean, offered, target, reference[2], (gap, offsets), order)
        else:
            for lane in range(WIDTH):
                for k in range(count):
                    places[k, lane] = ranks[cases[start + min(lane, filled - 1)], k]
            by_place(mean, as_lanes(places), target, gap, order, ranked.opens)
            _set_gaps(mean, offered, target, gap)
            _arrange(gap, target, order, reference[2], offsets, bound, factor)
            if size:
                _add_taste_spread(utilities, taste, target, order, taste_slopes, factor)
            cholesky(factor, inverse)
            to_gaps(bound, factor, ranked)
            set_tilts(bound, factor, ranked)
        mean_utilities(design, attribute, characteristic, mean)
        _add_taste_means(design, tastes[1], taste, utilities, mean)
        _set_gaps(mean, offered, target, gap)
        _arrange(gap, target, order, contrast, offsets, bound, factor)
        if size:
            _add_taste_spread(utilities, taste, target, order, taste_slopes, factor)
        cholesky(factor, inverse)
        if ranks is not None:
            to_gaps(bound, factor, ranked)
        scratch = inverse, tape, pulls, adjoint
        as_lanes(row)[2], total = integrate(points, shift, bound, factor, scratch, taped, ranked)
        for lane in range(filled):
            log_probability[start + lane] = row[2, lane]
        if not taped:
            continue

        scale(adjoint, as_lanes(row)[1] / total)
        if ranks is not None:
            from_gaps(factor, adjoint, ranked)
        cholesky_adjoint(factor, inverse, adjoint, pulls)
        _unrank(adjoint, order, target, as_lanes(slopes))
        add_coefficient_gradient(design, as_lanes(slopes), len(attribute), as_lanes(totals))
        for lane in range(filled):
            page = start + lane - targets[start + lane] if len(entry_slopes) else 0
            _scatter(adjoint_table, offsets, lane, page * count * count, contrast_gradient)
            for k in range(count if len(entry_slopes) else 0):
                entry_slopes[start + lane, k] = slopes[k, lane]
    for index in range(len(coefficient_gradient)):
        coefficient_gradient[index] = lane_total(totals, index)
