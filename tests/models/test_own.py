"""Plugins, through the example in docs/own-model.md."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hulacli
from hulacli.plugin import LatentModel
from tests.models.families import differences
from tests.support import ROOT, hula

PAGE = (ROOT / "docs" / "own-model.md").read_text(encoding="utf-8")
CODE, CONFIG = (re.search(f"```{language}\n(.*?)```", PAGE, re.DOTALL)[1] for language in ("python", "yaml"))
SHORT = "--set=sampler.iterations=60", "--set=sampler.chains=2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(LatentModel, "_defined", {})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "robust.py").write_text(CODE)
    (tmp_path / "robust.yaml").write_text(CONFIG.replace("path: ", f"path: {ROOT}/"))
    return tmp_path


def fit(*options):
    return hula("fit", "robust.yaml", "--plugin", "robust.py", "--set=sampler.seed=1", "--threads=1", *options)


def test_the_example_gives_the_posterior_of_its_integrated_likelihood():
    assert len(CODE.splitlines()) < 60
    assert fit().exit_code == 0
    run = hulacli.load("robust.yaml")
    assert run.diagnose().trusted and run.record["settings"]["noise"] == "corrected"
    frame, predictions = pd.read_csv(ROOT / "data" / "simulated-spending.csv"), run.predict()
    x, y = np.c_[np.ones(len(frame)), frame[["month", "promotion"]]], np.log(frame["spend"].to_numpy())
    held = np.isin(frame.index + 1, predictions["row"])

    def loss(theta):
        return theta @ theta / 200 - stats.t.logpdf(y[~held], 4, x[~held] @ theta[:3], np.exp(theta[3])).sum()

    mode = optimize.minimize(loss, [5.5, 0, 0, -2]).x
    deviations = np.sqrt(np.linalg.inv(differences(lambda each: differences(loss, each, 1e-4), mode, 1e-4)).diagonal())
    summary = run.summary[:4]
    # The 0.1 is for the distance from the mode to the mean.
    np.testing.assert_array_less(abs(summary["mean"] - mode), 4 * summary["mcse"] + 0.1 * deviations)
    np.testing.assert_array_less(abs(summary["sd"] / deviations - 1), 4 / np.sqrt(2 * summary["ess_bulk"]))
    np.testing.assert_allclose(run.draws["sigma"], np.exp(run.draws["log_sigma"]))
    np.testing.assert_allclose(predictions["predicted"], x[held] @ summary["mean"][:3], atol=0.005)
    at_mode = stats.t.logpdf(y[held], 4, x[held] @ mode[:3], np.exp(mode[3])).mean()
    assert run.scores["out"]["log_score"] == pytest.approx(at_mode, abs=0.01)


def test_neither_a_config_nor_a_run_folder_loads_a_plugin():
    assert fit(*SHORT, "--set=sampler.method=hula", "--set=sampler.subsample=0.5").exit_code == 0
    LatentModel._defined.clear()
    for arguments in (
        ["predict"],
        *(["fit", f"--set=model.type={name}"] for name in ("robust", "robust.py", "robust:Robust")),
    ):
        result = hula(*arguments, "robust.yaml")
        assert result.exit_code == 2 and "--plugin FILE" in result.stderr
    assert not LatentModel._defined
    assert hula("predict", "robust.yaml", "--plugin", "robust.py").stdout.startswith("row,predicted\n")


def test_an_entry_point_is_found(folder, monkeypatch):
    (folder / "robust.py").rename(folder / "installed_robust.py")
    (information := folder / "example-1.0.dist-info").mkdir()
    (information / "METADATA").write_text("Name: example\nVersion: 1.0\n")
    (information / "entry_points.txt").write_text("[hulacli.models]\nrobust = installed_robust:Robust\n")
    monkeypatch.syspath_prepend(folder)
    assert "log_sigma" in hula("fit", "robust.yaml", "--dry-run").stdout


def test_a_changed_plugin_does_not_continue_the_run(folder):
    assert fit(*SHORT).exit_code == 0
    assert "already finished" in fit(*SHORT).stderr
    (folder / "robust.py").write_text(CODE.replace("FREEDOM = 4", "FREEDOM = 5"))
    assert "model.code was" in fit(*SHORT).stderr


def test_the_required_methods_are_enough(folder):
    (folder / "robust.py").write_text(CODE.partition("    # The rest")[0].replace("independent_rows = True", ""))
    assert "independent_rows" in fit("--set=sampler.subsample=0.5").stderr
    assert fit(*SHORT).exit_code == 0
    assert list(hulacli.load("robust.yaml").scores["out"]) == ["cases"]
    assert (folder / "runs" / "robust" / "report.html").exists()
    assert "makes no predictions" in hula("predict", "robust.yaml").stderr


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("squares - len(errors))", "squares - len(errors) + 1)", "log_joint: .* value: for log_sigma it is [^;]*$"),
        ("-theta / 100", "-theta / 200", "log_prior: the gradient does not match"),
        ("-theta @ theta / 200, ", "", "log_prior has to return a pair"),
        ("random.gamma", "random.gama", r"failed in draw_latents \(.*robust.py, line 24\): AttributeError"),
        ("FREEDOM = 4", "FREEDOM = = 4", r"SyntaxError.*robust.py, line 6"),
        ("def log_joint", "def joint", "has to define log_joint"),
        ('name = "robust"', "", "defines no model"),
        ('name = "robust"', 'name = "tobit"', "name of a built-in model"),
        ('"sigma": ', '"month": ', "the name month is taken"),
        ("return data.x @ theta[:-1]", "return data.x * theta[:-1]", "predict returned the shape"),
        ("squares = latents @", "data.y[0] = squares = latents @", "read-only"),
    ],
)
def test_a_mistake_in_a_plugin_is_named_before_sampling(folder, right, wrong, message):
    assert CODE.count(right) == 1
    (folder / "robust.py").write_text(CODE.replace(right, wrong))
    result = fit("--dry-run")
    assert result.exit_code == 2
    assert re.search(message, result.stderr), result.stderr


def test_a_missing_plugin_file():
    assert "--plugin: cannot read absent.py" in hula("fit", "robust.yaml", "--plugin", "absent.py").stderr
