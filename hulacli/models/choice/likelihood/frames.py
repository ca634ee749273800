"""Each person's tastes as whitened residuals, in a frame that follows the parameters.

Tastes d [K] are measured from the population's mean, in units that make them standard normal at a reference theta.
Elsewhere they have the precision Lambda. A *stand-in* for a person's likelihood is exp((h - B p)'d - d'Hd / 2), where p
is how far the indices and the kernel's values have moved from the reference. Its row has h [K], H packed, and B [K, F].

With C C' = Lambda + H, a residual e gives d = C'^-1 (C^-1 (h - B p) + e). For standard normal e, the likelihood of d
times its prior over its density is an unbiased estimate of the person's likelihood, whatever the stand-in. It is the
less noisy the better that fits.
"""

from typing import NamedTuple

from hulacli.models.choice.blocks import grid, lanes
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel, subroutine
from hulacli.numerics.lanes import Lanes, absolute, as_lanes, splat, sqrt
from hulacli.numerics.normal import at_least, log
from hulacli.numerics.triangles import (
    cholesky_adjoint,
    copy,
    dot,
    factorise,
    fill,
    multiply,
    packed,
    solve_lower,
    solve_upper,
)

# Each step of Newton and Schulz's iteration resolves eigenvalues that are 1.5 times smaller.
_SIGN_STEPS = 18
# In the population's deviations: how far one refit may move a person's centre.
_LONGEST_MOVE = 1.5


class Population(NamedTuple):
    """`precision` is Lambda, and `covariance` its inverse. `to_offsets` [K, K], a lower triangle, takes d to what it
    adds to the indices in `rows`. `moved` is p. A residual e is stretched to e (1 + `tails` e^2).
    """

    precision: Array
    covariance: Array
    to_offsets: Array
    rows: Array
    moved: Array
    tails: Array


class Placed(NamedTuple):
    """`frames` [group, value, lane] hold C packed, the reciprocals of its diagonal, and C^-1 (h - B p).

    The next three are [draw, group, K, lane]: d, Lambda d, and the offsets. `logs` [draw, group, lane] are those of
    d's prior over its density, but for the determinant of Lambda.
    """

    frames: Array
    tastes: Array
    pulls: Array
    offsets: Array
    logs: Array


@inlined
def _times(matrix: Array, row: int, vector: Lanes, count: int) -> Lanes:
    total = splat(0.0)
    for k in range(count):
        total += vector[k] * matrix[row, k]
    return total


@kernel
def place(stand_ins: Array, population: Population, residuals: Array, placed: Placed) -> None:
    """Each of the `residuals` [pair, group, K, lane] gives two draws: itself, and then its negative."""
    size, moved = len(population.rows), population.moved
    square, stretched = packed(size), lanes(size)
    for group in range(len(stand_ins)):
        own, frame = as_lanes(stand_ins)[group], as_lanes(placed.frames)[group]
        factor, inverse, centre = frame[:square], frame[square : square + size], frame[square + size :]
        for i in range(size):
            centre[i] = own[i]
            for f in range(len(moved)):
                centre[i] -= own[size + square + i * len(moved) + f] * moved[f]
            for k in range(i + 1):
                factor[packed(i) + k] = own[size + packed(i) + k] + population.precision[i, k]
        level = factorise(factor, inverse)
        solve_lower(factor, inverse, centre)
        for pair in range(len(residuals)):
            height, volume = level, splat(1.0)
            for k in range(size):
                e = as_lanes(residuals)[pair, group, k]
                stretched[k] = e * (1.0 + population.tails[k] * e * e)
                height, volume = height + 0.5 * e * e, volume * (1.0 + 3.0 * population.tails[k] * e * e)
            height += log(volume)
            for draw in range(2 * pair, 2 * pair + 2):
                taste, pull = as_lanes(placed.tastes)[draw, group], as_lanes(placed.pulls)[draw, group]
                for k in range(size):
                    taste[k] = centre[k] + stretched[k] * (1 - 2 * (draw & 1))
                solve_upper(factor, inverse, taste)
                for k in range(size):
                    pull[k] = _times(population.precision, k, taste, size)
                    as_lanes(placed.offsets)[draw, group, k] = _times(population.to_offsets, k, taste, k + 1)
                as_lanes(placed.logs)[draw, group] = height - 0.5 * dot(taste, pull)


@inlined
def _in_taste(scores: Lanes, population: Population, k: int) -> Lanes:
    """The gradient in d_k, from that in the indices."""
    total = splat(0.0)
    for i in range(k, len(population.rows)):
        total += scores[population.rows[i]] * population.to_offsets[i, k]
    return total


