"""mcmc, vb, ula and mala against quadrature and against each other."""

import numpy as np
import pandas as pd
import pytest

import hulacli
from hulacli.analysis.convergence import summarise
from hulacli.runs import loop
from hulacli.samplers.augmented.mcmc import Mcmc
from hulacli.samplers.registry import METHODS
from tests.samplers.known import PRIOR_VARIANCE, errors, quadrature
from tests.support import choice_config, hula, simulate_choices, write_case

COMPARATORS = ["mcmc", "vb", "ula", "mala"]
BINARY = simulate_choices(80, 2)
ERRORS = 4


def fitted(folder, table, method, iterations, model=None, threads=1, **settings):
    sampler = {"method": method, "iterations": iterations, "burn_in": 500, "thin": 1, "chains": 1, "seed": 1}
    config = choice_config(table, sampler | settings, prior={"coefficient_variance": PRIOR_VARIANCE}, **model or {})
    return hulacli.fit(config, table, output=folder / method, threads=threads)


def moments(run):
    """Means and deviations, with the Monte Carlo errors of both."""
    summary = run.summary
    squares = (run.draws[summary.index] - summary["mean"]).to_numpy()[None] ** 2
    error = summarise([squares], list(summary.index))["mcse"] / (2 * summary["sd"])
    return summary[["mean", "sd"]], pd.DataFrame({"mean": summary["mcse"], "sd": error})


def assert_known(run):
    mean, deviation = quadrature(BINARY)
    assert max(errors(run, mean, deviation)) < ERRORS
    assert errors(run, mean + 0.6 * deviation, deviation)[0] > ERRORS
    assert errors(run, *quadrature(BINARY, power=2))[1] > ERRORS


def against_quadrature(run, table):
    """The errors of the means in exact deviations, and the deviations over the exact ones."""
    found, (mean, deviation) = run.summary.loc[["intercept[B]", "log_price"]], quadrature(table)
    return abs(found["mean"] - mean) / deviation, found["sd"] / deviation


def check(run, name):
    return next(each for each in run.diagnose().checks if each.name == name)


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    folder, lengths = tmp_path_factory.mktemp("binary"), {"mcmc": 4000, "vb": 4000, "ula": 16_000, "mala": 12_000}
    return {method: fitted(folder, BINARY, method, iterations) for method, iterations in lengths.items()}


@pytest.mark.parametrize("method", COMPARATORS)
def test_matches_quadrature_and_not_a_wrong_target(binary, method):
    # This posterior is so near Gaussian, and so small, that the approximate methods should have its width too.
    assert_known(binary[method])


def test_mcmc_needs_no_gibbs_step(tmp_path, monkeypatch):
    monkeypatch.setattr(Mcmc, "_drawn", 0)
    run = fitted(tmp_path, BINARY, "mcmc", 4000)
    assert_known(run)
    assert 0.25 < check(run, "acceptance").value < 0.45


def assert_agree(one, other):
    (first, first_errors), (second, second_errors) = moments(one), moments(other)
    assert ((first - second).abs() < ERRORS * np.hypot(first_errors, second_errors)).all(axis=None)
    # Agreement means little unless the errors are small.
    assert (np.hypot(first_errors, second_errors)["mean"] < 0.2 * first["sd"]).all()


def test_mcmc_agrees_with_hmc(tmp_path):
    table = simulate_choices(200, 3, sigma=[[1.4, -0.2], [-0.2, 0.6]])
    assert_agree(fitted(tmp_path, table, "mcmc", 20_000), fitted(tmp_path, table, "hmc", 1000, burn_in=200))


def test_mala_agrees_with_mcmc_and_hmc(tmp_path):
    table = simulate_choices(30, 3, seed=1)
    table["open_C"] = (table["brand"] == "C") | (table.index % 3 > 0)
    model = {"available": {"C": "open_C"}}
    mala = fitted(tmp_path, table, "mala", 30_000, model, burn_in=2000)
    assert_agree(mala, fitted(tmp_path, table, "mcmc", 8000, model))
    assert_agree(mala, fitted(tmp_path, table, "hmc", 1000, model, burn_in=200))


