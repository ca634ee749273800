"""The Langevin kernel: one step for all the latent utilities of a case at once, for `ula` and `mala`.

Vectors over alternatives have J + 1 rows, the base's being 0, so that the base is a rival like any other.
"""

import numpy as np

from hulacli.models.choice.blocks import gather, gather_offers, lane_total, lanes, mean_utilities, workspace
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.lanes import WIDTH, Lanes, any_lane, as_lanes, splat, where, zeros
from hulacli.numerics.moves import put
from hulacli.numerics.normal import at_least, draw_below
from hulacli.numerics.random import set_case_key, uniform

# The [J + 1, J + 1] matrices that the kernel is given. With step size h, metric M and error precision P, they are M,
# a root of 2hM and its inverse, then hMP and a root of P at the theta before the step, and the same two after it.
METRIC, NOISE, UNNOISE, DRIFT, WHITEN, DRIFT_AFTER, WHITEN_AFTER = range(7)
_MOST_REFLECTIONS = 100


@inlined
def _product(matrices: Array, which: int, row: int, vector: Lanes) -> Lanes:
    total = splat(0.0)
    for k in range(1, len(vector)):
        total += vector[k] * matrices[which, row, k]
    return total


@inlined
def _half_square(matrices: Array, which: int, vector: Lanes) -> Lanes:
    total = splat(0.0)
    for j in range(1, len(vector)):
        entry = _product(matrices, which, j, vector)
        total += entry * entry
    return 0.5 * total


@inlined
def _own(vector: Lanes, chosen: Lanes) -> Lanes:
    """The entry of each case's chosen alternative."""
    entry = splat(0.0)
    for j in range(1, len(vector)):
        entry = where(chosen == j, vector[j], entry)
    return entry


@inlined
def _excess(utility: Lanes, offered: Lanes, chosen: Lanes) -> Lanes:
    """By how much the best alternative on offer beats the chosen one: 0 if the utilities agree with the choice."""
    winner, excess = _own(utility, chosen), splat(0.0)
    for k in range(len(utility)):
        excess = at_least(excess, (utility[k] - winner) * offered[k])
    return excess


@inlined
def _reflect(utility: Lanes, offered: Lanes, chosen: Lanes, matrices: Array, column: Lanes) -> None:
    """Mirror the utilities, in the metric M, in each wall that they have crossed. `column` is scratch."""
    for j in range(len(utility)):
        column[j] = splat(0.0)
        for k in range(1, len(utility)):
            column[j] = where(chosen == k, matrices[METRIC, j, k], column[j])
    variance = _own(column, chosen)
    for _ in range(_MOST_REFLECTIONS):
        if not any_lane(_excess(utility, offered, chosen) > 0.0):
            break
        for k in range(len(utility)):
            gap = (utility[k] - _own(utility, chosen)) * offered[k]
            push = where(gap > 0.0, 2.0 * gap / (variance - 2.0 * column[k] + matrices[METRIC, k, k]), 0.0)
            for j in range(1, len(utility)):
                utility[j] += push * (column[j] - matrices[METRIC, j, k])


@kernel
def langevin(
    data: tuple[Array, Array, Array],
    cases: Array,
    latents: tuple[Array, Array],
    parameters: tuple[Array, Array, Array, Array, Array],
    key: int,
    reflect: bool,
) -> tuple[float, Array]:
    """Step the listed cases from the first of `latents` [case, J] to the second.

    data        design, available and choice, as blocks.py describes them
    parameters  attribute [A] and characteristic [C, J] before the step, the same after it, and the matrices

    Returns the log Metropolis-Hastings ratio but for Sigma's determinant, and the sums of `gibbs` after the step.
    """
    design_table, available, choice = data
    source, target = latents
    attribute, characteristic, attribute_after, characteristic_after, matrices = parameters
    size, columns = matrices.shape[1], design_table.shape[1]
    width = columns + size - 1
    row, sums, ratios = workspace(2), workspace((size - 1) * width), workspace(1)
    design, mean, offered, stored = lanes(columns), lanes(size), lanes(size), lanes(size - 1)
    error, noise, proposal, back = lanes(size), lanes(size), lanes(size), lanes(size)
    keys, offsets = zeros((2, WIDTH), np.uint32), zeros((1, WIDTH), np.int64)
    one, products = splat(1.0), as_lanes(sums)

    for start in range(0, len(cases), WIDTH):
        gather(design_table, cases, start, offsets, design)
        gather(source, cases, start, offsets, stored)
        gather_offers(available, cases, start, keys, offered)
        for lane in range(WIDTH):
            case = cases[min(start + lane, len(cases) - 1)]
            set_case_key(keys, lane, key, case)
            row[0, lane], row[1, lane] = start + lane < len(cases), choice[case]
        live, chosen = as_lanes(row)[0], as_lanes(row)[1]

        mean_utilities(design, attribute, characteristic, mean)
        ratio = splat(0.0)
        for j in range(1, size):
            error[j] = stored[j - 1] - mean[j]
            noise[j] = draw_below(splat(12.0), uniform(as_lanes(keys), j), one, splat(0.0), one)
            ratio += 0.5 * noise[j] * noise[j]
        for j in range(1, size):
            proposal[j] = stored[j - 1] - _product(matrices, DRIFT, j, error) + _product(matrices, NOISE, j, noise)
        if reflect:
            _reflect(proposal, offered, chosen, matrices, back)
            refused = splat(0.0)
        else:
            refused = _excess(proposal, offered, chosen)
            ratio += _half_square(matrices, WHITEN, error)

        mean_utilities(design, attribute_after, characteristic_after, mean)
        for j in range(1, size):
            reached = where(refused > 0.0, stored[j - 1], proposal[j])
            back[j] = where(refused > 0.0, proposal[j], stored[j - 1]) - reached
            error[j] = reached - mean[j]
            put(target, offsets, 0, j - 1, reached)
        if not reflect:
            for j in range(1, size):
                back[j] += _product(matrices, DRIFT_AFTER, j, error)
            ratio -= _half_square(matrices, WHITEN_AFTER, error) + _half_square(matrices, UNNOISE, back)
            # Each case's terms nearly cancel, so their sum keeps its precision however many cases there are.
            as_lanes(ratios)[0] += ratio * live
        for j in range(size - 1):
            weighted = error[j + 1] * live
            for k in range(width):
                products[j * width + k] += weighted * (design[k] if k < columns else error[k - columns + 1])

    totals = zeros((size - 1, width))
    for j in range(size - 1):
        for k in range(width):
            totals[j, k] = lane_total(sums, j * width + k)
    return lane_total(ratios, 0), totals
