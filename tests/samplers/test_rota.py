"""Gradients from parts of the data in turn, as rough posteriors get them."""

import pytest

import hulacli
from hulacli.samplers.geometry import preparation
from hulacli.samplers.integrated import hula_cv, rota
from tests.samplers.known import binary_problem, errors, quadrature


@pytest.fixture(autouse=True)
def every_posterior_is_rough(monkeypatch):
    monkeypatch.setattr(preparation, "MOST_BENT", 0)
    monkeypatch.setattr(preparation, "_ROUGH_MISFIT", -1)


def test_the_draws_have_the_moments_that_quadrature_gives(tmp_path):
    table, config = binary_problem(40, {"method": "hula-cv", "iterations": 4000, "chains": 2})
    run, (mean, deviation) = hulacli.fit(config, table, output=tmp_path), quadrature(table)
    assert run.record["settings"]["subsample_cases"] == 13 and "curvature" not in run.record["timings"]
    assert max(errors(run, mean, deviation)) < 4.5 < errors(run, *quadrature(table, 1.5))[1]


def test_an_extended_run_has_the_draws_of_a_whole_one(tmp_path):
    def fit(name, iterations):
        table, config = binary_problem(500, {"method": "hula-cv", "iterations": iterations, "burn_in": 10})
        return hulacli.fit(config, table, output=tmp_path / name).draws

    assert len(fit("extended", 31)) == 4 * 21
    assert fit("extended", 60).equals(fit("whole", 60))


def test_steps_that_resonate_are_shortened_and_wrong_draws_are_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr(rota, "STEPS", rota.STEPS._replace(step=1.2))
    monkeypatch.setattr(hula_cv, "_SETTLING_TURNS", (2,))
    table, config = binary_problem(40, {"method": "hula-cv"})
    run = hulacli.fit(config, table, output=tmp_path)
    assert run.record["settings"]["tau"] < 1.2 and any("halved" in note for note in run.record["notes"])
    assert max(errors(run, *quadrature(table))) < 4.5 or not run.diagnose().trusted


def test_a_users_own_subsample_gets_control_variates(tmp_path):
    table, config = binary_problem(3000, {"method": "hula-cv", "iterations": 30, "subsample": 0.1})
    run = hulacli.fit(config, table, output=tmp_path)
    assert (
        run.record["settings"]["subsample_cases"] == pytest.approx(300, abs=2) and "curvature" in run.record["timings"]
    )
