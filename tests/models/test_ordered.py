import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import hulacli
from benchmarks.models_data import ORDERED, ORDERED_TRUTH, ratings
from hulacli.models.ordered.cuts import log_mass
from hulacli.models.ordered.posterior import bounds
from tests.models.families import NO_RULE, assert_recovers, fitted, learned, refusal
from tests.support import QUICK, hula

LEVELS = ORDERED["levels"]


def covariates(frame):
    return np.c_[frame["age"], frame["wait"], frame["region"] == "south"]


def reference(frame):
    return OrderedModel(frame["rating"].map(LEVELS.index).to_numpy(), covariates(frame), distr="probit")


def their_parameters(reported):
    """statsmodels has the first cut, and then the logs of the gaps."""
    return np.r_[reported[:4], np.log(np.diff(reported[3:]))]


@cache
def maximum_likelihood():
    """The estimates and their standard errors, with the cuts themselves."""
    found = reference(ratings(2000)).fit(method="newton", disp=False)
    jacobian = np.eye(6)
    jacobian[3:, 3:] = np.tril(np.ones((3, 3))) * np.r_[1, np.exp(found.params[4:])]
    estimates = np.r_[found.params[:3], found.model.transform_threshold_params(found.params)[1:-1]]
    return estimates, np.sqrt(np.diag(jacobian @ found.cov_params() @ jacobian.T))


def test_the_likelihood_is_statsmodels(tmp_path):
    model, posterior = learned(tmp_path, frame := ratings(300), ORDERED)
    theta = np.array([0.2, -0.5, 0.4, -0.3, 0.1, 0.5])
    expected = reference(frame).loglike(their_parameters(model.report(theta[None])[0]))
    assert posterior.log_likelihood(theta, NO_RULE)[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "sampler",
    [
        {},
        {"method": "mcmc", "iterations": 1300, "burn_in": 300, "chains": 1},
        QUICK | {"step_size": "auto", "iterations": 1600, "burn_in": 100, "chains": 1},
    ],
    ids=["auto", "mcmc", "hula"],
)
def test_the_posterior_agrees_with_statsmodels(tmp_path, sampler):
    run, (estimates, errors) = fitted(tmp_path, ratings(2000), ORDERED, sampler), maximum_likelihood()
    summary = run.summary
    # With 2,000 rows a posterior mean and the maximum differ by a few hundredths of a deviation.
    np.testing.assert_array_less(abs(summary["mean"] - estimates), 4 * summary["mcse"] + 0.03 * errors)
    np.testing.assert_array_less(abs(np.log(summary["sd"] / errors)), 4 / np.sqrt(2 * summary["ess_tail"]))
    assert summary["ess_bulk"].min() > 100
    if not sampler:
        assert_recovers(run, ORDERED_TRUTH)


@pytest.mark.parametrize("slope", [0.3, 30])
def test_latents_are_truncated_normal_even_far_into_the_tail(tmp_path, slope):
    model, posterior = learned(tmp_path, ratings(3000), ORDERED)
    theta, arrays = np.array([slope, 0.1, 0, -0.2, 0.1, 0.3]), posterior.store.arrays
    latents, level, (lower, upper) = (
        posterior.initial_latents(theta, 3),
        arrays["level"],
        bounds(model.cuts, arrays, theta),
    )
    with np.errstate(invalid="ignore"):
        errors = np.select(
            [level == 0, level == 3], [upper + latents, lower + latents], lower + latents * (upper - lower)
        )
    for which in range(4):
        assert stats.kstest(stats.truncnorm(lower, upper).cdf(errors)[level == which], "uniform").pvalue > 1e-3
    middle = (lower.clip(upper - 1) + upper.clip(max=lower + 1)) / 2
    inside = np.isfinite(middle)
    expected = stats.norm.logpdf(middle[inside]) - stats.truncnorm(lower[inside], upper[inside]).logpdf(middle[inside])
    np.testing.assert_allclose(log_mass(lower, upper)[inside], expected, 1e-8)


def test_predictions_scores_and_the_report(tmp_path):
    train, new = ratings(300), ratings(12, seed=1)
    new.loc[0, ["wait", "rating"]] = 120, "Excellent"
    run = fitted(tmp_path, train, ORDERED, QUICK, test=new)
    reported = run.draws[run.model.parameters].to_numpy()
    above = stats.norm.sf(reported[:, 3:] - (covariates(new) @ reported[:, :3].T)[:, :, None]).mean(axis=1)
    expected, found = -np.diff(above, prepend=1, append=0), run.predict(new.drop(columns="rating"))
    assert list(found) == ["row", *(f"p_{level}" for level in LEVELS), "predicted"] and expected.min() < 1e-9
    np.testing.assert_allclose(found.filter(like="p_"), expected, 1e-9)
    assert list(found["predicted"]) == [LEVELS[k] for k in expected.argmax(axis=1)]
    shares = train["rating"].value_counts(normalize=True)
    assert run.scores["out"] == pytest.approx(
        {
            "cases": 12,
            "log_score": np.log(expected[np.arange(12), new["rating"].map(LEVELS.index)]).mean(),
            "hit_rate": np.mean(found["predicted"] == new["rating"]),
            "naive_log_score": np.log(shares[new["rating"]]).mean(),
            "naive_hit_rate": np.mean(new["rating"] == shares.idxmax()),
        }
    )
    assert "cut[Fair|Good]" in (run.path / "report.html").read_text("utf-8")
    result = hula("effects", run.path)
    assert result.exit_code == 2 and "ordered-probit" in result.stderr


