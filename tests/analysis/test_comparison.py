import numpy as np
import pytest
from scipy import signal

from hulacli.analysis.comparison import truncated_ess, usable_lags


def autoregression(correlation, shape):
    return signal.lfilter([1], [1, -correlation], np.random.default_rng(0).standard_normal(shape))


def test_the_papers_ess_is_the_truncated_sum_of_autocorrelations():
    draws = autoregression(0.9, (1, 3000))
    centred = draws[0] - draws.mean()
    total = sum(centred[lag:] @ centred[:-lag] for lag in range(1, 101)) / (centred @ centred)
    assert truncated_ess(draws, 100) == pytest.approx(3000 / (1 + 2 * total))


def test_the_papers_ess_is_near_that_of_an_autoregression():
    # The estimate's relative error is sqrt(4 lags / draws).
    assert truncated_ess(autoregression(0.8, (4, 100_000)), 100) == pytest.approx(400_000 / 9, rel=4 * 0.032)


def test_no_ess_is_given_where_there_is_none():
    assert np.isnan(truncated_ess(np.ones((2, 50)), 5))
    assert np.isnan(truncated_ess(np.resize([1.0, -1.0], (1, 50)), 1))


def test_lags_count_iterations_and_fit_the_chain():
    assert [usable_lags(10**5, 1), usable_lags(10**4, 10), usable_lags(500, 1)] == [1000, 100, 50]
