"""Each kernel with each kind of tastes, against its twin at the parameters that the model reports."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from hulacli.models.base import Rule
from hulacli.models.choice.likelihood import sums
from hulacli.models.choice.likelihood.tiles import Tiles, in_rows
from hulacli.models.choice.tastes.class_search import relabelled
from hulacli.models.choice.tastes.omega import PRIOR_SCALE, Omega
from hulacli.numerics.lanes import WIDTH
from tests.models.choice import twin
from tests.models.choice.twin import MODEL, NAMES, by_person, chosen, logit, market, utilities
from tests.support import differences, learn

TABLE = market(40, 5)
SHIFTS = {"price": ["age", "rush"], "size": ["age"]}
PROBIT = {"type": "multinomial-probit", "covariance": "independent"}
NEGATIVE = {"sign": {"price": "negative"}}


def at_random(folder, keys, table=TABLE, data=None):
    """The model, its posterior, a theta, and what that reports."""
    config = {"data": {"choice": "choice", "person": "person"} | (data or {}), "model": MODEL | keys}
    model, posterior = learn(folder, table, config)
    theta = posterior.prior.initial() + np.random.default_rng(1).normal(0, 0.3, posterior.dimension)
    theta[list(model.signed)] -= 1
    return model, posterior, theta, dict(zip(model.parameters, model.report(theta[None])[0]))


def assert_agrees(posterior, theta, expected, points=8, tolerance=2e-3):
    """The value, its gradient, the prior's, and each unit's share of the gradient."""
    assert posterior.log_likelihood(theta, Rule(points, 1, theta))[0] == pytest.approx(expected, abs=tolerance)
    rule = Rule(8, 1, theta + 0.05)
    gradient = posterior.log_likelihood(theta, rule)[1]
    moved = differences(lambda at: posterior.log_likelihood(at, rule)[0], theta, 0.004)
    np.testing.assert_allclose(gradient, moved, rtol=0.003, atol=0.03)
    moved = differences(lambda at: posterior.log_prior(at)[0], theta, 1e-5)
    np.testing.assert_allclose(posterior.log_prior(theta)[1], moved, atol=1e-5)
    units = np.random.default_rng(0).permutation(posterior.size)
    sample = posterior.subsample(units, weights := 1 + units % 3.0, rule)
    np.testing.assert_allclose(sample.scores(theta).sum(axis=0), gradient, atol=2e-3)
    np.testing.assert_allclose(weights @ sample.scores(theta), sample.log_likelihood(theta)[1], atol=5e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"nests": {"near": ["C", "A"]}, "base": "A"},
        {"shifts": SHIFTS},
        NEGATIVE | {"shifts": SHIFTS, "scale": ["age", "rush"]},
        NEGATIVE | {"shifts": {"size": ["age"], "intercept": ["rush"]}, "scale": ["age"]},
        {"wtp_space": "price", "shifts": {"price": ["rush"], "size": ["age"]}, "scale": ["age"]},
        PROBIT | NEGATIVE | {"scale": ["rush"]},
    ],
)
def test_fixed_tastes(tmp_path, keys):
    model, posterior, theta, given = at_random(tmp_path, keys)
    values = utilities(TABLE, given, signs=["price"] * bool(model.signed))
    expected = twin.probit(values) if "covariance" in keys else logit(values, given.get("lambda[near]", 1))
    assert_agrees(posterior, theta, np.log(chosen(TABLE, expected)).sum(), tolerance=0.01)
    logs = model.predictor(theta[None]).log_probabilities(posterior.store.take(np.arange(200)))
    np.testing.assert_allclose(np.exp(logs), expected[TABLE["person"].argsort(kind="stable")], atol=1e-4)


def test_fixed_money_space_is_the_signed_model_in_ratios(tmp_path):
    """So a weak price does not meet a prior on willingness to pay."""
    found, signs = [], {"sign": {"price": "negative", "size": "positive"}}
    for keys in (signs, signs | {"wtp_space": "price"}):
        (folder := tmp_path / str(len(keys))).mkdir()
        _, posterior, theta, given = at_random(folder, keys)
        found.append((posterior.log_likelihood(theta, Rule(8, 1, theta))[0] + posterior.log_prior(theta)[0], given))
    (signed, plain), (in_money, ratios) = found
    assert signed == pytest.approx(in_money)
    for name in ("size", "intercept[B]"):
        assert ratios[f"wtp[{name}]"] == pytest.approx(plain[name] / -plain["price"])


def test_a_long_history_is_summed_to_the_last_digit():
    logs = -np.random.default_rng(0).exponential(size=(1, 50_000, WIDTH)).astype(np.float32)
    found = sums.by_person(logs, np.ones_like(logs[0]), np.array([0, 50_000]))
    np.testing.assert_allclose(found[:, 0], logs.sum(axis=1, dtype=float), rtol=2**-23)


def test_many_alternatives_are_pooled_about_their_means_and_laid_out_a_little_at_a_time(tmp_path, monkeypatch):
    table, config = twin.shelves(80, 1200, 4)
    model, posterior = learn(tmp_path, table, config)
    theta = np.random.default_rng(1).normal(0, 0.3, posterior.dimension)
    given = pd.Series(model.report(theta[None])[0], model.parameters)
    values = given.reindex("intercept[" + table["item"] + "]").fillna(0).to_numpy() + given["price"] * table["price"]
    expected = special.log_softmax(values.to_numpy().reshape(-1, 4), axis=1).ravel() @ table["choice"]
    leads = (table["price"] - table.groupby("case")["price"].transform("mean")).groupby(table["item"]).mean()
    leads = leads[model.design.alternatives.names].to_numpy()
    np.testing.assert_allclose(model.state["centre"][:79], leads[1:] - leads[0], atol=1e-5)

    monkeypatch.setattr("hulacli.models.choice.packing._PART_VALUES", 0)
    monkeypatch.setattr("hulacli.models.choice.posterior._SUBSAMPLE_VALUES", 0)
    posterior = model.posterior(posterior.store)
    assert "slots" in posterior.store.arrays and len(posterior.store.parts) == 2
    assert_agrees(posterior, theta, expected, tolerance=0.01)


def test_weights_are_powers_of_the_likelihood(tmp_path):
    _, posterior, theta, given = at_random(tmp_path, {}, data={"weight": "age", "person": False})
    logs = np.log(chosen(TABLE, logit(utilities(TABLE, given))))
    assert_agrees(posterior, theta, logs @ TABLE["age"] / TABLE["age"].mean())


@pytest.mark.parametrize("nested", [False, True])
def test_a_ranking_is_successive_choices_in_any_order_of_its_ties(tmp_path, nested):
    random = np.random.default_rng(0)
    ranks = np.minimum(random.random((200, 4)).argsort(axis=1), 2) if nested else random.integers(3, size=(200, 4))
    table = TABLE.assign(**{f"rank_{name}": (each + 1.0) for name, each in zip(NAMES, ranks.T)})
    table = table.assign(**{f"rank_{x}": table[f"rank_{x}"].where(table[f"on_{x}"] > 0) for x in NAMES})
    keys, data = {"nests": {"near": ["A", "C"]}} if nested else {}, {"choice": None, "rank": "rank_{alt}"}
    _, posterior, theta, given = at_random(tmp_path, keys, table, data)
    each = [twin.ranking(*pair, given.get("lambda[near]", 1)) for pair in zip(utilities(table, given), ranks)]
    assert_agrees(posterior, theta, np.log(each).sum(), tolerance=0.01)


def test_the_worst_is_a_choice_from_the_rest_with_the_utilities_negated(tmp_path):
    rest = (twin.columns(TABLE, "on") > 0) & (TABLE[["choice"]].to_numpy() != NAMES)
    table = TABLE.assign(worst=twin.pick(np.random.default_rng(0).random(rest.shape) + rest))
    _, posterior, theta, given = at_random(tmp_path, {}, table, {"choice": None, "best": "choice", "worst": "worst"})
    values = utilities(table, given)
    last = chosen(table.assign(choice=table["worst"]), logit(np.where(rest, -values, -np.inf)))
    assert_agrees(posterior, theta, np.log(chosen(table, logit(values)) * last).sum())


@pytest.mark.parametrize("ranked", [False, True])
def test_a_probit_with_any_covariance_is_an_orthant_probability(tmp_path, ranked):
    table, ranks = TABLE[:60].assign(**{f"on_{x}": 1 for x in "AD"}), np.random.default_rng(0).random((60, 4))
    ranks = np.where(twin.columns(table, "on") > 0, ranks.argsort(axis=1) + 1, np.nan)
    table = table.assign(**{f"rank_{name}": each for name, each in zip(NAMES, ranks.T)})
    data = {"choice": None, "rank": "rank_{alt}", "person": False} if ranked else {"person": False}
    _, posterior, theta, given = at_random(tmp_path, PROBIT | NEGATIVE | {"covariance": "full"}, table, data)
    sigma = np.array([[given.get(f"sigma[{min(a, b)},{max(a, b)}]", 0) for a in NAMES] for b in NAMES])
    expected = 0.0
    for values, places, name in zip(utilities(table, given, signs=["price"]), ranks, table["choice"]):
        order = np.argsort(places)[: np.isfinite(values).sum()]
        first, units = NAMES.index(name), np.eye(4)
        gaps = np.diff(units[order], axis=0) if ranked else units[order[order != first]] - units[first]
        normal = stats.multivariate_normal(gaps @ np.nan_to_num(values, neginf=0), gaps @ sigma @ gaps.T, seed=0)
        expected += np.log(normal.cdf(np.zeros(len(gaps))))
    assert_agrees(posterior, theta, expected, 1024, tolerance=0.1)


def test_huge_utilities_leave_everything_finite(tmp_path):
    for keys in ({"nests": {"near": ["A", "C"]}}, PROBIT):
        (folder := tmp_path / str(len(keys))).mkdir()
        model, posterior, theta, _ = at_random(folder, keys | NEGATIVE)
        theta[list(model.signed)] = 40
        value, gradient = posterior.log_likelihood(theta, Rule(8, 1, theta))
        assert -np.inf < value < -1e4 and np.isfinite(gradient).all()


def test_latent_classes_are_a_mixture_whose_labels_can_be_put_back(tmp_path, monkeypatch):
    monkeypatch.setattr("hulacli.models.choice.model.class_state", lambda posterior: {})
    model, posterior, theta, given = at_random(tmp_path, {"classes": 3, "membership": ["age"], "scale": ["rush"]})
    own = [{k[7:-1]: x for k, x in given.items() if k.startswith(f"class{c}[")} | given for c in (1, 2, 3)]
    logs = by_person(TABLE, np.log([chosen(TABLE, logit(utilities(TABLE, each))) for each in own]))
    ages, odds = TABLE["age"][:40].to_numpy(), theta[model.maps.of_tastes][::2]
    slopes = np.array([0, given["membership[class2,age]"], given["membership[class3,age]"]])
    shares = special.softmax(np.r_[0, odds][:, None] + np.outer(slopes, ages - ages.mean()), axis=0)
    np.testing.assert_allclose([given[f"share[class{c}]"] for c in (1, 2, 3)], shares.mean(axis=1), atol=1e-3)
    assert_agrees(posterior, theta, np.log((shares * np.exp(logs)).sum(axis=0)).sum())

    other = theta.copy()
    other[model.maps.of_classes] = theta[model.maps.of_classes[[1, 2, 0]]]
    moved = relabelled(model.maps, theta, other, np.ones(5))
    np.testing.assert_array_equal(moved[model.maps.of_classes], other[model.maps.of_classes])
    assert posterior.log_prior(moved)[0] == pytest.approx(posterior.log_prior(theta)[0])
    rule = Rule(8, 1, theta)
    assert posterior.log_likelihood(moved, rule)[0] == pytest.approx(posterior.log_likelihood(theta, rule)[0], abs=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"nests": {"near": ["A", "C"]}},
        NEGATIVE | {"shifts": SHIFTS, "scale": ["age"]},
        {"wtp_space": "price", "correlated": False},
    ],
)
def test_random_tastes_are_integrated_out(tmp_path, keys):
    model, posterior, theta, given = at_random(tmp_path, keys | {"random": ["intercept[C]", "price"]})
    spreads = [given[name] for name in model.parameters if name.startswith(("sd[", "cor["))]
    (intercept, price), weights = twin.normal_grid(40, spreads[:2], *spreads[2:])
    values = utilities(TABLE, given, {"intercept[C]": intercept, "price": price}, ["price"] * bool(model.signed))
    each = np.maximum(chosen(TABLE, logit(values, given.get("lambda[near]", 1))), 1e-300)
    assert_agrees(posterior, theta, np.log(weights @ np.exp(by_person(TABLE, np.log(each)))).sum(), 4096, 0.03)


def test_tiles_keep_every_case_of_uneven_histories(tmp_path):
    table = market(70, 6)[: 70 * 4 + 9].drop(index=range(75, 130))
    model, posterior, _, _ = at_random(tmp_path, {"random": ["size"]}, table)
    block = posterior.store.take(numbers := np.arange(len(table)))
    tiles = Tiles.of(block, model.maps, numbers, by_person=True)
    np.testing.assert_allclose(tiles.by_case(tiles.design), block["design"] + model.maps.restored, rtol=1e-6, atol=1e-6)
    assert in_rows(tiles.live[tiles.starts[:-1], None], 96).sum() == 70 and tiles.live.sum() == len(table)


@pytest.mark.parametrize("correlated", [True, False])
def test_the_gibbs_step_for_omega_keeps_its_prior(correlated):
    """Drawing tastes and then Omega, in turn, has the prior as its margin: half-t deviations, uniform correlations."""
    omega, random, found = Omega(3, correlated, 2), np.random.default_rng(0), []
    root = np.eye(3)
    for _ in range(12_000):
        tastes = random.standard_normal((2, 3)) @ root.T
        root = omega.roots(omega.draw(np.linalg.inv(root @ root.T), tastes.T @ tastes, 2, random)[None])[0]
        deviations = np.linalg.norm(root, axis=1)
        found.append(
            [*(2 * stats.t.cdf(deviations[::2] / PRIOR_SCALE, 2) - 1), root[1] @ root[2] / deviations[1:].prod()]
        )
    found = np.array(found)
    moments = np.column_stack([found[:, :2] - 0.5, found[:, 2] ** 2 - correlated / 3]).reshape(20, -1, 3).mean(axis=1)
    assert (abs(moments.mean(axis=0)) <= 4 * moments.std(axis=0) / 20**0.5).all() and moments.std(axis=0).max() < 0.15
