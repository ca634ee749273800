import numpy as np

from hulacli.models.base import Rule
from hulacli.samplers.control_variates import ControlVariates
from hulacli.samplers.mode import find_modes, with_prior
from hulacli.samplers.strata import Strata
from hulacli.samplers.transport import Route
from tests.support import choice_config, differences, learn, simulate_choices


def test_the_subsampled_gradient_is_unbiased_and_far_less_noisy_than_a_plain_one(tmp_path):
    table = simulate_choices(8000, 4)
    _, posterior = learn(tmp_path, table, choice_config(table, covariance={"factors": 1}))
    mode, root, _ = find_modes(posterior, Strata(posterior), posterior.initial(), 1)[0]
    rule, random = Rule(8, 1, mode), np.random.default_rng(0)
    density = with_prior(posterior, lambda theta: posterior.log_likelihood(theta, rule))
    curvature = -differences(lambda theta: density(theta)[1], mode, 2e-3)
    route = Route.affine(mode, root, posterior.chart())
    estimator = ControlVariates(posterior, rule, lambda theta: (0, 0 * theta), route, mode, density(mode)[1], curvature)
    x = np.full(len(mode), 1.5)
    theta, strata = route.theta(x), Strata(posterior, estimator.strata_by_influence(x[None]))
    subsamples = [strata.draw(strata.allocate(100), random) for _ in range(400)]
    errors = np.array([estimator.estimate(x, *each) for each in subsamples]) - route.pull_back(x, density(theta)[1])[1]
    plain = np.array([posterior.subsample(*each, rule).log_likelihood(theta)[1] for each in subsamples]) @ root
    # The two near points leave 0.16% of the gradient's quadratic term, which is itself about 1 here.
    assert (abs(errors.mean(axis=0)) < 4.5 * errors.std(axis=0) / 20 + 0.005).all()
    assert errors.var(axis=0).sum() < plain.var(axis=0).sum() / 100
