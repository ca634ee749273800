"""Fits of logits and of tastes beyond the normal, from the config to people and predictions."""

import signal
from contextlib import suppress
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import hulacli
from hulacli.data.store import arrays
from hulacli.datasets.simulating import simulate
from hulacli.errors import InputError
from hulacli.models.base import Rule
from hulacli.samplers.integrated.pm_hmc import PmHmc
from tests.models.choice.twin import MODEL, NAMES, by_person, chosen, logit, market, pick, shelves, utilities
from tests.support import hula, learn

TRUTH = {"intercept[B]": 1.5, "intercept[C]": 2.0, "intercept[D]": 3.5, "price": -0.5, "size": 0.6}
SHORT = {"iterations": 260, "burn_in": 60, "chains": 1, "seed": 1}
LOG_NORMAL = {"random": ["price"], "sign": {"price": "negative"}}


def choosing(table, values, seed=0):
    return table.assign(choice=pick(values + np.random.default_rng(seed).gumbel(size=values.shape)))


def config_of(keys, sampler=SHORT, person="person"):
    return {"data": {"choice": "choice", "person": person}, "model": MODEL | keys, "sampler": sampler}


def chances(predictions):
    return predictions.filter(regex="^p_").to_numpy()


def assert_covers(run, truth):
    summary = run.summary.loc[list(truth)]
    assert ((summary["mean"] - pd.Series(truth)).abs() < 4 * summary["sd"]).all(), summary


def modal_price(model, posterior, with_prior=True):
    def cost(theta):
        (value, slope), prior = posterior.log_likelihood(theta, Rule(8, 1, theta)), posterior.log_prior(theta)
        return -value - with_prior * prior[0], -slope - with_prior * prior[1]

    method = "BFGS" if posterior.dimension < 100 else "L-BFGS-B"
    found = optimize.minimize(cost, posterior.initial(), jac=True, method=method).x
    return model.report(found[None])[0, model.parameters.index("price")]


def log_normal_panel(people, visits):
    table, own = market(people, visits), 0.8 * np.random.default_rng(5).normal(size=people)
    return choosing(table, utilities(table, TRUTH, {"price": own[table["person"]]}, ["price"]))


def test_a_simulated_nested_logit_has_its_shares_and_is_recovered(tmp_path):
    truth, columns = TRUTH | {"lambda[near]": 0.4, "scale[rush]": 0.5}, {"price_{alt}": "normal(20, 2)"}
    config = config_of({"nests": {"near": ["A", "C"]}, "scale": ["rush"]}, person=False)
    rules = columns | {"size_{alt}": "normal(0, 1)", "rush": "bernoulli(0.3)"}
    block = {"cases": 6000, "seed": 1, "parameters": truth | {"intercept[D]": 0.5}, "columns": rules}
    truth = simulate(config | {"simulate": block}, tmp_path / "data.parquet")["parameters"]
    table = pd.read_parquet(tmp_path / "data.parquet").assign(age=0)
    expected = logit(utilities(table, truth), 0.4)
    gaps = pd.get_dummies(table["choice"]).to_numpy() - expected
    assert (abs(gaps.mean(axis=0)) < 4 * gaps.std(axis=0) / len(table) ** 0.5).all()

    run = hulacli.fit(config, table, output=tmp_path / "run")
    assert_covers(run, truth)
    exact = np.mean([logit(utilities(table[:50], x), x["lambda[near]"]) for x in run.draws.to_dict("records")], axis=0)
    np.testing.assert_allclose(chances(run.predict(table[:50])), exact, atol=1e-3)


def test_a_sign_that_the_data_contradicts_fails_the_verdict(tmp_path):
    table = choosing(table := market(600, 1), utilities(table, TRUTH))
    for name, passed in (("price", True), ("size", False)):
        run = hulacli.fit(config_of({"sign": {name: "negative"}}, person=False), table, output=tmp_path / name)
        failed = [check for check in run.diagnose().checks if check.name == "signs" and not check.passed]
        assert not failed if passed else "contradicts the sign of size" in failed[0].finding
    with pytest.raises(InputError, match=r"model\.wtp_space: the data contradicts the sign of size"):
        learn(tmp_path, table, config_of({"wtp_space": "size", "random": ["price"]}, person=False))


