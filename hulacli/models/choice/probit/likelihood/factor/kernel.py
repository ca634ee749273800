"""The kernel for one alternative's probability: from cases to the terms of their integrals, and back.

The chosen utility's error, of deviation s, is -s x_0, so that beating a base with no error of its own is a bound on
x_0. The factors are a `turn` of x. This holds up when the chosen alternative has hardly any variance of its own.
"""

from typing import NamedTuple

import numpy as np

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
from hulacli.models.choice.probit.likelihood.factor.integral import Integral, integrate, new_integral
from hulacli.models.choice.probit.likelihood.factor.placement import Axes
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, kernel, subroutine
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, splat, sqrt, where, zeros
from hulacli.numerics.moves import take
from hulacli.numerics.normal import at_least
from hulacli.numerics.random import set_case_key, uniform
from hulacli.numerics.triangles import dot, fill

FAR_BEHIND = 1e4
CHUNK = 24


class Choice(NamedTuple):
    """`own` is the chosen alternative's row of the errors over s. `turn` [factor, Q] takes x to the factors.

    `sharpness` [alternative] is the inverse of a rival's own deviation, and 0 for what is no rival. `row` has the
    chosen alternative and the weight, and room for a result. The last three are scratch.
    """

    mean: Lanes
    offered: Lanes
    sharpness: Lanes
    own: Lanes
    turn: Lanes
    in_turn: Lanes
    in_own: Lanes
    design: Lanes
    row: Array
    keys: Array
    rows: Array
    offsets: Array


@allocating
def new_choice(count: int, size: int, width: int) -> Choice:
    turns, cases = (grid(size - 1, size), grid(size - 1, size)), (lanes(width), workspace(np.int64(3)))
    scratch = zeros((2, WIDTH), np.uint32), zeros((1, WIDTH), np.int64), zeros((1, WIDTH), np.int64)
    return Choice(lanes(count), lanes(count), lanes(count), lanes(size), *turns, lanes(size), *cases, *scratch)


@subroutine
def _turn(errors: Array, offsets: Array, size: int, choice: Choice) -> Lanes:
    """Returns s. `offsets` find the chosen alternative's row of the errors."""
    own, last = choice.own, size - 1
    for i in range(size):
        own[i] = take(errors, offsets, 0, i)
    deviation = sqrt(dot(own, own))
    for i in range(size):
        own[i] = where(deviation > 0.0, own[i] / deviation, 1.0 if i == last else 0.0)
    for m in range(last):
        choice.turn[m, 0] = 0.0 - own[m]
        for n in range(last):
            choice.turn[m, n + 1] = (1.0 if m == n else 0.0) - own[m] * own[n] / (1.0 + own[last])
    return deviation


@subroutine
def _set_terms(errors: Array, target: Lanes, deviation: Lanes, choice: Choice, work: Integral) -> Lanes:
    """Returns the chosen alternative's mean utility."""
    own, terms, size = splat(0.0), work.terms, len(work.at.axes)
    for k in range(1, len(errors)):
        own = where(target == k, choice.mean[k], own)
    for k in range(work.bounded, len(errors)):
        sharp = choice.sharpness[k] = where(target == k, 0.0, choice.offered[k] * (1 / errors[k, size - 1]))
        terms[k, size] = where(sharp > 0.0, (own - choice.mean[k]) * sharp, FAR_BEHIND)
        for i in range(size):
            slope = deviation if i == 0 else splat(0.0)
            for m in range(size - 1):
                slope += choice.turn[m, i] * errors[k, m]
            terms[k, i] = 0.0 - slope * sharp
    return own


