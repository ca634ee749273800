import numpy as np
import pytest
from scipy import integrate, stats

from hulacli.models.choice.probit.covariance.angles import Sphere
from hulacli.models.choice.probit.covariance.factor_prior import calibrate
from tests.support import differences


def assert_equicorrelated(sigmas, slack):
    error = sigmas.std(axis=0) / np.sqrt(len(sigmas))
    assert (abs(sigmas.mean(axis=0) - (np.eye(sigmas.shape[1]) + 1) / 2) < 4.5 * error + slack).all()


@pytest.mark.parametrize(("size", "factors", "slack"), [(2, 1, 0.002), (9, 1, 0.002), (49, 1, 0.002), (9, 2, 0.06)])
def test_the_factor_prior_has_the_equicorrelated_mean(size, factors, slack):
    sphere = Sphere(size, factors)
    normal = np.random.default_rng(0).standard_normal((200_000 // size, sphere.angles))
    assert_equicorrelated(sphere.sigmas(calibrate(sphere).quantiles(normal)), slack)


def test_the_factor_prior_has_the_density_of_its_quantiles():
    prior, grid = calibrate(Sphere(3, 1)), np.linspace(-6, 6, 4001)
    for angle in range(5):
        logs = [prior.log_density(np.where(np.arange(5) == angle, value, prior.centre))[0] for value in grid]
        mass = integrate.cumulative_trapezoid(np.exp(logs), grid, initial=0)
        quantiles = prior.quantiles(np.array([[-2.0], [0.0], [1.0]]))[:, angle]
        np.testing.assert_allclose(np.interp(quantiles, grid, mass / mass[-1]), stats.norm.cdf([-2, 0, 1]), atol=1e-3)


def wishart_draws(prior, count):
    size = prior.sphere.size
    sigmas = stats.invwishart(size + 3, np.eye(size) + prior.table[0, 0], seed=0).rvs(count)
    return sigmas * size / np.trace(sigmas, axis1=1, axis2=2)[:, None, None]


@pytest.mark.parametrize("size", [2, 3, 9])
def test_the_full_prior_has_the_equicorrelated_mean(size):
    assert_equicorrelated(wishart_draws(calibrate(Sphere(size, None)), 20_000), 0.005)


@pytest.mark.parametrize("size", [2, 4])
def test_the_full_prior_has_the_density_of_scipys_rescaled_inverse_wishart(size):
    """By Stein's identities: the gradient has mean 0, and its product with the angles has mean -1."""
    sphere = Sphere(size, None)
    prior = calibrate(sphere)
    angles = sphere.angles_of(np.linalg.cholesky(wishart_draws(prior, 6000))[:, sphere.rows, sphere.columns])
    gradients = np.array([prior.log_density(each)[1] for each in angles])
    terms = np.c_[gradients, gradients * (angles - angles.mean(axis=0)) + 1]
    assert (abs(terms.mean(axis=0)) < 4.5 * terms.std(axis=0) / np.sqrt(len(terms))).all()


@pytest.mark.parametrize(("size", "factors"), [(2, None), (4, None), (5, 1), (5, 3)])
def test_gradients_equal_finite_differences_and_the_trace_is_fixed(size, factors):
    sphere, random = Sphere(size, factors), np.random.default_rng(0)
    prior, weights = calibrate(sphere), random.normal(size=(size, size))
    angles, weights = prior.centre + 0.2 * random.normal(size=sphere.angles), weights + weights.T
    covariance = sphere.at(angles)
    assert np.trace(covariance.sigma) == pytest.approx(size)
    expected = differences(lambda point: np.vdot(weights, sphere.sigmas(point[None])), angles, 1e-6)
    np.testing.assert_allclose(covariance.pull_back(weights), expected, atol=1e-6)
    expected = differences(lambda point: prior.log_density(point)[0], angles, 1e-6)
    np.testing.assert_allclose(prior.log_density(angles)[1], expected, atol=1e-5)