@pytest.mark.parametrize("keys", [{}, {"shifts": {"price": ["rush"]}}])
def test_a_sign_does_not_make_the_intercepts_prior_pull_at_an_uncentred_price(tmp_path, keys):
    table = choosing(table := market(1000, 1), utilities(table, TRUTH))
    table["price_D"] += 300
    keys = {"sign": {"price": "negative"}} | keys
    fit = learn(tmp_path, table, config_of(keys, person=False))
    assert modal_price(*fit) == pytest.approx(modal_price(*fit, with_prior=False), abs=0.01)  # its error is 0.025


def test_intercepts_of_alternatives_that_are_seldom_chosen_do_not_inflate_the_price(tmp_path):
    model, posterior = learn(tmp_path, *shelves(400, 1000, 4))
    del model.state["spreads"]
    pooled, vague = (modal_price(model, each) for each in (posterior, model.posterior(posterior.store)))
    assert abs(pooled + 1) < 3 * 0.055 and pooled - vague > 2 * 0.055  # its standard error


def test_many_intercepts_that_cannot_be_pooled_get_a_warning(tmp_path):
    table, config = shelves(100, 700, 4)
    table["age"] = table["case"] % 7
    for keys, warned in (({"shifts": {"intercept": ["age"]}}, True), ({"characteristics": ["age"]}, False)):
        (folder := tmp_path / str(warned)).mkdir()
        model, _ = learn(folder, table, config | {"model": config["model"] | keys})
        assert any("With model.shifts.intercept there are 100" in x for x in model.state["warnings"]) == warned


def test_money_space_with_random_tastes_takes_a_habit(tmp_path):
    keys = {"wtp_space": "price", "random": ["size"], "habit": True, "shifts": {"size": ["age"]}}
    assert "wtp[habit]" in learn(tmp_path, log_normal_panel(60, 5), config_of(keys))[0].parameters


def test_the_sign_of_one_coefficient_goes_before_its_attributes(tmp_path):
    keys = {"specific": ["size"], "sign": {"size[B]": "negative", "size": "positive"}}
    model, _ = learn(tmp_path, market(20, 4), config_of(keys))
    assert model.maps.links.signs[[model.parameters.index(f"size[{x}]") for x in "AB"]].tolist() == [1, -1]


def test_an_outside_alternative_that_is_not_listed_is_simulated(tmp_path):
    config = config_of({"outside": "none"}, person=False) | {"simulate": {"cases": 200, "seed": 1}}
    truth = simulate(config, tmp_path / "data.parquet")
    assert truth["shares"]["none"] > 0 and "intercept[none]" in truth["parameters"]


def test_init_offers_a_sign_for_the_price_and_not_for_a_cut_in_it(tmp_path):
    table = log_normal_panel(60, 5).rename(
        columns=lambda x: x.replace("price", "price_cut").replace("size", "price").replace("person", "household")
    )
    table.to_csv(tmp_path / "data.csv", index=False)
    assert "# sign: {price: negative}" in hula("init", tmp_path / "data.csv").stdout


def test_simulated_classes_have_the_shares_that_a_fit_reports(tmp_path):
    """The first class always takes the cheapest, and the second the dearest."""
    given = {"class1[price]": -1e4, "class2[price]": 1e4, "membership[class2,age]": 0.1}
    block = {"cases": 4000, "seed": 1, "parameters": given, "columns": {"age": "normal(45, 10)"}}
    config = config_of({"classes": 2, "membership": ["age"], "available": None}, person=False) | {"simulate": block}
    share = simulate(config, tmp_path / "data.parquet")["parameters"]["share[class2]"]
    table = pd.read_parquet(tmp_path / "data.parquet")
    dearest = pick(table[[f"price_{name}" for name in NAMES]].to_numpy()) == table["choice"]
    assert share == pytest.approx(1 / 3, abs=1e-4) and abs(dearest.mean() - share) < 4 * (2 / 9 / 4000) ** 0.5
    for more, words in (
        ({"parameters": {"share[class1]": 0.3}}, "with the largest first"),
        ({"loadings": {"B": 1}, "deviations": {"B": 1}}, "simulate.loadings"),
    ):
        with pytest.raises(InputError, match=words):
            simulate(config | {"simulate": block | more}, tmp_path / "other.parquet")


@pytest.fixture(scope="module")
def segments(tmp_path_factory):
    table = market(240, 8)
    second = (np.random.default_rng(2).random(240) < special.expit((table["age"][:240] - 55) / 8)).to_numpy()
    tastes = {"price": 0.4 * second[table["person"]], "size": -2.0 * second[table["person"]]}
    table, folder = choosing(table, utilities(table, TRUTH, tastes)), tmp_path_factory.mktemp("classes")
    return table, second, hulacli.fit(config_of({"classes": 2, "membership": ["age"]}), table, output=folder / "two")