@subroutine
def take_entries(
    entries: tuple[Array, Array, Array, Array], key: int, start: int, size: int, choice: Choice, work: Integral
) -> None:
    """Set the chosen alternatives, the weights and the lattice's shifts of the next WIDTH entries."""
    (cases, targets, weights, numbers), row = entries, choice.row
    filled = min(WIDTH, len(cases) - start)
    for lane in range(WIDTH):
        entry = start + min(lane, filled - 1)
        row[0, lane], row[1, lane] = targets[entry], weights[entry] if lane < filled else 0.0
        choice.offsets[0, lane] = targets[entry] * size
        set_case_key(choice.keys, lane, key, numbers[entry])
    for i in range(size):
        work.shift[i] = uniform(as_lanes(choice.keys), i) if key else splat(0.0)


@subroutine
def set_problem(
    errors: Array, in_order: Array, choice: Choice, work: Integral
) -> tuple[Lanes, Lanes, tuple[Lanes, Lanes, Lanes]]:
    """Returns the chosen alternative's mean utility, s, and the integral's problem.

    `in_order` has the errors of the alternatives that `choice` holds: the table itself, or lanes of each case's own.
    """
    size, row = errors.shape[1], as_lanes(choice.row)
    deviation = _turn(errors, choice.offsets, size, choice)
    own = _set_terms(in_order, row[0], deviation, choice, work)
    bounded = deviation * choice.offered[0] * (1.0 if work.bounded else 0.0) > 0.0
    bound = where(bounded, own * (1.0 / at_least(deviation, 1e-10)), FAR_BEHIND)
    return own, deviation, (bound, where(deviation > 0.0, 1.0, 0.0), row[1])


@subroutine
def pose(
    data: tuple[Array, Array],
    entries: tuple[Array, Array, Array, Array],
    parameters: tuple[Array, Array, Array],
    key: int,
    start: int,
    choice: Choice,
    work: Integral,
) -> tuple[Lanes, Lanes, tuple[Lanes, Lanes, Lanes]]:
    """`set_problem` for the next WIDTH entries."""
    attribute, characteristic, errors = parameters
    gather(data[0], entries[0], start, choice.rows, choice.design)
    gather_offers(data[1], entries[0], start, choice.keys, choice.offered)
    take_entries(entries, key, start, errors.shape[1], choice, work)
    mean_utilities(choice.design, attribute, characteristic, choice.mean)
    return set_problem(errors, errors, choice, work)


@subroutine
def _from_terms(errors: Array, choice: Choice, work: Integral, slopes: Lanes, in_errors: Lanes) -> Lanes:
    """Set the rivals' gradients, and `in_turn`. Returns the gradient in s."""
    in_deviation, size, last = splat(0.0), len(work.at.axes), len(work.at.axes) - 1
    for m in range(last):
        fill(choice.in_turn[m], 0.0)
    for k in range(work.bounded, len(errors)):
        adjoint, terms, sharp = work.adjoint[k], work.terms[k], 0.0 - choice.sharpness[k]
        slopes[k] = sharp * adjoint[size]
        in_deviation += sharp * adjoint[0]
        total = adjoint[size] * terms[size]
        for i in range(size):
            total += adjoint[i] * terms[i]
        in_errors[k * size + last] = sharp * total
        for m in range(last):
            total = splat(0.0)
            for i in range(size):
                total += choice.turn[m, i] * adjoint[i]
                choice.in_turn[m, i] += sharp * adjoint[i] * errors[k, m]
            in_errors[k * size + m] = sharp * total
    return in_deviation


@subroutine
def _turn_back(deviation: Lanes, in_deviation: Lanes, size: int, choice: Choice) -> None:
    """Set `in_own` to the gradient in the chosen alternative's row of the errors."""
    own, in_own, in_turn, last = choice.own, choice.in_own, choice.in_turn, size - 1
    share = 1.0 / (1.0 + own[last])
    fill(in_own, 0.0)
    for m in range(last):
        in_own[m] -= in_turn[m, 0]
        for n in range(last):
            in_own[m] -= share * (in_turn[m, n + 1] + in_turn[n, m + 1]) * own[n]
            in_own[last] += share * share * in_turn[m, n + 1] * own[m] * own[n]
    along = dot(in_own, own)
    for i in range(size):
        in_own[i] = where(deviation > 0.0, (in_own[i] - along * own[i]) / deviation + in_deviation * own[i], 0.0)


