"""What the samplers do with settings that are unsafe or do not fit."""

import numpy as np
import pytest

import hulacli
from hulacli.samplers.geometry import preparation
from hulacli.samplers.integrated import hula_cv, subsampled
from tests.support import choice_config, hula, simulate_choices, write_case

TABLE = simulate_choices(400, 4, income=0.5).assign(income=lambda table: table["income"] + 3)
SHORT = {"iterations": 120, "chains": 1, "seed": 1}


def fit(folder, table=TABLE, **sampler):
    return hula("fit", write_case(folder, table, choice_config(table, SHORT | sampler, characteristics=["income"])))


def test_an_unstable_default_step_is_lowered_aloud(tmp_path):
    result = fit(tmp_path, method="hula", preconditioner={"coefficients": 1, "angles": 1})
    assert result.exit_code == 0
    assert "default step size is lowered" in result.stderr
    assert hulacli.load(tmp_path / "run").record["settings"]["tau"] < 1 / len(TABLE)


def test_the_users_step_is_kept_and_a_divergence_names_a_safe_one(tmp_path):
    result = fit(tmp_path, method="hula", step_size="40/n")
    assert result.exit_code == 1
    assert "may be unstable" in result.stderr
    assert hulacli.load(tmp_path / "run").record["status"] == "failed"
    safe = result.stderr.rpartition("step_size is ")[2].partition(",")[0]
    assert hula("fit", tmp_path / "config.yaml", "--overwrite", "--set", f"sampler.step_size={safe}").exit_code == 0


def test_every_way_of_writing_a_preconditioner_gives_the_same_draws(tmp_path):
    diagonal = [0.2] * 4 + [0.02] * 3 + [0.05] * 5
    np.save(tmp_path / "u.npy", np.diag(diagonal))
    np.savetxt(tmp_path / "u.csv", np.diag(diagonal), delimiter=",")
    draws = []
    for number, form in enumerate([diagonal, {"coefficients": diagonal[:7], "angles": 0.05}, "../u.npy", "../u.csv"]):
        (folder := tmp_path / str(number)).mkdir()
        assert fit(folder, preconditioner=form, step_size=0.001).exit_code == 0
        draws.append(hulacli.load(folder / "run").draws)
    assert all(each.equals(draws[0]) for each in draws)


def test_a_preconditioner_is_in_the_users_units(tmp_path):
    """With a tiny step each coordinate is a random walk whose variance is 2 tau U."""
    diagonal = np.array([1, 2, 3, 4, 1e-2, 2e-2, 3e-2, 1, 2, 3, 4, 5])
    fit(tmp_path, preconditioner=diagonal.tolist(), step_size=1e-9, iterations=2000, burn_in=0, thin=1)
    run = hulacli.load(tmp_path / "run")
    ratios = run.draws[run.model.coordinates].diff().var() / (2e-9 * diagonal)
    assert (abs(ratios - 1) < 4.5 * np.sqrt(2 / 2000)).all()


@pytest.mark.parametrize(
    ("sampler", "words"),
    [
        ({"method": "hmc", "subsample": 0.5}, "method hmc cannot use this key"),
        ({"method": "auto", "step_size": 0.1}, "method auto cannot use this key"),
        ({"tau": 0.1}, "Did you mean 'step_size'"),
        ({"preconditioner": [1, 2]}, "has 12 coordinates"),
        ({"preconditioner": "absent.npy"}, "cannot read"),
        ({"method": "hula", "noise": "corrected", "latent_draws": 2}, "one latent draw"),
        ({"burn_in": 500}, "leaves no draw"),
        ({"start": "nowhere"}, "sampler.start"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_any_run_exists(tmp_path, sampler, words):
    result = fit(tmp_path, **sampler)
    assert (result.exit_code, (tmp_path / "run").exists()) == (2, False)
    assert words in result.stderr


def test_hula_cv_distrusts_its_draws_when_its_subsample_is_far_too_small(tmp_path):
    fit(tmp_path, simulate_choices(3000, 3), method="hula-cv", step_size=1.3, subsample=0.002, iterations=900)
    checks = {check.name: check for check in hulacli.load(tmp_path / "run").diagnose().checks}
    assert checks["width"].advice
    assert not (checks["width"].passed and checks["wild_gradients"].passed)


def test_auto_falls_back_to_hmc_when_hula_cv_fails_its_check(tmp_path, monkeypatch):
    monkeypatch.setattr(hula_cv, "_MOST_WIDTH", 0.5)
    monkeypatch.setattr(hula_cv, "_MOST_HALVINGS", 0)
    table = simulate_choices(20_000, 2)
    run = hulacli.fit(choice_config(table, {"seed": 1, "burn_in": 60}), table, output=tmp_path)
    assert run.record["method"] == "hmc"
    assert "hula-cv is given up" in run.record["notes"][0]
    assert run.diagnose().trusted


def test_a_wrong_curvature_is_caught_and_measured_again(tmp_path, monkeypatch):
    def too_steep(target):
        subsampled.measure_curvature(target)
        target.geometry.curvature *= 1.3

    table = simulate_choices(20_000, 2)
    config = choice_config(table, {"seed": 1})
    right = hulacli.fit(config, table, output=tmp_path / "right").summary.dropna()
    monkeypatch.setattr(preparation, "measure_curvature", too_steep)
    run = hulacli.fit(config, table, output=tmp_path / "wrong")
    assert (run.record["method"], run.diagnose().trusted) == ("hula-cv", True)
    assert "measured more closely" in run.record["notes"][0]
    assert (abs(run.summary["sd"][right.index] / right["sd"] - 1) < 4 / np.sqrt(right["ess_bulk"])).all()


def test_the_search_finds_loadings_of_opposite_sign(tmp_path):
    loadings = np.array([1.1, 1.1, -1.1, 1.1])
    table = simulate_choices(6000, 5, sigma=(np.outer(loadings, loadings) + 0.1 * np.eye(4)) / 1.31)
    run = hulacli.fit(
        choice_config(table, SHORT | {"method": "hula", "start": "mode", "iterations": 4}), table, output=tmp_path
    )
    assert run.summary["mean"]["sigma[B,D]"] < -0.5 < 0.5 < run.summary["mean"]["sigma[B,C]"]
