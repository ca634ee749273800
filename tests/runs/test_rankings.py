"""Rankings, from the file to the scores."""

import numpy as np
import pandas as pd
import pytest
import yaml

import hulacli
from tests.support import choice_config, hula, learn, simulate_rankings, write_case

TABLE, RANKS = simulate_rankings(400), [f"rank_{name}" for name in "ABCD"]
TRUTH = pd.Series({"intercept[B]": 0.3, "intercept[C]": 0, "intercept[D]": -0.3, "log_price": -1})
SHORT = {"seed": 1, "chains": 2, "iterations": 500, "burn_in": 100}
LONG = {"case": "task", "alternative": "alt", "rank": "rank"}


def config_of(table=TABLE, data=None, sampler=SHORT, **model):
    config = choice_config(table, sampler, **{"covariance": "independent"} | model)
    return config | {"data": {"rank": "rank_{alt}"} | (data or {})}


def long_form(table):
    rows = pd.wide_to_long(table.reset_index(names="task"), ["price", "rank"], "task", "alt", "_", r"\w")
    return rows.sort_index().reset_index()


def near_truth(run, truth=TRUTH):
    return ((run.summary["mean"][truth.index] - truth).abs() < 4 * run.summary["sd"][truth.index]).all()


def test_a_top_one_ranking_gives_the_posterior_and_the_scores_of_a_choice(tmp_path):
    table = TABLE.assign(**{name: TABLE[name].where(TABLE[name] == 1) for name in RANKS})
    ranked = hulacli.fit(config_of(), table, output=tmp_path / "ranked")
    chosen = hulacli.fit(config_of() | {"data": {"choice": "brand"}}, table, output=tmp_path / "chosen")
    gaps = (ranked.summary["mean"] - chosen.summary["mean"]).abs()
    assert (gaps < 4 * np.hypot(ranked.summary["mcse"], chosen.summary["mcse"])).all()
    assert ranked.scores["in"] == pytest.approx(chosen.scores["in"], abs=0.01)


@pytest.mark.parametrize("merged", [[1, 2, 3, 4], [1, 2, 2, 3], [1, 1, 3, 3]], ids=["full", "best-worst", "ratings"])
def test_rankings_recover_the_truth_and_are_scored_by_their_first_place(tmp_path, merged):
    table = TABLE.assign(**{name: np.take(merged, TABLE[name] - 1) for name in RANKS})
    run = hulacli.fit(config_of(), table, output=tmp_path)
    chances, first = run.predict(table).filter(regex="^p_").to_numpy(), table[RANKS].to_numpy() == 1
    assert near_truth(run)
    assert run.scores["in"]["log_score"] == pytest.approx(np.log((chances * first).sum(axis=1)).mean(), abs=1e-6)
    assert run.scores["in"]["hit_rate"] == first[np.arange(400), chances.argmax(axis=1)].mean()
    assert (run.effects().query("column == 'price_A' and alternative == 'A'")["estimate"] < 0).all()
    assert (tmp_path / "report.html").exists()


def test_a_score_of_rankings_is_not_set_against_one_of_choices(tmp_path):
    table = TABLE.assign(brand=TABLE[RANKS].idxmin(axis=1).str.removeprefix("rank_"))
    configs = [config_of(), config_of() | {"data": {"choice": "brand"}}]
    runs = [hulacli.fit(config, table, output=tmp_path / str(k)).path for k, config in enumerate(configs)]
    assert "Fit both with the same data block" in hula("compare", *runs).stderr


def test_rankings_with_random_coefficients_recover_the_truth_and_beat_fixed_ones(tmp_path):
    table, data = simulate_rankings(900, deviation=0.8, visits=6), {"person": "household"}
    run = hulacli.fit(config_of(table, data, random=["log_price"]), table, output=tmp_path / "random")
    fixed = hulacli.fit(config_of(table, data), table, output=tmp_path / "fixed")
    assert near_truth(run, pd.concat([TRUTH, pd.Series({"sd[log_price]": 0.8})]))
    assert run.diagnose().checks and len(run.people) == 150
    loo = hulacli.compare([run, fixed])
    assert loo["difference"].iloc[1] < -3 * loo["difference_error"].iloc[1]