@subroutine
def _add_own(target: Lanes, in_mean: Lanes, axes: Axes, choice: Choice, slopes: Lanes, in_errors: Lanes) -> None:
    """`in_mean` is what reaches the chosen alternative's mean utility from the bound."""
    slopes[0] = slopes[0] - in_mean
    total, size = splat(0.0), len(axes)
    for k in range(len(slopes)):
        total -= slopes[k]
    for k in range(len(slopes)):
        slopes[k] = where(target == k, total, slopes[k])
        for i in range(size):
            in_errors[k * size + i] = where(target == k, choice.in_own[i], in_errors[k * size + i])


@subroutine
def set_gradients(
    errors: Array, found: tuple[Lanes, Lanes, Lanes], choice: Choice, work: Integral, slopes: Lanes, in_errors: Lanes
) -> None:
    """In the mean utilities and in the `errors`. `found` has s, the bound, and the gradient in the bound."""
    (deviation, bound, in_bound), size = found, errors.shape[1]
    slopes[0], inverse = splat(0.0), 1.0 / at_least(deviation, 1e-10)
    in_deviation = _from_terms(errors, choice, work, slopes, in_errors)
    _turn_back(deviation, in_deviation - in_bound * bound * inverse, size, choice)
    _add_own(as_lanes(choice.row)[0], in_bound * inverse, work.at.axes, choice, slopes, in_errors)


@kernel
def factor_kernel(
    data: tuple[Array, Array],
    entries: tuple[Array, Array, Array, Array],
    parameters: tuple[Array, Array, Array],
    rule: tuple[Array, int, Axes],
    results: tuple[Array, Array, Array, Array],
) -> None:
    """Integrate a list of (case, alternative) entries. `data` and `entries` are as GHK's kernel takes them.

    parameters  attribute [A], characteristic [C, J], and errors [K, Q]: each alternative's loadings and own deviation
    rule        lattice [R, Q], the stream of the cases' shifts (0: none), and the Q axes
    results     log probability [entry]; then weighted gradients, any of which may be empty: the total in the
                coefficients and then the errors; each entry's own of that; and each entry's in the mean utilities
                [entry, K]. The last two have WIDTH rows to spare
    """
    (attribute, characteristic, errors), (points, key, axes) = parameters, rule
    log_probability, gradient, scores, entry_slopes = results
    (count, size), taped = errors.shape, len(gradient) + len(scores) > 0
    coefficients = len(attribute) + characteristic.size
    choice, work = new_choice(count, size, data[0].shape[1]), new_integral(errors, axes, min(len(points), CHUNK))
    totals, slopes, in_errors = workspace(coefficients + errors.size), lanes(count), lanes(count * size)
    row, rows = choice.row, choice.rows
    for start in range(0, len(log_probability), WIDTH):
        _, deviation, problem = pose(data, entries, parameters, key, start, choice, work)
        as_lanes(row)[2], in_bound = integrate(points, problem, work, taped)
        for lane in range(min(WIDTH, len(log_probability) - start)):
            log_probability[start + lane] = row[2, lane]
        if not taped:
            continue

        set_gradients(errors, (deviation, problem[0], in_bound), choice, work, slopes, in_errors)
        if len(scores):
            fill(as_lanes(totals), 0.0)
        add_coefficient_gradient(choice.design, slopes, len(attribute), as_lanes(totals))
        for index in range(len(in_errors)):
            as_lanes(totals)[coefficients + index] += in_errors[index]
        if len(scores):
            write_rows(scores, start, rows, as_lanes(totals))
        if len(entry_slopes):
            write_rows(entry_slopes, start, rows, slopes)
    for index in range(len(gradient)):
        gradient[index] = lane_total(totals, index)
