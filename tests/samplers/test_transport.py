import numpy as np
import pytest

from hulacli.samplers.geometry.transport import TransportMap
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


def test_in_many_dimensions_fewer_points_than_directions_find_the_few_that_are_wide():
    random, size = np.random.default_rng(0), 260
    wide = np.linalg.qr(random.normal(size=(size, 3))).Q
    root = np.eye(size) + 7 * wide @ wide.T
    normal, start = random.normal(size=(200, size)), TransportMap.affine(np.zeros(size), np.eye(size))
    found = fit_transport(Evidence(3 + normal @ root, -normal @ np.linalg.inv(root), 1.0), start, np.eye(size))
    deviations = np.linalg.svd(np.linalg.solve(found.axes, root), compute_uv=False)
    # From 8. With no sampling error, the shrinkage would leave 2.2.
    assert deviations.min() > 0.7 and deviations.max() < 3
    assert abs(found.centre - 3).mean() < 0.2
