"""A person's likelihood against quadrature, and the prior against its definition."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import special, stats

from hulacli.models.base import Rule
from hulacli.models.choice.tastes.omega import PRIOR_SCALE, Omega
from tests.models.probit.twins import TasteGrid
from tests.support import differences, learn, panel_config, simulate_panel

pytestmark = pytest.mark.usefixtures("propagated")
VISITS = [70, 9, 5, 3, 2, 1, 1]


def problem(folder, covariance, random=("intercept[B]", "log_price"), visits=VISITS):
    """Prices far from centred, and some alternatives unavailable, the base among them."""
    table, generator = simulate_panel(len(visits), visits), np.random.default_rng(1)
    table["price_B"] *= 3
    for name in "ABC":
        table[f"open_{name}"] = ((generator.random(len(table)) < 0.85) | (table["brand"] == name)) * 1
    config = panel_config(table, random=list(random), covariance=covariance, available="open_{alt}")
    model, posterior = learn(folder, table, config)
    theta = posterior.initial() + 0.25 * generator.normal(size=posterior.dimension)
    return table, model, posterior, theta


@pytest.mark.parametrize("covariance", ["independent", "full", {"factors": 1}], ids=str)
def test_each_persons_likelihood_and_gradient_equal_quadrature(tmp_path, covariance):
    table, model, posterior, theta = problem(tmp_path, covariance)
    ids = pq.read_table(tmp_path / "in" / "ids.parquet")["household"].to_pylist()

    def logs(point):
        grid = TasteGrid(dict(zip(model.parameters, model.report(point[None])[0])), side=151)
        return np.array([special.logsumexp(grid.log_joint(table[table["household"] == each])) for each in ids])

    def estimates(rule):
        people = [posterior.subsample(np.array([k]), np.ones(1), rule).log_likelihood(theta) for k in range(len(ids))]
        return np.array([[value, *gradient] for value, gradient in people])

    exact = np.c_[logs(theta), differences(logs, theta, 1e-4).T]
    sampled = np.array([estimates(Rule(256, key, theta, exact=True)) for key in range(1, 13)])
    size = 1 + abs(exact).max(axis=1, keepdims=True)
    assert (abs(sampled.mean(axis=0) - exact) < 5 * sampled.std(axis=0, ddof=1) / 12**0.5 + 1e-4 * size).all()
    # EP is an approximation, from a start that is half a deviation of the prior away. With one case it is exact.
    error = abs(estimates(Rule(256, 1, theta + 0.15)) - exact) / size
    assert error.max() < 0.02
    assert error[-2:].max() < 0.002
    assert (abs(estimates(Rule(8, 1, theta + 0.15)) - exact) / size).max() < 0.06


@pytest.mark.parametrize("covariance", ["independent", "full"])
@pytest.mark.parametrize("random", [["log_price"], ["intercept"], ["intercept", "log_price"]], ids=str)
def test_the_gradient_is_the_values_whichever_coefficients_are_random(tmp_path, covariance, random):
    _, _, posterior, theta = problem(tmp_path, covariance, random, [6] * 20)
    rule = Rule(8, 1, theta + 0.05)
    gradient = posterior.log_likelihood(theta, rule)[1]
    numeric = differences(lambda point: posterior.log_likelihood(point, rule)[0], theta, 5e-3)
    assert abs(gradient - numeric).max() < 0.01 * abs(gradient).max()
    assert posterior.log_prior(theta)[1] == pytest.approx(
        differences(lambda x: posterior.log_prior(x)[0], theta, 1e-6), abs=1e-5
    )


def test_a_person_is_not_affected_by_the_others_in_their_group(tmp_path):
    _, _, posterior, theta = problem(tmp_path, "full", visits=[300, 130, 70, 66, *range(1, 45)])
    people, rule = np.arange(posterior.size), Rule(8, 1, theta + 0.1)
    alone = np.vstack([posterior.subsample(people[[k]], np.ones(1), rule).scores(theta) for k in people])
    np.testing.assert_allclose(
        posterior.subsample(people[::-1], np.ones(len(people)), rule).scores(theta)[::-1], alone, atol=1e-9
    )
    np.testing.assert_allclose(posterior.log_likelihood(theta, rule)[1], alone.sum(axis=0), atol=1e-8)


def test_the_complete_data_gradient_averages_to_the_likelihoods(tmp_path):
    """Fisher's identity, which ties the latent draws of `hula` and `mcmc` to the integrated likelihood."""
    _, _, posterior, theta = problem(tmp_path, "full", visits=[4] * 30)
    latents, exact = posterior.initial_latents(theta, 0), posterior.log_likelihood(theta, Rule(512, 1, theta, True))[1]
    direct = np.array([posterior.draw_gradient(theta, latents, key, None, 1) for key in range(1, 1601)])
    batches = direct.reshape(20, -1, len(theta)).mean(axis=1)
    errors = batches.std(axis=0, ddof=1) / 20**0.5
    assert (abs(batches.mean(axis=0) - exact) < 4.5 * errors).all()
    assert (abs(exact) > 9 * errors).any()

    totals = posterior.draw_totals(theta, latents, 1, 1)
    totals = totals + posterior.draw_change(theta + 0.1, latents, 2, np.arange(3, 12), 1)
    np.testing.assert_allclose(totals, posterior.draw_totals(theta - 0.1, latents, 3, 0), rtol=1e-4, atol=1e-3)
    gradient = posterior.complete_density(theta, totals)[1]
    assert gradient == pytest.approx(
        differences(lambda x: posterior.complete_density(x, totals)[0], theta, 1e-6), abs=1e-3
    )
    assert gradient == pytest.approx(posterior.draw_gradient(theta, latents, 4, None, 0), abs=0.01)
    precision, pull = posterior.coefficient_likelihood(theta, totals)
    assert pull - precision @ theta[: len(pull)] == pytest.approx(gradient[: len(pull)], abs=1e-6)


@pytest.mark.parametrize("correlated", [True, False])
def test_the_prior_has_half_t_deviations_and_uniform_correlations(correlated):
    """By importance sampling from a wide t distribution on the coordinates."""
    omega = Omega(3, correlated, people=1)
    scale = np.r_[np.full(3, 3.0), np.ones(omega.dimension - 3)]
    noise = stats.t(2).rvs((60_000, omega.dimension), random_state=np.random.default_rng(0))
    points = (1.5 * (scale > 1) + scale * noise)[(abs(noise[:, 3:]) < 9).all(axis=1) & (noise[:, :3] > -20).all(axis=1)]
    logs = [omega.log_prior(point)[0] for point in points] - stats.t(2).logpdf(
        (points - 1.5 * (scale > 1)) / scale
    ).sum(axis=1)
    weights, roots = special.softmax(logs), omega.roots(points)
    deviations = np.linalg.norm(roots, axis=2)
    events = {
        f"sd {k} {cut}": (deviations[:, k] < cut, 2 * stats.t(2).cdf(cut / PRIOR_SCALE) - 1)
        for k in range(3)
        for cut in (0.5, 3)
    }
    for i, k in [(1, 0), (2, 0), (2, 1)] * correlated:
        events[f"cor {i}{k}"] = (
            (roots[:, i] * roots[:, k]).sum(axis=1) / deviations[:, i] / deviations[:, k] > 0.6,
            0.2,
        )
    misses = pd.Series(
        {name: (weights @ x - p) / np.sqrt(weights**2 @ (x - p) ** 2) for name, (x, p) in events.items()}
    )
    assert misses.abs().max() < 4.5, misses
