"""Where an integral's points go: a widened Laplace approximation, of which the estimate is a smooth function.

A table of `terms` [rival, Q + 1] holds each rival's a and then its c. The gradient goes through the placement too,
so it is the estimate's own, and most of the estimate's error cancels in it.
"""

import math
from typing import NamedTuple

from hulacli.models.choice.blocks import grid, lanes
from hulacli.numerics.jit import allocating, inlined, subroutine
from hulacli.numerics.lanes import Lanes, registers, splat, sqrt
from hulacli.numerics.normal import at_least, at_most, mass_below
from hulacli.numerics.triangles import cholesky, dot, fill, invert, packed, solve_lower, solve_upper

# A rival this many deviations behind does not count in float32.
BEATEN = 7.0
# A rival with little variance of its own is a cliff, whose curvature says nothing of the width. So slopes are
# blurred to stay under this. Milder ones are left alone, or the mode of a choice far in the tail would move.
_STEEPEST = 3.5
_EXACT_STEPS = 2

# A zero for each of the Q dimensions. A tuple's length is known when compiling, so the loops over them are unrolled.
Axes = tuple[int, ...]


class Placement(NamedTuple):
    """The `mode` and the packed Cholesky `root` of the covariance.

    `kept` has for each rival its blur, its score and inverse Mills ratio at the mode, and the gradient in that score.
    """

    axes: Axes
    mode: Lanes
    root: Lanes
    inverse: Lanes
    pull: Lanes
    blurred: Lanes
    kept: Lanes
    square: Lanes
    in_precision: Lanes


@allocating
def new_placement(rivals: int, axes: Axes) -> Placement:
    size = len(axes)
    tables = grid(rivals, size + 1), grid(rivals, 4), grid(size, size), grid(size, size)
    return Placement(axes, lanes(size), lanes(packed(size)), lanes(size), lanes(size), *tables)


@inlined
def bend_at(score: Lanes, ratio: Lanes) -> Lanes:
    """Minus the second derivative of log Phi, from the inverse Mills ratio."""
    return at_least(at_most(ratio * (ratio + score), 1.0), 0.0)


@inlined
def _rough_ratio(score: Lanes) -> tuple[Lanes, Lanes]:
    """A quartic that is near the inverse Mills ratio and goes on straight to the left; and minus its slope."""
    rest = at_least(at_most(1.0 - score * (1 / 4.15), 1.0), 0.0)
    cube = rest * rest * rest
    return 0.8 * (cube * rest - at_most(score, 0.0) * 1.15), 0.85 * cube


@inlined
def _squared_slope(terms: Lanes, k: int, size: int) -> Lanes:
    square = splat(0.0)
    for i in range(size):
        square += terms[k, i] * terms[k, i]
    return square


@inlined
def _gather_slopes(at: Placement, exact: bool) -> None:
    """Set `pull` to the gradient at `mode`, and `root` to the precision."""
    blurred, kept, size = at.blurred, at.kept, len(at.axes)
    mode, pull, precision = registers(at.axes, 1, 0), registers(at.axes, 1, 0), registers(at.axes, 3, 0)
    for i in range(size):
        mode[i], pull[i], precision[packed(i) + i] = at.mode[i], 0.0 - at.mode[i], splat(1.0)
    for k in range(len(blurred)):
        score = blurred[k, size]
        for i in range(size):
            score += blurred[k, i] * mode[i]
        if exact:
            score = at_most(score, BEATEN)
            ratio = mass_below(score)[3]
            kept[k, 1], kept[k, 2], bend = score, ratio, bend_at(score, ratio)
        else:
            ratio, bend = _rough_ratio(score)
        for i in range(size):
            pull[i] += ratio * blurred[k, i]
            for j in range(size):
                if j <= i:
                    precision[packed(i) + j] += bend * blurred[k, i] * blurred[k, j]
    for i in range(size):
        at.pull[i] = pull[i]
    for i in range(packed(size)):
        at.root[i] = precision[i]


