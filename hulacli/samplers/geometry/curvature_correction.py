"""Corrects the curvature of a likelihood that stays biased however many points it has.

Its error is smooth, so a quadratic takes out most of what a linear correction leaves. That is fitted to the error in
the gradient at pairs of opposite points. Each pair has random numbers of its own, and on large data a subsample of its
own, so that their noise cancels within a pair and averages out between them.
"""

from dataclasses import replace

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator, stream_key
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.mode import subsample_density
from hulacli.samplers.geometry.record import Quadratic
from hulacli.samplers.geometry.strata import proportional_sample
from hulacli.samplers.geometry.target import Target

_POINTS, _FEWEST_PAIRS, _MOST_CASES = 32, 32, 12_000


def fit_quadratic(target: Target, at_reference: Array) -> Quadratic:
    """What the exact log-likelihood adds to the rule's, beyond the gradient `at_reference`."""
    posterior, size, rule = target.posterior, target.posterior.dimension, target.rule()
    whole, count = posterior.store.cases <= _MOST_CASES, max(size, _FEWEST_PAIRS)
    design = np.linalg.qr(generator(target.seed, "pairs").standard_normal((count, size))).Q * np.sqrt(count)
    pairs = np.array([[target.variables.theta(x), target.variables.theta(-x)] for x in design])

    def errors(index: int) -> Array:
        units = proportional_sample(posterior, _MOST_CASES, generator(target.seed, "pair", index))
        exact = replace(rule, points=_POINTS, key=stream_key(target.seed, "pair", index), exact=True)
        fine, rough = (subsample_density(posterior, *units, each) for each in (exact, rule))
        return np.array([fine(theta)[1] - rough(theta)[1] for theta in pairs[index]])

    found, centre = np.array(parallel_map(errors, range(count))), pairs.mean(axis=(0, 1))
    moves = (pairs[:, 0] - pairs[:, 1]) / 2
    guess = target.geometry.root @ target.geometry.root.T
    root = np.linalg.cholesky(np.atleast_2d(np.cov(pairs.reshape(-1, size).T)) + 0.02 * guess)
    moves, changes = np.linalg.solve(root, moves.T).T, (found[:, 0] - found[:, 1]) / 2 @ root
    # Least squares for a symmetric matrix, with a slight ridge.
    values, vectors = np.linalg.eigh(moves.T @ moves / count)
    crossed = vectors.T @ (moves.T @ changes + changes.T @ moves) @ vectors / count
    slopes = vectors @ (crossed / (values + values[:, None] + 0.02)) @ vectors.T
    whiten = np.linalg.inv(root)
    # A subsample says nothing of the mean error, but on large data that is the reference point's.
    pull = (found.mean(axis=(0, 1)) - at_reference) @ root if whole else slopes @ whiten @ (centre - rule.reference)
    values, vectors = np.linalg.eigh(slopes)
    return Quadratic(centre, vectors.T @ whiten, pull @ vectors, values)
