import signal
from contextlib import suppress
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hulacli
from hulacli.models.base import Rule
from hulacli.numerics.differences import curvature
from hulacli.runs import loop
from hulacli.runs.results import read_theta
from hulacli.samplers import registry
from hulacli.samplers.geometry.integration_error import fix_rule
from hulacli.samplers.geometry.mode import Mode, climb, find_modes, with_prior
from hulacli.samplers.geometry.other_modes import missed_modes, modes_to_visit
from hulacli.samplers.geometry.record import CorrectedRule, Geometry
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.hmc import Hmc
from hulacli.samplers.integrated.mode_jumps import HmcChain, ModeJumps, regions_at
from hulacli.samplers.integrated.regions import Hamiltonian
from tests.support import choice_config, differences, learn

FAR = np.array([[6.0, 0, 0], [-6, 3, -2], [0, -9, 4]])
WEIGHTS, DEVIATIONS = np.array([0.6, 0.3, 0.1]), np.array([[1.0, 1, 1], [0.2, 0.5, 0.3], [1.2, 0.1, 2]])


class Mixture:
    """Normals of unlike volumes."""

    exact, approximate, dimension = True, False, 3

    def __init__(self, centres):
        self.centres = centres

    def log_prior(self, theta):
        return 0.0, np.zeros(3)

    def log_likelihood(self, theta, rule):
        logs = np.log(WEIGHTS) + stats.norm.logpdf(theta, self.centres, DEVIATIONS).sum(axis=1)
        return special.logsumexp(logs), special.softmax(logs) @ ((self.centres - theta) / DEVIATIONS**2)


def mixture(centres):
    """Its target and its modes, whose heights and roots are poor guesses."""
    modes = [Mode(centre, np.diag(deviations) / 2) for centre, deviations in zip(centres, DEVIATIONS)]
    rule = CorrectedRule(centres[0], gradient_correction=np.zeros(3))
    geometry = Geometry(centres[0], root=modes[0].root, integration=rule, other_modes=modes[1:])
    return Target(Mixture(centres), geometry, None, 1), modes


def connected(target, modes):
    regions = regions_at(target, modes, 100)
    for window in range(6):
        ModeJumps(target, regions).warm_up(0.85, window)
    return ModeJumps(target, regions).connected()


def test_modes_are_visited_only_if_a_valley_parts_them():
    assert len(modes_to_visit(mixture(FAR)[0])) == 3 and not modes_to_visit(mixture(FAR / 20)[0])


@pytest.mark.parametrize("centres", [FAR, FAR / 8], ids=["apart", "overlapping"])
def test_hopping_gives_the_moments_of_a_mixture(centres):
    target, modes = mixture(centres)
    regions, random, draws = ModeJumps(target, connected(target, modes)), np.random.default_rng(0), []
    state = HmcChain(centres[0], regions.within[0].position_of(centres[0]), 0)
    for _ in range(4000):
        regions.move(state, random)
        regions.jump(state, random)
        draws.append(np.r_[state.theta, state.theta**2])
    batches = np.reshape(draws, (40, -1, 6)).mean(axis=1)
    errors, exact = batches.std(axis=0, ddof=1) / 40**0.5, WEIGHTS @ np.hstack([centres, centres**2 + DEVIATIONS**2])
    assert (abs(batches.mean(axis=0) - exact) < 4 * errors).all() and (errors[3:] < 0.15 * exact[3:]).all()


def test_a_chain_is_kept_within_its_maps_range_and_each_attempt_to_leave_is_counted():
    target, modes = mixture(FAR)
    found, random = connected(target, modes), np.random.default_rng(0)
    found[0].geometry.transport = found[0].geometry.transport.affine(FAR[0], np.eye(3) / 5)
    found[0].step, found[0].length, jumps = 2.0, 8.0, ModeJumps(target, found)
    state = HmcChain(FAR[0], jumps.within[0].position_of(FAR[0]), 0)
    moves = np.array([(jumps.move(state, random).diverged, np.sum((state.theta - FAR[0]) ** 2)) for _ in range(300)])
    assert moves[:, 0].mean() > 0.2 and 2 < moves[:, 1].max() <= 58 / 25


def test_a_region_that_jumps_cannot_reach_is_left_out():
    target, modes = mixture(FAR)
    with mock.patch(f"{__name__}.WEIGHTS", np.array([0.7, 0.3, 1e-30])):
        assert [region.centre.tolist() for region in connected(target, modes)] == FAR[:2].tolist()


