"""Windows' documented rules, imposed on Linux: a file that is open or mapped cannot be replaced, moved or deleted."""

import errno
import io
import os
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import hulacli
from benchmarks.models_data import ORDERED, PANEL, ratings, spending
from hulacli.cli import main
from hulacli.runs import files, folder, pipes
from tests.support import (
    QUICK,
    choice_config,
    hula,
    long_form,
    panel_config,
    simulate_choices,
    simulate_panel,
    write_case,
)

SHORT = QUICK | {"iterations": 20, "burn_in": 10, "chains": 1}
linux = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the open files are read from /proc")


def held():
    paths = [line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()]
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            paths += [] if link.is_dir() else [str(link.readlink())]
    return paths


@pytest.fixture
def refused(monkeypatch):
    """The paths that were refused, but for the lock, whose library has a way of its own on Windows."""
    found = []

    def guard(name, count):
        allowed = getattr(os, name)

        def guarded(*paths, **options):
            within = Path(f"/proc/self/fd/{options['dir_fd']}" if options.get("dir_fd") else "")
            for path in (str((within / each).resolve()) for each in paths[:count]):
                if not path.endswith(".lock") and any(f"{each}/".startswith(f"{path}/") for each in held()):
                    found.append(path)
                    raise PermissionError(errno.EACCES, "Access is denied", path)
            return allowed(*paths, **options)

        monkeypatch.setattr(os, name, guarded)

    for name, count in {"replace": 2, "rename": 2, "unlink": 1, "rmdir": 1}.items():
        guard(name, count)
    monkeypatch.setattr(files, "WINDOWS", True)
    monkeypatch.setattr(folder, "WINDOWS", True)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    return found


def long_panel():
    table = simulate_panel(20, 3)
    data = {"choice": "chosen", "case": ["household", "task"], "alternative": "alt"}
    return long_form(table), panel_config(table, SHORT, data, attributes={"log_price": "log(price)"})


@linux
@pytest.mark.parametrize(
    ("table", "config"),
    [
        (table := simulate_choices(60), choice_config(table, SHORT)),
        long_panel(),
        (ratings(60), {"model": ORDERED, "sampler": SHORT}),
        (spending(20), {"model": PANEL, "sampler": SHORT}),
    ],
    ids=["probit", "long panel", "ordered", "random coefficients"],
)
def test_a_fit_lets_go_of_a_file_before_it_moves_or_deletes_it(tmp_path, refused, table, config):
    hulacli.fit(config, table, output=tmp_path).predict(table)
    assert len(hulacli.fit(config, table, output=tmp_path, overrides="sampler.iterations=30").draws) == 20
    assert (tmp_path / "report.html").exists() and not (tmp_path / "checkpoint" / "store").exists()
    assert not refused


@linux
def test_a_file_that_is_open_elsewhere_is_waited_for_and_then_named(tmp_path, refused, monkeypatch):
    files.write_text(path := tmp_path / "run.json", "old")
    with path.open() as reader:
        with pytest.raises(PermissionError, match=r"open in another program.*run\.json'"):
            files.write_text(path, "lost")
        assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
        monkeypatch.setattr(files.time, "sleep", lambda seconds: reader.close())
        files.write_text(path, "new")
    assert path.read_text() == "new"


def test_a_closed_pipe_is_told_from_a_bad_file_name(monkeypatch):
    monkeypatch.setattr(pipes, "os", type("Windows", (), {"name": "nt"}))
    for name, expected in ((None, BrokenPipeError), ("a?.csv", OSError)):
        with pytest.raises(OSError) as caught, pipes.closed_pipe_noticed():
            raise OSError(errno.EINVAL, "Invalid argument", name)
        assert caught.type is expected


def test_redirected_output_is_utf8_whatever_the_code_page(tmp_path, monkeypatch):
    table = simulate_choices(60).rename(columns={"price_B": "price_茶"}).replace({"B": "茶"})
    config = write_case(tmp_path, table, choice_config(table))
    expected = hula("fit", config, "--dry-run").stdout
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    monkeypatch.setattr(sys, "argv", ["hula", "fit", str(config), "--dry-run", "-q"])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output := io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit, match="0"):
        main.main()
    assert output.getvalue().decode("utf-8").splitlines() == expected.splitlines() and "茶" in expected
