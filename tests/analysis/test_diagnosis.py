import numpy as np
import pytest
from scipy import signal

from hulacli.analysis.convergence import shortfall, stuck_chains, summarise
from hulacli.analysis.diagnosis import diagnose

RECORD = {
    "status": "finished",
    "path": "runs/a",
    "iterations": 3000,
    "settings": {"burn_in": 1000},
    "requested": {"sampler": {"method": "auto"}},
}


def chains(correlation, draws=2000):
    return signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4, draws, 2)), axis=1)


def verdict(draws, **record):
    return diagnose(summarise([draws], ["a", "b"]), stuck_chains(draws), RECORD | record)


def test_the_effective_sample_size_is_that_of_an_autoregression():
    summary = summarise([chains(0.6, 20_000)], ["a", "b"])
    np.testing.assert_allclose(summary["ess_bulk"], 80_000 * 0.4 / 1.6, rtol=0.1)
    np.testing.assert_allclose(summary["mcse"], summary["sd"] / np.sqrt(20_000), rtol=0.1)


def test_good_draws_are_trusted_beside_a_constant():
    draws = chains(0.3)
    draws[:, :, 1] = 1
    assert verdict(draws).trusted
    assert shortfall([draws]) <= 1


def apart(draws):
    draws[0, :, 1] += 1


def stuck(draws):
    draws[2, 500:1500] = draws[2, 500]


@pytest.mark.parametrize(
    ("correlation", "spoil", "failing"), [(0.99, None, "ess_bulk"), (0.3, apart, "r_hat"), (0.3, stuck, "stuck_chains")]
)
def test_each_fault_is_named_with_a_next_step(correlation, spoil, failing):
    draws = chains(correlation)
    if spoil:
        spoil(draws)
    diagnosis = verdict(draws)
    check = next(check for check in diagnosis.checks if check.name == failing)
    assert not (diagnosis.trusted or check.passed)
    assert check.advice
    assert check.advice in diagnosis.verdict


def test_a_samplers_own_failed_check_or_an_unfinished_run_is_enough_for_distrust():
    assert not verdict(chains(0.3), checks=[{"name": "width", "passed": False, "finding": "Too wide."}]).trusted
    assert not verdict(chains(0.3), status="interrupted").trusted
    assert not verdict(chains(0.3, 2)).trusted
