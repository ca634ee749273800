"""Each person's tastes as whitened residuals, in a frame that follows the parameters.

Tastes d [K] are measured from the population's mean, in units that make them standard normal at a reference theta.
Elsewhere they have the precision Lambda. A *stand-in* for a person's likelihood is exp((h - B p)'d - d'Hd / 2), where p
is how far the indices and the kernel's values have moved from the reference. With C C' = Lambda + H, a residual e gives
d = C'^-1 (C^-1 (h - B p) + e). The likelihood of d times its prior over its density is an unbiased estimate of the
person's likelihood, whatever the stand-in.

A person has two stand-ins, which differ where their likelihood is not normal. The *frame's* has the mean curvature,
which makes the estimate the smoothest in theta: tastes that are near a cliff hardly move. The *proposal's* has their
posterior's covariance, and draws the tastes at the reference that are then held as residuals. Their row has the frame's
h [K], H packed and B [K, F], and then the proposal's h and H.

No normal fits a likelihood that is flat on one side, as is that of a log-normal taste or of someone who never trades
off, and the estimate then has a heavy tail. So some draws are *wide*: they are the population's tastes at the
reference. Weighting every draw by the density of the mixture keeps the estimate unbiased, and bounds it.
"""

import math
from typing import NamedTuple

import numpy as np

from hulacli.models.choice.blocks import lanes
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import brief, inlined, kernel, subroutine
from hulacli.numerics.lanes import Lanes, as_lanes, splat, where, zeros
from hulacli.numerics.normal import at_least, exp, log
from hulacli.numerics.triangles import (
    cholesky_adjoint,
    dot,
    factorise,
    fill,
    packed,
    solve_lower,
    solve_upper,
)

# Than the population at the reference, so that wide draws cover it at other values of theta too.
WIDER = 1.2


class Population(NamedTuple):
    """`precision` is Lambda, `covariance` its inverse, and `level` half its log determinant.

    `to_offsets` [K, K], a lower triangle, takes d to what it adds to the indices in `rows`.
    `moved` is p.
    """

    precision: Array
    covariance: Array
    level: float
    to_offsets: Array
    rows: Array
    moved: Array


class Placed(NamedTuple):
    """`frames` [group, value, lane] hold C packed, the reciprocals of its diagonal, and C^-1 (h - B p).

    The next three are [draw, group, K, lane]: d, Lambda d, and the offsets. `logs` [draw, group, lane] are those of
    d's prior over its density, over the number of draws.
    """

    frames: Array
    tastes: Array
    pulls: Array
    offsets: Array
    logs: Array


class Mixed(NamedTuple):
    """`residuals`, the normals that give them `as_own` or `as_wide`, log `densities`, and `chances` of being wide."""

    residuals: Array
    as_own: Array
    as_wide: Array
    densities: Array
    chances: Array


@brief
def whitened(whiten: Array, colour: Array) -> tuple[Array, Array, float]:
    """The first three of a `Population`, from a lower triangle that makes d standard normal, and its inverse."""
    precision, covariance, level = zeros(whiten.shape, np.float32), zeros(whiten.shape, np.float32), 0.0
    for i in range(len(whiten)):
        level += math.log(whiten[i, i])
        for k in range(i + 1):
            inner = outer = 0.0
            for m in range(len(whiten)):
                inner, outer = inner + whiten[m, i] * whiten[m, k], outer + colour[i, m] * colour[k, m]
            precision[i, k] = precision[k, i] = inner
            covariance[i, k] = covariance[k, i] = outer
    return precision, covariance, level


@inlined
def row_times(matrix: Array, row: int, vector: Lanes, count: int) -> Lanes:
    total = splat(0.0)
    for k in range(count):
        total += vector[k] * matrix[row, k]
    return total


@subroutine
def set_frame(stand_in: Lanes, population: Population, factor: Lanes, inverse: Lanes, centre: Lanes) -> Lanes:
    """Returns minus the log determinant of C."""
    size, moved = len(inverse), population.moved
    for i in range(size):
        total = stand_in[i]
        for f in range(len(moved)):
            total -= stand_in[size + len(factor) + i * len(moved) + f] * moved[f]
        centre[i] = total
        for k in range(i + 1):
            factor[packed(i) + k] = stand_in[size + packed(i) + k] + population.precision[i, k]
    level = factorise(factor, inverse)
    solve_lower(factor, inverse, centre)
    return level


