"""More alternatives than the draws hold a Sigma for."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hulacli
from hulacli.models.base import Rule
from hulacli.models.choice.probit.likelihood.factor.integrator import Factor
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from hulacli.samplers.integrated import cyclic_batches
from tests.models.probit.twins import block_of
from tests.support import (
    assert_exact_reparam,
    choice_config,
    differences,
    hula,
    learn,
    panel_config,
    simulate_choices,
    simulate_panel,
    write_case,
)

TABLE = simulate_choices(400, 70).assign(open=lambda table: (table.index % 2 == 0) | (table["brand"] == "A69"))
SHORT = {"method": "hmc", "iterations": 14, "burn_in": 2, "chains": 1, "seed": 1}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shelf")
    result = hula("fit", write_case(folder, TABLE, choice_config(TABLE, SHORT, available={"A69": "open"})))
    return hulacli.load(folder / "run"), result.stdout


def test_the_draws_hold_factors_and_the_summary_and_the_export_every_entry_of_sigma(fitted):
    run, printed = fitted
    draws, expanded = run.draws, pd.read_csv(io.StringIO(hula("export", run.path, "--expand").stdout))
    assert run.record["settings"]["integrator"] == "factor"
    assert not draws.columns.str.startswith("sigma").any()
    assert run.summary.index.str.startswith("sigma").sum() == 69 * 70 // 2
    entries = {
        "sigma[A2,A69]": draws["loading[A2]"] * draws["loading[A69]"],
        "sigma[A7,A7]": draws["loading[A7]"] ** 2 + draws["variance[A7]"],
    }
    for name, values in entries.items():
        np.testing.assert_allclose(expanded[name], values)
        assert run.summary.loc[name, ["mean", "sd"]].tolist() == pytest.approx([values.mean(), values.std()])
    np.testing.assert_allclose(sum(expanded[f"sigma[A{k},A{k}]"] for k in range(1, 70)), 69)
    assert "log_price" in printed and "69 variances" in printed and len(printed.splitlines()) < 40
    assert (run.path / "report.html").stat().st_size < 5e6
    assert "log_spread[2]" in draws and not any("add up" in warning for warning in run.record["warnings"])
    assert "sigma" not in run.diagnose().verdict


def test_the_gibbs_step_needs_a_fixed_prior_and_that_gets_a_warning(tmp_path):
    config = write_case(tmp_path, TABLE, choice_config(TABLE, SHORT | {"method": "mcmc"}))
    refused, fixed = hula("fit", config), hula("fit", config, "--set", "model.prior.coefficient_variance=4")
    assert refused.exit_code == 2 and "needs a fixed prior" in refused.stderr
    assert any("add up" in warning for warning in hulacli.load(tmp_path / "run").record["warnings"]), fixed.stderr


def test_the_mirror_image_changes_no_probability_while_the_base_is_away(tmp_path):
    table = TABLE[TABLE["brand"] != "A0"].assign(open=lambda table: table.index == table.index[0])
    _, posterior = learn(tmp_path, table, choice_config(TABLE, available={"A0": "open"}))
    theta = posterior.reparam().point(posterior.initial())
    theta = posterior.reparam().theta(theta + np.random.default_rng(0).normal(0, 0.2, len(theta)))
    (mirror,), away = posterior.rival_starts(theta), np.arange(1, len(table))
    cases = posterior.subsample(away, np.ones(len(away)), Rule(256, 1, theta))
    assert cases.log_likelihood(mirror)[0] == pytest.approx(cases.log_likelihood(theta)[0], abs=0.02)
    loadings = [posterior.parameters.at(each)[0].factors[1:, 0] for each in (theta, mirror)]
    assert np.corrcoef(loadings)[0, 1] == pytest.approx(-1)


def test_a_clustered_fit_on_cyclic_batches_is_extended_to_the_draws_of_a_whole_one(tmp_path, monkeypatch):
    monkeypatch.setattr(cyclic_batches, "_WINDOWS", (12, 12))
    table = TABLE.assign(household=TABLE.index // 2)

    def fit(name, iterations):
        config = choice_config(table, SHORT | {"method": "hula-cv", "iterations": iterations})
        return hulacli.fit(config | {"data": config["data"] | {"person": "household"}}, table, output=tmp_path / name)

    assert (fit("extended", 9).summary["robust_sd_ratio"] > 0).all()
    assert fit("extended", 16).draws.equals(fit("whole", 16).draws)


@pytest.mark.parametrize("random", [None, ["log_price"]])
def test_among_dozens_the_prior_is_pooled_and_a_fixed_one_gets_a_warning(tmp_path, tmp_path_factory, random):
    table = simulate_choices(1500, 32)
    configs = (choice_config(table, pooled_prior=x, random=random, covariance={"factors": 1}) for x in (False, None))
    fixed, pooled = (learn(tmp_path_factory.mktemp("run"), table, config)[0] for config in configs)
    warned = [any("remove model.pooled_prior" in each for each in model.state["warnings"]) for model in (fixed, pooled)]
    assert warned == [True, False] and pooled.coordinates[-2:] == ["log_spread[1]", "log_spread[2]"]
    assert pooled.parameters == fixed.parameters and set(pooled.coordinates[:-2]) == set(fixed.coordinates)
    refused = hula("fit", write_case(tmp_path, table, choice_config(table, pooled_prior=True, covariance="full")))
    assert refused.exit_code == 2 and "model.pooled_prior: it needs" in refused.stderr


def test_with_random_tastes_the_pooled_posterior_has_exact_gradients_and_omega_in_the_errors_units(tmp_path):
    table = simulate_panel(40, 4, 20)
    model, posterior = learn(tmp_path, table, panel_config(table, random=["log_price"], covariance={"factors": 1}))
    theta = posterior.initial() + np.random.default_rng(0).normal(0, 0.1, posterior.dimension)
    slopes = differences(lambda at: posterior.log_prior(at)[0], theta, 1e-6)
    np.testing.assert_allclose(posterior.log_prior(theta)[1], slopes, atol=1e-4, rtol=1e-5)
    assert_exact_reparam(posterior.reparam(), posterior.log_prior, [theta])
    totals = posterior.draw_totals(theta, posterior.initial_latents(theta, 1), 2, 1)
    slopes = differences(lambda at: posterior.complete_density(at, totals)[0], theta, 1e-6)
    np.testing.assert_allclose(posterior.complete_density(theta, totals)[1], slopes, atol=1e-3, rtol=1e-5)

    omega, unit = model.maps.tastes.omega, stats.gmean(model.maps.at(theta)[0].factors[1:, 1]) * 2**0.5
    ours, half_t = [], []
    for value in (0.5, 3.0, 9.0):
        theta[model.coordinates.index("omega[1]")] = value
        deviation, above = omega.roots(np.array([[value], [value + 1e-6]])).ravel()
        ours.append(posterior.log_prior(theta)[0])
        half_t.append(stats.t(2, scale=2.5 * unit).logpdf(deviation) + np.log(above - deviation))
    assert np.ptp(np.subtract(ours, half_t)) < 1e-5


def test_rare_alternatives_get_one_warning_between_them(tmp_path):
    model, _ = learn(tmp_path, TABLE[:150], choice_config(TABLE, covariance="independent"))
    (warning,) = (each for each in model.state["warnings"] if "rest largely on the prior" in each)
    assert warning.startswith(f"{70 - TABLE['brand'][:150].nunique()} alternatives are never chosen")


def test_predictions_equal_the_mean_of_precise_integrals_over_every_draw(fitted):
    run, table = fitted[0], TABLE[:2]
    offered = np.ones((2, 70), bool)
    offered[:, 69] = table["open"]
    logs, expected = np.log(table.filter(like="price_").to_numpy()), np.zeros((2, 70))
    for _, draw in run.draws.iterrows():
        means = draw.filter(like="intercept").to_numpy() + draw["log_price"] * (logs[:, 1:] - logs[:, :1])
        errors = np.column_stack([draw.filter(like="loading"), draw.filter(like="variance") ** 0.5])
        point = Point(np.ones(1), np.vstack([[0, 0], errors]), 1, factored=True)
        entries = Entries.of(block_of(means, [0, 0], offered), *np.nonzero(offered))
        expected[offered] += np.exp(Factor.of(256, 1, point).log_probabilities(entries, point)) / len(run.draws)
    found = run.predict(table).filter(regex="^p_").to_numpy()
    assert abs(found - expected).max() < 0.002
    assert found[1, 69] == 0 and (found[offered] > 0).all()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"covariance": "full"}, "at most 64 alternatives"),
        ({"random": ["log_price"]}, "model.random: the probit allows it among at most 64"),
        ({"pooled_prior": False}, "it is always on"),
        ({"alternatives": [f"A{k}" for k in range(1001)]}, "the limit is 1,000"),
    ],
)
def test_what_cannot_be_done_among_so_many_is_refused(tmp_path, model, words):
    result = hula("fit", write_case(tmp_path, TABLE, choice_config(TABLE, SHORT, **model)))
    assert result.exit_code == 2 and words in result.stderr
