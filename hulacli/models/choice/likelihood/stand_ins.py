"""Fits each person's stand-in (see frames.py), by regressions on draws from the frame that the last one gave."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from hulacli.models.base import Rule
from hulacli.models.choice.blocks import grid, lanes
from hulacli.models.choice.kernel import ROUGHLY
from hulacli.models.choice.likelihood.frames import Population, in_taste, row_times, set_frame
from hulacli.models.choice.likelihood.sums import empty_lanes, normalised
from hulacli.models.choice.likelihood.tiles import Tiles
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import kernel, subroutine
from hulacli.numerics.lanes import WIDTH, Lanes, absolute, as_lanes, splat, sqrt, where
from hulacli.numerics.normal import at_least
from hulacli.numerics.random import generator, stream_key
from hulacli.numerics.threads import parallel_map
from hulacli.numerics.triangles import copy, dot, factorise, fill, multiply, packed, solve_lower, solve_upper

if TYPE_CHECKING:
    from hulacli.models.choice.likelihood.mixed import MixedLikelihood

# From afar, where any index is a log, and then to finish.
_ROUGH_REFITS, _LOG_REFITS, _WARM_REFITS = 3, 5, 2
_FEWEST_DRAWS, _GHK_POINTS = 32, 2
# A refit's weights are raised to the last of these powers that leaves enough draws counting.
_POWERS = (0.1, 0.3, 0.6, 1.0)
# The first draws are from the middle of the population, since its tails can have huge gradients.
_FIRST_CURVATURE = 8.0
# Falls in the median log weight of a person's draws.
_SETBACK, _ASTRAY = 1.5, 30.0
# Each step of Newton and Schulz's iteration resolves eigenvalues that are 1.5 times smaller.
_SIGN_STEPS = 18
# How far a refit's last step may go: in the population's deviations, and in a log.
_LONGEST_MOVE, _LONGEST_LOG_MOVE = 1.0, 0.75
# More curvature than this would hold the tastes no stiller, and float32 could not factorise it.
_MOST_ADDED = 500.0
# A single draw is best off with 1. Mirrored ones cancel more of the noise that is left in a stiffer frame.
_STIFFNESS = 2.0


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
def _refit(
    population: Population, tastes: Array, scores: Array, shares: Array, logged: Array, rough: bool, stand_ins: Array
) -> None:
    """At the reference, regress the draws' scores on their tastes, weighted by their `shares`.

    If those make the draws the person's posterior, the stand-in gives it the right mean and covariance (Stein's lemma).
    `logged` [K] says which indices are logs. While the stand-in is `rough`, their exponentials' own curvature is left
    out, as in Gauss and Newton's method: far from the mode it is large, and has either sign.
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
            for k in range(i + 1 if rough and logged[i] else 0):
                slopes[population.rows[i], k] += average[population.rows[i]] * population.to_offsets[i, k]
        for i in range(size):
            for f in range(width):
                own[size + square + i * width + f] = column[f] = slopes[f, i]
            for k in range(size):
                first[i, k] = in_taste(column, population, k)
        for i in range(size):
            for k in range(size):
                curvature[i, k] = 0.5 * (first[i, k] + first[k, i])
        _drop_negative(curvature, sign, first, second)

        # Newton's step from the draws' mean, cut short if it is long.
        for i in range(size):
            step[i] = in_taste(average, population, i) - mean[i]
            copy(curvature[i, : i + 1], own[size + packed(i) :])
            copy(curvature[i, : i + 1], factor[packed(i) :])
            factor[packed(i) + i] += 1.0
        factorise(factor, inverse)
        solve_lower(factor, inverse, step)
        solve_upper(factor, inverse, step)
        longest = splat(1.0)
        for k in range(size):
            longest = at_least(absolute(step[k]) * (1 / _LONGEST_MOVE), longest)
            if logged[k]:
                longest = at_least(
                    absolute(row_times(population.to_offsets, k, step, k + 1)) * (1 / _LONGEST_LOG_MOVE), longest
                )
        for k in range(size):
            mean[k] += step[k] / longest
        for k in range(size):
            own[k] = mean[k] + dot(mean, curvature[k])


