import numpy as np
import pytest
from scipy import special

import hulacli
from hulacli.samplers.geometry.mode_jumps import Reflection, find_reflection
from hulacli.samplers.integrated import hmc
from tests.samplers.known import binary_problem, errors, quadrature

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
