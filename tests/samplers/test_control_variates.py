import numpy as np

import hulacli
from hulacli.samplers.geometry import preparation
from hulacli.samplers.geometry.mode import find_modes
from hulacli.samplers.geometry.record import CorrectedRule, Geometry
from hulacli.samplers.geometry.strata import Strata
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.control_variates import ControlVariates
from tests.support import choice_config, differences, learn, simulate_choices


def test_the_subsampled_gradient_is_unbiased_and_far_less_noisy_than_a_plain_one(tmp_path):
    table = simulate_choices(8000, 4)
    _, posterior = learn(tmp_path, table, choice_config(table, covariance={"factors": 1}))
    mode, root, _ = find_modes(posterior, posterior.initial(), 1)[0]
    integration = CorrectedRule(mode, gradient_correction=0 * mode)
    target = Target(posterior, Geometry(mode=mode, integration=integration), posterior.reparam(), 1)
    density, rule, random = target.density, target.rule(), np.random.default_rng(0)
    target.geometry.gradient = density(mode)[1]
    target.geometry.curvature = -differences(lambda theta: density(theta)[1], mode, 2e-3)
    target.linearise(root)
    variables, estimator = target.variables, ControlVariates(target)
    x = np.full(len(mode), 1.5)
    theta, strata = variables.theta(x), Strata(posterior, estimator.strata_by_influence(x[None]))
    subsamples = [strata.draw(strata.allocate(100), random) for _ in range(400)]
    errors = (
        np.array([estimator.estimate(x, *each) for each in subsamples]) - variables.pull_back(x, density(theta)[1])[1]
    )
    plain = np.array([posterior.subsample(*each, rule).log_likelihood(theta)[1] for each in subsamples]) @ root
    # The two near points leave 0.16% of the gradient's quadratic term, which is itself about 1 here.
    assert (abs(errors.mean(axis=0)) < 4.5 * errors.std(axis=0) / 20 + 0.005).all()
    assert errors.var(axis=0).sum() < plain.var(axis=0).sum() / 100
    # The covariance that each subsample shows of its own noise is right on average.
    direction, counts = np.linalg.eigh(np.cov(errors.T))[1][:, -1], strata.allocate(100)
    gradients, products = zip(*(estimator.with_noise(x, strata, counts, random) for _ in range(400)))
    gaps = [direction @ product(direction) for product in products] - (
        (gradients - np.mean(gradients, 0)) @ direction
    ) ** 2
    assert abs(gaps.mean()) < 4.5 * gaps.std() / 20 < errors.var(axis=0).sum()


def test_a_search_that_stops_short_of_the_mode_does_not_leave_the_expansion_there(tmp_path, monkeypatch):
    table = simulate_choices(30_000, 3)
    config = choice_config(table, {"method": "hula-cv", "seed": 1})
    usual = hulacli.fit(config, table, output=tmp_path / "usual")
    measure, centres = preparation.measure_curvature, []

    def from_afar(target):
        geometry = target.geometry
        centres.append((geometry, geometry.mode, geometry.root))
        geometry.mode = geometry.mode + 4 * np.linalg.svd(geometry.root).U[:, 0] * np.linalg.norm(geometry.root, 2)
        measure(target)

    monkeypatch.setattr(preparation, "measure_curvature", from_afar)
    run = hulacli.fit(config, table, output=tmp_path / "short")
    geometry, mode, root = centres[0]
    assert np.linalg.norm(np.linalg.solve(root, geometry.mode - mode)) < 1
    errors = np.hypot(*(each.summary["sd"] / each.summary["ess_bulk"] ** 0.5 for each in (usual, run)))
    assert (abs(run.summary["mean"] - usual.summary["mean"]) < 4.5 * errors).all()
    assert run.diagnose().trusted
