"""Deals a posterior's units into equal parts whose gradients agree far better than those of random parts."""

from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from hulacli.models.base import Rule, score_factors
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.target import Target

_PIECE_VALUES = 2_500_000


def balanced(features: Array, parts: int) -> Array:
    """A part for each row [unit, feature], such that the parts' sums nearly agree.

    The rows go a round at a time, the most unusual first, each to the part whose sum it does most to cancel.
    """
    features = features - features.mean(axis=0)
    order = np.argsort(-np.einsum("ij,ij->i", features, features), kind="stable")
    hands, totals = np.zeros(len(order), int), np.zeros((parts, features.shape[1]), features.dtype)
    for start in range(0, len(order), parts):
        rows = features[some := order[start : start + parts]]
        hands[some] = linear_sum_assignment(rows @ totals.T)[1]
        totals[hands[some]] += rows
    return hands


def deal(target: Target, rule: Rule, parts: int, points: Array) -> Array:
    """Each unit's part. Within each stratum, they agree on how the scores change from x = 0 to these values of x."""
    posterior, variables = target.posterior, target.variables
    order, size = np.argsort(posterior.strata, kind="stable"), max(_PIECE_VALUES // posterior.dimension, 64 * parts)

    def scores(units: Array, theta: Array) -> tuple[Array, Array]:
        return score_factors(posterior.subsample(units, np.ones(len(units)), rule), theta)

    places = [(variables.theta(x), variables.jacobian(x)) for x in (0 * points[0], *points)]
    maps = [(theta, (scores(order[:1], theta)[1] @ jacobian).astype(np.float32)) for theta, jacobian in places]

    def of_piece(start: int) -> Array:
        units = order[start : start + size]
        at_centre, *others = (scores(units, theta)[0] @ matrix for theta, matrix in maps)
        changes = np.nan_to_num(np.hstack([each - at_centre for each in others]), posinf=0, neginf=0)
        cuts = [0, *np.flatnonzero(np.diff(posterior.strata[units].astype(int))) + 1, len(units)]
        # The shift shares out the strata that are too small for a whole round.
        return np.concatenate([(balanced(changes[a:b], parts) + start + a) % parts for a, b in pairwise(cuts)])

    hands = np.zeros(posterior.size, np.uint8)
    hands[order] = np.concatenate(parallel_map(of_piece, range(0, posterior.size, size)))
    return hands
