"""The Langevin kernel and the Gibbs step's inputs against plain NumPy and SciPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from hulacli.data.store.arrays import Store
from hulacli.models.base import LatentStep
from hulacli.runs.inputs import Inputs
from hulacli.runs.request import Request
from tests.support import choice_config, simulate_choices

CASES, KEY = 301, 7


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("langevin"), simulate_choices(CASES, 4)
    for k, name in enumerate("AC"):
        table[f"open_{name}"] = (table["brand"] == name) | (table.index % (3 + k) > 0)
    config = choice_config(table, characteristics=["income"], available={"A": "open_A", "C": "open_C"})
    request = Request.read(config, ())
    model, _ = Inputs.open(request.config, table, None, folder, "test").learn(
        request.family, request.spec, request.config, folder
    )
    posterior, random = model.posterior(Store(folder / "in")), np.random.default_rng(0)
    theta, reference = posterior.initial() + 0.3 * random.standard_normal((2, posterior.dimension))
    arrays = posterior.store.arrays
    return SimpleNamespace(
        posterior=posterior,
        theta=theta,
        reference=reference,
        following=theta + 0.02 * random.standard_normal(len(theta)),
        latents=posterior.initial_latents(theta, 1),
        choice=arrays["choice"],
        offered=(arrays["available"][:, None] >> np.arange(4, dtype=np.uint64)) & 1 == 1,
    )


def mean_and_sigma(problem, theta):
    point, _ = problem.posterior.parameters.at(theta)
    regressors = problem.posterior.parameters.regressors(problem.posterior.store.arrays["design"].astype(float))
    return regressors @ point.coefficients, point.sigma


def log_density(problem, theta, latents):
    mean, sigma = mean_and_sigma(problem, theta)
    return stats.multivariate_normal(cov=sigma).logpdf(latents - mean).sum()


def drifted(problem, theta, latents, size):
    (mean, sigma), metric = mean_and_sigma(problem, theta), mean_and_sigma(problem, problem.reference)[1]
    return latents - size * (latents - mean) @ np.linalg.inv(sigma) @ metric


def agrees(problem, latents):
    return np.where(problem.offered, np.c_[np.zeros(CASES), latents], -np.inf).argmax(axis=1) == problem.choice


def stepped(problem, latents, size, reflect):
    moved, step = np.empty_like(latents), LatentStep(size, problem.reference, KEY, reflect)
    return moved, *problem.posterior.step_latents(problem.theta, problem.following, latents, moved, step)


@pytest.fixture(scope="module")
def noise(problem):
    """The stream's N(0, M) noise, read off a step from so deep inside each region that no case is refused."""
    deep = np.where(problem.choice[:, None] == np.arange(1, 4), 3, -3).astype(np.float32)
    return (stepped(problem, deep, 0.02, False)[0] - drifted(problem, problem.theta, deep, 0.02)) / np.sqrt(0.04)


def test_the_noise_is_normal_with_the_metric_as_covariance(problem, noise):
    white = np.linalg.solve(np.linalg.cholesky(mean_and_sigma(problem, problem.reference)[1]), noise.T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
    assert abs(np.cov(white) - np.eye(3)).max() < 4 * np.sqrt(2 / CASES)


def test_the_ratio_and_the_gradient_are_those_of_the_joint_density(problem, noise):
    size, before, theta, following = 0.1, problem.latents, problem.theta, problem.following
    moved, ratio, gradient = stepped(problem, before, size, False)
    proposal = drifted(problem, theta, before, size) + np.sqrt(2 * size) * noise
    allowed = agrees(problem, proposal)[:, None]
    assert 0.1 < allowed.mean() < 0.9
    np.testing.assert_allclose(moved, np.where(allowed, proposal, before), atol=1e-4)

    step = stats.multivariate_normal(cov=2 * size * mean_and_sigma(problem, problem.reference)[1])
    forth = step.logpdf(proposal - drifted(problem, theta, before, size)).sum()
    back = step.logpdf(np.where(allowed, before, proposal) - drifted(problem, following, moved, size)).sum()
    change = log_density(problem, following, moved) - log_density(problem, theta, before)
    assert ratio == pytest.approx(change + back - forth, abs=2e-3)
    slopes = [
        (log_density(problem, following + move, moved) - log_density(problem, following - move, moved)) / 2e-5
        for move in 1e-5 * np.eye(len(theta))
    ]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-3, atol=1e-2)


def test_reflection_mirrors_in_the_walls(problem, noise):
    size, metric = 0.3, np.pad(mean_and_sigma(problem, problem.reference)[1], (1, 0))
    proposal = drifted(problem, problem.theta, problem.latents, size) + np.sqrt(2 * size) * noise
    utilities = np.c_[np.zeros(CASES), proposal]
    for utility, chosen, offered in zip(utilities, problem.choice, problem.offered):
        while utility[offered].max() > utility[chosen]:
            for wall in np.eye(4)[chosen] - np.eye(4)[offered]:
                if wall @ utility < 0:
                    utility -= 2 * (wall @ utility) * (metric @ wall) / (wall @ metric @ wall)
    moved = stepped(problem, problem.latents, size, True)[0]
    assert agrees(problem, moved).all() and not agrees(problem, proposal).all()
    np.testing.assert_allclose(moved, utilities[:, 1:], atol=1e-3)


def test_the_conditionals_are_slices_of_the_joint_density(problem):
    posterior, theta, count = problem.posterior, problem.theta, problem.posterior.parameters.count
    totals = posterior.draw_totals(theta, problem.latents, 0, 0)
    new_coefficients, new_angles = (
        np.r_[problem.reference[:count], theta[count:]],
        np.r_[theta[:count], problem.reference[count:]],
    )
    changes = [
        log_density(problem, other, problem.latents) - log_density(problem, theta, problem.latents)
        for other in (new_coefficients, new_angles)
    ]
    precision, pull = posterior.coefficient_likelihood(theta, totals)
    first, second = (pull @ b[:count] - b[:count] @ precision @ b[:count] / 2 for b in (theta, new_coefficients))
    remainder = posterior.remainder_likelihood(theta, totals)
    assert [second - first, remainder(new_angles) - remainder(theta)] == pytest.approx(changes, abs=1e-2)
