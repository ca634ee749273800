import numpy as np
import pytest
from scipy import special, stats

from benchmarks.models_data import VOLATILITY, VOLATILITY_TRUTH, returns
from hulacli.models.volatility import filtering
from hulacli.models.volatility.filtering import paths
from tests.models.families import assert_gradient, assert_mean, assert_recovers, differences, fitted, learned, refusal
from tests.support import QUICK

THETA = np.array([0.7, 1.3, -0.7])


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    return learned(tmp_path_factory.mktemp("short"), returns(80), VOLATILITY)


def test_gradients_match_finite_differences(short):
    _, posterior = short
    latents = posterior.initial_latents(THETA, 0)
    assert_gradient(posterior.log_prior, THETA)
    assert_gradient(lambda theta: posterior.complete_density(theta, latents), THETA)


def test_the_prior_is_the_documented_one(short):
    model, posterior = short

    def expected(theta):
        mu, phi, sigma = model.report(theta)
        own = stats.norm.logpdf(mu, 2 * np.log(model.scale), 10) + stats.beta.logpdf((1 + phi) / 2, 5, 1.5)
        return own + stats.halfnorm.logpdf(sigma) + np.linalg.slogdet(differences(model.report, theta))[1]

    other = np.array([-2.0, 4.0, 0.3])
    found = posterior.log_prior(THETA)[0] - posterior.log_prior(other)[0]
    assert found == pytest.approx(expected(THETA) - expected(other), abs=1e-6)


def test_drawn_gradients_average_to_the_filters(short):
    """Fisher's identity holds only if the states have the exact distribution. The filter shares no code with them."""
    model, posterior = short
    scaled, latents = posterior.store.arrays["returns"], posterior.initial_latents(THETA, 0)
    expected = differences(lambda theta: paths(scaled, False, model.maps.natural(theta))[0].sum(), THETA, 1e-3)
    assert_mean([posterior.draw_gradient(THETA, latents, key, None, 1) for key in range(3000)], expected)
    # Accepting every proposal would give standard normal latents, and that has to fail.
    unadjusted = np.random.default_rng(0).normal(size=(3000, 80))
    with pytest.raises(AssertionError):
        assert_mean([posterior.complete_density(THETA, each)[1] for each in unadjusted], expected)


@pytest.mark.parametrize("natural", [(0.3, 0.9, 0.4), (-0.5, -0.6, 0.8), (0, 0.995, 0.05)])
def test_the_filter_and_the_smoother_match_quadrature(natural, monkeypatch):
    monkeypatch.setattr(filtering, "_CHUNK_VALUES", 1)
    (mu, phi, sigma), y = natural, np.array([0.5, -2.5, 0.1])
    nodes, weights = special.roots_hermitenorm(70)
    shocks, weight = np.array(np.meshgrid(*[nodes] * 3)), np.prod(np.meshgrid(*[weights / weights.sum()] * 3), axis=0)
    covariance = sigma**2 / (1 - phi**2) * phi ** abs(np.subtract.outer(range(3), range(3)))
    volatility = np.exp((mu + np.linalg.cholesky(covariance) @ shocks.reshape(3, -1)) / 2)
    given = np.cumprod(np.vstack([weight.ravel(), stats.norm.pdf(y[:, None], 0, volatility)]), axis=0)
    evidence = given.sum(axis=1)
    expected = [
        np.diff(np.log(evidence)),
        (given[:3] * volatility**2).sum(axis=1) / evidence[:3],
        volatility @ given[3] / evidence[3],
        volatility**2 @ given[3] / evidence[3],
    ]
    np.testing.assert_allclose(paths(y, True, np.array(natural)), expected, rtol=1e-5)


def test_the_filter_survives_an_absurd_return():
    found = paths(np.array([1, 1e6, 0, 1.0]), True, np.array([0, 0.9, 0.1]))
    assert np.isfinite(found).all() and found[0].argmin() == 1


def test_auto_recovers_the_truth(tmp_path):
    truth = VOLATILITY_TRUTH | {"phi": 0.9, "sigma": 0.5}
    run = fitted(tmp_path, returns(600, truth=truth), VOLATILITY, {"burn_in": 200})
    assert run.record["method"] == "mcmc"
    assert_recovers(run, truth)


def test_the_holdout_is_the_end_and_forecasts_do_not_look_ahead(tmp_path):
    frame = returns(100).assign(returns=lambda frame: frame["returns"] / 100)
    run = fitted(tmp_path, frame, VOLATILITY, QUICK | {"iterations": 40}, holdout=0.2, case="day")
    held, whole, early = run.predict(), run.predict(frame), run.predict(frame[:90])
    assert list(held["day"]) == list(range(81, 101))
    np.testing.assert_allclose(held, whole[80:])
    np.testing.assert_allclose(early["next_forecast"], whole["forecast"][1:91])
    assert early["volatility"].iloc[-1] != pytest.approx(whole["volatility"][89], rel=1e-3)
    # In the user's units, with no scaling.
    each = np.array(
        [paths(frame["returns"].to_numpy(), True, row) for row in run.draws[["mu", "phi", "sigma"]].to_numpy()]
    )
    np.testing.assert_allclose(whole["volatility"], each[:, 2].mean(axis=0))
    naive = stats.norm(0, np.sqrt(np.mean(frame["returns"][:80] ** 2))).logpdf(frame["returns"][80:]).mean()
    log_score = np.log(np.exp(each[:, 0, 80:]).mean(axis=0)).mean()
    assert run.scores["out"] == pytest.approx({"cases": 20, "log_score": log_score, "naive_log_score": naive})


@pytest.mark.parametrize(
    ("outcome", "warning"),
    [("returns * (day % 10 > 0)", "10% of"), ("day + returns", "not for prices"), ("returns + 1", "has a mean of")],
)
def test_warnings(tmp_path, outcome, warning):
    (found,) = learned(tmp_path, returns(200), VOLATILITY | {"outcome": outcome})[0].state["warnings"]
    assert warning in found


@pytest.mark.parametrize(
    ("outcome", "days", "sampler", "message"),
    [
        ("returns", 100, {"subsample": 0.5}, "depends on its neighbours"),
        ("returns", 100, {"method": "hmc"}, "It supports auto, hula, mcmc"),
        ("returns", 10, {}, "needs at least 20"),
        ("returns * (day % 2)", 100, {}, "is exactly 0"),
        ("day > 0", 100, {}, "the same in every training row"),
    ],
)
def test_refusals(tmp_path, outcome, days, sampler, message):
    assert message in refusal(tmp_path, returns(days), VOLATILITY | {"outcome": outcome}, sampler)
