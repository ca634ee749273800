"""What holds for the tobit, the ordered probit and random coefficients alike."""

import re

import numpy as np
import pytest

import hulacli
from benchmarks.models_data import ORDERED, PANEL, TOBIT, VOLATILITY, hours, ratings, returns, spending
from hulacli.models.base import Conjugate
from hulacli.numerics.threads import using_threads
from tests.models.families import NO_RULE, assert_gradient, assert_mean, fitted, learned, refusal
from tests.support import QUICK, ROOT, hula

CASES = {
    "tobit": (hours(200), TOBIT),
    "tobit without an intercept": (hours(200), TOBIT | {"intercept": False}),
    "ordered": (ratings(200), ORDERED),
    "two levels": (ratings(200), ORDERED | {"outcome": "rating == 'Good'", "levels": None}),
    "panel": (spending(30), PANEL),
    "three random": (spending(30), PANEL | {"random": ["promotion", "intercept", "month"]}),
}


@pytest.fixture(scope="module", params=CASES)
def point(request, tmp_path_factory):
    _, posterior = learned(tmp_path_factory.mktemp("case"), *CASES[request.param])
    return posterior, posterior.initial() + 0.2 * np.random.default_rng(0).normal(size=posterior.dimension)


def test_gradients_match_finite_differences(point):
    posterior, theta = point
    totals = posterior.draw_totals(theta, posterior.initial_latents(theta, 1), 2, 1)
    assert_gradient(posterior.log_prior, theta)
    assert_gradient(lambda each: posterior.log_likelihood(each, NO_RULE), theta)
    assert_gradient(lambda each: posterior.complete_density(each, totals), theta)


def test_drawn_gradients_average_to_the_integrated_one(point):
    posterior, theta = point
    latents = posterior.initial_latents(theta, 0)
    drawn = [posterior.draw_gradient(theta, latents, key, None, 1) for key in range(1200)]
    assert_mean(drawn, posterior.log_likelihood(theta, NO_RULE)[1])


def test_a_subset_changes_only_its_own_latents_and_their_totals(point):
    posterior, theta = point
    latents, cases = posterior.initial_latents(theta, 0), np.arange(0, posterior.size, 2)
    before, totals = latents.copy(), posterior.draw_totals(theta, latents, 0, 0)
    change = posterior.draw_change(theta, latents, 1, cases, 1)
    assert (latents[1::2] == before[1::2]).all() and (latents != before).any()
    np.testing.assert_allclose(totals + change, posterior.draw_totals(theta, latents, 0, 0), atol=1e-9)


def test_the_scores_of_a_subsample_add_up_to_a_full_pass(point):
    posterior, theta = point
    twice = posterior.subsample(np.tile(np.arange(posterior.size), 2), np.full(2 * posterior.size, 0.5), NO_RULE)
    value, gradient = posterior.log_likelihood(theta, NO_RULE)
    assert twice.log_likelihood(theta)[0] == pytest.approx(value)
    np.testing.assert_allclose(twice.scores(theta).sum(axis=0) / 2, gradient)


def test_the_coefficients_conditional_is_that_of_the_complete_density(point):
    posterior, theta = point
    assert isinstance(posterior, Conjugate)
    totals = posterior.draw_totals(theta, latents := posterior.initial_latents(theta, 1), 2, 1)
    precision, pull = posterior.coefficient_likelihood(theta, totals)
    count = len(pull)
    np.testing.assert_allclose(pull - precision @ theta[:count], posterior.complete_density(theta, totals)[1][:count])
    np.testing.assert_allclose(precision, posterior.complete_information(theta, latents)[:count, :count], atol=1e-7)


def test_draws_do_not_depend_on_the_threads(tmp_path):
    _, posterior = learned(tmp_path, hours(20_000), TOBIT)
    assert len(posterior.store.parts) > 1
    latents = []
    for threads in (1, 3):
        with using_threads(threads):
            latents.append(posterior.initial_latents(np.zeros(5), 7))
    np.testing.assert_array_equal(*latents)


@pytest.mark.parametrize(("case", "outcome", "covariate"), [("tobit", "hours", "age"), ("panel", "spend", "month")])
def test_units_do_not_matter(tmp_path_factory, case, outcome, covariate):
    frame, block = CASES[case]
    moved = frame.assign(**{outcome: frame[outcome] * 1024 + 2**24, covariate: frame[covariate] * 1e-6 + 1})
    limits = {key: block[key] * 1024 + 2**24 for key in ("lower", "upper") if key in block}
    one, first = learned(tmp_path_factory.mktemp("one"), frame, block)
    other, second = learned(tmp_path_factory.mktemp("other"), moved, block | limits)
    theta, position = first.initial(), one.parameters.index(covariate)
    assert second.log_likelihood(theta, NO_RULE)[0] == pytest.approx(first.log_likelihood(theta, NO_RULE)[0])
    assert other.report(theta[None])[0, position] == pytest.approx(one.report(theta[None])[0, position] * 1024e6)


