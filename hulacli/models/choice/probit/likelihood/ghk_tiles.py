"""GHK on tiles, for any Sigma and for rankings. A case's order and Cholesky factor serve all its draws of tastes."""

import numpy as np

from hulacli.models.choice.blocks import grid, lanes
from hulacli.models.choice.probit.likelihood.ordering import by_place, by_tightness, pick
from hulacli.models.choice.probit.likelihood.rankings import from_gaps, new_ranked_walk, set_tilts, to_gaps
from hulacli.models.choice.probit.likelihood.walks import UNBOUNDED, integrate, scale
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel, subroutine
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, splat, where, zeros
from hulacli.numerics.normal import at_least
from hulacli.numerics.random import uniform
from hulacli.numerics.triangles import cholesky, cholesky_adjoint, copy, dot, fill, packed

# As far behind as float32 can follow a walk.
_HOPELESS = -1e3


@subroutine
def _set_root(contrasts: Lanes, sigma: Array, scratch: Lanes, root: Lanes, inverse: Lanes) -> None:
    """The Cholesky factor of the covariance of the `contrasts` [slot, alternative] of the errors."""
    for i in range(len(inverse)):
        for b in range(len(sigma)):
            total = splat(0.0)
            for a in range(len(sigma)):
                total += contrasts[i, a + 1] * sigma[a, b]
            scratch[b] = total
        for k in range(i + 1):
            root[packed(i) + k] = dot(scratch, contrasts[k, 1:])
    cholesky(root, inverse)


@inlined
def _set_bounds(contrasts: Lanes, there: Lanes, mean: Lanes, bound: Lanes) -> None:
    for i in range(len(bound)):
        bound[i] = where(there[i] > 0.0, at_least(0.0 - dot(mean, contrasts[i]), _HOPELESS), UNBOUNDED)


@subroutine
def _set_in_sigma(contrasts: Lanes, adjoint: Lanes, in_sigma: Lanes) -> None:
    """[J J], from the gradient in the lower triangle of the contrasts' covariance. It is not made symmetric."""
    others = contrasts.shape[1] - 1
    fill(in_sigma, 0.0)
    for i in range(len(contrasts)):
        for b in range(others):
            total = splat(0.0)
            for k in range(i + 1):
                total += adjoint[packed(i) + k] * contrasts[k, b + 1]
            for a in range(others):
                in_sigma[a * others + b] += contrasts[i, a + 1] * total


@kernel
def ghk_terms(
    utilities: Array,
    sigmas: Array,
    cases: tuple[Array, Array],
    places: Array | None,
    reference: tuple[Array, Array, Array],
    rule: tuple[Array, Array],
    terms: tuple[Array, Array, Array],
) -> None:
    """Fill a `Kernel`'s terms, of which the last two may be empty.

    sigmas     [draw or 1, J, J]
    cases      the tiles' offered and choice, and `places` theirs for rankings
    reference  a `Simulator`'s utilities and Sigma, and 1 / sd(e_k - e_y) as [y, k]
    rule       a lattice with a column for each inequality that some case has, and the keys of its shifts
    """
    (points, keys), count, taped = rule, utilities.shape[2], terms[1].shape[2] > 0
    slots, stream, offsets = points.shape[1], zeros((2, WIDTH), np.uint32), zeros((1, WIDTH), np.int32)
    order, there, bound, shift = lanes(slots), lanes(slots), lanes(slots), lanes(slots)
    root, factor, contrasts, spare = lanes(packed(slots)), lanes(packed(slots)), grid(slots, count), lanes(count)
    inverse, tape, pulls, adjoint = lanes(slots), lanes(4 * slots), lanes(slots), lanes(packed(slots) + slots)
    ranked = new_ranked_walk(places, slots)
    for tile in range(len(cases[0])):
        offered, target, typical = as_lanes(cases[0])[tile], as_lanes(cases[1])[tile, 0], as_lanes(reference[0])[tile]
        if places is None:
            by_tightness(typical, offered, target, reference[2], (spare, offsets), order)
        else:
            by_place(typical, as_lanes(places)[tile], target, spare, order, ranked.opens)
        for i in range(slots):
            there[i] = pick(offered, order[i])
            for k in range(count):
                contrasts[i, k] = where(order[i] == k, 1.0, where(target == k, -1.0, 0.0))
        if places is not None:
            _set_root(contrasts, reference[1], spare[1:], factor, inverse)
            _set_bounds(contrasts, there, typical, bound)
            to_gaps(bound, factor, ranked)
            set_tilts(bound, factor, ranked)
        for draw in range(len(utilities)):
            if draw < len(sigmas):
                _set_root(contrasts, sigmas[draw], spare[1:], root, inverse)
            copy(root, factor)
            _set_bounds(contrasts, there, as_lanes(utilities)[draw, tile], bound)
            if places is not None:
                to_gaps(bound, factor, ranked)
            as_lanes(stream)[0] = as_lanes(keys)[draw, tile]
            for i in range(slots):
                shift[i] = uniform(as_lanes(stream), i)
            scratch = inverse, tape, pulls, adjoint
            as_lanes(terms[0])[draw, tile], total = integrate(points, shift, bound, factor, scratch, taped, ranked)
            if not taped:
                continue
            scale(adjoint, 1.0 / total)
            if places is not None:
                from_gaps(factor, adjoint, ranked)
            for k in range(count):
                as_lanes(terms[1])[draw, tile, k] = 0.0 - dot(adjoint[len(factor) :], contrasts[:, k])
            if terms[2].shape[2]:
                cholesky_adjoint(factor, inverse, adjoint, pulls)
                _set_in_sigma(contrasts, adjoint, as_lanes(terms[2])[draw, tile])
