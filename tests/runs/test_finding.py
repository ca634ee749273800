"""Opening a run by its config, and predicting with another way of reading."""

import json
import subprocess

import pytest

import hulacli
from tests.support import ENVIRONMENT, HULA, choice_config, hula, simulate_choices, write_case

TABLE = simulate_choices(200)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    tree = choice_config(TABLE)
    tree["data"]["where"] = "income > -9"
    path = write_case(tmp_path_factory.mktemp("case"), TABLE, tree)
    hula("fit", path)
    return path


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("seed: 1", "seed: 2", None),
        ("log(price_{alt})", "price_{alt}", "model.attributes was"),
        ("data.parquet", "other.parquet", "data.path was data.parquet and is now other.parquet"),
        ("attributes", "atributes", "unknown key"),
    ],
)
def test_a_config_that_has_changed_since_the_fit_is_pointed_out(config, old, new, named):
    (edited := config.with_name("edited.yaml")).write_text(config.read_text().replace(old, new))
    errors = hula("diagnose", edited).stderr
    assert named in errors if named else not errors


def test_the_command_that_the_verdict_gives_extends_the_run(tmp_path):
    run = hulacli.fit(choice_config(TABLE), TABLE, output=tmp_path / "run", overrides="sampler.chains=1")
    command = run.diagnose().verdict.split("`")[1].split()
    assert command[:2] == ["hula", "fit"] and command[-1].startswith("sampler.iterations=")
    assert hula(*command[1:-1], "sampler.iterations=220").exit_code == 0
    assert hulacli.load(run.path).record["iterations"] == 220


def test_predictions_keep_a_data_frames_index(config):
    run, frame = hulacli.load(config), TABLE[50:55]
    assert list(run.predict(frame).index) == [50, 51, 52, 53, 54]
    assert list(run.predict(frame, overrides=f"data.where=income != {frame['income'][52]}").index) == [50, 51, 53, 54]


def test_the_remedies_for_new_data_can_be_followed(config):
    blank = TABLE[:3].assign(income=None, price_A=[1, None, 1]).to_csv(index=False)
    assert "--set data.where=null" in hula("predict", config, "-", stdin=blank).stderr
    assert "data.missing: drop" in hula("predict", config, "-", "--set=data.where=null", stdin=blank).stderr
    done = hula("predict", config, "-", "--set=data.where=null", "--set=data.missing=drop", stdin=blank)
    assert [line[:2] for line in done.stdout.splitlines()[1:]] == ["1,", "3,"]
    assert hula("predict", config, "-", "--set=model.base=B", stdin=blank).exit_code == 2


def test_scores_cover_every_case_although_the_pipe_is_closed(config, tmp_path):
    simulate_choices(40_000).to_parquet(data := tmp_path / "many.parquet")
    command = [*HULA, "predict", config, data, "--scores", scores := tmp_path / "scores.json"]
    with subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.readline()
        process.stdout.close()
    assert (process.returncode, json.loads(scores.read_text())["cases"]) == (0, 40_000)
    assert (
        hula("predict", config, "--scores", scores.with_suffix(".csv"), "-o", scores.with_suffix(".csv")).exit_code == 2
    )


def test_swapped_arguments_are_explained(config):
    with pytest.raises(hulacli.InputError, match="The config comes first"):
        hulacli.fit(TABLE, config)