def test_classes_are_recovered_largest_first_with_each_persons_probabilities(segments):
    table, second, run = segments
    truth = {"class1[price]": -0.5, "class2[price]": -0.1, "class2[size]": -1.4, "membership[class2,age]": 1 / 8}
    assert_covers(run, truth | {"share[class2]": second.mean()})
    people, given = pd.read_parquet(run.path / "people.parquet"), run.summary["mean"].to_dict()
    assert ((people["p_class2"] > 0.5) == second).mean() > 0.95
    np.testing.assert_allclose(people["p_class1"] + people["p_class2"], 1)
    own = [logit(utilities(table, {x: given[f"class{c}[{x}]"] for x in TRUTH})) for c in (1, 2)]
    weights = people["p_class2"].to_numpy()[table["person"], None]
    np.testing.assert_allclose(chances(run.predict(table)), (1 - weights) * own[0] + weights * own[1], atol=0.02)


def test_compare_prefers_the_true_number_of_classes(segments, tmp_path):
    table, _, run = segments
    one = hulacli.fit(config_of({"classes": 1, "membership": ["age"]}), table, output=tmp_path / "one")
    ranking = hulacli.compare([run, one]).set_index("run")
    assert (
        ranking["difference"].iloc[1] < -4 * ranking["difference_error"].iloc[1] and ranking["elpd"].idxmax() == "two"
    )


def test_the_papers_algorithm_draws_classes_and_refuses_a_plain_logit(segments, tmp_path):
    table, _, exact = segments
    sampler = {"method": "hula", "noise": "corrected", "step_size": "auto", "iterations": 500, "chains": 1, "seed": 1}
    config = config_of({"classes": 2, "membership": ["age"]}, sampler | {"thin": 1, "burn_in": 100})
    summary = hulacli.fit(config, table, output=tmp_path / "hula").summary
    assert (
        (summary["mean"] - exact.summary["mean"]).abs() < 4 * np.hypot(summary["mcse"], exact.summary["mcse"])
    ).all()
    with pytest.raises(InputError, match="hula cannot fit this model: it draws latent variables"):
        hulacli.fit(config_of({}, sampler), table, output=tmp_path / "plain")


@pytest.fixture(scope="module")
def skewed(tmp_path_factory):
    """Only a log-normal price, so that the exact posterior is on a grid: its means, deviations and log density."""
    table, keys = market(50, 6), LOG_NORMAL | {"intercepts": False, "attributes": {"price": "price_{alt}"}}
    none, own = dict.fromkeys(TRUTH, 0.0), np.random.default_rng(5).normal(-1, 1.2, 50)[table["person"]]
    table = choosing(table, utilities(table, none | {"price": -1}, {"price": own}, ["price"]))
    logs = np.linspace(-12, 8, 400)[:, None]
    each = np.maximum(chosen(table, logit(utilities(table, none | {"price": -1}, {"price": logs}, ["price"]))), 1e-300)
    likelihoods = np.exp(by_person(table, np.log(each)))
    run = hulacli.fit(config_of(keys, SHORT | {"iterations": 700}), table, output=tmp_path_factory.mktemp("skewed"))
    means, deviations = (x.ravel() for x in np.meshgrid(np.linspace(-2.5, 0.8, 60), np.linspace(0.4, 3.2, 60)))
    tastes = stats.norm.pdf(logs[:, 0], means[:, None], deviations[:, None])
    prior = stats.norm.logpdf(means, -np.log(run.model.state["taste_scale"]), 2) + stats.t.logpdf(deviations / 2.5, 2)
    weights = special.softmax(prior + np.log(tastes @ likelihoods).sum(axis=1))
    return table, keys, run, (means, deviations, weights), (logs[:, 0], tastes, likelihoods)


@pytest.mark.parametrize("method", ["pm-hmc", "hula"])
def test_the_posterior_of_a_log_normal_taste_is_that_on_a_grid(skewed, method, tmp_path):
    table, keys, run, (*grid, weights), _ = skewed
    if method == "hula":
        sampler = SHORT | {"method": "hula", "noise": "corrected", "step_size": "auto", "iterations": 9000, "thin": 3}
        run = hulacli.fit(config_of(keys, sampler), table, output=tmp_path)
    assert run.record["method"] == method
    for values, (_, row) in zip(grid, run.summary.loc[["log[price]", "sd[log[price]]"]].iterrows()):
        mean = weights @ values
        assert abs(row["mean"] - mean) < 4 * row["mcse"] and row["ess_bulk"] > 50
        assert abs(row["sd"] / np.sqrt(weights @ (values - mean) ** 2) - 1) < 4 / row["ess_bulk"] ** 0.5


