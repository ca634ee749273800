"""Errors that lie in one direction among hundreds."""

from types import SimpleNamespace

import numpy as np
import pytest

from hulacli.samplers.geometry.curvature import MOST_ERROR, mended
from hulacli.samplers.geometry.integration_bias import bias_left
from hulacli.samplers.geometry.integration_error import MOST_RESIDUAL, integration_checks
from hulacli.samplers.geometry.record import CorrectedRule, Geometry
from hulacli.samplers.geometry.target import Target

SIZE = 400


def noise_and_directions(random):
    """A symmetric matrix that moves a unit vector by 0.04, and three unit vectors."""
    noise = random.normal(size=(SIZE, SIZE)) * 0.04 / np.sqrt(2 * SIZE)
    return noise + noise.T, np.linalg.qr(random.normal(size=(SIZE, 3))).Q


def test_a_few_products_mend_the_directions_that_a_guess_misses():
    random, asked = np.random.default_rng(0), []
    noise, missed = noise_and_directions(random)
    truth = np.eye(SIZE) + missed @ np.diag([8, -0.8, 2]) @ missed.T
    found = mended(np.eye(SIZE) + noise, lambda x: asked.append(x) or truth @ x, random.normal(size=SIZE))
    assert np.linalg.norm(found - truth, 2) < MOST_ERROR
    assert len(asked) < 15


def test_a_guess_that_is_wrong_everywhere_is_replaced():
    random = np.random.default_rng(0)
    truth = np.cov(random.normal(size=(12, 20))) * 10
    np.testing.assert_allclose(mended(np.eye(12), lambda x: truth @ x, random.normal(size=12)), truth, atol=1e-9)


def target_with(error, **more):
    """A standard normal, anchored at 0, to whose gradient the rule adds a function of theta."""
    posterior = SimpleNamespace(
        store=SimpleNamespace(cases=100_000),
        exact=False,
        approximate=False,
        log_likelihood=lambda theta, rule: (0.0, (rule.points == 8) * error(theta) - theta),
        **more,
    )
    zero = np.zeros(SIZE)
    target = Target(posterior, Geometry(mode=zero, integration=CorrectedRule(zero, reference_points=32)), None, 1)
    target.linearise(np.eye(SIZE))
    return target


@pytest.mark.parametrize(("error", "passed"), [(0.0, True), (0.8, False)])
def test_the_integration_check_sees_one_bad_direction(error, passed):
    random = np.random.default_rng(1)
    noise, bad = noise_and_directions(random)
    rough = noise + error * np.outer(bad[:, 0], bad[:, 0])  # its rms is under 0.06
    (check,), _ = integration_checks(target_with(rough.dot), random.normal(size=(2, 50, SIZE)), may_refine=False)
    assert check.passed == passed


def test_the_bias_of_a_wide_parameter_is_measured_in_its_deviations():
    first = np.eye(SIZE)[0]
    target = target_with(lambda theta: 0.3 * np.mean(theta[1:] ** 2) * first, hyper_widths=np.ones(1))
    draws = np.random.default_rng(2).normal(size=(2, 1000, SIZE)) * (1 + 2 * first)
    # A force of 0.3 moves a normal of deviation 3 by 0.9 of that. 24 probes measure it to 1.4%, and the draws to 1.6%.
    assert (left := bias_left(target, draws, np.copy)) == pytest.approx(0.9, rel=4.5 * np.hypot(0.014, 0.016))
    assert [integration_checks(target, draws, False, known)[0][0].passed for known in (0, left)] == [True, False]


def test_a_bias_that_follows_its_parameter_counts_though_its_mean_is_nought():
    first = np.eye(SIZE)[0]
    target = target_with(lambda theta: 0.1 * theta * first, hyper_widths=np.ones(1))
    draws = np.random.default_rng(3).normal(size=(2, 1000, SIZE)) * (1 + 2 * first)  # its precision is 0.11
    assert bias_left(target, draws, np.copy) > MOST_RESIDUAL