@kernel
def place(stand_ins: Array, population: Population, residuals: Array, densities: Array, placed: Placed) -> None:
    """`residuals` are [draw, group, K, lane], and `densities` [draw, group, lane] the logs of theirs."""
    size = len(population.rows)
    square, common = packed(size), population.level - math.log(len(residuals))
    for group in range(len(stand_ins)):
        frame = as_lanes(placed.frames)[group]
        factor, inverse, centre = frame[:square], frame[square : square + size], frame[square + size :]
        level = set_frame(as_lanes(stand_ins)[group], population, factor, inverse, centre) + common
        for draw in range(len(residuals)):
            taste, pull = as_lanes(placed.tastes)[draw, group], as_lanes(placed.pulls)[draw, group]
            for k in range(size):
                taste[k] = centre[k] + as_lanes(residuals)[draw, group, k]
            solve_upper(factor, inverse, taste)
            for k in range(size):
                pull[k] = row_times(population.precision, k, taste, size)
                as_lanes(placed.offsets)[draw, group, k] = row_times(population.to_offsets, k, taste, k + 1)
            as_lanes(placed.logs)[draw, group] = level - as_lanes(densities)[draw, group] - 0.5 * dot(taste, pull)


@inlined
def _residual(factor: Lanes, centre: Lanes, taste: Lanes, k: int) -> Lanes:
    total = 0.0 - centre[k]
    for i in range(k, len(centre)):
        total += factor[packed(i) + k] * taste[i]
    return total


@kernel
def set_residuals(stand_ins: Array, population: Population, tastes: Array, residuals: Array) -> None:
    """The reverse: those that give these `tastes`. Both are [group, K, lane]."""
    size = len(population.rows)
    factor, inverse, centre = lanes(packed(size)), lanes(size), lanes(size)
    for group in range(len(stand_ins)):
        set_frame(as_lanes(stand_ins)[group], population, factor, inverse, centre)
        for k in range(size):
            as_lanes(residuals)[group, k] = _residual(factor, centre, as_lanes(tastes)[group], k)


@kernel
def defend(stand_ins: Array, reference: Population, normals: Array, wide: Array, share: Array, mixed: Mixed) -> None:
    """Draw with `normals` [draw, group, K, lane] from the proposal or, where `wide` [draw, group, lane], everyone's.

    Their densities are those of a mixture with this `share` [group, lane] of wide draws. The `reference` has no p.
    """
    size = len(reference.rows)
    factor, inverse, centre, taste = lanes(packed(size)), lanes(size), lanes(size), lanes(size)
    frame, origin = lanes(packed(size)), lanes(size)
    for group in range(len(stand_ins)):
        row, part = as_lanes(stand_ins)[group], as_lanes(share)[group]
        level = set_frame(row, reference, frame, inverse, origin)
        narrowing = level - set_frame(row[-size - len(factor) :], reference, factor, inverse, centre)
        of_own = where(part < 1.0, log(1.0 - part) + narrowing, -np.inf)
        of_wide = where(part > 0.0, log(part) + level - size * math.log(WIDER), -np.inf)
        for draw in range(len(normals)):
            given, own = as_lanes(normals)[draw, group], as_lanes(mixed.as_own)[draw, group]
            flag, other = as_lanes(wide)[draw, group] > 0.0, as_lanes(mixed.as_wide)[draw, group]
            for k in range(size):
                taste[k] = centre[k] + given[k]
            solve_upper(factor, inverse, taste)
            for k in range(size):
                taste[k] = where(flag, given[k] * WIDER, taste[k])
                other[k] = taste[k] * (1 / WIDER)
            for k in range(size):
                own[k] = where(flag, _residual(factor, centre, taste, k), given[k])
                as_lanes(mixed.residuals)[draw, group, k] = _residual(frame, origin, taste, k)
            narrow, common = of_own - 0.5 * dot(own, own), of_wide - 0.5 * dot(other, other)
            peak = at_least(narrow, common)
            total = exp(narrow - peak) + exp(common - peak)
            as_lanes(mixed.densities)[draw, group] = peak + log(total)
            as_lanes(mixed.chances)[draw, group] = exp(common - peak) / total


@inlined
def in_taste(scores: Lanes, population: Population, k: int) -> Lanes:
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
                force[k] = share * (in_taste(score, population, k) - as_lanes(placed.pulls)[draw, group, k])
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
