import json
import shutil

import numpy as np
import pytest
from scipy import special, stats

import hulacli
from benchmarks.models_data import ORDERED, TOBIT, hours, ratings
from hulacli.analysis import leave_one_out
from hulacli.data.store.arrays import Store
from hulacli.models.choice.prediction.feedback import feedback_in
from hulacli.runs.fitting import fit_into
from hulacli.runs.folder import RunFolder
from hulacli.runs.ranking import rank
from hulacli.runs.request import Request
from tests import markets
from tests.support import QUICK, choice_config, hula, learn, panel_config, simulate_choices, simulate_panel


def fitted(path, table, config, test=None):
    """Without the report, which would take longer than the fit."""
    fit_into(RunFolder(path), Request.read(config, []), (table, test), False, lambda run: None)
    return hulacli.load(path)


def ranked(*runs):
    rows, notes = rank(runs, [str(place) for place in range(len(runs))])
    return rows, " ".join(notes)


def plain_scores(logs):
    """Importance sampling with no smoothing, from log-likelihoods [case, draw]."""
    return np.log(logs.shape[1]) - special.logsumexp(-logs, axis=1)


def binary_utilities(table, draws):
    ratios = np.log(table["price_B"] / table["price_A"])
    return draws["intercept[B]"].to_numpy() + np.outer(ratios, draws["log_price"])


def signs(table):
    return np.where(table["brand"] == "B", 1, -1)[:, None]


def test_the_score_is_that_of_real_refits(tmp_path):
    table, sampler = simulate_choices(16, 2), {"method": "mcmc", "burn_in": 50, "thin": 1, "chains": 1, "seed": 1}
    config = choice_config(table, sampler | {"iterations": 650}, prior={"coefficient_variance": 2})
    refits = [fitted(tmp_path / str(k), table.drop(k), config) for k in table.index]
    chances = [special.ndtr(signs(table) * binary_utilities(table, run.draws))[k] for k, run in enumerate(refits)]
    batches = np.reshape(chances, (16, 20, -1)).mean(axis=2)
    expected, error = np.log(batches.mean(axis=1)).sum(), np.sqrt((stats.variation(batches, axis=1) ** 2).sum() / 19)
    run = fitted(tmp_path / "all", table, config | {"sampler": sampler | {"iterations": 3050}})
    # The whole fit has a Monte Carlo error of about the same size.
    assert ranked(run)[0][0]["elpd"] == pytest.approx(expected, abs=4 * np.sqrt(2) * error)
    assert 16 * run.scores["in"]["log_score"] > expected + 8 * np.sqrt(2) * error


def test_three_alternatives_score_as_their_predictions_do_less_a_penalty():
    """In a regular model the penalty is about the number of parameters."""
    table, run = markets.wide()
    penalty = len(table) * run.scores["in"]["log_score"] - ranked(run)[0][0]["elpd"]
    assert penalty == pytest.approx(run.theta.shape[2], rel=0.3)


def test_the_tobit_and_the_ordered_probit_score_in_the_users_units(tmp_path):
    table = hours(200)
    run = fitted(tmp_path / "tobit", table, {"model": TOBIT, "sampler": QUICK})
    draws, y = run.draws[run.model.parameters].to_numpy(), table[["hours"]].to_numpy()
    latent = stats.norm(
        np.c_[np.ones(200), table[["age", "schooling"]], table["kids"] == "yes"] @ draws[:, :4].T, draws[:, 4]
    )
    logs = np.select([y <= 0, y >= 52], [latent.logcdf(0), latent.logsf(52)], latent.logpdf(y))
    assert ranked(run)[0][0]["elpd"] == pytest.approx(plain_scores(logs).sum(), abs=0.1)

    table = ratings(200)
    run = fitted(tmp_path / "ordered", table, {"model": ORDERED, "sampler": QUICK, "data": {"holdout": 0.25}})
    table, draws = table.drop(run.predict()["row"] - 1), run.draws[run.model.parameters].to_numpy()
    means = np.c_[table[["age", "wait"]], table["region"] == "south"] @ draws[:, :3].T
    chances = np.diff(special.ndtr(draws[:, 3:] - means[:, :, None]), prepend=0, append=1)
    logs = np.log(chances[np.arange(150), :, table["rating"].map(ORDERED["levels"].index)])
    assert ranked(run)[0][0]["elpd"] == pytest.approx(plain_scores(logs).sum(), abs=0.1)