def test_people_and_their_left_out_cases_have_their_skewed_posteriors(skewed):
    table, _, run, (_, _, weights), (logs, tastes, likelihoods) = skewed
    own = likelihoods * ((weights[:, None] / (tastes @ likelihoods)).T @ tastes).T
    people = pd.read_parquet(run.path / "people.parquet")
    mean = -np.exp(logs) @ own
    spread = np.sqrt(np.exp(2 * logs) @ own - mean**2)
    assert (people["price"] < 0).all() and np.median(abs(people["price"] - mean) / spread) < 4 / 256**0.5 / 4

    none = dict.fromkeys(TRUTH, 0.0) | {"price": -1}
    every = logit(utilities(table, none, {"price": logs[:, None]}, ["price"]))
    expected = np.einsum("tc,tck->ck", own[:, table["person"]], every)
    errors = np.sqrt(np.einsum("tc,tck->ck", own[:, table["person"]], (every - expected) ** 2) / 256)
    gaps = chances(run.predict(table)) - expected
    assert (abs(gaps) <= 4 * errors + 1 / 256).all() and np.mean(gaps**2) < np.mean(errors**2)
    centre = stats.norm.pdf(logs, *run.summary["mean"])[:, None] * likelihoods[:, table["person"]]
    left_out = np.log(centre.sum(axis=0) / (centre / np.maximum(chosen(table, every), 1e-300)).sum(axis=0))
    assert run.scores["in"]["log_score"] == pytest.approx(left_out.mean(), abs=0.003)


def test_correlated_tastes_agree_between_the_exact_sampler_and_importance_sampling(tmp_path):
    """Six tastes, so that the exact sampler has a single pair of draws."""
    table = log_normal_panel(90, 5)
    table = table.assign(**{f"odd_{name}": np.random.default_rng(k).normal(size=450) for k, name in enumerate(NAMES)})
    keys = {"random": "all", "attributes": MODEL["attributes"] | {"odd": "odd_{alt}"}, "correlated": False}
    exact, other = (
        hulacli.fit(
            config_of(keys, SHORT | {"method": name, "iterations": count}), table, output=tmp_path / name
        ).summary
        for name, count in (("pm-hmc", 560), ("hmc", 200))
    )
    assert ((exact["mean"] - other["mean"]).abs() < 4 * np.hypot(exact["mcse"], other["mcse"])).all()


def test_the_exact_sampler_gives_the_same_draws_resumed_on_threads_and_short_of_memory(tmp_path, monkeypatch):
    table, sampler = log_normal_panel(40, 4), {"iterations": 70, "burn_in": 50, "chains": 2, "seed": 1}
    config, step = config_of(LOG_NORMAL, sampler | {"checkpoint_seconds": 0}), PmHmc.step
    whole = hulacli.fit(config, table, output=tmp_path / "whole")

    def stopping(self, state, chain, iteration):
        if iteration == 20:
            signal.raise_signal(signal.SIGINT)
        return step(self, state, chain, iteration)

    with mock.patch.object(PmHmc, "step", stopping), suppress(KeyboardInterrupt):
        hulacli.fit(config, table, output=tmp_path / "resumed")
    monkeypatch.setattr(arrays, "_OVERHEAD", np.inf)
    monkeypatch.setattr("hulacli.models.choice.posterior._KEPT_BYTES", 0)
    resumed = hulacli.fit(config, table, output=tmp_path / "resumed", threads=2)
    pd.testing.assert_frame_equal(resumed.draws, whole.draws, check_exact=True)
    assert (resumed.path / "tastes.npy").read_bytes() == (whole.path / "tastes.npy").read_bytes()


def test_people_keep_their_tastes_when_their_frames_are_made_anew(tmp_path):
    keys = {
        "random": ["intercept", "price", "size", "price2"],
        "attributes": MODEL["attributes"] | {"price2": "price_{alt} ** 2"},
    }
    _, posterior = learn(tmp_path, log_normal_panel(32, 4), config_of(keys))
    theta, tastes = posterior.initial(), []
    old, new = (posterior.residual_target(reference, False) for reference in (theta, theta + 0.3))
    for into in (old, new):
        shares = old.log_likelihood(theta, residuals := old.start())[2]
        point = (likelihood := into._likelihood).at(old.refresh(theta, residuals, shares, 1, into))
        population = likelihood.population(point, into._reference)
        # With so many tastes no draw is wide, and a person's own is the first.
        tastes.append(likelihood.placed(point, population, into._stand_ins[0], residuals[:2])[0].offsets[0])
    np.testing.assert_allclose(tastes[1], tastes[0], atol=1e-3 * abs(tastes[0]).max())