@pytest.mark.parametrize(
    ("frame", "block", "sampler"),
    [
        (*CASES["tobit"], {"subsample": 0.5}),
        (*CASES["panel"], {"subsample": 0.5}),
        (*CASES["ordered"], {"subsample": 0.5}),
        (returns(200), VOLATILITY, {}),
    ],
)
def test_an_extended_hula_run_equals_an_unbroken_one(tmp_path, frame, block, sampler):
    sampler = QUICK | sampler | {"burn_in": 40, "thin": 1, "iterations": 80}
    fitted(tmp_path / "a", frame, block, sampler | {"iterations": 60})
    extended, unbroken = (fitted(tmp_path / name, frame, block, sampler) for name in "ab")
    assert extended.draws.equals(unbroken.draws) and len(extended.draws) == 80
    np.testing.assert_allclose(extended.model.report(extended.theta[0]), extended.draws[extended.model.parameters][:40])


@pytest.mark.parametrize(
    ("change", "data", "message"),
    [
        ({}, {"choice": "kids"}, "data.choice: a tobit model cannot use"),
        ({}, {"alternative": "kids", "case": "age"}, "data.alternative: a tobit model cannot use"),
        ({"outcome": "hour"}, {}, "Did you mean 'hours'"),
        ({"covariates": ["age", {"twice": "2 * age + 1"}]}, {}, "collinear.*age, twice"),
        ({"covariates": ["age", {"one": "age > 0"}]}, {}, "one: the same in every training row"),
        ({"covariates": {"sigma": "age"}}, {}, "the name sigma is taken"),
        ({"covariates": ["hours"]}, {}, "fit `hours` exactly"),
        ({"covariates": ["log(age - 30)"]}, {}, r"rows? \d+.*missing or not finite.*data.missing: drop"),
        ({"covariates": ["log(-age)"]}, {"missing": "drop"}, "no training row is left"),
        ({"covariates": [], "intercept": False}, {}, "nothing to estimate"),
    ],
)
def test_refusals(tmp_path, change, data, message):
    assert re.search(message, refusal(tmp_path, hours(200), TOBIT | change, **data))


def test_a_level_that_only_dropped_rows_have_gets_no_coefficient(tmp_path):
    frame = hours(200)
    frame.loc[0, ["hours", "kids"]] = np.nan, "grown up"
    model, posterior = learned(tmp_path, frame, TOBIT, missing="drop")
    assert model.parameters == ["intercept", "age", "schooling", "kids=yes", "sigma"] and posterior.size == 199


def test_an_unseen_level_is_refused_in_new_data(tmp_path):
    with pytest.raises(hulacli.InputError, match="'three', a level that the training data did not have"):
        fitted(tmp_path, hours(200), TOBIT, QUICK, test=hours(5).assign(kids="three"))


@pytest.mark.parametrize("name", ["tobit", "ordered-probit", "random-coefficients", "stochastic-volatility"])
def test_the_example_configs_run_and_predict_their_holdout(tmp_path, name):
    short = "--set=sampler.iterations=40", "--set=sampler.chains=1"
    assert hula("fit", ROOT / "configs" / f"{name}.yaml", "-o", tmp_path, *short).exit_code == 0
    scores = hulacli.load(tmp_path).scores
    assert scores["out"]["cases"] * 4 == scores["in"]["cases"]
    assert scores["out"]["log_score"] > scores["out"]["naive_log_score"]
    assert hula("predict", tmp_path, "--scores", tmp_path / "again.json").exit_code == 0
    assert hulacli.load(tmp_path).folder.read_json("again.json") == pytest.approx(scores["out"])
    assert (tmp_path / "report.html").exists()


def test_no_sampler_and_nothing_in_runs_names_a_model():
    names = re.compile(r"probit|tobit|random.coefficients|volatility|models\.(panel|regression|own)", re.IGNORECASE)
    files = [path for folder in ("samplers", "runs") for path in (ROOT / "hulacli" / folder).rglob("*.py")]
    assert len(files) > 20
    assert [path.name for path in files if names.search(path.read_text())] == []
