"""However a fit is stopped, the next one ends in the draws of an unbroken run."""

import errno
import json
import multiprocessing
import os
import signal
import stat
import subprocess
import sys
import time

import numpy as np
import pytest

import hulacli
from hulacli.errors import InputError
from hulacli.runs import files
from hulacli.runs.chains import ChainFiles
from hulacli.runs.checkpoint import Checkpoints
from hulacli.runs.folder import RunFolder
from hulacli.samplers.geometry import preparation
from tests.support import (
    ENVIRONMENT,
    HULA,
    QUICK,
    choice_config,
    hula,
    panel_config,
    simulate_choices,
    simulate_panel,
    write_case,
)

OFTEN = {"checkpoint_seconds": 0, "seed": 1, "chains": 2}
SAMPLERS = {
    "hula": (9000, QUICK | OFTEN | {"subsample": 0.5, "iterations": 400}),
    "hmc": (200, OFTEN | {"method": "hmc", "burn_in": 60, "iterations": 200}),
    "hula-cv": (9000, OFTEN | {"method": "hula-cv", "subsample": 0.02, "iterations": 300}),
    "panel": (60, OFTEN | {"burn_in": 50, "iterations": 120}),
}


def case(folder, method, **changes):
    cases, sampler = SAMPLERS[method]
    if method == "panel":
        table = simulate_panel(cases, 6)
        return write_case(folder, table, panel_config(table, sampler | changes, covariance="full"))
    table = simulate_choices(cases)
    return write_case(folder, table, choice_config(table, sampler | changes))


def fit_when_told(config, threads, begun):
    begun.set()
    hulacli.fit(config, threads=threads)


@pytest.mark.parametrize("method", SAMPLERS)
def test_ten_kills_at_random_moments_with_any_threads_change_nothing(tmp_path, method):
    config, random = case(tmp_path, method), np.random.default_rng(0)
    start = time.monotonic()
    unbroken = hulacli.fit(config, output=tmp_path / "unbroken", threads=1).draws
    span, kills = min(time.monotonic() - start, 3.0), 0
    # Forking from a server that has done the imports saves seconds on each of the many starts.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["hulacli.api", "hulacli.models.choice.model", "tests.runs.warm"])
    while kills < 10:
        begun = context.Event()
        process = context.Process(target=fit_when_told, args=(config, int(random.integers(1, 4)), begun))
        process.start()
        assert begun.wait(120)
        process.join(random.uniform(0, 0.7 * span))
        process.kill()
        process.join()
        assert process.exitcode in (0, -signal.SIGKILL)
        kills += process.exitcode != 0
        if process.exitcode == 0:
            assert hulacli.load(config).draws.equals(unbroken)
            (tmp_path / "run").rename(tmp_path / f"finished-{time.monotonic()}")
    assert hulacli.fit(config, threads=2).draws.equals(unbroken)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_checkpoints_and_exits(tmp_path, number):
    config = case(tmp_path, "hula", iterations=10**7, burn_in=10, thin=1, checkpoint_seconds=3600)
    chain = tmp_path / "run" / "checkpoint" / "chain-0-1.bin"
    with subprocess.Popen([*HULA, "fit", config], env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and not (chain.exists() and chain.stat().st_size > 2000):
                time.sleep(0.05)
            running = hula("diagnose", config, "--json")
            process.send_signal(number)
            message = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (running.exit_code, json.loads(running.stdout)["status"]) == (3, "running")
    assert (process.returncode, "Traceback" in message) == (128 + number, False)
    record = hulacli.load(config).record
    assert record["status"] == "interrupted"
    assert record["iterations"] > 0


def fail_at(monkeypatch, owner, name, call, error):
    original, calls = getattr(owner, name), iter(range(1, 10**6))

    def failing(*arguments):
        if next(calls) >= call:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return hulacli.fit(case(tmp_path_factory.mktemp("unbroken"), "hula")).draws


FULL = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(("owner", "name", "call"), [(ChainFiles, "append", 9), (os, "fsync", 40)])
def test_a_full_disk_stops_the_run_loudly_and_loses_nothing(tmp_path, monkeypatch, unbroken, owner, name, call):
    config = case(tmp_path, "hula")
    with monkeypatch.context() as patch:
        fail_at(patch, owner, name, call, FULL)
        result = hula("fit", config)
    assert (result.exit_code, FULL.strerror in result.stderr) == (1, True)
    assert "Resuming" in hula("fit", config).stderr
    assert hulacli.load(config).draws.equals(unbroken)


@pytest.mark.parametrize("damaged", ["state-*.zip", "chain-*.bin", "store/in/design.bin"])
def test_damage_is_noticed_and_made_good(tmp_path, monkeypatch, unbroken, damaged):
    config = case(tmp_path, "hula")
    with monkeypatch.context() as patch:
        fail_at(patch, Checkpoints, "save", 6, FULL)
        hula("fit", config)
    path = max((tmp_path / "run" / "checkpoint").glob(damaged))
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 0xFF
    path.write_bytes(content)
    result = hula("fit", config)
    assert ("Reading" if "store" in damaged else "damaged") in result.stderr
    assert hulacli.load(config).draws.equals(unbroken)


def test_finished_phases_are_not_done_again(tmp_path, monkeypatch):
    config = case(tmp_path, "hula-cv")
    with monkeypatch.context() as patch:
        fail_at(patch, preparation, "measure_curvature", 1, KeyboardInterrupt())
        assert hula("fit", config).exit_code == 130
    again = hula("fit", config).stderr
    assert [word in again for word in ("Reading", ": mode", ": integration", ": curvature")] == [
        False,
        False,
        False,
        True,
    ]


def test_a_fit_that_is_killed_among_its_last_files_keeps_its_draws(tmp_path, monkeypatch):
    config, move, draws = case(tmp_path, "panel", burn_in=20, iterations=40), files.move, []
    for name in ("summary.csv", "tastes.npy", "people.parquet", "scores.json"):
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(files, "move", lambda old, new, name=name: sys.exit() if new.name == name else move(old, new))
            hulacli.fit(config, threads=1)
        run = hulacli.load(config)
        draws.append(run.draws)
        with pytest.raises(InputError, match="without --overwrite"):
            run.predict(tmp_path / "data.parquet"), run.people, run.scores  # noqa: B018
    run = hulacli.fit(config, threads=1)
    assert all(map(run.draws.equals, draws)) and len(run.people) == 60 and run.scores["in"]["cases"] == 360


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@pytest.mark.filterwarnings("ignore:.*flock")
def test_a_share_with_no_flock_and_no_sync_of_folders(tmp_path, monkeypatch, number):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    def hold_and_die():
        with folder.locked():
            os._exit(0)

    fail_at(monkeypatch, pytest.importorskip("fcntl"), "flock", 1, OSError(number, os.strerror(number)))
    monkeypatch.setattr(os, "fsync", fsync)
    folder = RunFolder(tmp_path / "run")
    with folder.locked():
        folder.write_record({"format_version": 2})
        assert folder.in_use()
        with pytest.raises(InputError, match="Another fit"), RunFolder(folder.path).locked():
            pass
    assert not folder.in_use() and folder.read_json("run.json") == {"format_version": 2}
    process = multiprocessing.get_context("fork").Process(target=hold_and_die)
    process.start()
    process.join()
    with folder.locked():
        assert process.exitcode == 0
