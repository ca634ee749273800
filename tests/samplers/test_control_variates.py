import numpy as np

from hulacli.models.base import Rule
from hulacli.samplers.control_variates import ControlVariates
from hulacli.samplers.mode import find_modes, with_prior
from hulacli.samplers.strata import Strata
from tests.support import choice_config, differences, learn, simulate_choices


def test_the_subsampled_gradient_is_unbiased_and_far_less_noisy_than_a_plain_one(tmp_path):
    table = simulate_choices(4000, 3)
    _, posterior = learn(tmp_path, table, choice_config(table))
    mode, root, _ = find_modes(posterior, Strata(posterior), posterior.initial(), 1)[0]
    rule, random = Rule(8, 1, mode), np.random.default_rng(0)
    density = with_prior(posterior, lambda theta: posterior.log_likelihood(theta, rule))
    curvature = -differences(lambda theta: density(theta)[1], mode, 2e-3)
    estimator = ControlVariates(posterior, rule, mode, density(mode)[1], curvature)
    theta = mode + root @ np.full(len(mode), 1.5)
    strata = Strata(posterior, estimator.strata_by_influence(theta[None], root))
    subsamples = [strata.draw(strata.allocate(100), random) for _ in range(400)]
    errors = (np.array([estimator.estimate(theta, *each) for each in subsamples]) - density(theta)[1]) @ root
    plain = np.array([posterior.subsample(*each, rule).log_likelihood(theta)[1] for each in subsamples]) @ root
    # The central difference leaves a sixteenth of the gradient's cubic term, which is itself about 0.05 here.
    assert (abs(errors.mean(axis=0)) < 4.5 * errors.std(axis=0) / 20 + 0.005).all()
    assert errors.var(axis=0).sum() < plain.var(axis=0).sum() / 100
