"""Cases that are weighted or not independent: intervals that allow for it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import linalg

from hulacli.analysis.panels import people_in
from hulacli.data.choices.weights import weights_in
from hulacli.models.base import Integrated, Model, Reparameterised, Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.random import generator, stream_key
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.base import Check
from hulacli.samplers.geometry.mode import (
    Density,
    climb,
    hyper_widths_of,
    nearest,
    score_root,
    split_root,
    subsample_density,
    with_prior,
)
from hulacli.samplers.geometry.strata import Strata, proportional_sample
from hulacli.samplers.geometry.transport import Variables
from hulacli.samplers.preconditioner import square_root

_POINTS, _CURVATURE_CASES, _PIECE = 32, 100_000, 32_768
# A sandwich is too narrow when it rests on few clusters.
_FEWEST_PEOPLE, _PEOPLE_PER_PARAMETER, _FEWEST_EFFECTIVE = 50, 3, 40
# The factor by which the draws may be wider than the curvature says, in any direction, for a linear map to make sense.
_NEARLY_NORMAL = 2.5


class _Clusters:
    """What was sampled independently: people, or else the posterior's units.

    `starts` has each one's first place in the `order` of the units, `times` how many alike it stands for, and `sizes`
    what each of those weighs. `people` [unit] says whose each unit is; one with -1 is a person of its own.
    """

    def __init__(self, posterior: Integrated, people: Array | None) -> None:
        store, self._posterior = posterior.store, posterior
        firsts = store.starts[:-1] if posterior.size < store.cases else np.arange(store.cases)
        sizes, self.times = np.add.reduceat(weights_in(store.arrays), firsts), weights_in(store.arrays, "count")[firsts]
        self.order, self.starts = np.arange(posterior.size), np.arange(posterior.size + 1)
        if people is not None:
            people = people[order := np.argsort(people, kind="stable")]
            self.order, self.starts = order, np.flatnonzero(np.r_[True, (np.diff(people) > 0) | (people[1:] < 0), True])
            sizes, self.times = np.add.reduceat(sizes[order], self.starts[:-1]), np.ones(len(self.starts) - 1)
        self.sizes = sizes / self.times
        self.count = int(self.times.sum())
        self.effective = (self.times @ self.sizes) ** 2 / (self.times @ self.sizes**2)

    def score_products(self, theta: Array, rule: Rule) -> Array:
        """The sum of each one's centred score times its transpose."""
        starts, products, total = self.starts, np.zeros((len(theta), len(theta))), np.zeros(len(theta))
        piece = max(1, min(_PIECE, 2_000_000 // len(theta)) * self._posterior.size // self._posterior.store.cases)
        cuts = np.flatnonzero(np.diff(starts[:-1] // piece, prepend=-1, append=-1))

        def visit(span: tuple[int, int]) -> tuple[Array, Array]:
            units, own = self.order[slice(*starts[list(span)])], slice(*span)
            scores = self._posterior.subsample(units, np.ones(len(units)), rule).scores(theta)
            sums = scores if len(units) == span[1] - span[0] else np.add.reduceat(scores, starts[own] - starts[span[0]])
            return sums.T @ (sums / self.times[own, None]), sums.sum(axis=0)

        spans = list(pairwise(cuts.tolist()))
        for start in range(0, len(spans), 4):
            for product, part in parallel_map(visit, spans[start : start + 4]):
                products, total = products + product, total + part
        return (products - np.outer(total, total) / self.count) * self.count / max(self.count - 1, 1)


def _recentred(moved: Array, report: Callable[[Array], Array], wanted: Array) -> Array:
    """The shift that brings the reported means of some points nearest to those `wanted`.

    The constraints bend the coordinates, so widening alone would move the estimates.
    """
    some, root = moved[evenly_spaced(len(moved), min(len(moved), 500))], square_root(np.atleast_2d(np.cov(moved.T)))
    some, shift = some + moved.mean(axis=0) - some.mean(axis=0), np.zeros(len(root))
    scale = np.maximum(report(some).std(axis=0), 1e-9)
    for _ in range(2):
        ahead, behind = (report(some.mean(axis=0) + shift + sign * 0.1 * root) for sign in (1, -1))
        slopes = (ahead - behind) / 0.2 / scale
        miss = (wanted - report(some + shift).mean(axis=0)) / scale
        shift = shift + root @ np.linalg.solve(slopes @ slopes.T + 0.05 * np.eye(len(root)), slopes @ miss)
    return shift


def robust_draws(
    model: Model, posterior: Integrated, theta: Array, seed: int, modes: Sequence[Sequence[float]] = ()
) -> tuple[Array, list[Check]]:
    """Draws [chain, draw, dimension], each mapped with those that are nearest to the same one of any `modes`."""
    draws = theta.reshape(-1, theta.shape[2])
    if not modes:
        moved, check = _sandwiched(model, posterior, draws, seed)
        return moved.reshape(theta.shape), [check]
    reparam = posterior.reparam() if isinstance(posterior, Reparameterised) else None
    point = np.asarray if reparam is None else reparam.point
    centres, moved = np.array([point(np.array(mode)) for mode in modes]), draws.copy()
    homes = np.array([nearest(centres, point(draw)) for draw in draws])
    for home in np.unique(homes):
        moved[homes == home], check = _sandwiched(model, posterior, draws[homes == home], seed)
    caveat = "They are rough: each of the posterior's modes is widened apart, and their shares stay as they were."
    return moved.reshape(theta.shape), [replace(check, advice=f"{check.advice} {caveat}".strip())]


def _sandwiched(model: Model, posterior: Integrated, draws: Array, seed: int) -> tuple[Array, Check]:
    """Draws [draw, dimension], mapped linearly so that a covariance H^-1 becomes H^-1 (V + P) H^-1.

    H is the curvature at the mode, P the prior's share of it, and V the weighted scores' products by cluster.
    """
    strata = Strata(posterior)
    reparam = posterior.reparam() if isinstance(posterior, Reparameterised) else None
    points = draws if reparam is None else np.array([reparam.point(draw) for draw in draws])
    centre = points.mean(axis=0) if reparam is None else reparam.theta(points.mean(axis=0))
    rule, size = Rule(_POINTS, stream_key(seed, "lattice"), centre), len(centre)
    sample = proportional_sample(posterior, _CURVATURE_CASES, generator(seed, "sandwich"))
    density = with_prior(posterior, subsample_density(posterior, *sample, rule))
    root, free = score_root(posterior, strata, centre, seed), size - len(hyper_widths := hyper_widths_of(posterior))
    if len(hyper_widths):  # the sandwich is that for fixed spreads, of which the likelihood knows nothing
        root = split_root(root, hyper_widths)
    elif posterior.size <= _CURVATURE_CASES:  # beyond that the mean is the mode, and a subsample's would be another
        centre, root = climb(density, centre, root, 0.02)
    variables = Variables.affine(centre, root, reparam)

    def curvature(function: Density) -> Array:
        def gradient(x: Array) -> Array:
            return variables.pull_back(x, function(variables.theta(x))[1])[1]

        slopes = np.array([gradient(-move) - gradient(move) for move in 0.1 * np.eye(size)[:free]])[:, :free] / 0.2
        values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
        return linalg.block_diag((vectors * abs(values)) @ vectors.T, np.eye(len(hyper_widths)))

    hessian, jacobian = curvature(density) + 1e-3 * np.eye(size), variables.jacobian(np.zeros(size))
    clusters = _Clusters(posterior, people_in(posterior.store, model.clustered_by) if model.clustered_by else None)
    meat = jacobian.T @ clusters.score_products(centre, rule) @ jacobian + curvature(posterior.log_prior)
    # In coordinates where H is the identity, the symmetric root moves the draws the least.
    axes = variables.transport.axes @ (whiten := np.linalg.inv(square_root(hessian)))
    offsets = np.linalg.solve(axes, (points - points.mean(axis=0)).T).T
    people, effective = clusters.count, clusters.effective
    few = people < max(_FEWEST_PEOPLE, _PEOPLE_PER_PARAMETER * size) or effective < _FEWEST_EFFECTIVE
    # The fit follows a person who has many of the cases, which hides their score. So few people may only widen.
    values, vectors = np.linalg.eigh(whiten @ meat @ whiten)
    moved = points.mean(axis=0) + offsets @ (vectors * np.sqrt(np.maximum(values, few))) @ vectors.T @ axes.T

    def thetas(points: Array) -> Array:
        return points if reparam is None else np.array([reparam.theta(point) for point in points])

    if len(draws) > 10 * size:
        wanted = model.report(draws[:: len(draws) // 4000 + 1]).mean(axis=0)
        moved += _recentred(moved, lambda points: model.report(thetas(points)), wanted)

    advice = ""
    noun = "people" if model.clustered_by or "person" in model.state else "cases"
    finding = f"The intervals are robust to {model.robust_to}, from {people:,} {noun}."
    remedy = "Trim the largest weights." if model.weighted_by else "Use model.random."
    if few and effective < people / 2:
        share = clusters.sizes.max() / (clusters.times @ clusters.sizes)
        advice = (
            f"One of them has {share:.0%} of the {'weight' if model.weighted_by else 'cases'}, and they count as only "
            f"{effective:.0f} of equal size, so the intervals may be far too narrow. {remedy}"
        )
    elif few:
        advice = f"Those are few {noun} for {size} parameters, so the intervals may be too narrow."
        advice += " Consider model.random." * bool(model.clustered_by)
    elif len(draws) > 10 * size and np.linalg.eigvalsh(offsets.T @ offsets / len(draws))[-1] > _NEARLY_NORMAL**2:
        advice = "They are rough, because the draws are far from normal. A simpler covariance would make them exact."
    return thetas(moved), Check("robust_intervals", True, finding, advice, float(people))
