"""Errors that lie in one direction among hundreds."""

from types import SimpleNamespace

import numpy as np
import pytest

from hulacli.samplers import tolerances
from hulacli.samplers.geometry.curvature import mended
from hulacli.samplers.geometry.integration_error import integration_checks
from hulacli.samplers.geometry.record import AnchoredRule, Geometry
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
    assert np.linalg.norm(found - truth, 2) < tolerances.CURVATURE
    assert len(asked) < 15


def test_a_guess_that_is_wrong_everywhere_is_replaced():
    random = np.random.default_rng(0)
    truth = np.cov(random.normal(size=(12, 20))) * 10
    np.testing.assert_allclose(mended(np.eye(12), lambda x: truth @ x, random.normal(size=12)), truth, atol=1e-9)


@pytest.mark.parametrize(("error", "passed"), [(0.0, True), (0.8, False)])
def test_the_integration_check_sees_one_bad_direction(error, passed):
    random = np.random.default_rng(1)
    noise, bad = noise_and_directions(random)
    rough = noise + error * np.outer(bad[:, 0], bad[:, 0])  # its rms is under 0.06
    posterior = SimpleNamespace(
        store=SimpleNamespace(cases=100_000),
        exact=False,
        approximate=False,
        log_likelihood=lambda theta, rule: (0.0, (rule.points == 8) * rough @ theta - theta),
    )
    zero = np.zeros(SIZE)
    target = Target(posterior, Geometry(mode=zero, integration=AnchoredRule(zero, anchor_points=32)), None, 1)
    target.linearise(np.eye(SIZE))
    (check,), _ = integration_checks(target, random.normal(size=(2, 50, SIZE)), may_refine=False)
    assert check.passed == passed