def test_step_sizes_are_tuned_in_burn_in_only(binary):
    statistics = pd.read_parquet(binary["mala"].path / "sample_stats.parquet")
    assert statistics["step_size"].nunique() == 1
    assert 0.45 < statistics["acceptance_rate"].mean() < 0.7


def test_ula_measures_its_bias(binary, tmp_path):
    assert check(binary["ula"], "bias").passed
    assert "biased" in check(binary["ula"], "bias").advice
    table = simulate_choices(600, 2)
    run = fitted(tmp_path, table, "ula", 2000, step_size="0.5/n")
    actual = against_quadrature(run, table)[0].max()
    assert not check(run, "bias").passed
    assert check(run, "bias").value == pytest.approx(actual, rel=0.25)
    assert hula("diagnose", run.path).exit_code == 3


def test_vb_is_judged_by_its_own_convergence(binary):
    diagnosis = binary["vb"].diagnose()
    assert diagnosis.trusted
    assert "narrow" in diagnosis.verdict
    assert [each.name for each in diagnosis.checks] == ["convergence", "optimum", "width"]


@pytest.mark.parametrize("iterations", [2, 12])
def test_an_unfinished_vb_fit_is_distrusted(tmp_path, iterations):
    run = fitted(tmp_path, simulate_choices(2000, 3), "vb", iterations, burn_in=0)
    assert not check(run, "convergence").passed
    assert "sampler.iterations" in run.diagnose().verdict


def test_vb_on_subsamples_finds_the_posterior(tmp_path):
    table = simulate_choices(600, 2)
    shifts, widths = against_quadrature(fitted(tmp_path, table, "vb", 4000, burn_in=2000, subsample=0.25), table)
    assert shifts.max() < 0.25
    assert np.allclose(widths, 1, rtol=0.2)


@pytest.mark.parametrize("method", COMPARATORS)
def test_a_broken_and_extended_run_has_the_same_draws(tmp_path, monkeypatch, method):
    table, settings, step = simulate_choices(100, 3), {"burn_in": 60, "chains": 2}, METHODS[method].step
    whole = fitted(tmp_path / "whole", table, method, 120, threads=2, **settings)

    def failing(self, state, chain, iteration):
        if iteration == 45:
            raise OSError("disk full")
        return step(self, state, chain, iteration)

    with monkeypatch.context() as patch, pytest.raises(hulacli.RunError):
        patch.setattr(METHODS[method], "step", failing)
        patch.setattr(METHODS[method], "barriers", lambda self: [35])
        patch.setattr(METHODS[method], "adapt", lambda *arguments: None)
        patch.setattr(loop, "_SLICE_SECONDS", 60)
        fitted(tmp_path, table, method, 90, checkpoint_seconds=0, **settings)
    assert hulacli.load(tmp_path / method).record["iterations"] == 35
    fitted(tmp_path, table, method, 90, **settings)
    pieces = fitted(tmp_path, table, method, 120, **settings)
    pd.testing.assert_frame_equal(pieces.draws, whole.draws, check_exact=True)
    assert pieces.record["checks"] == whole.record["checks"]


@pytest.mark.parametrize(
    ("sampler", "code", "words"),
    [
        ({"method": "ula", "step_size": "5/n"}, 1, "Lower sampler.step_size"),
        ({"method": "mala", "step_size": "50/n"}, 0, "accepts at least 0%"),
        ({"method": "mala", "step_size": "0.1/n", "target_acceptance": 0.5}, 2, "Remove one"),
        ({"method": "mala", "preconditioner": [1, 2]}, 2, "2 entries"),
        ({"method": "mcmc", "subsample": 0.5}, 2, "or vb"),
    ],
)
def test_bad_settings_get_a_remedy(tmp_path, sampler, code, words):
    table = simulate_choices(100, 3)
    config = choice_config(table, sampler | {"iterations": 200, "chains": 1, "seed": 1})
    result = hula("fit", write_case(tmp_path, table, config), "--threads", 1)
    assert result.exit_code == code
    assert words in " ".join(result.stderr.split())
