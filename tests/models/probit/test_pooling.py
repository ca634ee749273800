import numpy as np
import pytest
from scipy import integrate, stats

from hulacli.models.choice.probit.covariance.angles import Independent, Sphere
from hulacli.models.choice.probit.covariance.pooled_prior import PooledPrior
from hulacli.models.choice.probit.covariance.pooled_reparameterisation import PooledReparam
from hulacli.models.choice.probit.covariance.reparameterisation import ScaleReparam
from tests.support import assert_exact_reparam, differences

SIZE, COUNT = 5, 11
KINDS = np.array([np.arange(5), np.arange(6, 11)])


def thetas(prior):
    start = np.r_[np.zeros(COUNT), prior.start()]
    widths = np.r_[np.full(COUNT, 0.5), np.full(len(start) - COUNT, 0.2)]
    return start + widths * np.random.default_rng(0).normal(size=(3, len(start)))


def log_of_kind(values):
    def given(spread):
        return stats.norm.pdf(values - values.mean(), 0, spread).prod() / spread

    return np.log(integrate.quad(given, 0.1, 30, points=[0.3, 1, 3], epsabs=0)[0]) + stats.norm.logpdf(
        values.mean(), 0, 5
    )


def log_of_coefficients(values):
    return sum(log_of_kind(values[kind]) for kind in KINDS) + stats.norm.logpdf(values[5], 0, 5)


@pytest.mark.parametrize("factors", [1, 2])
def test_the_prior_is_the_stated_hierarchy_times_the_jacobian_of_its_variables(factors):
    sphere = Sphere(SIZE, factors, pooled=True)
    prior, free = PooledPrior(sphere, COUNT, KINDS, 5.0), len(sphere.rows) - SIZE

    def stated(theta):
        psi = sphere.at(theta[COUNT:]).point
        unit, spreads = stats.gmean(psi[free:]), np.exp(theta[-factors - 1 :])
        return np.r_[theta[:COUNT] / unit, psi[:free] / unit, np.log(psi[free + 1 :] / unit), spreads]

    def expected(theta):
        beta, loadings, logs, spreads = np.split(stated(theta), np.cumsum([COUNT, free, SIZE - 1]))
        kinds = [*np.split(loadings, [SIZE])[:factors], np.r_[-logs.sum(), logs]]
        value = (
            log_of_coefficients(beta)
            + stats.weibull_min.logpdf(spreads, 2, scale=np.sqrt([0.2] * factors + [0.05])).sum()
        )
        for values, spread, centre in zip(kinds, spreads, [1, 0][:factors] + [0]):
            value += stats.norm.logpdf(values - values.mean(), 0, spread).sum() + np.log(spread)
            value += stats.norm.logpdf(values.mean(), centre)
        return value + np.linalg.slogdet(differences(stated, theta, 1e-6))[1]

    assert np.ptp([prior.log_density(theta)[0] - expected(theta) for theta in thetas(prior)]) < 1e-3


@pytest.mark.parametrize("sphere", [Sphere(SIZE, 1, True), Sphere(SIZE, 2, True), Independent(SIZE, True)])
@pytest.mark.parametrize("deviation", [5.0, None])
def test_the_prior_has_the_gradient_of_its_value(sphere, deviation):
    prior = PooledPrior(sphere, COUNT, KINDS, deviation)
    for theta in thetas(prior):
        expected = differences(lambda at: prior.log_density(at)[0], theta, 1e-6)
        np.testing.assert_allclose(prior.log_density(theta)[1], expected, atol=1e-5, rtol=1e-6)


def test_the_chart_is_invertible_and_its_jacobian_and_gradient_are_exact():
    sphere = Sphere(SIZE, 2, pooled=True)
    counts = np.array([[30, 10, 20, 50, 5, 15], [130] * 6])
    reparam = PooledReparam(ScaleReparam(sphere, COUNT, True, counts, 0.8), sphere, COUNT, True, counts)
    prior = PooledPrior(sphere, COUNT, KINDS, 5.0)
    assert_exact_reparam(reparam, prior.log_density, thetas(prior))