def test_on_a_panel_a_case_is_predicted_from_the_others_and_errors_are_clustered(tmp_path):
    table, run = markets.panel()
    pooled = markets.fitted(table, choice_config(table) | {"data": {"choice": "brand", "person": False}})
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    utilities = binary_utilities(table, run.draws)[:, :, None] + np.outer(run.draws["sd[intercept[B]]"], nodes)
    logs, household = special.log_ndtr(signs(table)[:, :, None] * utilities), table["household"].to_numpy() - 100
    np.add.at(whole := np.zeros((60, *logs.shape[1:])), household, logs)
    own = plain_scores(np.log(np.exp(whole[household]) @ weights / (np.exp(whole[household] - logs) @ weights)))
    plain = plain_scores(special.log_ndtr(signs(table) * binary_utilities(table, pooled.draws)))

    def error(values):
        return np.sqrt(60 * np.bincount(household, values - values.mean()).var(ddof=1))

    answer = json.loads(hula("compare", pooled.path, run.path, "--json", "--threads", 1).stdout)
    worse, best = answer["loo"]
    assert (best["elpd"], worse["elpd"]) == pytest.approx((own.sum(), plain.sum()), abs=0.3)
    assert (best["difference"], best["difference_error"]) == (0, 0)
    assert worse["difference"] == pytest.approx(worse["elpd"] - best["elpd"])
    assert (best["error"], worse["difference_error"]) == pytest.approx((error(own), error(plain - own)), rel=0.02)
    assert error(plain - own) > 1.2 * np.sqrt(len(table)) * np.std(plain - own)
    assert "clustered by household, from 60 people" in answer["notes"][-1]


def test_errors_are_clustered_by_a_person_that_the_fit_found(tmp_path):
    table = simulate_panel(100, 8, 2, deviations=(1.5, 0))
    assert "clustered by household, from 100 people" in ranked(fitted(tmp_path / "run", table, choice_config(table)))[1]


def habitual(people, visits, brands=2):
    """Households with their own intercepts, which like what they bought last. The rows are in no order."""
    random, table = np.random.default_rng(3), simulate_choices(people * visits, brands)
    names, prices = list("ABC"[:brands]), table.filter(like="price_").to_numpy().reshape(people, visits, brands)
    tastes, chosen = random.normal(0, 0.5, (people, brands)), np.zeros((people, visits + 1, brands))
    for visit in range(visits):
        utility = tastes - np.log(prices[:, visit]) + chosen[:, visit] + random.normal(0, 0.5**0.5, tastes.shape)
        chosen[:, visit + 1] = np.eye(brands)[utility.argmax(axis=1)]
    last, chosen = chosen[:, :-1], chosen[:, 1:]
    whole = chosen.sum(axis=1, keepdims=True) + 0 * last
    built = {"last": last, "count": last.cumsum(axis=1), "share": (whole / visits).round(3), "rest": whole - chosen}
    built["loyalty"] = np.tril(0.75 ** np.subtract.outer(*[np.arange(visits)] * 2)) @ last
    table = table.assign(
        household=np.arange(len(table)) // visits,
        brand=np.array(names)[chosen.argmax(axis=2).ravel()],
        **{f"{key}_{name}": each[..., k].ravel() for key, each in built.items() for k, name in enumerate(names)},
    )
    return table.assign(income=table.groupby("household")["income"].transform("first")).sample(frac=1, random_state=0)


def with_attribute(name):
    return {"attributes": {"log_price": "log(price_{alt})", name: name + "_{alt}"}}


@pytest.mark.parametrize(
    ("model", "other", "whole"),
    [
        ({"characteristics": ["income"]}, [], []),
        *((with_attribute(name), [name], []) for name in ("last", "count", "loyalty")),
        ({"characteristics": ["income", "last_A"]}, ["last_A"], []),
        *((with_attribute(name), None, [name]) for name in ("share", "rest")),
    ],
)
def test_covariates_that_are_built_from_a_persons_choices_are_found(tmp_path, model, other, whole):
    table = habitual(150, 8, brands=3)
    design = learn(tmp_path, table, panel_config(table, **model))[0].design
    found = feedback_in(design, store := Store(tmp_path / "in"), store.arrays["person"])
    assert found.whole == whole and other in (None, found.other)