def test_a_nest_whose_alternatives_are_never_offered_together_is_refused(tmp_path):
    table = market(20, 4).assign(on_A=lambda x: (x["choice"] == "A") * 1, on_C=lambda x: 1 - x["on_A"])
    with pytest.raises(InputError, match=r"model\.nests\.near: no training case offers two"):
        learn(tmp_path, table, config_of({"nests": {"near": ["A", "C"]}}))


def test_a_class_that_stays_empty_is_refused(tmp_path):
    table = choosing(table := market(12, 40), utilities(table, TRUTH))
    with pytest.raises(InputError, match=r"model\.classes: one class stays empty"):
        learn(tmp_path, table, config_of({"classes": 4}))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"nests": {"x": ["A", "B"], "y": ["B", "C"]}}, "model.nests.y: 'B' is listed in 'x' too"),
        ({"nests": {"x": ["A"]}}, "model.nests.x: it has fewer than two"),
        ({"nests": {"x": NAMES}}, "model.nests.x: it has every alternative"),
        ({"nests": {"x": ["A", "E"]}}, "model.nests.x: 'E' is not one of the alternatives"),
        ({"nests": ["A", "B"]}, "should name each nest's alternatives"),
        ({"covariance": "full"}, "`covariance` is the probit's"),
        ({"scale": {"old": "age > 0"}}, "model.scale: old is the same in all the training cases"),
        ({"scale": {"busy": "rush", "calm": "1 - rush"}}, "model.scale: busy, calm add up to a constant"),
        ({"shifts": {"price": {"big": "size_{alt}"}}}, "shifts.price: 'big' varies by alternative"),
        ({"scale": {"year": "2020 + rush"}}, "model.scale: coefficients are reported where 'year' is 0"),
        ({"sign": {"price": "negative"}, "shifts": {"price": {"year": "2020 + rush"}}}, "model.shifts: coefficients"),
        ({"shifts": {"intercept": ["age"]}, "characteristics": ["age"]}, "same effect in `characteristics`"),
        ({"wtp_space": "price", "shifts": {"price": ["age"]}, "scale": ["age"]}, "shifts.price: 'age' has the same"),
        ({"shifts": {"intercept[B]": ["age"]}, "characteristics": ["age"]}, "apart: shift[intercept[B],age], age[B]"),
        ({"shifts": {"size": ["age"]}, "attributes": {"size": "size_{alt}", "x": "size_{alt} * age"}}, "shift[size"),
        ({"shifts": dict.fromkeys(("intercept", "price", "size"), "rush"), "scale": ["rush"]}, "apart: scale[rush]"),
        ({"attributes": {}, "characteristics": ["rush"], "scale": ["rush"]}, "model.scale: the data cannot tell"),
        ({"type": "multinomial-probit", "nests": {"x": ["A", "B"]}}, "Add `type: multinomial-logit`"),
        ({"sign": ["price"]}, "model.sign: should name each attribute, as in {price: negative}"),
        ({"shifts": {"prize": ["age"]}}, "model.shifts: 'prize' is neither"),
        ({"shifts": {"price": ["wage"]}}, "model.shifts.price.wage: "),
        ({"sign": {"intercept": "negative"}}, "model.sign: 'intercept' is not one of model.attributes"),
        ({"sign": {"price": "down"}}, "sign.price"),
        ({"wtp_space": "price", "sign": {"price": "positive"}}, "model.sign: 'price' is the price of model.wtp_space"),
        ({"wtp_space": "price", "specific": ["price"]}, "has to be a number with one coefficient"),
        ({"classes": 2, "random": "all"}, "`classes` cannot go with `random`"),
        ({"classes": 2, "membership": ["rush"]}, "model.membership: 'rush' varies between the cases of one person"),
        ({"classes": True}, "should be the number of classes"),
        ({"membership": ["age"]}, "`membership` is about latent classes"),
    ],
)
def test_bad_keys_are_named(tmp_path, keys, words):
    with pytest.raises(InputError) as error:
        learn(tmp_path, market(20, 4), config_of(keys))
    assert words in str(error.value)