def test_the_search_reverses_a_cluster_of_loadings_together(tmp_path):
    """Two tight clusters. Whichever way the search first sets them, no single reversal leads to the other way."""
    random, loadings = np.random.default_rng(0), np.array([2.0, 2, 2, 0.6, 0.6, 0.6])
    prices = np.exp(random.normal(0, 0.5, (6000, 7)))
    shocks = random.normal(size=(6000, 1)) * loadings + 0.3 * random.normal(size=(6000, 6))
    utility = np.pad(shocks - loadings / 3, [(0, 0), (1, 0)]) - np.log(prices)
    table = pd.DataFrame(prices, columns=[f"price_{name}" for name in "ABCDEFG"])
    table["brand"] = np.array(list("ABCDEFG"))[utility.argmax(axis=1)]
    model, posterior = learn(tmp_path, table, choice_config(table, covariance={"factors": 1}))
    count, best = posterior.parameters.count, find_modes(posterior, posterior.initial(), 1)[0].theta

    def signs(theta):
        return np.sign(model.maps.sphere.at(theta[count:]).root[:, 0]).tolist()

    assert signs(best) == [1] * 6 and [1, 1, 1, -1, -1, -1] in map(signs, posterior.rival_starts(best))


def erratic_brand():
    """F is rare and has a large variance, which a loading of either sign can give it."""
    random = np.random.default_rng(0)
    prices = np.exp(random.normal(0, 0.7, (1500, 6)))
    shocks = random.normal(size=(1500, 1)) * [0.4, 0.4, 0.4, 0.4, -2] + random.normal(size=(1500, 5)) * [*[0.5] * 4, 6]
    utility = np.pad(shocks, [(0, 0), (1, 0)]) - np.log(prices) - [0, 0, 0, 0, 0, 6]
    table = pd.DataFrame(prices, columns=[f"price_{name}" for name in "ABCDEF"])
    return table.assign(brand=np.array(list("ABCDEF"))[utility.argmax(axis=1)])


def test_a_regions_correction_is_linear_nearby_and_cannot_raise_a_far_hill(tmp_path):
    table = erratic_brand()
    _, posterior = learn(tmp_path, table, choice_config(table))
    mode, root, _ = find_modes(posterior, posterior.initial(), 1)[0]
    rule = CorrectedRule(mode, gradient_correction=0 * mode, integrator="factor", local=True)
    target = Target(posterior, Geometry(mode, root=root, integration=rule), posterior.reparam(), 1)
    target.linearise(root)
    fix_rule(target, mode, [target.variables.theta(np.full(len(mode), 0.3))])
    pull = target.variables.whiten(mode, target.correction(mode)[1])
    size = np.linalg.norm(pull)
    near, edge, far = (target.variables.theta(k * pull / size) for k in (1, 3, 20))
    assert target.correction(near)[0] == pytest.approx(size, rel=0.02)
    assert 0 < 3 * size - target.correction(edge)[0] < 0.3 and target.correction(far)[0] < 6 * size
    slopes = differences(lambda theta: target.correction(theta)[0], edge, 1e-6)
    np.testing.assert_allclose(target.correction(edge)[1], slopes, atol=1e-5)


def mass_near(posterior, thetas):
    """The log mass of the mode among these draws, and its standard error, by importance sampling from a t."""
    reparam, rule = posterior.reparam(), Rule(512, 1, thetas[0])
    in_theta = with_prior(posterior, lambda theta: posterior.log_likelihood(theta, rule))

    def density(point):
        value, gradient = in_theta(reparam.theta(point))
        log_volume, gradient = reparam.pull_back(point, gradient)
        return value + log_volume, gradient

    points = np.array([reparam.point(theta) for theta in thetas])
    mode = climb(density, points.mean(axis=0), np.diag(points.std(axis=0)) / 3, 0.02)[0]
    shape = np.linalg.inv(curvature(lambda move: density(mode + 100 * move)[1] / 100, 0 * mode))
    proposal = stats.multivariate_t(points.mean(axis=0), (shape + np.cov(points.T)) / 2, df=10, seed=0)
    trials = proposal.rvs(800)
    logs = np.array([density(point)[0] for point in trials]) - proposal.logpdf(trials)
    weights = special.softmax(logs)
    return special.logsumexp(logs), np.sqrt(weights @ weights)


def test_a_probit_with_two_modes_spends_in_each_the_share_that_importance_sampling_gives(tmp_path):
    """Each mode has a far smaller twin, with every loading reversed."""
    table = erratic_brand()
    config = choice_config(table, {"method": "hmc", "seed": 1, "chains": 2, "iterations": 1000, "burn_in": 200})
    run, (model, posterior) = hulacli.fit(config, table, output=tmp_path / "run"), learn(tmp_path, table, config)
    thetas = read_theta(run.path / "draws.parquet", model).reshape(len(run.draws), -1)
    signs = np.sign([model.maps.sphere.at(theta[model.coefficients :]).root[:, 0] for theta in thetas])
    thetas, against = thetas[main := signs[:, :4].sum(axis=1) > 0], signs[main, 4] < 0
    assert run.record["settings"]["mirrors"] >= 1 and np.count_nonzero(np.diff(against)) > 100

    (minor, minor_error), (major, major_error) = (mass_near(posterior, thetas[side]) for side in (against, ~against))
    share, batches = against.mean(), [batch.mean() for batch in np.array_split(against, 20)]
    error = np.hypot(
        np.std(batches, ddof=1) / 20**0.5 / share / (1 - share),
        np.hypot(minor_error, major_error),
    )
    assert abs(special.logit(share) - (minor - major)) < 4 * error < abs(minor - major)


