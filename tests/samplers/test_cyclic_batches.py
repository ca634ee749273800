"""Gradients from cyclic batches, as ill-conditioned posteriors get them."""

import numpy as np
import pytest

import hulacli
from hulacli.samplers.geometry import preparation
from hulacli.samplers.geometry.integration_error import fix_rule
from hulacli.samplers.geometry.mode import find_modes
from hulacli.samplers.geometry.record import CorrectedRule, Geometry
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated import cyclic_batches
from hulacli.samplers.integrated.cyclic_batches import Cycle, balanced_batches
from tests.samplers.known import binary_problem, errors, quadrature
from tests.support import choice_config, differences, learn, simulate_choices


@pytest.fixture(autouse=True)
def every_posterior_is_ill_conditioned(monkeypatch):
    monkeypatch.setattr(preparation, "MOST_BENT", 0)
    monkeypatch.setattr(preparation, "_LARGE_MISFIT", -1)


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    table = simulate_choices(6000, 5)
    _, posterior = learn(tmp_path_factory.mktemp("cycle"), table, choice_config(table, covariance={"factors": 1}))
    mode, root, _ = find_modes(posterior, posterior.initial(), 1)[0]
    integration = CorrectedRule(mode, gradient_correction=0 * mode, integrator="factor")
    target = Target(posterior, Geometry(mode=mode, root=root, integration=integration), posterior.reparam(), 1)
    target.linearise(root)
    fix_rule(target, mode, [target.variables.theta(np.ones(len(mode)))])
    return target


def points_of(target, count):
    return np.random.default_rng(count).normal(size=(count, target.posterior.dimension))


def test_balanced_batches_make_up_the_whole_and_oscillate_far_less_than_random_ones(target):
    batches, points = (
        balanced_batches(target, target.rule(), 6, points_of(target, 2)),
        points_of(target, 12),
    )
    balanced, random = (
        Cycle(target, target.rule(), x) for x in (batches, np.random.default_rng(0).permutation(batches))
    )
    whole = target.variables.of(target.density)(points[0])[1]
    np.testing.assert_allclose(np.mean([balanced.gradient(points[0], k) for k in range(6)], axis=0), whole, atol=2e-3)
    assert np.ptp(np.bincount(batches)) <= 5
    assert balanced.oscillation(points)[0].mean() < random.oscillation(points)[0].mean() / 10


def test_the_bias_is_down_the_slope_of_the_oscillations_energy(target):
    parts, x = Cycle(target, target.rule(), np.arange(6000) % 4), points_of(target, 1)[0] / 2
    slope = differences(lambda at: parts.oscillation(at[None])[0][0], x, 0.05)
    assert np.linalg.norm(parts.oscillation(x[None])[1][0] + slope) < 0.1 * np.linalg.norm(slope)


@pytest.mark.parametrize(("room", "factor"), [(1.21, 1.1), (9, 1.25)])
def test_steps_are_as_long_as_the_oscillation_allows_with_the_same_friction(target, monkeypatch, room, factor):
    batches, points = np.arange(6000) % cyclic_batches.SHORT_CYCLE, points_of(target, 6)
    monkeypatch.setattr(
        cyclic_batches,
        "_MOST_OSCILLATION",
        room * Cycle(target, target.rule(), batches).oscillation(points)[0].std(),
    )
    steps = cyclic_batches.plan(target, target.rule(), batches, points)[2]
    assert steps[:2] == pytest.approx((cyclic_batches.STEPS.step * factor**2, cyclic_batches.STEPS.persistence**factor))


@pytest.mark.parametrize(("cases", "short"), [(40, True), (4000, False)])
def test_the_draws_have_the_moments_that_quadrature_gives(tmp_path, cases, short):
    table, config = binary_problem(cases, {"method": "hula-cv", "iterations": 1400, "chains": 2})
    run, (mean, deviation) = hulacli.fit(config, table, output=tmp_path), quadrature(table)
    size = run.record["settings"]["subsample_cases"]
    assert (
        abs(size - cases / cyclic_batches.SHORT_CYCLE) < 1 if short else size < cases / 20
    ) and "curvature" not in run.record["timings"]
    assert max(errors(run, mean, deviation)) < 4.5 < errors(run, *quadrature(table, 1.5))[1]


def test_an_extended_run_has_the_draws_of_a_whole_one(tmp_path):
    def fit(name, iterations):
        table, config = binary_problem(500, {"method": "hula-cv", "iterations": iterations, "burn_in": 10})
        return hulacli.fit(config, table, output=tmp_path / name).draws

    assert len(fit("extended", 31)) == 4 * 21
    assert fit("extended", 60).equals(fit("whole", 60))


@pytest.mark.parametrize(("step", "mended"), [(0.7, True), (1.6, False)])
def test_steps_that_resonate_are_halved_until_the_draws_are_right_or_distrusted(tmp_path, monkeypatch, step, mended):
    monkeypatch.setattr(cyclic_batches, "STEPS", cyclic_batches.STEPS._replace(step=step))
    monkeypatch.setattr(cyclic_batches, "_WINDOWS", (12,))
    table, config = binary_problem(40, {"method": "hula-cv"})
    run = hulacli.fit(config, table, output=tmp_path)
    assert any("halved" in note for note in run.record["notes"])
    assert (max(errors(run, *quadrature(table))) < 4.5) == run.diagnose().trusted == mended


def test_a_users_own_subsample_gets_control_variates(tmp_path):
    table, config = binary_problem(3000, {"method": "hula-cv", "iterations": 30, "subsample": 0.1})
    run = hulacli.fit(config, table, output=tmp_path)
    assert (
        run.record["settings"]["subsample_cases"] == pytest.approx(300, abs=2) and "curvature" in run.record["timings"]
    )
