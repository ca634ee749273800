"""The sketch of a factor model's likelihood, against the factor integrator."""

import numpy as np
import pytest

from hulacli.models.choice.probit.likelihood.factor.integrator import Factor, Sketch
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from tests.models.probit.twins import block_of

SIZE = 79


def crowd(random, cases, on_offer=1.0, level=-0.6):
    """Entries with a price and intercepts, whose choices follow the model, and its parameters."""
    table = np.vstack([[0, 0], random.uniform([0.35, 0.6], [0.8, 0.9], (SIZE, 2))])
    prices, intercepts = random.normal(0, 0.3, (cases, SIZE)), random.normal(level, 0.3, SIZE)
    shocks = table[:, 0] * random.normal(size=(cases, 1)) + table[:, 1] * random.normal(size=(cases, SIZE + 1))
    offered = random.random(shocks.shape) < on_offer
    offered[np.arange(cases), random.integers(SIZE + 1, size=cases)] = True
    choice = np.where(offered, np.c_[np.zeros(cases), intercepts - prices] + shocks, -np.inf).argmax(axis=1)
    block = block_of(np.c_[prices, np.ones(cases)].astype(np.float32), choice, offered)
    entries = Entries.chosen(block, np.arange(cases), random.uniform(0.5, 2, cases))
    return entries, Point(np.r_[-1, intercepts], table, 1, factored=True)


def scores_of(kind, entries, point):
    """Without the base's errors, which are no parameters."""
    return np.delete(kind.of(256, 1, point).scores(entries, point, None), [SIZE + 1, SIZE + 2], axis=1)


@pytest.mark.parametrize(("on_offer", "level"), [(1, -0.6), (0.5, -0.6), (1, -2)])
def test_its_values_and_scores_are_within_a_few_percent(on_offer, level):
    entries, point = crowd(np.random.default_rng(0), 600, on_offer, level)
    own, exact = (kind.of(256, 1, point).log_probabilities(entries, point) for kind in (Sketch, Factor))
    assert (entries.alternatives == 0).sum() > 3
    assert np.sqrt(np.mean((own - exact) ** 2)) < 0.02 and abs(own - exact).max() < 0.1
    own, exact = (scores_of(kind, entries, point) for kind in (Sketch, Factor))
    assert np.linalg.norm(own - exact) < 0.04 * np.linalg.norm(exact)


def test_its_totals_are_the_sums_of_scores_that_do_not_depend_on_the_other_cases():
    entries, point = crowd(np.random.default_rng(1), 70, 0.7)
    rule = Sketch.of(8, 1, point)
    scores, (_, in_coefficients, in_errors) = scores_of(Sketch, entries, point), rule.totals(entries, point)
    np.testing.assert_allclose(np.r_[in_coefficients, in_errors.ravel()], scores.sum(axis=0), atol=1e-4)
    alone = [scores_of(Sketch, entries.take([case]), point)[0] for case in range(70)]
    np.testing.assert_array_equal(alone, scores)


@pytest.mark.parametrize(("on_offer", "price", "least"), [(0, -1, 1), (0.02, -1, 1), (1, -1000, 1), (1, 30, 1e-4)])
def test_it_stays_finite_where_it_is_poor(on_offer, price, least):
    entries, point = crowd(np.random.default_rng(2), 200, on_offer)
    point.given[1::3, 1] *= least
    assert np.isfinite(
        scores_of(Sketch, entries, Point(np.r_[price, point.coefficients[1:]], point.given, 1, None, True))
    ).all()
