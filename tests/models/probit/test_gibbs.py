import numpy as np
import pytest
from scipy import stats

from hulacli.models.choice.probit.latents.gibbs import gibbs
from tests.models.probit.twins import block_of, random_sigma

CASES = 20_000


def sweep(mean, sigma, chosen, sweeps, offered=None):
    """Many copies of one case, each swept from zero."""
    offered = None if offered is None else np.tile(offered, (CASES, 1))
    block = block_of(np.tile(mean, (CASES, 1)), np.full(CASES, chosen), offered)
    precision = np.linalg.inv(sigma)
    conditional = np.c_[np.eye(len(sigma)) - precision / np.diag(precision)[:, None], np.diag(precision) ** -0.5]
    parameters = np.ones(1, np.float32), np.zeros((0, len(sigma)), np.float32), conditional.astype(np.float32)
    latents, data = np.zeros((CASES, len(sigma)), np.float32), (block["design"], block["available"], block["choice"])
    return latents, gibbs(data, np.arange(CASES), latents, parameters, 11, sweeps)


@pytest.mark.parametrize("mean", [-40.0, -14.0, -3.0, 0.5, 6.0, 40.0])
@pytest.mark.parametrize("chosen", [0, 1])
def test_one_utility_is_a_truncated_normal(mean, chosen):
    latents, _ = sweep([mean], np.eye(1), chosen, 1)
    exact = stats.truncnorm(*((-mean, np.inf) if chosen else (-np.inf, -mean)), loc=mean)
    assert stats.kstest(latents[:, 0], exact.cdf).pvalue > 1e-4
    assert stats.kstest(latents[:, 0] + 0.1 * exact.std(), exact.cdf).pvalue < 1e-4


@pytest.mark.parametrize(
    ("chosen", "offered"), [(0, [1, 1, 1, 1]), (2, [1, 1, 1, 1]), (1, [1, 1, 1, 0]), (3, [0, 1, 0, 1])]
)
def test_sweeps_reach_the_distribution_that_rejection_sampling_gives(chosen, offered):
    random = np.random.default_rng(1)
    mean, sigma, offered = (
        np.array([0.3, -0.2, 0.1]),
        (random_sigma(3, random) + np.eye(3)) / 2,
        np.array(offered, bool),
    )
    latents, _ = sweep(mean, sigma, chosen, 60, offered)
    free = random.multivariate_normal(mean, sigma, 400_000)
    exact = free[np.where(offered, np.c_[np.zeros(len(free)), free], -np.inf).argmax(axis=1) == chosen]
    ours, theirs = (np.c_[z, z**2, z * np.roll(z, 1, axis=1)] for z in (latents.astype(float), exact))
    error = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
    assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4.5 * error).all()


def test_the_sums_are_those_of_the_latents_left_behind():
    mean = np.array([0.5, -1.0, 0.25])
    latents, sums = sweep(mean, random_sigma(3, np.random.default_rng(2)), 1, 2)
    errors = latents.astype(float) - mean
    np.testing.assert_allclose(sums, errors.T @ np.c_[np.tile(mean, (CASES, 1)), errors], rtol=1e-4)
