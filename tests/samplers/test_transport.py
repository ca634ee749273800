import numpy as np
import pytest

from hulacli.samplers.geometry.reparameterisation import TransportMap
from hulacli.samplers.geometry.transport_fit import Evidence, fit_transport
from tests.support import differences

DEVIATIONS = np.array([0.5, 0.3, 0.05, 0.02])


def banana(theta):
    """A log density with two bent ridges, and its gradient."""
    a, b, c, d = theta
    x = np.array([a, b, c - a**2, d - a * b]) / DEVIATIONS
    slopes = -x / DEVIATIONS
    return -x @ x / 2, slopes - [2 * a * slopes[2] + b * slopes[3], a * slopes[3], 0, 0]


@pytest.fixture(scope="module")
def evidence():
    a, b, c, d = DEVIATIONS[:, None] * np.random.default_rng(0).normal(size=(4, 600))
    thetas = np.c_[a, b, c + a**2, d + a * b]
    return Evidence(thetas, np.array([banana(theta)[1] for theta in thetas]), 1.0)


@pytest.fixture(scope="module")
def transport(evidence):
    return fit_transport(evidence, TransportMap.affine(np.zeros(4), np.diag(DEVIATIONS)), np.diag(DEVIATIONS))


def test_it_straightens_what_no_linear_map_can(evidence, transport):
    linear = TransportMap.affine(evidence.thetas.mean(axis=0), np.linalg.cholesky(np.cov(evidence.thetas.T)))
    before, after = (np.median(each.misfits(evidence.thetas, evidence.gradients)) for each in (linear, transport))
    assert after < before / 10


@pytest.mark.parametrize("radius", [1, 6])
def test_the_inverse_the_jacobian_and_the_gradient_are_exact(transport, radius):
    x = radius * np.random.default_rng(radius).normal(size=4)
    np.testing.assert_allclose(transport.x(transport.theta(x)), x, atol=1e-7)

    def moved(point):
        return banana(transport.theta(point))[0] + transport.pull_back(point, np.zeros(4))[0]

    log_volume, gradient = transport.pull_back(x, banana(transport.theta(x))[1])
    np.testing.assert_allclose(
        transport.push_forward(x[None], gradient[None])[0], banana(transport.theta(x))[1], rtol=1e-6, atol=1e-6
    )
    jacobian = differences(transport.theta, x, 1e-6) @ np.linalg.inv(transport.axes).T
    assert log_volume == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    np.testing.assert_allclose(gradient, differences(moved, x, 1e-6), rtol=1e-5, atol=1e-5)
