import json
import shutil

import numpy as np
import pandas as pd
import pytest

import hulacli
from hulacli.models.choice.model import ChoiceModel
from hulacli.runs.folder import RunFolder
from tests.support import choice_config, hula, simulate_choices, write_case

TABLE = simulate_choices(500)


@pytest.fixture
def config(tmp_path):
    settings = choice_config(TABLE)
    settings["data"]["holdout"] = 0.2
    return write_case(tmp_path, TABLE, settings)


@pytest.fixture
def run(config):
    return hulacli.fit(config)


def test_the_run_folder_holds_what_the_manual_says(run):
    reported = ["intercept[B]", "intercept[C]", "log_price", "sigma[B,B]", "sigma[B,C]", "sigma[C,C]"]
    draws, summary = pd.read_parquet(run.path / "draws.parquet"), pd.read_csv(run.path / "summary.csv")
    assert list(draws) == ["chain", "draw", *reported, "angle[1]", "angle[2]"]
    assert list(summary) == ["parameter", "mean", "sd", "q2.5", "q50", "q97.5", "mcse", "ess_bulk", "ess_tail", "r_hat"]
    np.testing.assert_allclose(summary["mean"], draws[reported].mean())
    np.testing.assert_allclose(draws["sigma[B,B]"] + draws["sigma[C,C]"], 2)
    assert (len(draws), run.scores["in"]["cases"], run.scores["out"]["cases"]) == (200, 400, 100)
    assert (run.path / "report.html").exists()


def test_scores_are_those_of_the_predictions_and_the_training_shares(run):
    predicted = run.predict()
    chosen, training = TABLE["brand"][predicted["row"] - 1].to_numpy(), TABLE["brand"].drop(predicted["row"] - 1)
    shares = training.value_counts(normalize=True)
    expected = {
        "cases": 100,
        "log_score": np.mean([np.log(predicted[f"p_{brand}"][row]) for row, brand in enumerate(chosen)]),
        "hit_rate": np.mean(predicted["predicted"] == chosen),
        "naive_log_score": np.log(shares[chosen]).mean(),
        "naive_hit_rate": np.mean(chosen == shares.idxmax()),
    }
    assert run.scores["out"] == pytest.approx(expected)


@pytest.mark.parametrize("sampler", [{"method": "hula", "iterations": 300}, {"chains": 2, "burn_in": 60}])
def test_the_saved_config_gives_the_same_draws_with_a_seed_that_was_drawn(tmp_path, sampler):
    table = TABLE[:150]
    first = hulacli.fit(choice_config(table, sampler), table, output=tmp_path / "first")
    assert hulacli.fit(first.path / "config.yaml", output=tmp_path / "second").draws.equals(first.draws)
    assert "already finished" in hula("fit", first.path / "config.yaml").stderr


def test_more_iterations_extend_a_run_as_if_it_had_been_that_long(config, run, tmp_path):
    longer = hulacli.fit(config, overrides=["sampler.iterations=500"])
    direct = hulacli.fit(
        config, output=tmp_path / "direct", overrides=["sampler.iterations=500", "sampler.burn_in=100"]
    )
    assert len(longer.draws) == 800
    assert longer.draws.equals(direct.draws)
    assert len(hulacli.fit(config).draws) == 800


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("sampler.seed=2", "sampler.seed"),
        ("model.base=B", "model.base"),
        ("sampler.iterations=150", "fewer"),
        ("sampler.iterations=", "now not set"),
    ],
)
def test_a_different_config_is_refused_by_name(config, run, setting, words):
    result = hula("fit", config, "--set", setting)
    assert result.exit_code == 2
    assert words in result.stderr
    assert "--overwrite" in result.stderr


def test_changed_data_is_noticed(config, run):
    TABLE[::-1].to_parquet(config.parent / "data.parquet")
    assert "contents of data.path have changed" in hula("fit", config).stderr
    assert "has changed since the fit" in hula("predict", config).stderr


