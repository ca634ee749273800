"""A sketch as the control variate of an ill-conditioned posterior's gradients."""

import numpy as np
import pytest

import hulacli
from hulacli.samplers.geometry.mode import score_root
from hulacli.samplers.geometry.record import CorrectedRule, Geometry
from hulacli.samplers.geometry.strata import Strata
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated import cyclic_batches, sketching
from hulacli.samplers.integrated.sketching import FINE_POINTS, Sketching
from tests.support import choice_config, learn, simulate_choices

TABLE = simulate_choices(4000, 66)


def target_of(folder, table, config):
    _, posterior = learn(folder, table, config)
    theta = posterior.initial()
    theta[posterior.parameters.count - 1] = -0.5
    rule = CorrectedRule(theta, FINE_POINTS, gradient_correction=0 * theta, integrator="factor")
    target = Target(posterior, Geometry(mode=theta, integration=rule), posterior.reparam(), 1)
    target.linearise(score_root(posterior, Strata(posterior), theta, 1))
    return target


@pytest.fixture(scope="module", params=[{}, {"weight": "1 + abs(income)"}])
def target(request, tmp_path_factory):
    config = choice_config(TABLE, {})
    return target_of(tmp_path_factory.mktemp("sketch"), TABLE, config | {"data": config["data"] | request.param})


def test_the_corrected_sketch_has_no_bias_and_the_noise_that_was_asked_for(target):
    own, x, asked = Sketching(target), target.typical(1)[0] / 2, 2e-4
    theta, counts = target.variables.theta(x), own.counts(np.array([x] * 4), (asked, 1.0), 1e9, target.rule())
    exact, sketched = (target.posterior.log_likelihood(theta, rule)[1] for rule in (target.rule(), own.rule))
    estimates = [sketched + own.missed(theta, counts, np.random.default_rng(seed)) for seed in range(200)]
    errors = (np.array(estimates) - exact) @ (jacobian := target.variables.jacobian(x))
    noise = errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    assert counts.sum() < len(TABLE) / 2
    assert np.mean((errors.mean(axis=0) / noise) ** 2) < 2 < 100 < np.mean(((sketched - exact) @ jacobian / noise) ** 2)
    assert asked / 2 < errors.var(axis=0).mean() < 1.5 * asked


def test_it_is_not_used_where_its_sample_would_cost_more_than_it_saves(target):
    own, points = Sketching(target), target.typical(2) / 2
    assert len(own.counts(points, (0.05, 1.0), len(TABLE), target.rule(16)))
    assert not len(own.counts(points, (1e-5, 1.0), len(TABLE), target.rule(16)))


@pytest.mark.parametrize("covariance", ["independent", {"factors": 2}])
def test_other_covariances_have_none(tmp_path, covariance):
    assert not learn(tmp_path, TABLE[:500], choice_config(TABLE, covariance=covariance))[1].sketch


def test_an_extended_run_has_the_draws_of_a_whole_one(tmp_path, monkeypatch):
    monkeypatch.setattr(cyclic_batches, "_WINDOWS", (6, 6))
    monkeypatch.setattr(sketching, "_WORTHWHILE", 1e3)

    def fit(name, iterations):
        sampler = {"method": "hula-cv", "iterations": iterations, "burn_in": 2, "chains": 1, "seed": 1}
        return hulacli.fit(choice_config(TABLE, sampler), TABLE[:500], output=tmp_path / name)

    assert fit("extended", 7).record["settings"]["sketch_sample"] > 0
    assert fit("extended", 12).draws.equals(fit("whole", 12).draws)
