"""The default posterior among 20 alternatives, against a Gibbs sampler written from the manual's prior."""

import numpy as np
import pytest
from scipy import special

import hulacli
from tests.support import choice_config, simulate_choices

CASES, J, SWEEPS = 160, 19, 12_000
TABLE = simulate_choices(CASES, J + 1)
NAMES = ["log_price", "intercept[B]", "log_spread[1]", "log_spread[2]"]


def spread_given(values, log_prior, grid, random):
    """`log_prior` is the density of the spread's log, on the grid."""
    logs = log_prior - values.var() * J / (2 * grid**2) - (J - 1) * np.log(grid)
    return grid[(logs + random.gumbel(size=len(grid))).argmax()]


def precision_of_kind(spread, centre_variance):
    return (np.eye(J) - 1 / J) / spread**2 + 1 / (J**2 * centre_variance)


def against_the_base(z, a, loadings, f, priced, w, random):
    """Moves the mean intercept and the mean loading with the factor integrated out, and then draws the factor.

    Only the base's choices inform those two, so given the factor they would hardly move.
    """
    base, level = z.max(axis=1) < 0, np.array([a.mean(), loadings.mean()])
    z, a, loadings = z - level[0] - level[1] * f[:, None], a - level[0], loadings - level[1]
    deviation, best, sides = (1 + loadings**2 @ w) ** -0.5, z.max(axis=1), np.where(base, -1, 1)
    mean = (z - a - priced) @ (loadings * w) * deviation**2

    def logs(level):
        return special.log_ndtr(sides * (best + level[0] + level[1] * mean) / abs(level[1] * deviation))

    def density(level):
        return logs(level).sum() - level[0] ** 2 / 50 - (level[1] - 1) ** 2 / 2

    for _ in range(3):
        tried = level + random.normal(0, 0.25, 2)
        level = tried if np.log(random.random()) < density(tried) - density(level) else level
    below = special.ndtri_exp(logs(level) + np.log(random.random(CASES)))
    f = mean - sides * np.sign(level[1]) * deviation * below
    # Reversing every loading and the factor changes only the prior.
    sign = -1 if np.log(random.random()) < -2 * level[1] else 1
    return z + level[0] + level[1] * f[:, None], a + level[0], sign * (loadings + level[1]), sign * f


@pytest.fixture(scope="module")
def gibbs():
    """In units where the own deviations have a geometric mean of 1. Returns draws of NAMES on the reported scale."""
    random, logs = np.random.default_rng(0), np.log(TABLE.filter(like="price_").to_numpy())
    means = (logs[:, 1:] - logs[:, :1]).mean(axis=0)
    x, chosen = logs[:, 1:] - logs[:, :1] - means, (TABLE["brand"].map(ord).to_numpy() - 66)[:, None] == np.arange(J)
    wide, narrow = np.geomspace(0.1, 30, 200), np.geomspace(0.002, 3, 200)
    a, loadings, b, own, f, z = np.zeros(J), np.ones(J), -1.0, np.zeros(J), np.zeros(CASES), 2.0 * chosen - 1
    spreads, draws = [0.5, 0.3, 0.2], []
    for _ in range(SWEEPS):
        d, mean = np.exp(own), a + b * x + np.outer(f, loadings)
        best = (z * chosen).sum(axis=1, keepdims=True)
        below = mean + d * special.ndtri(random.random(z.shape) * special.ndtr((best - mean) / d) + 1e-300)
        rival, (rows, columns) = np.maximum(np.where(chosen, 0, below).max(axis=1), 0), np.nonzero(chosen)
        room = special.ndtr((mean[chosen] - rival[rows]) / d[columns])
        below[chosen] = mean[chosen] - d[columns] * special.ndtri(random.random(len(rows)) * room + 1e-300)
        z, w = below, d**-2
        z, a, loadings, f = against_the_base(z, a, loadings, f, b * x, w, random)

        joint, j = np.zeros((2 * J + 1, 2 * J + 1)), np.arange(J)
        joint[:J, :J] = np.diag(CASES * w) + precision_of_kind(spreads[0], 25)
        joint[J:-1, J:-1] = np.diag(f @ f * w) + precision_of_kind(spreads[1], 1)
        joint[J + j, j], joint[-1, J:-1], joint[-1, -1] = f.sum() * w, f @ x * w, (x**2).sum(axis=0) @ w + x.var() / 25
        root = np.linalg.cholesky(joint)  # which reads the lower triangle
        pull = np.r_[z.sum(axis=0) * w, f @ z * w + 1 / J, (x * z).sum(axis=0) @ w]
        drawn = np.linalg.solve(root.T, np.linalg.solve(root, pull) + random.normal(size=len(pull)))
        a, loadings, b = drawn[:J], drawn[J:-1], drawn[-1]

        squares, pairs = ((z - a - b * x - np.outer(f, loadings)) ** 2).sum(axis=0), random.permutation(J)[1:]
        pairs = pairs.reshape(2, -1)
        tried = own[pairs] + [[1], [-1]] * random.normal(0, min(0.08, spreads[2]), J // 2)
        before, after = (-squares[pairs] * np.exp(-2 * v) / 2 - (v / spreads[2]) ** 2 / 2 for v in (own[pairs], tried))
        own[pairs] = np.where(np.log(random.random(J // 2)) < (after - before).sum(axis=0), tried, own[pairs])
        spreads = [spread_given(a, -np.log(wide), wide, random)] + [
            spread_given(values, 2 * np.log(narrow) - narrow**2 / square, narrow, random)
            for values, square in ((loadings, 0.2), (own, 0.05))
        ]
        scale = np.mean(loadings**2 + np.exp(2 * own)) ** -0.5
        draws.append([scale * b, scale * (a[0] - b * means[0]), *np.log(spreads[1:])])
    return np.array(draws)[SWEEPS // 10 :]


def moments(draws, centre):
    """The means and the mean squares about the centre, and their standard errors from 16 batches."""
    batches = [np.r_[x.mean(axis=0), (x**2).mean(axis=0)] for x in np.array_split(draws - centre, 16)]
    return np.mean(batches, axis=0), np.std(batches, axis=0, ddof=1) / 4


@pytest.mark.parametrize(("method", "iterations"), [("hmc", 450), ("hula-cv", 1200)])
def test_the_moments_are_those_of_a_gibbs_sampler(gibbs, tmp_path, method, iterations):
    sampler = {"method": method, "iterations": iterations, "burn_in": 100, "chains": 2, "seed": 1}
    draws = hulacli.fit(choice_config(TABLE, sampler), TABLE, output=tmp_path).draws[NAMES].to_numpy()
    (ours, our_errors), (theirs, errors) = (moments(each, gibbs.mean(axis=0)) for each in (draws, gibbs))
    errors = np.hypot(errors, our_errors)
    assert (abs(ours - theirs) < 4.5 * errors).all() and errors[0] < 0.2 * gibbs[:, 0].std()
