import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hulacli
from hulacli.models.base import Rule
from hulacli.numerics.differences import curvature
from hulacli.runs.results import read_theta
from hulacli.samplers.geometry.mode import climb, with_prior
from hulacli.samplers.geometry.mode_jumps import Reflection, find_reflection
from hulacli.samplers.integrated import hmc
from tests.samplers.known import binary_problem, errors, quadrature
from tests.support import choice_config, learn

CENTRES, GUESS = np.array([[4.0, 0, 0], [-4, 3, -2]]), np.array([-4.0, 0, 0])


def mixture(weights):
    """Unit normals at the centres."""

    def density(point):
        logs = np.log(weights) - ((point - CENTRES) ** 2).sum(axis=1) / 2
        return special.logsumexp(logs), special.softmax(logs) @ (CENTRES - point)

    return lambda place, effort: density


@pytest.mark.parametrize(("weights", "found"), [([0.6, 0.4], True), ([1, 1e-200], False)])
def test_a_reflection_is_found_only_where_there_is_a_mode(weights, found):
    points = CENTRES[0] + np.random.default_rng(0).normal(size=(200, 3))
    reflection = find_reflection(mixture(weights), points, (CENTRES[0], GUESS), np.eye(3))
    assert bool(reflection) == found
    if reflection:
        assert abs(reflection(CENTRES[0]) - CENTRES[1]).max() < 4 / np.sqrt(30)  # it is fitted to 30 draws
        np.testing.assert_allclose(reflection(reflection(points[0])), points[0])
        assert np.linalg.det([reflection(row) - reflection(0 * row) for row in np.eye(3)]) == pytest.approx(-1)


def test_jumps_through_any_reflection_leave_the_posterior_as_it_is(tmp_path, monkeypatch):
    def off_centre(target, points):
        target.geometry.reflections = [
            Reflection(np.array([1.0, 0]), target.geometry.mode[0] + 0.1, np.array([1, 0.5]))
        ]

    monkeypatch.setattr(hmc, "fit_reflections", off_centre)
    table, config = binary_problem(25, {"method": "hmc", "iterations": 1700, "chains": 2})
    run, (mean, deviation) = hulacli.fit(config, table, output=tmp_path), quadrature(table)
    assert run.record["settings"]["mirrors"] == 1
    assert max(errors(run, mean, deviation)) < 4.5 < errors(run, mean + 0.3 * deviation, deviation)[0]


def erratic_brand():
    """F is rare and has a large variance, which a loading of either sign can give it."""
    random = np.random.default_rng(0)
    prices = np.exp(random.normal(0, 0.7, (1500, 6)))
    shocks = random.normal(size=(1500, 1)) * [0.4, 0.4, 0.4, 0.4, -2] + random.normal(size=(1500, 5)) * [*[0.5] * 4, 6]
    utility = np.pad(shocks, [(0, 0), (1, 0)]) - np.log(prices) - [0, 0, 0, 0, 0, 6]
    table = pd.DataFrame(prices, columns=[f"price_{name}" for name in "ABCDEF"])
    return table.assign(brand=np.array(list("ABCDEF"))[utility.argmax(axis=1)])


def mass_near(posterior, thetas):
    """The log mass of the mode among these draws, and its standard error, by importance sampling from a t."""
    chart, rule = posterior.chart(), Rule(64, 1, thetas[0])
    in_theta = with_prior(posterior, lambda theta: posterior.log_likelihood(theta, rule))

    def density(point):
        value, gradient = in_theta(chart.theta(point))
        log_volume, gradient = chart.pull_back(point, gradient)
        return value + log_volume, gradient

    points = np.array([chart.point(theta) for theta in thetas])
    mode = climb(density, points.mean(axis=0), np.diag(points.std(axis=0)) / 3, 0.02)[0]
    shape = np.linalg.inv(curvature(lambda move: density(mode + 100 * move)[1] / 100, 0 * mode))
    proposal = stats.multivariate_t(points.mean(axis=0), (shape + np.cov(points.T)) / 2, df=10, seed=0)
    trials = proposal.rvs(1500)
    logs = np.array([density(point)[0] for point in trials]) - proposal.logpdf(trials)
    weights = special.softmax(logs)
    return special.logsumexp(logs), np.sqrt(weights @ weights)


def test_a_probit_with_two_modes_spends_in_each_the_share_that_importance_sampling_gives(tmp_path):
    """Stays in the small mode are few and of very uneven length, so it takes thousands of draws."""
    table = erratic_brand()
    config = choice_config(table, {"method": "hmc", "seed": 1, "chains": 2, "iterations": 1800, "burn_in": 200})
    run, (model, posterior) = hulacli.fit(config, table, output=tmp_path / "run"), learn(tmp_path, table, config)
    thetas = read_theta(run.path / "draws.parquet", model).reshape(len(run.draws), -1)
    against = run.draws.filter(regex=r"sigma\[[B-E],F").mean(axis=1).to_numpy() < 0
    assert run.record["settings"]["mirrors"] == 1 and np.count_nonzero(np.diff(against)) > 20

    (minor, minor_error), (major, major_error) = (mass_near(posterior, thetas[side]) for side in (against, ~against))
    share = against.mean()
    error = np.hypot(
        against.reshape(20, -1).mean(axis=1).std(ddof=1) / 20**0.5 / share / (1 - share),
        np.hypot(minor_error, major_error),
    )
    assert abs(special.logit(share) - (minor - major)) < 4 * error < abs(minor - major)
