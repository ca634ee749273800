import numpy as np
import pytest
from scipy import stats

from benchmarks.models_data import TOBIT, TOBIT_TRUTH, hours
from tests.models.families import NO_RULE, assert_recovers, fitted, learned, refusal
from tests.support import QUICK


def latent_means(frame, reported):
    return np.c_[np.ones(len(frame)), frame["age"], frame["schooling"], frame["kids"] == "yes"] @ reported[..., :4].T


def log_densities(y, latent, lower=0, upper=52):
    return np.select([y <= lower, y >= upper], [latent.logcdf(lower), latent.logsf(upper)], latent.logpdf(y))


@pytest.mark.parametrize("limits", [{"lower": 0, "upper": 52}, {"lower": 5}, {"upper": 40}])
def test_the_likelihood_is_scipys(tmp_path, limits):
    frame = hours(300)
    model, posterior = learned(tmp_path, frame, TOBIT | {"lower": None, "upper": None} | limits)
    theta, (lower, upper) = np.array([0.2, -0.5, 0.4, 0.1, -1.5]), model.spec.limits
    reported = model.report(theta[None])[0]
    expected = log_densities(frame["hours"], stats.norm(latent_means(frame, reported), reported[4]), lower, upper).sum()
    to_user = frame["hours"].between(lower, upper, "neither").sum() * np.log(model.scaling.scale)
    assert posterior.log_likelihood(theta, NO_RULE)[0] - to_user == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("log_sigma", [0, -4])
def test_latents_are_truncated_normal_even_far_into_the_tail(tmp_path, log_sigma):
    _, posterior = learned(tmp_path, hours(5000), TOBIT)
    theta, arrays = np.array([0, 0.1, 0.1, 0, log_sigma]), posterior.store.arrays
    latents, side = posterior.initial_latents(theta, 3), arrays["side"]
    drawn, limit = ((each - arrays["design"] @ theta[:-1]) / np.exp(log_sigma) for each in (latents, arrays["outcome"]))
    truncated = stats.truncnorm(np.where(side == 1, -np.inf, limit), np.where(side == 1, limit, np.inf))
    assert (latents == arrays["outcome"])[side == 0].all()
    for which in (1, 2):
        assert stats.kstest(truncated.cdf(drawn)[side == which], "uniform").pvalue > 1e-3


def test_auto_recovers_the_truth(tmp_path):
    run = fitted(tmp_path, hours(3000), TOBIT)
    assert run.record["method"] == "hmc"
    assert_recovers(run, TOBIT_TRUTH)


def test_the_prior_is_weak_under_heavy_censoring_and_near_collinearity(tmp_path):
    random = np.random.default_rng(0)
    frame = hours(4000).assign(year=random.integers(2000, 2021, 4000))
    frame["hours"] = np.maximum(0.01 * (frame["year"] - 2010) ** 2 - 2.7 + random.normal(size=4000), 0)
    model, posterior = learned(tmp_path, frame, TOBIT | {"covariates": ["year", "year^2"]})
    assert (frame["hours"] == 0).mean() > 0.97
    assert abs(posterior.initial()).max() < 1
    assert model.report(posterior.initial()[None])[0, 2] == pytest.approx(0.01, abs=0.004)


def test_predictions_and_scores_are_the_closed_forms(tmp_path):
    new = hours(12, seed=1)
    run = fitted(tmp_path, hours(300), TOBIT, QUICK, test=new)
    reported = run.draws[run.model.parameters].to_numpy()
    mean, sigma = latent_means(new, reported), reported[:, 4]
    latent, predictions = stats.norm(mean, sigma), run.predict(new.drop(columns="hours"))
    below, above = latent.cdf(0), latent.sf(52)
    grid = np.linspace(0, 52, 2001)
    expected = np.trapezoid(latent.sf(grid[:, None, None]).mean(axis=2), grid, axis=0)
    np.testing.assert_allclose(predictions["predicted"], expected, 1e-6)
    np.testing.assert_allclose(predictions[["latent", "p_lower", "p_upper"]].T, np.mean([mean, below, above], axis=2))
    y, scores = new[["hours"]].to_numpy(), run.scores["out"]
    assert scores["log_score"] == pytest.approx(np.log(np.exp(log_densities(y, latent)).mean(axis=1)).mean())
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((new["hours"] - expected) ** 2)), rel=1e-5)
    trained = hours(300)["hours"]
    censored = stats.CensoredData(
        trained[trained.between(0, 52, "neither")], left=trained[trained == 0], right=trained[trained == 52]
    )
    naive = stats.norm(*stats.norm.fit(censored))
    assert scores["naive_log_score"] == pytest.approx(log_densities(y, naive).mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"lower": -1, "upper": None}, "No outcome is at a limit"),
        ({"covariates": {"idle": "hours == 0 and age > 60"}}, "censored rows alone"),
    ],
)
def test_warnings(tmp_path, change, warning):
    (found,) = learned(tmp_path, hours(300), TOBIT | change)[0].state["warnings"]
    assert warning in found


def test_a_limit_survives_a_float32_column(tmp_path):
    frame = hours(300).assign(hours=lambda frame: frame["hours"].clip(0.1).astype("float32"))
    model, _ = learned(tmp_path, frame, TOBIT | {"lower": 0.1})
    assert model.state["counts"][1] == (frame["hours"] < 0.1001).sum() > 0
    assert not model.state["warnings"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": None, "upper": None}, "say where the outcome is censored"),
        ({"upper": 40}, "beyond model.upper, and would count as censored"),
        ({"lower": 60}, "has to be below"),
        ({"lower": 60, "upper": None}, "every `hours` is censored"),
    ],
)
def test_refusals(tmp_path, change, message):
    assert message in refusal(tmp_path, hours(100), TOBIT | change)


@pytest.mark.parametrize(("column", "code"), [("hours", -99), ("hours", 99999), ("age", 9999)])
def test_a_code_is_refused(tmp_path, column, code):
    frame = hours(100)
    frame.loc[3, column] = code
    assert f"data.missing_codes: [{code}]" in refusal(tmp_path, frame, TOBIT | {"upper": None})


def test_weights_that_leave_one_row_get_the_blame(tmp_path):
    assert "cases but 1." in refusal(tmp_path, hours(100).assign(w=np.arange(100) == 0), TOBIT, weight="w")
