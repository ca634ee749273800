"""A ranking's probability against SciPy, and a person's rankings against quadrature."""

import numpy as np
import pytest
from scipy import special

from hulacli.data.choices.ranks import places
from hulacli.models.base import Rule
from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from tests.models.probit.twins import block_of, exact_probability, random_sigma, ranking_probability
from tests.support import differences, learn, panel_config, simulate_rankings

SHAPES = {
    "full": [1, 2, 3, 4, 5],
    "top two": [1, 2, 9, 9, 9],
    "best and worst": [1, 2, 2, 2, 3],
    "tied first": [1, 1, 2, 3, 3],
    "ratings": [1, 2, 2, 3, 3],
    "all tied": [1, 1, 1, 1, 1],
}


def entries_of(means, ranks, offered=None):
    ranked = places(np.asarray(ranks, float), np.ones(np.shape(ranks), bool) if offered is None else offered)
    block = block_of(means, ranked.argmin(axis=1), ranked < 255) | {"rank": ranked}
    return Entries.chosen(block, np.arange(len(means)))


def some_rankings(shape, cases=6):
    random = np.random.default_rng(list(SHAPES).index(shape))
    sigma, means = random_sigma(4, random), 0.5 * random.normal(size=(cases, 4))
    offered = (np.arange(cases) < cases / 2)[:, None] | (random.random((cases, 5)) < 0.8)
    return sigma, means, entries_of(means, random.permuted(np.tile(SHAPES[shape], (cases, 1)), axis=1), offered)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_rankings_probability_equals_scipys(shape):
    sigma, means, entries = some_rankings(shape)
    point, reference = Point(np.ones(1), sigma, 1), Point(np.full(1, 0.7), (sigma + np.eye(4)) / 2, 1)
    shifted = np.exp([Ghk.of(1024, key, reference).log_probabilities(entries, point) for key in range(1, 17)])
    exact = np.array([ranking_probability(mean, sigma, ranks) for mean, ranks in zip(means, entries.ranks)])
    assert (abs(shifted.mean(axis=0) - exact) < 5 * shifted.std(axis=0) / 4 + 1e-5).all()
    assert (shifted.std(axis=0) < 0.02 * exact).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_is_the_values(shape):
    (sigma, _, entries), across = some_rankings(shape, 40), np.random.default_rng(0).normal(size=(4, 4)) / 8
    rule, across = Ghk.of(32, 1, Point(np.ones(1), sigma, 1)), across + across.T

    def totals(step):
        return rule.totals(entries, Point(1.1 + step[:1], sigma + np.eye(4) / 5 + step[1] * across, 1))

    _, in_coefficient, in_sigma = totals(np.zeros(2))
    numeric = differences(lambda step: totals(step)[0], np.zeros(2), 3e-3)
    assert [in_coefficient[0], np.vdot(in_sigma, across)] == pytest.approx(numeric, rel=3e-3, abs=0.01)


def test_a_top_one_ranking_is_a_choice():
    random = np.random.default_rng(0)
    sigma, means, chosen = random_sigma(5, random), random.normal(size=(8, 5)), random.integers(6, size=8)
    point, entries = Point(np.ones(1), sigma, 1), entries_of(means, np.where(np.eye(6)[chosen], 1, np.inf))
    shifted = np.exp([Ghk.of(1024, key, point).log_probabilities(entries, point) for key in range(1, 17)])
    exact = [exact_probability(mean, sigma, k) for mean, k in zip(means, chosen)]
    assert (abs(shifted.mean(axis=0) - exact) < 5 * shifted.std(axis=0) / 4 + 3e-5).all()


@pytest.mark.parametrize("count", [10, 40])
def test_a_long_ranking_of_equals_needs_few_points(count):
    """Each of the count! orders is as likely."""
    point = Point(np.ones(1), (np.eye(count - 1) + 1) / 2, 1)
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (400, 1)), axis=1)
    logs = Ghk.of(8, 1, point).log_probabilities(entries_of(np.zeros((400, count - 1)), ranks), point)
    ratios = np.exp(logs + special.gammaln(count + 1))
    assert abs(ratios.mean() - 1) < 5 * ratios.std() / 20
    assert ratios.std() < count / 80


@pytest.mark.parametrize("covariance", ["independent", "full"])
def test_a_persons_rankings_equal_quadrature_over_their_taste(tmp_path, covariance, propagated):
    """The integrand is the likelihood with fixed coefficients, which the tests above hold against SciPy."""
    table, random = simulate_rankings(24, 4, deviation=0.6, visits=6), np.random.default_rng(0)
    columns = [f"rank_{name}" for name in "ABCD"]
    ties = np.array([[1, 2, 3, 4], [1, 2, 2, 3], [1, 1, 2, 2], [1, 2, 3, 3], [1, 2, 3, 4], [1, 1, 2, 3]] * 4)
    table[columns] = np.take_along_axis(ties, table[columns].to_numpy() - 1, axis=1).astype(float)
    table["open_A"] = (np.arange(24) % 5 != 4) * 1
    table["rank_A"] = table["rank_A"].where(table["open_A"] == 1)
    data, options = {"choice": None, "rank": "rank_{alt}"}, {"covariance": covariance, "available": {"A": "open_A"}}
    model, posterior = learn(tmp_path, table, panel_config(table, data=data, random=["log_price"], **options))
    theta = posterior.initial() + 0.25 * random.normal(size=posterior.dimension)
    entries, (nodes, weights) = Entries.chosen(posterior.store.arrays, np.arange(24)), special.roots_hermitenorm(80)

    def logs(at):
        point, reference = (model.maps.at(each)[0] for each in (at, theta))
        moved = [Point(point.coefficients + node * point.tastes[:, 0], point.sigma, 1) for node in nodes]
        rules = [Ghk.of(1024, 1, Point(x.coefficients, reference.sigma, 1)) for x in moved]
        each = np.array([rule.log_probabilities(entries, x) for rule, x in zip(rules, moved)]).reshape(80, 4, 6)
        return special.logsumexp(each.sum(axis=2), axis=0, b=weights[:, None] / weights.sum())

    def estimates(rule):
        people = [posterior.subsample(np.array([k]), np.ones(1), rule).log_likelihood(theta) for k in range(4)]
        return np.array([[value, *gradient] for value, gradient in people])

    exact = np.c_[logs(theta), differences(logs, theta, 1e-2).T]
    sampled = np.array([estimates(Rule(256, key, theta, exact=True)) for key in range(1, 13)])
    size = 1 + abs(exact).max(axis=1, keepdims=True)
    assert (abs(sampled.mean(axis=0) - exact) < 5 * sampled.std(axis=0, ddof=1) / 12**0.5 + 1e-3 * size).all()
    assert (abs(estimates(Rule(256, 1, theta + 0.1)) - exact) / size).max() < 0.02
    assert (abs(estimates(Rule(8, 1, theta + 0.1)) - exact) / size).max() < 0.06
