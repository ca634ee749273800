import numpy as np
import pytest
from scipy import stats

from hulacli.models.base import Rule
from tests.support import assert_exact_reparam, choice_config, differences, learn, simulate_choices

CASES = 400


@pytest.fixture(scope="module", params=["full", {"factors": 2}], ids=["full", "factors"])
def fitted(request, tmp_path_factory):
    table = simulate_choices(CASES, 4, income=0.5)
    table["open"] = (table["brand"] == "C") | (np.arange(CASES) % 3 > 0)
    table["income"] += 50
    config = choice_config(table, characteristics=["income"], available={"C": "open"}, covariance=request.param)
    model, posterior = learn(tmp_path_factory.mktemp("store"), table, config)
    theta = posterior.initial() + 0.15 * np.random.default_rng(0).normal(size=posterior.dimension)
    return table, model, posterior, theta


def test_the_integrated_gradient_equals_finite_differences(fitted):
    *_, posterior, theta = fitted
    rule = Rule(16, 5, theta)
    expected = differences(lambda point: posterior.log_likelihood(point, rule)[0], theta, 2e-3)
    np.testing.assert_allclose(posterior.log_likelihood(theta, rule)[1], expected, rtol=1e-3, atol=0.03)
    expected = differences(lambda point: posterior.log_prior(point)[0], theta, 1e-6)
    np.testing.assert_allclose(posterior.log_prior(theta)[1], expected, atol=1e-5)


def test_scores_of_cases_add_up_to_the_full_pass(fitted):
    *_, posterior, theta = fitted
    rule, cases = Rule(16, 5, theta), np.random.default_rng(1).permutation(CASES)
    subsample, (value, gradient) = (
        posterior.subsample(cases, np.full(CASES, 2.0), rule),
        posterior.log_likelihood(theta, rule),
    )
    np.testing.assert_allclose(subsample.scores(theta).sum(axis=0), gradient, atol=1e-3)
    assert subsample.log_likelihood(theta)[0] == pytest.approx(2 * value)


def complete_log_density(table, model, theta, latents):
    """log p(z | theta) from the raw table and the reported parameters, where every alternative is available."""
    value = dict(zip(model.parameters, model.report(theta[None])[0]))
    sigma = [[value[f"sigma[{min(j, k)},{max(j, k)}]"] for k in "BCD"] for j in "BCD"]
    means = [
        value[f"intercept[{j}]"]
        + value[f"income[{j}]"] * table["income"]
        + value["log_price"] * np.log(table[f"price_{j}"] / table["price_A"])
        for j in "BCD"
    ]
    return stats.multivariate_normal(cov=sigma).logpdf(latents - np.transpose(means)).sum()


def test_the_complete_gradient_equals_finite_differences_of_scipys_density(fitted):
    table, model, posterior, theta = fitted
    latents, whole = posterior.initial_latents(theta, 3), np.flatnonzero(table["open"])
    gradient = posterior.draw_gradient(theta, latents, 4, whole, 1)
    expected = differences(
        lambda point: complete_log_density(table.iloc[whole], model, point, latents[whole]), theta, 1e-5
    )
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=5e-3)


def test_running_totals_give_the_gradient_of_all_the_latents_at_any_theta(fitted):
    *_, posterior, theta = fitted
    latents, moved = posterior.initial_latents(theta, 3), theta + 0.05
    totals = posterior.draw_totals(theta, latents, 4, 1)
    totals += posterior.draw_change(moved, latents, 5, np.arange(0, CASES, 3), 1)
    expected = posterior.draw_gradient(theta - 0.05, latents, 0, None, 0)
    np.testing.assert_allclose(posterior.complete_density(theta - 0.05, totals)[1], expected, atol=5e-3)


@pytest.mark.parametrize("share", [1.0, 0.25])
def test_drawn_gradients_are_unbiased_for_the_integrated_score(fitted, share):
    """Fisher's identity, with and without subsampling."""
    *_, posterior, theta = fitted
    latents, random, count = posterior.initial_latents(theta, 3), np.random.default_rng(2), int(share * CASES)
    subsets = (np.sort(random.choice(CASES, count, replace=False)) for _ in range(2500))
    gradients = np.array(
        [posterior.draw_gradient(theta, latents, key, cases, 3) / share for key, cases in enumerate(subsets)]
    )
    batches = gradients[100:].reshape(40, 60, -1).mean(axis=1)
    gaps = batches.mean(axis=0) - posterior.log_likelihood(theta, Rule(1024, 5, theta))[1]
    assert (abs(gaps) < 4.5 * batches.std(axis=0, ddof=1) / np.sqrt(40)).all()


def test_the_complete_information_is_the_curvature_when_the_errors_fit_sigma(fitted):
    *_, posterior, theta = fitted
    point, products = posterior.parameters.at(theta)[0], posterior.store.constant("products")
    mean = np.c_[point.attribute[0] * np.eye(3), point.characteristic.T]
    totals = np.c_[mean @ products, mean @ products @ mean.T + CASES * point.sigma]
    expected = -differences(lambda at: posterior.complete_density(at, totals)[1], theta, 1e-5)
    np.testing.assert_allclose(posterior.complete_information(theta, None), expected, rtol=1e-4, atol=0.02)


def test_the_papers_preconditioner_is_in_the_users_units(tmp_path):
    table = simulate_choices(200, 3).assign(income=lambda table: 1000 + table["income"])
    _, posterior = learn(tmp_path, table, choice_config(table, characteristics=["income"]))
    prices = np.log(table[["price_B", "price_C"]].to_numpy() / table[["price_A"]].to_numpy())
    design = np.array([np.c_[np.eye(2), row, income * np.eye(2)] for row, income in zip(prices, table["income"])])
    diagonal = np.einsum("nja,jk,nka->a", design, (np.eye(2) + 1) / 2, design) / len(table)
    np.testing.assert_allclose(posterior.paper_preconditioner(), [*(0.99 / diagonal), 0.1, 0.1], rtol=1e-5)


@pytest.mark.parametrize(("bend", "random"), [(0.7, None), (1.0, ["log_price", "intercept[B]"])])
def test_the_chart_is_invertible_and_its_jacobian_and_gradient_are_exact(tmp_path, bend, random):
    table = simulate_choices(300, 5)
    _, posterior = learn(tmp_path, table, choice_config(table, covariance={"factors": 2}, random=random))
    thetas = posterior.initial() + 0.3 * np.random.default_rng(0).normal(size=(3, posterior.dimension))
    assert_exact_reparam(posterior.reparam(bend), posterior.log_prior, thetas)