def test_long_data_any_scale_and_an_expression_store_the_same_rankings(tmp_path):
    top_two = TABLE.assign(**{name: TABLE[name].where(TABLE[name] < 3) for name in RANKS})
    points = top_two.assign(**{name: (10 - 2.5 * top_two[name]).fillna(0) for name in RANKS})
    forms = [
        (top_two, config_of()),
        (points, config_of(data={"rank": "-rank_{alt}"})),
        (top_two.rename(columns=lambda name: name.replace("rank_", "Q1 - ")), config_of(data={"rank": "Q1 - {alt}"})),
        (long_form(top_two), config_of(data=LONG, attributes={"log_price": "log(price)"})),
    ]
    for number, (table, config) in enumerate(forms):
        (folder := tmp_path / str(number)).mkdir()
        stored = learn(folder, table, config)[1].store.arrays["rank"]
        np.testing.assert_array_equal(stored, TABLE[RANKS].clip(upper=3) - 1)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"data": {"choice": "brand"}}, "either `choice` or `rank`"),
        ({}, {"data": {"rank": "rank_A"}}, "`rank` has {alt}"),
        ({}, {"data": {"rank": "place_{alt}"}}, "data.rank: "),
        (dict.fromkeys(RANKS, np.nan), {}, "ranks nothing"),
        ({"income": 0}, {"available": {"A": "income"}}, "'A' is ranked, but"),
        ({}, {"sampler": {"method": "hula"}}, "hula cannot fit this model: it does not handle data.rank"),
    ],
)
def test_a_fault_is_named(tmp_path, change, options, words):
    result = hula("fit", write_case(tmp_path, TABLE.assign(**change), config_of(**options)), "--dry-run")
    assert result.exit_code == 2 and words in " ".join(result.stderr.split())


def test_a_zero_for_the_unranked_gets_a_refusal_whose_advice_works(tmp_path):
    table = TABLE.assign(**{name: TABLE[name].where(TABLE[name] < 3, 0) for name in RANKS})
    advice = "rank_{alt} + 999 * (rank_{alt} == 0)"
    assert advice in " ".join(hula("fit", write_case(tmp_path, table, config_of()), "--dry-run").stderr.split())
    stored = learn(tmp_path, table, config_of(data={"rank": advice}))[1].store.arrays["rank"]
    np.testing.assert_array_equal(stored, TABLE[RANKS].clip(upper=3) - 1)


def test_separation_is_judged_by_whole_rankings(tmp_path):
    never_first = TABLE[TABLE["rank_D"] > 1]
    by_price = TABLE.assign(**dict(zip(RANKS, TABLE.filter(like="price_").to_numpy().T)))
    assert "Warning" not in hula("fit", write_case(tmp_path, never_first, config_of()), "--dry-run").stdout
    assert "Perfect separation" in hula("fit", write_case(tmp_path, by_price, config_of()), "--dry-run").stdout


@pytest.mark.parametrize("long", [False, True])
def test_init_writes_a_config_for_rankings(tmp_path, long):
    table = TABLE.drop(columns=["brand", "household"])
    (long_form(table) if long else table).to_csv(tmp_path / "data.csv", index=False)
    config = yaml.safe_load(hula("init", tmp_path / "data.csv").stdout)
    assert config["data"]["rank"] == ("rank" if long else "rank_{alt}") and "choice" not in config["data"]
    assert list(config["model"]["attributes"]) == ["price"]


def test_simulated_rankings_are_fitted_back(tmp_path):
    config = config_of() | {"simulate": {"cases": 500, "seed": 1, "parameters": TRUTH.to_dict()}}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    assert hula("simulate", tmp_path / "config.yaml", "--output", tmp_path / "data.csv").exit_code == 0
    assert near_truth(hulacli.fit(config, tmp_path / "data.csv", output=tmp_path / "run"))