def test_with_a_last_choice_every_run_forecasts_from_earlier_cases_alone(tmp_path):
    table, sampler = habitual(200, 5), {"iterations": 260, "burn_in": 60, "chains": 1, "seed": 1}
    configs = [
        panel_config(table, sampler, random=["intercept"], **with_attribute("last")),
        panel_config(table, sampler, random=["intercept"]),
        choice_config(table, **with_attribute("last")) | {"data": {"choice": "brand", "person": False}},
        choice_config(table, **with_attribute("share")) | {"data": {"choice": "brand", "person": False}},
    ]
    runs = [fitted(tmp_path / str(place), table, config) for place, config in enumerate(configs)]
    (rows, notes), (nodes, weights) = ranked(*runs), np.polynomial.hermite_e.hermegauss(30)

    def person_logs(draws):
        """[household, draw]: the product of the forecasts is the likelihood of the whole history."""
        draws = draws.reindex(columns=["intercept[B]", "log_price", "last", "sd[intercept[B]]"], fill_value=0)
        means = binary_utilities(table, draws) + np.outer(table["last_B"] - table["last_A"], draws["last"])
        logs = special.log_ndtr(signs(table)[..., None] * (means[..., None] + np.outer(draws.iloc[:, -1], nodes)))
        np.add.at(whole := np.zeros((200, *logs.shape[1:])), table["household"], logs)
        return np.log(np.exp(whole) @ weights / weights.sum())

    expected = [plain_scores(person_logs(run.draws)).sum() for run in runs[:3]]
    assert [row["elpd"] for row in rows[:3]] == pytest.approx(expected, abs=0.3) and rows[0]["difference"] == 0
    assert "(last in 0, last in 2)" in notes
    assert np.isnan(rows[3]["elpd"]) and "for 3: share sums up a person's choices" in notes
    averaged = person_logs(runs[0].draws.mean().to_frame().T).sum() / len(table)
    assert runs[0].scores["in"]["log_score"] == pytest.approx(averaged, abs=5e-4)


@pytest.mark.parametrize("market", [markets.wide, markets.panel])
def test_a_subsample_gives_the_whole_score_within_its_error(market, monkeypatch):
    run = market()[1]
    (whole,), _ = ranked(run)
    monkeypatch.setattr(leave_one_out, "_SUBSAMPLE", (100, 100))
    (part,), notes = ranked(run)
    error = float(notes.partition("standard error (0 ")[2].partition(")")[0])
    assert 0 < abs(part["elpd"] - whole["elpd"]) < 4 * error < 0.6 * run.theta.shape[2]


def test_heavy_tailed_weights_are_flagged():
    random = np.random.default_rng(0)
    # The weights, exp(-logs), are Pareto with k = 0.2 and 1.5, and then constant.
    logs = np.c_[-np.outer(random.standard_exponential(1000), [0.2, 1.5]) - 900, np.zeros(1000)]
    scores, failed = leave_one_out.psis(logs)
    assert list(failed) == [False, True, False]
    assert scores[[0, 2]] == pytest.approx([np.log(0.8) - 900, 0], abs=0.05)


def test_a_tail_that_cannot_be_fitted_keeps_its_plain_weights_and_is_flagged():
    logs = np.random.default_rng(0).normal(size=(400, 2))
    logs[:, 0], logs[7, 1] = logs[:, 0].round(), -800
    scores, failed = leave_one_out.psis(logs)
    assert failed.all() and scores == pytest.approx(plain_scores(logs.T))


def test_runs_on_different_cases_or_of_different_things_are_not_ranked(tmp_path):
    table = simulate_choices(100, 2).assign(age=lambda table: table["income"] ** 2)
    first, second = table.index[table["brand"] == "A"][:2]
    table.loc[first, "income"] = table.loc[second, "age"] = np.nan
    runs = []
    for name in ("income", "age"):
        config = choice_config(table, characteristics=[name]) | {"data": {"choice": "brand", "missing": "drop"}}
        runs.append(fitted(tmp_path / name, table, config))
    answer = json.loads(hula("compare", *(run.path for run in runs), "--json", "--threads", 1).stdout)
    assert [row["difference"] for row in answer["loo"]] == [None, None]
    assert "not ranked, because income and age were fitted on different cases" in answer["notes"][-1]

    tobits = [
        fitted(tmp_path / str(x), hours(100), {"model": TOBIT | {"upper": x}, "sampler": QUICK}) for x in (52, None)
    ]
    rows, notes = ranked(*tobits)
    assert np.isnan(rows[0]["elpd"]) and "0 scores the outcome's density censored at 0.0 and 52.0" in notes


def test_without_the_data_it_says_why(tmp_path):
    run = hulacli.load(shutil.copytree(markets.binary()[1].path, tmp_path / "moved"))
    run.record["config"]["data"]["path"] = str(tmp_path / "gone.parquet")
    rows, notes = ranked(run)
    assert np.isnan(rows[0]["elpd"]) and "gone.parquet has gone or changed" in notes
    assert np.isfinite(ranked(run, markets.binary()[1])[0][0]["elpd"])
