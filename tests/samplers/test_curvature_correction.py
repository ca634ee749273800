"""The quadratic that is fitted to a biased likelihood, on a model whose bias is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from hulacli.samplers.geometry.curvature_correction import fit_quadratic
from hulacli.samplers.geometry.record import CorrectedRule, Geometry
from hulacli.samplers.geometry.target import Target
from tests.support import differences

BIAS, PULL = np.array([[-3.0, 0.4, 0], [0.4, 0.5, 0.1], [0, 0.1, -0.2]]), np.array([0.3, -0.2, 0.1])


def subsample(units, weights, rule):
    """The exact estimate exceeds the other by a quadratic, and has noise that depends on its key."""
    noise = 0.05 * np.random.default_rng(rule.key).normal(size=3)
    return SimpleNamespace(log_likelihood=lambda theta: (0.0, rule.exact * (PULL + noise + BIAS @ theta)))


def test_it_recovers_the_bias_and_holds_chains_in_where_the_approximation_would_not():
    store = SimpleNamespace(cases=10, scratch=np.zeros, rest=lambda: None)
    posterior = SimpleNamespace(store=store, size=10, dimension=3, strata=np.zeros(10, int), subsample=subsample)
    target = Target(posterior, Geometry(np.zeros(3), root=np.eye(3), integration=CorrectedRule(np.zeros(3))), None, 1)
    target.linearise(np.eye(3))
    quadratic, theta = fit_quadratic(target, np.zeros(3)), np.array([1.0, -1.5, 0.5])
    # The ridge shrinks the slopes by 1%, and 32 pairs leave the pull a standard error of 0.009.
    assert quadratic(theta)[1] == pytest.approx(PULL + BIAS @ theta, rel=0.02, abs=4.5 * 0.009)
    assert quadratic(9 * theta)[1] == pytest.approx(differences(lambda x: quadratic(x)[0], 9 * theta, 1e-6), abs=1e-5)
    down, *_, up = 100 * np.linalg.eigh(BIAS)[1].T
    assert quadratic(down)[0] == pytest.approx(down @ BIAS @ down / 2, rel=0.03)
    assert quadratic(up)[0] < up @ BIAS @ up / 20