def test_numbers_need_no_levels_and_other_spellings_mean_the_same(tmp_path):
    frame = ratings(200)
    score = frame["rating"].map(dict(zip(LEVELS, [-1, 2, 9, 10])))
    labelled = frame.assign(rating=pd.Categorical(frame["rating"], LEVELS))
    labelled.to_stata(tmp_path / "labelled.dta")
    forms = [
        (frame.assign(rating=score), {"levels": None}),
        (frame.assign(rating=score), {"levels": None, "outcome": "2 * rating"}),
        (frame.assign(rating=-score * 1.0), {"levels": [1, -2, -9, -10]}),
        (frame.assign(rating=frame["rating"].str.upper() + " "), {}),
        (tmp_path / "labelled.dta", {}),
        (tmp_path / "labelled.dta", {"levels": [0, 1, 2, 3]}),
    ]
    for place, (data, change) in enumerate(forms):
        (folder := tmp_path / str(place)).mkdir()
        model, posterior = learned(folder, data, ORDERED | change)
        assert list(posterior.store.arrays["level"]) == list(frame["rating"].map(LEVELS.index))
        assert place or model.parameters[3:] == ["cut[-1|2]", "cut[2|9]", "cut[9|10]"]


def test_with_no_covariates_the_cuts_give_the_shares(tmp_path):
    run = fitted(tmp_path, frame := ratings(500), ORDERED | {"covariates": []}, QUICK)
    shares = frame["rating"].value_counts(normalize=True)[LEVELS]
    np.testing.assert_allclose(run.predict(frame[:1]).filter(like="p_").iloc[0], shares, atol=0.01)


def test_separation_is_named_and_a_near_miss_is_not(tmp_path):
    frame = ratings(3000).assign(vip=0)
    frame.loc[frame.index[frame["rating"] == "Excellent"][5:8], "vip"] = 1
    block = ORDERED | {"covariates": ["age", "wait", "vip"]}
    (warning,) = learned(tmp_path, frame, block)[0].state["warnings"]
    assert warning.startswith("Perfect separation: vip can")
    frame.loc[frame.index[frame["rating"] == "Good"][7], "vip"] = 1
    assert not learned(tmp_path, frame, block)[0].state["warnings"]


def test_missing_ratings_stop_the_fit_or_are_dropped(tmp_path):
    frame = ratings(100)
    frame.loc[[3, 4], "rating"] = None, "NA"
    with pytest.raises(hulacli.InputError, match="`rating` is missing"):
        learned(tmp_path, frame, ORDERED)
    assert learned(tmp_path, frame, ORDERED, missing="drop")[1].size == 98


@pytest.mark.parametrize(
    ("change", "data", "message"),
    [
        ({"levels": None}, {}, "holds labels .* does not guess"),
        ({"levels": ["Poor", "Fair", "Good", "Excelent"]}, {}, "rows .* is 'Excellent'.*Did you mean 'Excelent'"),
        ({"levels": [*LEVELS, "Superb"]}, {}, "no training row has 'Superb'"),
        ({"levels": [*LEVELS, "poor"]}, {}, "listed twice"),
        ({"levels": ["Poor"]}, {}, "from 2 to"),
        ({"levels": None, "outcome": "age * wait"}, {}, "more than 101 different values"),
        ({"levels": None, "outcome": "age > 0"}, {}, "only one value"),
        ({"levels": None, "outcome": "ratings"}, {}, "Did you mean 'rating'"),
        ({"intercept": True}, {}, "cuts in place of an intercept"),
        ({"covariates": {"one": "age > 0"}}, {}, "the same in every training row"),
        ({}, {"person": "age"}, "data.person: an ordered-probit model cannot use"),
    ],
)
def test_refusals(tmp_path, change, data, message):
    assert re.search(message, refusal(tmp_path, ratings(200), ORDERED | change, **data))


def scale_answers():
    random = np.random.default_rng(0)
    x = random.normal(size=400)
    return pd.DataFrame({"x": x, "y": np.digitize(x + random.normal(size=400), [-1, 0, 1, 2]) + 1})


SCALE = {"type": "ordered-probit", "outcome": "y", "covariates": ["x"]}


@pytest.mark.parametrize("codes", [[-99], [-1], [8, 9], [55], [99999]])
def test_a_code_is_a_level_only_if_it_is_listed(tmp_path, codes):
    frame = scale_answers()
    frame.loc[: len(codes) - 1, "y"] = codes
    assert f"data.missing_codes: {codes}" in refusal(tmp_path, frame, SCALE)
    assert len(learned(tmp_path, frame, SCALE | {"levels": sorted(set(frame.y.tolist()))})[0].levels) == 5 + len(codes)


def test_a_far_value_that_is_real_and_says_nothing_moves_no_estimate(tmp_path):
    frame = pd.concat([scale_answers(), pd.DataFrame({"x": [9999], "y": [5]})])
    found = fitted(tmp_path / "far", frame, SCALE, as_is="x").summary
    clean = fitted(tmp_path, scale_answers(), SCALE).summary
    error = np.hypot(*(each["sd"] / np.sqrt(each["ess_bulk"]) for each in (found, clean)))
    np.testing.assert_array_less(abs(found["mean"] - clean["mean"]), 4.5 * error)
