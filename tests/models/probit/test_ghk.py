import numpy as np
import pytest
from scipy import special

from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from tests.models.probit.twins import block_of, exact_probability, inequalities, log_ghk, random_sigma


def entries_of(means, choice, offered=None):
    return Entries.chosen(block_of(means, choice, offered), np.arange(len(means)))


@pytest.mark.parametrize("size", [1, 2, 4, 7])
def test_probabilities_equal_scipy(size):
    random = np.random.default_rng(size)
    sigma, means = random_sigma(size, random), random.normal(size=(12, size))
    choice, offered = random.integers(size + 1, size=12), random.random((12, size + 1)) < 0.8
    offered[np.arange(12), choice] = True
    point, entries = Point(np.ones(1), sigma, 1), entries_of(means, choice, offered)
    shifted = np.exp([Ghk.of(1024, key, point).log_probabilities(entries, point) for key in range(1, 17)])
    exact = [exact_probability(mean, sigma, *case) for mean, *case in zip(means, choice, offered)]
    assert (abs(shifted.mean(axis=0) - exact) < 5 * shifted.std(axis=0) / 4 + 3e-5).all()


@pytest.mark.parametrize(("size", "spread"), [(3, 1), (3, 25), (49, 1), (49, 8)])
def test_value_and_gradient_equal_the_float64_twin_far_into_the_tail(size, spread):
    random = np.random.default_rng(spread)
    sigma, means = random_sigma(size, random), (spread * random.normal(size=(5, size))).astype(np.float32)
    sigma = (sigma + np.eye(size)) / 2
    choice, point = random.integers(size + 1, size=5), Point(np.ones(1), sigma, 1)
    rule = Ghk.of(16, 0, point)
    rule = Ghk((rule.points + np.float32(0.0313)) % 1, 0, point)
    logs, slopes, in_sigma = rule.derivatives(entries_of(means, choice), point)
    assert spread == 1 or logs.min() < -(20**2) / 2
    for case, (mean, chosen) in enumerate(zip(means.astype(float), choice)):
        along, across = random.normal(size=size), random.normal(size=(size, size)) / size
        across += across.T
        before, at, after = (
            log_ghk(*inequalities(mean + step * along, sigma + step * across, chosen), rule.points)
            for step in (-1e-7, 0, 1e-7)
        )
        assert logs[case] == pytest.approx(at, rel=2e-5, abs=2e-4)
        terms = np.r_[slopes[case, 1:] * along, (in_sigma[case] * across).ravel()]
        assert terms.sum() == pytest.approx((after - before) / 2e-7, abs=3e-3 * abs(terms).sum())


def test_a_choice_forty_deviations_out_has_its_exact_log_probability():
    point = Point(np.ones(1), np.eye(2), 1)
    logs = Ghk.of(8, 1, point).log_probabilities(entries_of(np.array([[40.0, 41.0]]), [0]), point)
    assert logs[0] == pytest.approx(special.log_ndtr(-40) + special.log_ndtr(-41), rel=1e-6)


@pytest.mark.parametrize("least", [1e-4, 1e-7])
def test_several_alternatives_with_hardly_any_own_variance_leave_everything_finite(least):
    random = np.random.default_rng(0)
    loadings, deviations = random.uniform(0.3, 1.3, 49), np.r_[np.full(8, least), random.uniform(0.6, 0.9, 41)]
    point = Point(np.ones(1), np.outer(loadings, loadings) + np.diag(deviations**2), 1)
    entries = entries_of(random.normal(-0.5, 0.5, (1000, 49)), random.integers(50, size=1000))
    assert all(np.isfinite(each).all() for each in Ghk.of(8, 1, point).derivatives(entries, point))


def test_a_case_is_not_affected_by_the_others_in_its_block():
    random = np.random.default_rng(0)
    point = Point(np.ones(1), random_sigma(5, random), 1)
    means, choice = random.normal(size=(70, 5)) * random.choice([1, 20], (70, 1)), random.integers(6, size=70)
    rule = Ghk.of(16, 0, point)
    together = rule.log_probabilities(entries_of(means, choice), point)
    alone = [rule.log_probabilities(entries_of(means[[case]], choice[[case]]), point)[0] for case in range(70)]
    np.testing.assert_array_equal(together, alone)