@kernel
def _stiffen(population: Population, tastes: Array, scores: Array, shares: Array, stand_ins: Array) -> None:
    """Keep the fitted stand-in as the proposal's, and add to its curvature what the regression leaves unexplained.

    The mean curvature is the variance of the scores, so that is what it lacks. The mean stays where it is.
    """
    size, width = len(population.rows), len(population.moved)
    square = packed(size)
    mean, average, left, own_left = lanes(size), lanes(width), lanes(width), lanes(size)
    factor, inverse, added = lanes(square), lanes(size), grid(size, width)
    for group in range(len(stand_ins)):
        own, weights = as_lanes(stand_ins)[group], as_lanes(shares)[:, group]
        copy(own[: size + square], own[-size - square :])
        for k in range(size):
            mean[k] = dot(weights, as_lanes(tastes)[:, group, k])
            fill(added[k], 0.0)
        for f in range(width):
            average[f] = dot(weights, as_lanes(scores)[:, group, f])
        total = splat(0.0)
        for draw in range(len(weights)):
            for f in range(width):
                left[f] = as_lanes(scores)[draw, group, f] - average[f]
                for k in range(size):
                    left[f] += own[size + square + k * width + f] * (as_lanes(tastes)[draw, group, k] - mean[k])
            for k in range(size):
                own_left[k] = in_taste(left, population, k)
                for f in range(width):
                    added[k, f] += weights[draw] * own_left[k] * left[f]
            total += weights[draw] * dot(own_left, own_left)
        rate, usable = _STIFFNESS / at_least(total * (1 / _MOST_ADDED), 1.0), total < 1e30
        set_frame(own, population, factor, inverse, mean)
        solve_upper(factor, inverse, mean)
        for i in range(size):
            for f in range(width):
                added[i, f] = where(usable, added[i, f] * rate, 0.0)
                own[size + square + i * width + f] += added[i, f]
            for k in range(size):
                entry = in_taste(added[i], population, k)
                own[i] += entry * mean[k]
                if k <= i:
                    own[size + packed(i) + k] += entry


@cache
def _design(count: int, size: int, turn: int) -> Array:
    """Mirrored normals [draw, 1, K, 1] whose covariance is exactly the identity, which keeps a regression steady."""
    half = np.linalg.qr(generator("design", turn).standard_normal((count // 2, size))).Q * (count / 2) ** 0.5
    return np.vstack([half, -half])[:, None, :, None]


def _tempered(logs: Array, enough: float) -> Array:
    found = np.full_like(logs, 1 / len(logs))
    for power in _POWERS:
        shares = normalised(power * logs)[1]
        found = np.where((shares**2).sum(axis=0) * enough < 1, shares, found)
    return found


def fitted(likelihood: "MixedLikelihood", tiles: Tiles, reference: Array, care: int, start: Array | None) -> Array:
    """Each person's depends on their own cases alone. More `care` takes more refits, and more draws in the last.

    They begin at the population's mean, unless some `start` is nearly right.
    """
    (point, population), size, terms = likelihood.reference(reference), likelihood.size, likelihood.terms
    fewest, logged = max(_FEWEST_DRAWS, 1 << (3 * size - 1).bit_length()), terms.layout.signs[population.rows] != 0
    found = empty_lanes(tiles.groups, likelihood.stand_in_width)
    found[:], proposal = 0, size + size * (size + 1) // 2
    rough = 0 if start is not None else (_LOG_REFITS if logged.any() else _ROUGH_REFITS) * (2 if care > 1 else 1)
    if start is None:
        found[:, size + np.cumsum(np.arange(1, size + 1)) - 1] = _FIRST_CURVATURE
    else:
        found[:, :proposal] = start[:, -proposal:]

    def fit(own: Array, piece: Tiles) -> None:
        safe, best = own.copy(), np.full((piece.groups, 1, WIDTH), -np.inf)
        for left in range(_WARM_REFITS + rough, -1, -1):
            count = fewest * (care if 0 < left <= _WARM_REFITS else 1)
            draws, design = (
                (empty_lanes(count, piece.groups, size), empty_lanes(count, piece.groups)),
                _design(count, size, left),
            )
            draws[0][:], draws[1][:] = design, -0.5 * (design**2).sum(axis=2)
            placed, tastes = likelihood.placed(point, population, own, draws)
            simulator = likelihood.simulator(piece, own, Rule(fewest, stream_key("stand-ins", left), reference))
            if simulator:
                simulator = simulator._replace(
                    points=_GHK_POINTS, keys=np.tile(simulator.keys, (count // fewest, 1, 1))
                )
            logs, scores = terms.scores(piece, tastes, simulator or ROUGHLY)
            logs += placed.logs + np.float32(np.log(count))
            # A refit may overshoot. The next one mends that, unless there is none or it has gone far astray.
            height = np.median(logs, axis=0)[:, None]
            np.copyto(safe, own, where=height > best - _SETBACK)
            best = np.fmax(best, height)
            if left:
                last = placed.tastes, scores, _tempered(logs, np.clip(2.5 * size, count / 4, 0.75 * count))
                _refit(population, *last, logged, left > _WARM_REFITS, own)
            np.copyto(own, safe, where=~(height > best - (_ASTRAY if left else _SETBACK)))
        _stiffen(population, *last, own)

    parallel_map(lambda each: fit(found[each[0]], each[1]), tiles.pieces(terms.piece_tiles(fewest * care) * 4))
    return found
