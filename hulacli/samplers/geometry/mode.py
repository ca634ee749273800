"""Finds the posterior modes of a model with an integrated likelihood, on growing subsamples."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from hulacli.models.base import (
    Hierarchical,
    Integrated,
    Multimodal,
    Posterior,
    Reparameterisation,
    Reparameterised,
    Rule,
    score_factors,
)
from hulacli.numerics.arrays import Array
from hulacli.numerics.differences import curvature
from hulacli.numerics.quasi_newton import Density, climb, inverse_root
from hulacli.numerics.random import generator, stream_key
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.strata import Strata
from hulacli.samplers.geometry.transport import TransportMap, Variables

SEARCH_POINTS = 8
_FIRST_SUBSAMPLE = 16_384
_GROWTH = 6
_DAMPING, _UNDAMPED = 0.1, 3
_SCORES_PER_PARAMETER, _SCORE_VALUES = 200, 5_000_000
_PIECE = 65_536
_COMPARISON_POINTS = 32
_MOST_MODES, _MOST_SMALL_MODES = 4, 16
# In log mass. With little data, the search goes on from every mode that is no further behind than this.
_PROMISING = 5.0
# In log density. A mode this far behind on a subsample is not followed to more data.
_HOPELESS = 12.0
# The number of rival starts times the dimension.
_RIVAL_BUDGET = 250


def hyper_widths_of(posterior: Posterior) -> Array:
    return posterior.hyper_widths if isinstance(posterior, Hierarchical) else np.zeros(0)


def split_root(root: Array, hyper_widths: Array) -> Array:
    """A root with the same covariance for the free elements, whose last columns move the fixed ones alone."""
    return linalg.block_diag(np.linalg.qr(root[: len(root) - len(hyper_widths)].T).R.T, np.diag(hyper_widths))


def _held(density: Density, rest: Array) -> Density:
    """As a function of all but the last elements, which are `rest`."""

    def of_first(first: Array) -> tuple[float, Array]:
        value, gradient = density(np.concatenate([first, rest]))
        return value, gradient[: len(first)]

    return of_first if len(rest) else density


def prior_curvature(posterior: Posterior, theta: Array) -> Array:
    free = len(theta) - len(hyper_widths := hyper_widths_of(posterior))
    prior = _held(posterior.log_prior, theta[free:])
    found = curvature(lambda point: prior(point)[1], theta[:free])
    return linalg.block_diag(found, np.diag(hyper_widths**-2)) if len(hyper_widths) else found


def climb_in(
    reparam: Reparameterisation | None, posterior: Posterior, density: Density, theta: Array, root: Array, *options: Any
) -> tuple[Array, Array]:
    """`climb` to the mode in a reparameterisation, which straightens a ridge that would take many steps to follow."""
    free = len(theta) - len(hyper_widths := hyper_widths_of(posterior))
    plain = Variables(TransportMap.affine(0 * theta, np.eye(len(theta))), reparam)
    if len(hyper_widths):
        root = split_root(root, hyper_widths)[:, :free]
    point, root = Variables.affine(theta, root, reparam).transport[:2]
    if reparam is not None:
        # Among hundreds of weakly identified directions, a full step always overshoots in some, so they are damped.
        # The widest few move many parameters a little each, and have far to go.
        values, vectors = np.linalg.eigh(root.T @ root)
        values[-_UNDAMPED:] = 0
        root = root @ vectors / np.sqrt(1 + _DAMPING * len(theta) * values)
        density = plain.of(density)
    found, root = climb(_held(density, point[free:]), point[:free], root[:free], *options)
    point = np.concatenate([found, point[free:]])
    return plain.theta(point), linalg.block_diag(plain.jacobian(point)[:free, :free] @ root, np.diag(hyper_widths))


def slack_of(posterior: Integrated) -> float:
    """For `climb`. An approximation's gradient is not quite its value's, the less so the more data there is."""
    return 0.1 + posterior.approximate * posterior.dimension * posterior.size / 1e6


def first_subsample(posterior: Integrated) -> int:
    """Fewer units where each has many cases."""
    return int(np.clip(2 * _FIRST_SUBSAMPLE * posterior.size // posterior.store.cases, 2048, _FIRST_SUBSAMPLE))


def with_prior(posterior: Posterior, likelihood: Density) -> Density:
    def density(theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            (value, gradient), (prior, slope) = likelihood(theta), posterior.log_prior(theta)
        return value + prior, gradient + slope

    return density


def subsample_density(posterior: Integrated, cases: Array, weights: Array, rule: Rule) -> Density:
    """The weighted log-likelihood of some cases. However many they are, only the first piece stays in memory."""
    pieces = [slice(start, start + _PIECE) for start in range(0, len(cases), _PIECE)]
    first = posterior.subsample(cases[:_PIECE], weights[:_PIECE], rule)

    def likelihood(theta: Array) -> tuple[float, Array]:
        rest = (posterior.subsample(cases[piece], weights[piece], rule).log_likelihood(theta) for piece in pieces[1:])
        values, gradients = zip(first.log_likelihood(theta), *rest)
        return sum(values), np.sum(gradients, axis=0)

    return first.log_likelihood if len(pieces) == 1 else likelihood


def search_rule(seed: int, reference: Array) -> Rule:
    return Rule(SEARCH_POINTS, stream_key(seed, "lattice"), reference, roaming=True)


def score_root(
    posterior: Integrated,
    strata: Strata,
    theta: Array,
    seed: int,
    share: float = 1.0,
    each: int = _SCORES_PER_PARAMETER,
) -> Array:
    """The inverse root of the outer product of scores (BHHH) for a share of the data, with the prior's curvature.

    It takes so many units for `each` parameter.
    """
    count = max(first_subsample(posterior), min(each * len(theta), share * posterior.size))
    cases, weights = strata.draw(strata.allocate(count), generator(seed, "scores"))
    rule, size = search_rule(seed, theta), min(8192, _SCORE_VALUES // len(theta))

    # A unit that counts for two has twice the score, and twice the information too.
    spreads = np.sqrt(weights if posterior.weights is None else weights / posterior.weights[cases])

    def information(piece: slice) -> Array:
        rows, matrix = score_factors(posterior.subsample(cases[piece], weights[piece], rule), theta)
        rows = rows * spreads[piece, None].astype(rows.dtype)
        return matrix.T @ (rows.T @ rows) @ matrix

    pieces, total = [slice(start, start + size) for start in range(0, len(cases), size)], np.zeros((len(theta),) * 2)
    for start in range(0, len(pieces), 4):
        total = sum(parallel_map(information, pieces[start : start + 4]), total)
    return inverse_root(share * total + prior_curvature(posterior, theta))


class Mode(NamedTuple):
    """`root` times its transpose is about the inverse curvature. `height` compares modes found together, in logs."""

    theta: Array
    root: Array
    height: float = 0.0

    def same_as(self, other: "Mode") -> bool:
        gap = np.linalg.solve(self.root, self.theta - other.theta)
        return bool(np.linalg.norm(gap) < 3 + np.sqrt(len(gap)) / 2)


@dataclass(frozen=True)
class _Search:
    posterior: Integrated
    strata: Strata
    seed: int

    def density(self, size: int, rule: Rule) -> Density:
        """The posterior as if the data had only about `size` cases."""
        posterior = self.posterior
        if size == posterior.size:
            return with_prior(posterior, lambda point: posterior.log_likelihood(point, rule))
        cases, weights = self.strata.draw(self.strata.allocate(size), generator(self.seed, "mode", size))
        return with_prior(posterior, subsample_density(posterior, cases, weights * size / posterior.size, rule))

    def climb(self, theta: Array, size: int, steps: int, points: int = SEARCH_POINTS) -> Mode:
        root = score_root(self.posterior, self.strata, theta, self.seed, size / self.posterior.size)
        tolerance = 0.1 if size == self.posterior.size else 0.2
        density = self.density(size, replace(search_rule(self.seed, theta), points=points))
        reparam = self.posterior.reparam() if isinstance(self.posterior, Reparameterised) else None
        return Mode(
            *climb_in(reparam, self.posterior, density, theta, root, tolerance, steps, slack_of(self.posterior))
        )

    def rival(self, start: Array, best: Mode, size: int) -> Mode | None:
        """The mode that a search from `start` reaches, or None as soon as it is over half way back to the best."""
        away, found = start - best.theta, Mode(start, best.root)
        # A cheap rule's noise has peaks of its own, which matter when there is little data.
        last = _COMPARISON_POINTS if size == self.posterior.size and not self.posterior.approximate else SEARCH_POINTS
        for steps, points in ((8, SEARCH_POINTS), (12, SEARCH_POINTS), (50, last)):
            found = self.climb(found.theta, size, steps, points)
            if (found.theta - best.theta) @ away < away @ away / 2:
                return None
        return found

    def explore(self, first: Mode, size: int) -> list[Mode]:
        """Search on from the highest mode, and if this is all the data, from the others with the most mass."""
        modes, searched, most = [first], list[Mode](), affordable(len(first.theta))
        while len(searched) < max(_MOST_MODES, most):
            origins = modes[:1]
            if size == self.posterior.size and len(modes) > 1 and len(searched) < most:
                ranked = sorted(map(self.weighed, modes), key=lambda mode: -mode.height)
                origins = [mode for mode in ranked if mode.height > ranked[0].height - _PROMISING]
            if (origin := next((mode for mode in origins if not any(map(mode.same_as, searched))), None)) is None:
                break
            searched.append(origin)
            rivals = [self.rival(start, origin, size) for start in rival_starts(self.posterior, origin.theta)]
            modes = self.contenders(modes + [rival for rival in rivals if rival is not None], size)
        return modes

    def contenders(self, modes: list[Mode], size: int) -> list[Mode]:
        """The distinct modes that are not far below the highest, which comes first."""
        if len(modes) == 1:
            return modes
        rules = (replace(search_rule(self.seed, mode.theta), points=_COMPARISON_POINTS) for mode in modes)
        rated = [mode._replace(height=self.density(size, rule)(mode.theta)[0]) for mode, rule in zip(modes, rules)]
        kept: list[Mode] = []
        for mode in sorted(rated, key=lambda mode: -np.nan_to_num(mode.height, nan=-np.inf)):
            if not kept or (mode.height > kept[0].height - _HOPELESS and not any(each.same_as(mode) for each in kept)):
                kept.append(mode)
        if size == self.posterior.size <= 2 * first_subsample(self.posterior):
            return kept[:_MOST_SMALL_MODES]
        return kept[: _MOST_MODES if size < 20 * _FIRST_SUBSAMPLE else 2]

    def weighed(self, mode: Mode) -> Mode:
        """With the scores' root, and the log of its mass, by Laplace's approximation, as its height."""
        root = score_root(self.posterior, self.strata, mode.theta, self.seed)
        return mode._replace(root=root, height=mode.height + np.linalg.slogdet(root)[1])


def nearest(centres: Array, point: Array) -> int:
    """Which of some modes [mode, dimension] a point belongs to. Both are in the reparameterisation."""
    return int(((centres - point) ** 2).sum(axis=1).argmin())


def affordable(dimension: int) -> int:
    """How many starts are tried from a mode, and how many modes are visited."""
    return max(2, _RIVAL_BUDGET // dimension)


def rival_starts(posterior: Integrated, theta: Array) -> list[Array]:
    """Where the model expects other modes than the one at theta: as many places as can be afforded."""
    starts = posterior.rival_starts(theta) if isinstance(posterior, Multimodal) else []
    if len(starts) > 1 and len(theta) > _RIVAL_BUDGET:  # a few among hundreds would be of no use
        return []
    return starts[: affordable(len(theta))]


def find_modes(posterior: Integrated, theta: Array, seed: int) -> list[Mode]:
    """The modes under a cheap rule, the one with the most mass first."""
    search, sizes = _Search(posterior, Strata(posterior), seed), [posterior.size]
    while sizes[0] > 2 * first_subsample(posterior):
        sizes.insert(0, max(sizes[0] // _GROWTH, first_subsample(posterior)))
    # The first climbs are short, because the scores and the order of integration at a rough start soon go stale.
    for steps in (5, 10, 30):
        theta = search.climb(theta, sizes[0], steps).theta
    modes = search.explore(search.climb(theta, sizes[0], 100), sizes[0])
    for size in sizes[1:]:
        modes = search.contenders([search.climb(mode.theta, size, 200) for mode in modes], size)
    return sorted(map(search.weighed, modes), key=lambda mode: -mode.height)
