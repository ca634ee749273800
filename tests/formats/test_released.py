"""Runs written by every released format still open, predict, extend and resume."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import hulacli
from hulacli.runs.migration import FORMAT_VERSION, upgraded_checkpoint
from hulacli.runs.ranking import rank
from tests.support import hula


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def released(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"version-{request.param}.zip"), tmp_path)
    return tmp_path


def test_finished_runs_predict_as_they_did_and_can_be_extended(released):
    folders = sorted((released / "finished").iterdir())
    assert len(folders) >= 5
    for folder in folders:
        run, expected = hulacli.load(folder), pd.read_parquet(folder / "expected.parquet")
        assert run.diagnose().checks
        pd.testing.assert_frame_equal(
            run.predict().select_dtypes("number"), expected.select_dtypes("number"), atol=2e-3
        )
        own = folder / ("sampler_draws.parquet" if run.model.clustered_by else "draws.parquet")
        before, longer = pd.read_parquet(own), hulacli.fit(folder / "config.yaml", overrides=["sampler.iterations=90"])
        pd.testing.assert_frame_equal(pd.read_parquet(own)[: len(before)], before)
        assert len(longer.draws) == len(before) + 10


def test_finished_runs_can_be_priced_and_compared(released):
    full, factor, other = (hulacli.load(released / "finished" / x) for x in ("full", "factor", "random-coefficients"))
    price = factor.optimize(cost={"B": 0.2}, cases=20).iloc[0]
    assert 0.2 < price["lower"] <= price["estimate"] <= price["upper"]
    assert "it takes 100 draws, and the run has 30" in rank([full], ["full"])[1][0]
    assert "has none for a random-coefficients model" in rank([other], ["other"])[1][0]


def test_unfinished_runs_resume_from_their_checkpoints(released):
    folders = sorted((released / "unfinished").iterdir())
    assert len(folders) >= 7
    for folder in folders:
        before = (chain := folder / "checkpoint" / "chain-0-0.bin").read_bytes()
        assert "from iteration" in hula("fit", folder / "config.yaml").stderr
        assert len(hulacli.load(folder).draws) == 30 and len(before) and chain.read_bytes().startswith(before)


def test_an_earlier_checkpoint_keeps_its_caution_and_its_places_and_fails_a_missed_mode():
    saved = {"tuning": {"halvings": 2, "step": 0.1}, "geometry": {"integration": {"fewest_points": 32}}}
    saved |= {"chains": [{"theta": [1.0]}], "checks": [{"name": "other_modes", "passed": True}]}
    found = upgraded_checkpoint(saved)
    assert found["tuning"]["halvings"] == 2 and found["geometry"]["integration"]["fewest_points"] == 32
    assert found["starts"] == [[1.0]] and not found["checks"][0]["passed"]