@kernel
def pull_back(
    stand_ins: Array, population: Population, placed: Placed, scores: Array, shares: Array, gradients: Array
) -> None:
    """The gradient of the log of the mean estimate, with the residuals held.

    `scores` [draw, group, F, lane] are the likelihood's at each draw, and `shares` [draw, group, lane] the draws' in
    the mean. `gradients` [group, value, lane] are in p, and then in Lambda's lower triangle.
    """
    size, width = len(population.rows), len(population.moved)
    square = packed(size)
    in_factor, force, in_centre = lanes(square), lanes(size), lanes(size)
    for group in range(len(stand_ins)):
        frame, total = as_lanes(placed.frames)[group], as_lanes(gradients)[group]
        factor, inverse, centre = frame[:square], frame[square : square + size], frame[square + size :]
        fill(total, 0.0)
        fill(in_factor, 0.0)
        fill(in_centre, 0.0)
        for draw in range(len(shares)):
            share, taste = as_lanes(shares)[draw, group], as_lanes(placed.tastes)[draw, group]
            score = as_lanes(scores)[draw, group]
            for f in range(width):
                total[f] += share * score[f]
            for k in range(size):
                force[k] = share * (_in_taste(score, population, k) - as_lanes(placed.pulls)[draw, group, k])
            solve_lower(factor, inverse, force)
            for i in range(size):
                in_centre[i] += force[i]
                own, weighted = taste[i], share * taste[i]
                for k in range(i + 1):
                    in_factor[packed(i) + k] -= own * force[k]
                    total[width + packed(i) + k] -= weighted * taste[k]
        solve_upper(factor, inverse, in_centre)
        for i in range(size):
            for k in range(i + 1):
                in_factor[packed(i) + k] -= in_centre[i] * centre[k]
            in_factor[packed(i) + i] -= inverse[i]
            for f in range(width):
                total[f] -= as_lanes(stand_ins)[group, size + square + i * width + f] * in_centre[i]
        cholesky_adjoint(factor, inverse, in_factor, force)
        for i in range(size):
            for k in range(i + 1):
                spread = total[width + packed(i) + k] + population.covariance[i, k]
                total[width + packed(i) + k] = in_factor[packed(i) + k] + spread * (0.5 if i == k else 1.0)


@subroutine
def _drop_negative(matrix: Lanes, sign: Lanes, square: Lanes, cube: Lanes) -> None:
    """Set a symmetric matrix's negative eigenvalues to 0, by way of its sign function."""
    size, norm = len(matrix), splat(1e-12)
    for i in range(size):
        norm += dot(matrix[i], matrix[i])
    norm = 1.0 / sqrt(norm)
    for i in range(size):
        for k in range(size):
            sign[i, k] = matrix[i, k] * norm
    for _ in range(_SIGN_STEPS):
        multiply(sign, sign, square)
        multiply(square, sign, cube)
        for i in range(size):
            for k in range(i + 1):
                sign[i, k] = sign[k, i] = 1.5 * sign[i, k] - 0.25 * (cube[i, k] + cube[k, i])
    multiply(matrix, sign, square)
    for i in range(size):
        for k in range(size):
            matrix[i, k] = 0.5 * matrix[i, k] + 0.25 * (square[i, k] + square[k, i])


@kernel
def refit(population: Population, tastes: Array, scores: Array, shares: Array, stand_ins: Array) -> None:
    """At the reference, regress the draws' scores on their tastes, weighted by their `shares`.

    If those make the draws the person's posterior, the stand-in gives it the right mean and covariance (Stein's lemma).
    """
    size, width = len(population.rows), len(population.moved)
    square = packed(size)
    mean, gap, step, inverse, factor = lanes(size), lanes(size), lanes(size), lanes(size), lanes(square)
    average, slopes, column = lanes(width), grid(width, size), lanes(width)
    curvature, sign, first, second = grid(size, size), grid(size, size), grid(size, size), grid(size, size)
    for group in range(len(stand_ins)):
        own, weights = as_lanes(stand_ins)[group], as_lanes(shares)[:, group]
        for k in range(size):
            mean[k] = dot(weights, as_lanes(tastes)[:, group, k])
        for f in range(width):
            average[f] = dot(weights, as_lanes(scores)[:, group, f])
            fill(slopes[f], 0.0)
        fill(factor, 0.0)
        for draw in range(len(weights)):
            for i in range(size):
                gap[i] = as_lanes(tastes)[draw, group, i] - mean[i]
                for k in range(i + 1):
                    factor[packed(i) + k] += weights[draw] * gap[i] * gap[k]
            for f in range(width):
                surprise = weights[draw] * (average[f] - as_lanes(scores)[draw, group, f])
                for k in range(size):
                    slopes[f, k] += surprise * gap[k]
        factorise(factor, inverse)
        for f in range(width):
            solve_lower(factor, inverse, slopes[f])
            solve_upper(factor, inverse, slopes[f])
        for i in range(size):
            for f in range(width):
                own[size + square + i * width + f] = column[f] = slopes[f, i]
            for k in range(size):
                first[i, k] = _in_taste(column, population, k)
        for i in range(size):
            for k in range(size):
                curvature[i, k] = 0.5 * (first[i, k] + first[k, i])
        _drop_negative(curvature, sign, first, second)

        # Newton's step from the draws' mean, cut short if it is long.
        for i in range(size):
            step[i] = _in_taste(average, population, i) - mean[i]
            copy(curvature[i, : i + 1], own[size + packed(i) :])
            copy(curvature[i, : i + 1], factor[packed(i) :])
            factor[packed(i) + i] += 1.0
        factorise(factor, inverse)
        solve_lower(factor, inverse, step)
        solve_upper(factor, inverse, step)
        longest = splat(_LONGEST_MOVE)
        for k in range(size):
            longest = at_least(absolute(step[k]), longest)
        for k in range(size):
            mean[k] += step[k] * (_LONGEST_MOVE / longest)
        for k in range(size):
            own[k] = mean[k] + dot(mean, curvature[k])
