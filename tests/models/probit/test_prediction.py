import numpy as np
import pytest
from scipy import special

import hulacli
from hulacli.models.choice.model import probabilities_of
from hulacli.models.choice.prediction.scoring import Scorer
from hulacli.models.choice.probit.prediction.scoring import quick_totals
from tests.support import choice_config, learn, simulate_choices


def exact_probabilities(model, draws, table):
    """The mean over draws of one-factor probabilities, by quadrature over the factor and the best utility."""
    names, (nodes, weights) = model.design.alternatives.names, special.roots_hermitenorm(41)
    prices, total = np.log(table[[f"price_{name}" for name in names]].to_numpy()), 0
    levels, spacing = special.roots_legendre(96)
    levels, spacing = 5 * (levels + 1), 5 * spacing
    for theta, reported in zip(draws, model.report(draws)):
        root, size = model.maps.sphere.at(theta[model.coefficients :]).root, len(names) - 1
        means = reported[:size] + reported[size] * (prices[:, 1:] - prices[:, :1])
        centres, deviations = means[:, None, :] + nodes[:, None] * root[:, 0], root[:, 1:].diagonal()
        standard = (levels[:, None] - centres[:, :, None, :]) / deviations
        below = special.log_ndtr(standard)
        density = np.exp(below.sum(axis=3, keepdims=True) - below - standard**2 / 2) / deviations / np.sqrt(2 * np.pi)
        base = special.ndtr(-centres / deviations).prod(axis=2, keepdims=True)
        total = total + weights @ np.concatenate([base, spacing @ density], axis=2) / weights.sum()
    return total / len(draws)


def problem(folder, cases, alternatives, count):
    """A model, and draws as widely spread as its posterior would be."""
    table = simulate_choices(cases, alternatives)
    model, posterior = learn(folder, table, choice_config(table, covariance={"factors": 1}))
    truth = np.r_[np.linspace(0.3, -0.3, alternatives - 1), -1.0]
    centre = np.r_[np.linalg.solve(model.maps.to_user, truth), posterior.initial()[model.coefficients :]]
    spread = np.where(np.arange(len(centre)) < model.coefficients, 3, 3 if alternatives < 20 else 1) / np.sqrt(cases)
    return table, model, posterior.store, centre + spread * np.random.default_rng(1).normal(size=(count, len(centre)))


@pytest.mark.parametrize(
    ("cases", "alternatives", "draws", "rows"),
    [(1000, 4, 600, 4), (70_000, 10, 24, 24), (20_000, 50, 8, 12)],
)
def test_predictions_are_within_two_thousandths_of_quadrature(tmp_path, cases, alternatives, draws, rows):
    table, model, store, theta = problem(tmp_path, cases, alternatives, draws)
    predicted = probabilities_of(model.predictor(theta).log_probabilities(store.take(np.arange(rows))))
    assert abs(predicted - exact_probabilities(model, theta, table[:rows])).max() < 0.002
    np.testing.assert_allclose(predicted.sum(axis=1), 1, rtol=1e-12)


def test_the_quick_scores_of_large_data_equal_those_of_the_predictions(tmp_path):
    _, model, store, theta = problem(tmp_path, 70_000, 8, 50)
    predictor, block = model.predictor(theta).averager, store.take(np.arange(10_000))
    scorer = Scorer(model.chosen, store.cases)
    quick, full = (
        quick_totals(scorer, predictor, block, 0),
        scorer.totals(predictor.log_probabilities(block), block),
    )
    np.testing.assert_allclose(quick / 10_000, full / 10_000, atol=1e-3)


def test_so_do_those_of_a_wide_posterior(tmp_path):
    _, model, store, theta = problem(tmp_path, 1500, 5, 1000)
    theta[:, 1] += 0.6 * np.random.default_rng(2).normal(size=len(theta))
    predictor, block = model.predictor(theta).averager, store.take(np.arange(1500))
    scorer = Scorer(model.chosen, store.cases)
    assert predictor.wide(block)
    full = scorer.totals(predictor.log_probabilities(block), block)
    np.testing.assert_allclose(quick_totals(scorer, predictor, block, 0) / 1500, full / 1500, atol=1e-3)


