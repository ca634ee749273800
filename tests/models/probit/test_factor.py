"""The factor integrator, against SciPy, quadrature and GHK."""

import numpy as np
import pytest
from scipy import special

from hulacli.models.choice.probit.likelihood.factor.integrator import Factor, SharedPoints
from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from tests.models.probit.twins import block_of, exact_probability


def point_of(table):
    return Point(np.ones(1), table, 1, factored=True)


def table_of(size, factors, random):
    table = np.column_stack([random.uniform(-0.4, 0.9, (size + 1, factors)), random.uniform(0.5, 0.9, size + 1)])
    table[0] *= not factors
    return table


def entries_of(means, choice, offered=None):
    return Entries.chosen(block_of(means, choice, offered), np.arange(len(means)))


def shifted(kind, points, entries, point):
    """The mean of sixteen estimates of each log probability, and its standard error."""
    logs = np.array([kind.of(points, key, point).log_probabilities(entries, point) for key in range(1, 17)])
    return special.logsumexp(logs, axis=0) - np.log(16), logs.std(axis=0, ddof=1) / 4


def cases_of(size, random, count=12, spread=1.0):
    choice, offered = random.integers(size + 1, size=count), random.random((count, size + 1)) < 0.8
    choice[0] = 0
    offered[np.arange(count), choice] = True
    return (spread * random.normal(size=(count, size))).astype(np.float32), choice, offered


@pytest.mark.parametrize(("size", "factors"), [(3, 0), (7, 0), (3, 1), (7, 1), (5, 2)])
def test_probabilities_equal_scipy(size, factors):
    random = np.random.default_rng(size)
    point, cases = point_of(table_of(size, factors, random)), cases_of(size, random)
    logs, errors = shifted(Factor, 128, entries_of(*cases), point)
    exact = [exact_probability(mean, point.sigma, *case) for mean, *case in zip(*cases)]
    assert (abs(np.exp(logs) - exact) < 5 * errors * np.exp(logs) + 3e-5).all()
    assert errors.max() < 2e-3


@pytest.mark.parametrize(("size", "spread", "least"), [(9, 1, 1), (9, 15, 1), (49, 1, 1), (49, 8, 1), (9, 1, 1e-4)])
def test_it_equals_ghk_far_into_the_tail_and_with_hardly_any_own_variance(size, spread, least):
    random = np.random.default_rng(size + spread)
    table, (means, choice, offered) = table_of(size, 1, random), cases_of(size, random, spread=spread)
    table[choice[1:].max(), 1] *= least  # of an alternative that is the chosen in some cases, and a rival in others
    entries, point = entries_of(means, choice, offered), point_of(table)
    (own, own_error), (other, other_error) = (shifted(kind, 1024, entries, point) for kind in (Factor, Ghk))
    assert spread == 1 or other.min() < -(20**2) / 2
    assert (abs(own - other) < 5 * np.hypot(own_error, other_error) + 2e-5 * (1 + abs(other))).all()
    assert own_error.max() < 0.02


def test_three_hundred_alternatives_equal_quadrature():
    random = np.random.default_rng(0)
    table, (means, choice, offered) = table_of(299, 1, random), cases_of(299, random, count=4)
    logs, errors = shifted(Factor, 64, entries_of(means, choice, offered), point_of(table))
    nodes, weights = special.roots_legendre(120)
    factor, utility = 9 * nodes[:, None, None], 5 * (nodes[:, None] + 1)
    for case, chosen in enumerate(choice):
        rivals = offered[case, 1:] & (np.arange(1, 300) != chosen)
        scores = (utility * bool(chosen) - means[case] - factor * table[1:, 0]) / table[1:, 1]
        inner = special.log_ndtr(scores[:, :, rivals]).sum(axis=2) - factor[:, 0] ** 2 / 2
        inner += (
            np.log(5 / table[chosen, 1] / np.sqrt(2 * np.pi)) - scores[..., chosen - 1] ** 2 / 2
            if chosen
            else -np.log(2)
        )
        exact = special.logsumexp(inner, b=np.outer(weights, weights) * 9 / np.sqrt(2 * np.pi))
        assert abs(logs[case] - exact) < 5 * errors[case] + 1e-4


@pytest.mark.parametrize(("factors", "points"), [(0, 8), (1, 8), (1, 64), (2, 8)])
def test_the_gradient_is_that_of_the_estimate_itself_even_with_few_points(factors, points):
    random = np.random.default_rng(factors)
    table, (means, choice, offered) = table_of(9, factors, random), cases_of(9, random, count=70)
    rule = Factor.of(points, 1, point_of(table))
    _, slopes, in_errors = rule.derivatives(entries_of(means, choice, offered), point_of(table))
    along, across = random.normal(size=9), random.normal(size=table.shape) * (np.arange(10) > 0)[:, None] / 3
    before, after = (
        rule.log_probabilities(entries_of(means + step * along, choice, offered), point_of(table + step * across))
        for step in (-0.003, 0.003)
    )
    found = slopes[:, 1:] @ along + (in_errors * across[1:]).sum(axis=(1, 2))
    # Float32 leaves the differences this much. Without the way through the placement, eight points are off by 0.05.
    assert found == pytest.approx((after - before) / 0.006, rel=1e-3, abs=2e-3)
    _, in_coefficient, total = rule.totals(entries_of(means, choice, offered), point_of(table))
    assert in_coefficient[0] == pytest.approx((slopes[:, 1:] * means).sum(), rel=1e-4)
    assert total == pytest.approx(in_errors.sum(axis=0), rel=1e-4, abs=1e-4)


def test_a_case_is_not_affected_by_the_others_in_its_block():
    random = np.random.default_rng(0)
    point, (means, choice, _) = point_of(table_of(5, 1, random)), cases_of(5, random, count=70)
    means, rule = means * random.choice([1, 20], (70, 1)), Factor.of(32, 0, point)
    together = rule.log_probabilities(entries_of(means, choice), point)
    alone = [rule.log_probabilities(entries_of(means[[case]], choice[[case]]), point)[0] for case in range(70)]
    np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize(("size", "factors", "spread"), [(30, 0, 1), (30, 1, 1), (30, 1, 6), (120, 1, 1), (30, 2, 1)])
def test_shared_points_give_the_same_probabilities(size, factors, spread):
    random = np.random.default_rng(size)
    point, (means, choice, offered) = point_of(table_of(size, factors, random)), cases_of(size, random, 4, spread)
    entries = Entries.of(block_of(means, choice, offered), *np.nonzero(offered))
    (own, own_error), (shared, error) = shifted(Factor, 64, entries, point), shifted(SharedPoints, 128, entries, point)
    # Shared points leave a faint probability a large relative error, which sixteen shifts cannot measure.
    likely = own > -12
    assert (abs(own - shared) < 6 * np.hypot(own_error, error) + 1e-4)[likely].all()
    assert abs(own - shared).max() < 0.5 and (error * np.exp(own)).max() < 5e-4
