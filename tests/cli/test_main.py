import io
import json
import subprocess
import sys

import pandas as pd
import pytest

from tests.support import ENVIRONMENT, HULA, choice_config, hula, hula_process, simulate_choices, write_case

TABLE = simulate_choices(3000)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = write_case(tmp_path_factory.mktemp("case"), TABLE, choice_config(TABLE))
    hula("fit", path)
    return path


def test_help_imports_nothing_heavy():
    code = "import sys, hulacli.cli.main; print(sorted({'numpy', 'pandas', 'pydantic', 'yaml'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], env=ENVIRONMENT, text=True).strip() == "[]"


def test_an_unconverged_fit_warns_wherever_its_table_goes(config):
    result = hula("fit", config, "--quiet")
    assert "log_price" in result.stdout
    assert "Do not trust" in result.stdout
    assert "Do not trust" in result.stderr
    assert json.loads(hula("fit", config, "--json").stdout)["trusted"] is False
    assert hula("diagnose", config).exit_code == 3


def test_predict_reads_standard_input_and_writes_scores(config, tmp_path):
    result = hula("predict", config, "-", "--scores", tmp_path / "scores.json", stdin=TABLE[:7].to_csv(index=False))
    assert list(pd.read_csv(io.StringIO(result.stdout))) == ["row", "p_A", "p_B", "p_C", "predicted"]
    assert json.loads((tmp_path / "scores.json").read_text())["cases"] == 7


def test_predict_into_a_closed_pipe_ends_quietly(config):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*HULA, "predict", config], env=ENVIRONMENT, text=True, **pipes) as process:
        assert process.stdout.readline().startswith("row,")
        process.stdout.close()
        assert "Error" not in process.stderr.read()
    assert process.returncode == 0


def test_the_newest_run_is_the_default_and_is_named(config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert hula("diagnose").exit_code == 2
    for name in ("older", "newer"):
        hula("fit", config, "--output", f"runs/{name}")
    assert "runs/newer" in hula("diagnose").stderr


def test_kernels_are_cached_outside_the_installation_and_a_first_run_says_so(tmp_path):
    code = (
        "import logging; logging.basicConfig(level='INFO');"
        "from hulacli.models.choice.probit.covariance.angles import Sphere; Sphere(2, None).at([0.0, 0.0])"
    )
    environment = ENVIRONMENT | {"HULA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True) for _ in "12"]
    assert ["Compiling" in run.stderr for run in runs] == [True, False]
    assert list(tmp_path.rglob("*.nbc"))


def test_a_missing_config_is_a_usage_error_without_a_traceback():
    result = hula_process("fit", "absent.yaml")
    assert (result.returncode, result.stderr) == (
        2,
        "Error: Cannot read the config absent.yaml: No such file or directory.\n",
    )