def test_overwrite_removes_only_hulas_files_and_only_once_the_data_is_good(config, run):
    before, mine = run.draws, [run.path / "notes.txt", run.path / "checkpoint" / "mine.txt"]
    for path in mine:
        path.write_text("keep")
    assert hula("fit", config, "--overwrite", "--set", "data.choice=absent").exit_code == 2
    assert hulacli.load(run.path).draws.equals(before)
    assert hula("fit", config, "--overwrite", "--set", "sampler.seed=2").exit_code == 0
    assert not hulacli.load(run.path).draws.equals(before)
    assert all(path.read_text() == "keep" for path in mine)


@pytest.mark.parametrize("name", ["summary.csv", "run.json"])
def test_a_folder_of_somebody_elses_files_is_left_alone(config, tmp_path, name):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / name).write_text("{}")
    assert hula("fit", config, "--overwrite").exit_code == 2
    assert (tmp_path / "run" / name).read_text() == "{}"


def test_two_fits_cannot_share_a_folder(config, tmp_path):
    with RunFolder(tmp_path / "run").locked():
        assert "Another fit is using" in hula("fit", config).stderr


def test_a_newer_format_is_refused(config, run):
    (run.path / "run.json").write_text(json.dumps(run.record | {"format_version": 99}))
    for command in ("fit", "predict", "diagnose"):
        result = hula(command, config)
        assert (result.exit_code, "newer hula" in result.stderr) == (2, True)


def test_a_moved_run_predicts_without_its_data(config, run, tmp_path):
    expected = run.predict(TABLE[:5])
    shutil.move(run.path, tmp_path / "moved")
    (tmp_path / "data.parquet").unlink()
    assert hulacli.load(tmp_path / "moved").predict(TABLE[:5].drop(columns="brand")).equals(expected)
    assert "no longer at" in hula("predict", tmp_path / "moved").stderr


def test_the_draws_are_on_disk_before_scoring(config, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ChoiceModel, "score", lambda *arguments: 1 / 0)
        hulacli.fit(config)
    saved = pd.read_parquet(tmp_path / "run" / "draws.parquet")
    assert hulacli.fit(config).draws.equals(saved)


def test_a_run_can_start_where_another_ended(config, run, tmp_path):
    settings = [f"sampler.start={run.path}", "sampler.step_size=1e-12", "sampler.iterations=2"]
    started = hulacli.fit(config, output=tmp_path / "next", overrides=settings)
    np.testing.assert_allclose(started.draws["log_price"], run.draws.groupby("chain")["log_price"].last(), atol=1e-4)


def test_a_small_memory_budget_gives_the_same_draws(tmp_path, monkeypatch):
    table = simulate_choices(300_000, 5)
    config = choice_config(table, {"method": "hula", "subsample": 0.2, "iterations": 6, "chains": 1, "seed": 1})
    monkeypatch.setattr(ChoiceModel, "score", lambda *arguments: {"cases": 0})
    roomy = hulacli.fit(config, table, output=tmp_path / "roomy")
    monkeypatch.setattr("hulacli.data.store.arrays._OVERHEAD", 599e6)
    assert hulacli.fit(config | {"memory": "600MB"}, table, output=tmp_path / "tight").draws.equals(roomy.draws)


def test_a_changed_preconditioner_file_is_noticed(config, tmp_path):
    setting = f"sampler.preconditioner={tmp_path / 'u.npy'}"
    for value, code in ((0.1, 0), (0.01, 2)):
        np.save(tmp_path / "u.npy", np.full(5, value))
        result = hula("fit", config, "--set", setting)
        assert result.exit_code == code
    assert "contents of sampler.preconditioner have changed" in result.stderr


@pytest.mark.parametrize("name", ["data.parquet", "run/draws.parquet"])
def test_predictions_never_replace_the_data_or_the_draws(config, run, tmp_path, name):
    before = (tmp_path / name).read_bytes()
    assert hula("predict", config, "-o", tmp_path / name).exit_code == 2
    assert (tmp_path / name).read_bytes() == before


def test_a_run_and_its_data_can_both_move_and_go_on(config, run, tmp_path):
    shutil.move(run.path, tmp_path / "moved")
    shutil.move(tmp_path / "data.parquet", tmp_path / "elsewhere.parquet")
    hulacli.fit(tmp_path / "moved" / "config.yaml", overrides=[f"data.path={tmp_path / 'elsewhere.parquet'}"])
    assert not run.path.exists()
    assert len(hulacli.load(tmp_path / "moved").predict()) == 100