def test_probabilities_are_positive_exactly_for_available_alternatives(tmp_path):
    table = simulate_choices(300).assign(open=1)
    run = hulacli.fit(choice_config(table, available={"A": "open"}), table, output=tmp_path)
    predicted = run.predict(table[:3].assign(price_B=[1e-40, 1e40, 1], open=[1, 1, 0]))[
        ["p_A", "p_B", "p_C"]
    ].to_numpy()
    np.testing.assert_array_equal(predicted > 0, [[1, 1, 1], [1, 1, 1], [0, 1, 1]])
    np.testing.assert_allclose(predicted.sum(axis=1), 1)


def test_the_units_of_a_covariate_do_not_change_the_predictions(tmp_path):
    table = simulate_choices(300, income=0.5)
    cents = table.assign(
        **{name: 100 * table[name] for name in table if "price" in name}, income=2000 + table["income"]
    )
    config = choice_config(table, attributes={"price": "price_{alt}"}, characteristics=["income"])
    one, other = (
        hulacli.fit(config, data, output=tmp_path / str(i)).predict() for i, data in enumerate([table, cents])
    )
    np.testing.assert_allclose(one["p_B"], other["p_B"], atol=1e-3)


def test_a_case_whose_utility_is_uncertain_is_averaged_over_enough_draws(tmp_path):
    """Much data makes the posterior narrow, but not for a far-out income."""
    table = simulate_choices(70_000, 2)
    model, _ = learn(tmp_path, table, choice_config(table, characteristics=["income"]))
    theta = [0.3, -0.7, 0] + 0.01 * np.random.default_rng(0).normal(size=(1500, 3))
    design = np.array([[0.2, 1, income] for income in (0, 3, 10, 20, 50, 200)], np.float32)
    predicted = np.exp(
        model.predictor(theta).log_probabilities({"design": design, "available": np.full(6, 3, np.uint64)})
    )
    exact = special.ndtr(design @ model.maps.to_stored @ theta.T).mean(axis=1)
    assert abs(predicted[:, 1] - exact).max() < 0.002


@pytest.mark.parametrize("draws", [600, 1024])
def test_any_number_of_draws_gets_the_whole_lattice(tmp_path, draws):
    _, model, store, theta = problem(tmp_path, 1000, 6, 1)
    predictor, block = model.predictor(np.tile(theta, (draws, 1))).averager, store.take(np.arange(6))
    rows, alternatives = np.divmod(np.arange(36), 6)
    shared, whole = (np.exp(predictor._log_mean(block, rows, alternatives, 4096, count)) for count in (1024, 1))
    np.testing.assert_allclose(shared, whole, atol=1e-4)


@pytest.mark.parametrize("alternatives", [6, 20])
def test_an_alternative_that_is_likely_only_in_the_posteriors_tail_is_not_missed(tmp_path, alternatives):
    _, model, store, theta = problem(tmp_path, 70_000, alternatives, 512)
    last, block = alternatives - 2, store.take(np.arange(4))
    intercept = np.linalg.solve(model.maps.to_user, np.eye(model.coefficients)[last])
    tail = special.ndtri((np.random.default_rng(2).permutation(512) + 0.5) / 512)
    theta[:, : model.coefficients] += np.outer(5 * tail - 10, intercept)
    predicted = probabilities_of(model.predictor(theta).log_probabilities(block))[:, -1]
    each = [probabilities_of(model.predictor(draw[None]).log_probabilities(block))[:, -1] for draw in theta]
    assert np.mean(each, axis=0).min() > 0.005
    assert abs(predicted - np.mean(each, axis=0)).max() < 0.002