@subroutine
def place(terms: Lanes, at: Placement) -> None:
    """By Newton's method. The number of steps is fixed, since a test of convergence would leave jumps."""
    mode, precision, pull, size = at.mode, at.root, at.pull, len(at.axes)
    for k in range(len(terms)):
        square = _squared_slope(terms, k, size)
        at.kept[k, 0] = blur = 1.0 / sqrt(sqrt(1.0 + square * square * _STEEPEST**-4))
        for i in range(size + 1):
            at.blurred[k, i] = blur * terms[k, i]
    fill(mode, 0.0)
    for left in range(max(4, int(3.9 + math.log(len(terms)) / 1.25)) + (size > 2), 0, -1):
        if left > _EXACT_STEPS:
            _gather_slopes(at, False)
        else:
            _gather_slopes(at, True)
        cholesky(precision, at.inverse)
        solve_lower(precision, at.inverse, pull)
        solve_upper(precision, at.inverse, pull)
        for i in range(size):
            mode[i] += pull[i]
    invert(precision, at.inverse)
    cholesky(at.root, at.inverse)


@subroutine
def _to_precision(in_root: Lanes, at: Placement) -> None:
    """From the gradient G in the root L: that in the precision is -L S L' / 2, S mirroring the lower part of L' G."""
    root, square, size = at.root, at.square, len(at.axes)
    for i in range(size):
        for j in range(i + 1):
            total = splat(0.0)
            for m in range(i, size):
                total += root[packed(m) + i] * in_root[packed(m) + j]
            square[i, j] = square[j, i] = total
    for i in range(size):
        for j in range(i + 1):
            total = splat(0.0)
            for m in range(i + 1):
                for n in range(j + 1):
                    total -= root[packed(i) + m] * square[m, n] * root[packed(j) + n]
            at.in_precision[i, j] = at.in_precision[j, i] = 0.5 * total


@subroutine
def place_back(in_mode: Lanes, in_root: Lanes, at: Placement, adjoint: Lanes) -> None:
    """Add to `adjoint` [rival, Q + 1] what reaches the terms through the mode and the root."""
    blurred, kept, pull, root, size = at.blurred, at.kept, at.pull, at.root, len(at.axes)
    _to_precision(in_root, at)
    for k in range(len(blurred)):
        score, ratio, square = kept[k, 1], kept[k, 2], splat(0.0)
        for i in range(size):
            for j in range(size):
                square += blurred[k, i] * at.in_precision[i, j] * blurred[k, j]
        kept[k, 3] = in_score = square * (ratio - bend_at(score, ratio) * (2.0 * ratio + score))
        for i in range(size):
            in_mode[i] += in_score * blurred[k, i]
    # The mode moves by the covariance times the change in the gradient there.
    for j in range(size):
        pull[j] = splat(0.0)
        for i in range(j, size):
            pull[j] += root[packed(i) + j] * in_mode[i]
    for i in range(size):
        in_mode[i] = dot(root[packed(i) : packed(i + 1)], pull)
    for k in range(len(blurred)):
        blur, ratio, in_score, bend = kept[k, 0], kept[k, 2], kept[k, 3], bend_at(kept[k, 1], kept[k, 2])
        for i in range(size):
            in_score -= bend * blurred[k, i] * in_mode[i]
        in_blur = in_score * blurred[k, size]
        for i in range(size):
            slope = ratio * in_mode[i] + in_score * at.mode[i]
            for j in range(size):
                slope += 2.0 * bend * at.in_precision[i, j] * blurred[k, j]
            adjoint[k, i] += blur * slope
            in_blur += slope * blurred[k, i]
        adjoint[k, size] += blur * in_score
        in_blur *= blur * _squared_slope(blurred, k, size) * _STEEPEST**-4
        for i in range(size):
            adjoint[k, i] -= in_blur * blurred[k, i]