@pytest.fixture(scope="module")
def hopping(tmp_path_factory):
    table = erratic_brand()
    config = choice_config(table, {"method": "hmc", "seed": 1, "chains": 2, "iterations": 130, "burn_in": 100})
    return table, config, hulacli.fit(config, table, output=tmp_path_factory.mktemp("hopping"))


def stopped(config, table, folder):
    step = Hmc.step

    def stopping(self, state, chain, iteration):
        if iteration == 115:
            signal.raise_signal(signal.SIGINT)
        return step(self, state, chain, iteration)

    with mock.patch.object(Hmc, "step", stopping), suppress(KeyboardInterrupt):
        hulacli.fit(config, table, output=folder, threads=1)
    return folder / "config.yaml"


def test_a_hopping_run_resumes_to_the_same_draws(hopping, tmp_path):
    table, config, whole = hopping
    resumed = hulacli.fit(stopped(config, table, tmp_path))
    assert whole.record["settings"]["mirrors"] >= 1
    pd.testing.assert_frame_equal(resumed.draws, whole.draws)


@pytest.mark.parametrize("window", [0, 5])
def test_a_region_whose_warm_up_fails_leaves_the_chains_in_the_largest(hopping, tmp_path, monkeypatch, window):
    adapt, (table, config, _) = Hamiltonian.adapt, hopping

    def failing(self, visits):
        if self._index and self.region.warm_up.windows == window:
            raise np.linalg.LinAlgError
        adapt(self, visits)

    monkeypatch.setattr(Hamiltonian, "adapt", failing)
    run = hulacli.fit(config, table, output=tmp_path)
    assert (len(run.draws), run.record["settings"]["mirrors"]) == (60, 0) and "keep to the" in run.record["notes"][0]


def test_robust_draws_stay_in_their_own_modes(tmp_path):
    """Weights of 1 and 4 at random widen the deviations, and must not move the modes apart."""
    table = erratic_brand().assign(weight=np.random.default_rng(1).choice([1, 4], 1500))
    config = choice_config(table, {"method": "hmc", "seed": 1, "chains": 2, "iterations": 350, "burn_in": 100})
    config["data"]["weight"] = "weight"
    run = hulacli.fit(config, table, output=tmp_path)
    own, robust = (read_theta(tmp_path / name, run.model)[0] for name in ("sampler_draws.parquet", "draws.parquet"))
    before, after = (
        np.array([run.model.maps.sphere.at(x[run.model.coefficients :]).root[4, 0] for x in each])
        for each in (own, robust)
    )
    assert before.min() < 0 < before.max() and abs(after - before).max() < 0.5
    assert any("modes is widened apart" in check.advice for check in run.diagnose().checks)


def test_a_mode_that_the_draws_span_but_do_not_reach_fails_a_check():
    corners = np.array([[0.0, 0], [20, 0], [0, 20], [20, 20]])
    geometry = Geometry(corners[0], other_modes=[Mode(corner, np.eye(2)) for corner in corners[1:]])
    problem = SimpleNamespace(report=lambda theta: theta, parameters=["a", "b"])
    theta = corners[:, None] + np.random.default_rng(0).normal(size=(4, 200, 2))
    (check,) = missed_modes(geometry, problem, theta[:3])
    assert check.value == 0.25 and not check.passed and not missed_modes(geometry, problem, theta)


@pytest.mark.parametrize("method", ["auto", "hula-cv"])
def test_modes_that_hula_cv_misses_are_sampled_by_hmc_or_fail_the_verdict(tmp_path, monkeypatch, method):
    monkeypatch.setattr(registry, "LARGE_DATA", 0)
    monkeypatch.setattr(registry, "_MANY_UNITS", 0)
    monkeypatch.setattr(loop, "shortfall", lambda blocks: 1.0)
    monkeypatch.setattr(loop, "_FIRST_DRAWS", 0)
    table = erratic_brand()
    run = hulacli.fit(choice_config(table, {"method": method, "seed": 1, "chains": 2}), table, output=tmp_path)
    failed = [check.name for check in run.diagnose().checks if not check.passed]
    assert ("other_modes" in failed) == (method == "hula-cv")
    assert method == "hula-cv" or run.record["settings"]["mirrors"] >= 1
