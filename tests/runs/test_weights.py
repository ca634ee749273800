"""Sampling weights and counts, in every model that takes them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import hulacli
from hulacli.models.base import Rule
from tests.support import (
    choice_config,
    hula,
    learn,
    long_form,
    panel_config,
    simulate_choices,
    simulate_panel,
    write_case,
)

RANDOM = np.random.default_rng(0)
TABLE = simulate_panel(80, 5).assign(trips=RANDOM.integers(4, size=400))
TABLE["w"] = np.exp(RANDOM.normal(0, 0.6, 200))[TABLE["household"]]
TABLE["y"] = (TABLE["income"] + RANDOM.normal(size=400)).clip(0)
TABLE["stars"] = np.digitize(TABLE["y"], [0.01, 1])
REPEATED = TABLE.loc[TABLE.index.repeat(TABLE["trips"])].reset_index(drop=True)
SHORT = {"seed": 1, "chains": 2, "iterations": 600, "burn_in": 100}
MODELS = {
    "probit": choice_config(TABLE, SHORT),
    "clustered": panel_config(TABLE, SHORT, random=None),
    "random": panel_config(TABLE, SHORT, random=["log_price"]),
    "tobit": {"data": {}, "model": {"type": "tobit", "outcome": "y", "covariates": ["income"], "lower": 0}},
    "ordered": {"data": {}, "model": {"type": "ordered-probit", "outcome": "stars", "covariates": ["income"]}},
}


def config_of(name, **data):
    return MODELS[name] | {"data": MODELS[name]["data"] | data, "sampler": SHORT}


@pytest.mark.parametrize("name", MODELS)
def test_counts_give_the_density_of_repeated_rows(tmp_path, name):
    found = []
    for folder, table, data in (("counted", TABLE, {"count": "trips"}), ("repeated", REPEATED, {})):
        (tmp_path / folder).mkdir()
        model, posterior = learn(tmp_path / folder, table, config_of(name, weight="w", **data))
        theta = np.linspace(0.2, 0.7, posterior.dimension)
        value, gradient = posterior.log_likelihood(theta, rule := Rule(512, 1, theta))
        every = posterior.subsample(np.arange(posterior.size), np.ones(posterior.size), rule)
        assert every.scores(theta).sum(axis=0) == pytest.approx(gradient, rel=1e-3, abs=1e-2)
        assert every.log_likelihood(theta)[0] == pytest.approx(value, rel=1e-6)
        found.append([value, *gradient, *model.report(theta[None])[0]])
    assert found[0] == pytest.approx(found[1], rel=1e-3, abs=1e-2 * (name not in ("tobit", "ordered")) + 1e-6)


@pytest.mark.parametrize("name", ["probit", "clustered", "tobit", "ordered"])
def test_counts_give_the_robust_intervals_scores_and_leave_one_out_of_repeated_rows(tmp_path, name):
    counted = hulacli.fit(config_of(name, weight="w", count="trips"), TABLE, output=tmp_path / "counted")
    repeated = hulacli.fit(config_of(name, weight="w"), REPEATED, output=tmp_path / "repeated")
    one, other = counted.summary, repeated.summary
    assert ((one["mean"] - other["mean"]).abs() < 4 * np.hypot(one["mcse"], other["mcse"])).all()
    assert (np.log(one["sd"] / other["sd"]).abs() < 4 / np.sqrt(np.minimum(one["ess_tail"], other["ess_tail"]))).all()
    assert counted.scores["in"] == pytest.approx(repeated.scores["in"], abs=0.01)
    assert counted.scores["in"]["cases"] == len(REPEATED)
    loo = [hulacli.runs.ranking.rank([run], ["run"])[0][0] for run in (counted, repeated)]
    assert loo[0]["elpd"] == pytest.approx(loo[1]["elpd"], abs=1.5)
    assert loo[0]["error"] == pytest.approx(loo[1]["error"], rel=0.05)


@pytest.mark.parametrize("name", ["probit", "random", "tobit", "ordered"])
def test_the_scale_of_the_weights_changes_nothing(tmp_path, name):
    config = config_of(name, weight="w", person=False) | {"sampler": SHORT | {"iterations": 160}}
    runs = [hulacli.fit(config, TABLE.assign(w=TABLE["w"] * k), output=tmp_path / str(k)) for k in (1, 1024)]
    pd.testing.assert_frame_equal(runs[0].draws, runs[1].draws)
    assert runs[0].scores == runs[1].scores
    assert "robust to the sampling weights in w" in runs[0].export(format="markdown").attrs["text"]


def test_weights_give_the_estimates_and_the_sandwich_of_statsmodels(tmp_path):
    table = simulate_choices(3000, 2, income=0.5)
    table["w"] = np.exp(np.random.default_rng(1).normal(0, 0.5, 3000) + 0.5 * table["income"])
    config = choice_config(table, {"seed": 1}) | {"data": {"choice": "brand", "weight": "w"}}
    summary = hulacli.fit(config, table, output=tmp_path).summary[:2]
    x, family = (
        sm.add_constant(np.log(table["price_B"] / table["price_A"])),
        sm.families.Binomial(sm.families.links.Probit()),
    )
    peer = sm.GLM(table["brand"] == "B", x, family, var_weights=table["w"]).fit(cov_type="HC0")
    assert (abs(summary["mean"] - peer.params.to_numpy()) < 4 * summary["mcse"] + 0.03 * summary["sd"]).all()
    assert (abs(np.log(summary["sd"] / peer.bse.to_numpy())) < 4 / np.sqrt(2 * summary["ess_tail"])).all()


def test_effects_prices_and_scores_average_by_weight(tmp_path):
    run = hulacli.fit(config_of("probit", count="trips"), TABLE, output=tmp_path)
    plain = REPEATED.drop(columns="trips")
    for answer in (run.effects, lambda **data: run.optimize(cost="B=0.3", between=(0.5, 3), **data)):
        assert answer()["estimate"].to_numpy() == pytest.approx(answer(data=plain)["estimate"], abs=0.01)
    assert abs(run.effects()["estimate"] - run.effects(data=TABLE.drop(columns="trips"))["estimate"]).max() > 0.01
    own = [row[f"p_{brand}"] for (_, row), brand in zip(run.predict(TABLE).iterrows(), TABLE["brand"])]
    assert run.scores["in"]["log_score"] == pytest.approx(np.average(np.log(own), weights=TABLE["trips"]), abs=1e-6)


def test_a_few_rows_with_large_counts_are_trusted_and_true(tmp_path):
    prices = simulate_choices(12, 4).filter(like="price_")
    random, cells = np.random.default_rng(0), []
    for _, row in prices.iterrows():
        utility = [0, 0.3, 0, -0.3] - np.log(row.to_numpy()) + random.normal(size=(20_000, 4)) / 2**0.5
        cells += [
            {**row, "brand": name, "n": n} for name, n in zip("ABCD", np.bincount(utility.argmax(1), minlength=4))
        ]
    config = choice_config(prices, {"seed": 1}, covariance="independent") | {"data": {"choice": "brand", "count": "n"}}
    run = hulacli.fit(config, pd.DataFrame(cells), output=tmp_path)
    assert run.diagnose().trusted and run.scores["in"]["cases"] == 240_000
    assert (abs(run.summary["mean"] - [0.3, 0, -0.3, -1]) < 4 * run.summary["sd"]).all()


def changed(**first):
    return TABLE.assign(**{name: np.r_[value, TABLE[name][1:]] for name, value in first.items()})


LONG = long_form(TABLE).assign(w=lambda rows: 1.0 + (rows.index == 4))
IN_LONG = {"case": ["household", "task"], "alternative": "alt", "choice": "chosen", "weight": "w"}


@pytest.mark.parametrize(
    ("table", "config", "words"),
    [
        (changed(w=-1), config_of("probit", weight="w"), "is negative"),
        (changed(w=np.nan), config_of("probit", weight="w"), "the weight `w` is missing"),
        (changed(w=np.nan), config_of("tobit", weight="w"), "the weight `w` is missing"),
        (changed(w=np.inf), config_of("ordered", weight="w"), "the limit"),
        (TABLE.assign(w=0), config_of("probit", weight="w"), "data.weight is 0 for every training case"),
        (TABLE.assign(w=0), config_of("ordered", weight="w"), "data.weight is 0 for every training case"),
        (changed(trips=1.5), config_of("probit", count="trips"), "not a whole number"),
        (TABLE, config_of("probit", weight="wt"), "data.weight: "),
        (changed(w=9), config_of("random", weight="w"), "a person has one weight"),
        (LONG, {"data": IN_LONG, "model": {"attributes": ["price"]}}, "varies within a case, from 1 to 2"),
        (TABLE, config_of("probit", count="trips") | {"sampler": {"method": "mcmc"}}, "does not handle data.weight"),
        (
            TABLE,
            {"data": {"weight": "w"}, "model": {"type": "stochastic-volatility", "outcome": "y"}},
            "stochastic-volatility cannot use this key",
        ),
    ],
)
def test_a_fault_is_named(tmp_path, table, config, words):
    result = hula("fit", write_case(tmp_path, table, config), "--dry-run")
    assert result.exit_code == 2 and words in " ".join(result.stderr.split())
