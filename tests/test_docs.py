"""Runs the commands that the README and the tutorial show, on a terminal, and checks the help and the completion."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress

import pytest
from click.testing import CliRunner

from hulacli.cli.main import hula as command
from tests.support import ENVIRONMENT, HULA, ROOT, hula

SETTING_UP = re.compile(r"\s*(pipx?|uv|make|git|cd|source|\.|pytest|python3? -m (pip|venv|pytest))(\s|$)|\s*\.ci/")
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def commands(page):
    """Each command and its output as shown. A `sh` block is one command; in a `console` block each follows `$ `."""
    found = []
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if kind in ("sh", "bash"):
            found.append(("\n".join(line for line in block.splitlines() if not SETTING_UP.match(line)), []))
        for entry in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:] if kind == "console" else []:
            script, *shown = entry.splitlines()
            while shown and (shown[0].startswith("> ") or script.endswith(("\\", "|"))):
                script += "\n" + shown.pop(0).removeprefix("> ")
            found += [] if SETTING_UP.match(script) else [(script, shown)]
    return [(script, shown) for script, shown in found if script.strip()]


@pytest.fixture
def shell(tmp_path):
    """Runs a script in a stand-in for the top of the repository, and returns what the terminal shows of its output."""
    pty = pytest.importorskip("pty")
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    shutil.copytree(ROOT / "data", tmp_path / "data", copy_function=os.symlink)
    (tmp_path / "bin").mkdir()
    for name, program in {"hula": HULA, "python": [sys.executable]}.items():
        (tmp_path / "bin" / name).write_text(f'#!/bin/sh\nexec {shlex.join(program)} "$@"\n')
        (tmp_path / "bin" / name).chmod(0o755)
    environment = ENVIRONMENT | {"PATH": f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}", "COLUMNS": "100"}

    def run(script):
        (screen, terminal), output = pty.openpty(), b""
        with tempfile.TemporaryFile("w+") as errors:
            streams = {"stdin": subprocess.DEVNULL, "stdout": terminal, "stderr": errors}
            process = subprocess.Popen(
                ["bash", "-eo", "pipefail", "-c", script], cwd=tmp_path, env=environment, **streams
            )
            os.close(terminal)
            with suppress(OSError):  # how Linux says that the terminal has closed
                while more := os.read(screen, 65536):
                    output += more
            os.close(screen)
            code = process.wait()
            errors.seek(0)
            assert code == 0, f"{script}\n{errors.read()}"
        return output.decode().splitlines()

    return run


def test_commands_are_found_in_both_kinds_of_block():
    page = "```sh\npip install .\nhula a | b\n```\n```yaml\nc\n```\n```console\n$ make\n$ hula e \\\n  f\ng\n$ h\n```"
    assert commands(page) == [("hula a | b", []), ("hula e \\\n  f", ["g"]), ("h", [])]


def test_a_failure_inside_a_pipeline_is_noticed(shell):
    with pytest.raises(AssertionError):
        shell("false | cat")


def test_the_readme_works(shell):
    page = (ROOT / "README.md").read_text("utf-8")
    scripts = [script for script, _ in commands(page)]
    assert any("hula fit" in script for script in scripts)
    for script in scripts:
        shell(script)


def test_the_tutorial_works_and_shows_the_effects_that_it_gets(shell, tmp_path):
    compared = 0
    for script, shown in commands((ROOT / "docs" / "tutorial.md").read_text("utf-8")):
        output = shell(script)
        for expected, line in (
            zip(shown, output[: len(shown)], strict=True) if re.search("hula (effects|optimize)", script) else []
        ):
            assert NUMBER.sub("#", line).split() == NUMBER.sub("#", expected).split()
            # Another machine gets other draws, with Monte Carlo errors of about 1%.
            figures = [[float(number) for number in NUMBER.findall(text)] for text in (line, expected)]
            assert figures[0] == pytest.approx(figures[1], rel=0.04, abs=0.04 if "Elast" in shown[0] else 0.015)
            compared += len(figures[0])
    assert compared > 40 and (tmp_path / "rise.png").exists()


@pytest.mark.parametrize("name", command.commands)
def test_every_command_has_examples_with_options_that_exist(name):
    examples = re.findall(rf"hula {name}\b[^|&\n]*", hula(name, "--help").stdout.partition("Example")[2])
    known = {option for parameter in command.commands[name].params for option in parameter.opts}
    assert examples and {word for line in examples for word in re.findall(r"(?<= )--?[a-z][\w-]*", line)} <= known


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("hula eff", ["plain,effects"]), ("hula effects --with", ["plain,--withdraw"]), ("hula fit pur", ["file,pur"])],
)
def test_the_shell_completes_commands_options_and_files(typed, offered):
    environment = {"_HULA_COMPLETE": "bash_complete", "COMP_WORDS": typed, "COMP_CWORD": str(typed.count(" "))}
    assert CliRunner().invoke(command, env=environment, prog_name="hula").stdout.split() == offered


@pytest.mark.parametrize("name", ["bash", "zsh", "fish"])
def test_each_shell_gets_a_completion_script(name):
    result = CliRunner().invoke(command, env={"_HULA_COMPLETE": f"{name}_source"}, prog_name="hula")
    assert result.exit_code == 0 and f"_HULA_COMPLETE={name}_complete" in result.stdout


def test_the_conjoint_page_goes_from_an_export_to_a_best_design(shell, tmp_path, monkeypatch):
    """hula runs in this process and with a shorter chain, which saves most of the time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hulacli.analysis.pricing.optimum._DRAWS", (24, 24))
    short = [f"--set=sampler.{each}" for each in ("chains=1", "iterations=240", "burn_in=80")]
    for script, shown in commands((ROOT / "docs" / "conjoint.md").read_text("utf-8")):
        if not script.startswith("hula "):
            assert shell(script) == shown
            continue
        name, *arguments = shlex.split(script)[1:]
        result = hula(
            name, *arguments, *{"simulate": [], "fit": [*short, "--threads=1"]}.get(name, ["--table", "--threads=1"])
        )
        assert result.exit_code == 0 or (name == "fit" and "R-hat" in result.output), result.stderr
        for expected, line in zip(shown if name != "fit" else [], result.stdout.splitlines()):
            assert NUMBER.sub("#", line).split() == NUMBER.sub("#", expected).split()
            figures = [[float(number) for number in NUMBER.findall(text)] for text in (line, expected)]
            assert figures[0] == pytest.approx(figures[1], rel=0.1, abs=4 if "--wtp" in script else 0.04)
