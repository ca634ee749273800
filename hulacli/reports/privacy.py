"""Keeps the sender's folders out of what may be passed on: of any path, only the last name is shown."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

import yaml

from hulacli.config.loading import PATH_KEYS
from hulacli.runs.run import Run


def last_name(path: str) -> str:
    """Whichever system wrote the path."""
    return re.split(r"[/\\]", path.rstrip("/\\"))[-1]


def _path_entries(config: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    for key in PATH_KEYS:
        block, (*names, leaf) = config, key.split(".")
        for name in names:
            block = block.get(name) or {}
        if isinstance(block.get(leaf), str):
            yield block, leaf


def shown_config(run: Run) -> str:
    config = yaml.safe_load((run.folder / "config.yaml").read_text(encoding="utf-8"))
    for block, key in _path_entries(config):
        block[key] = last_name(block[key])
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def without_folders(message: str, runs: Sequence[Run]) -> str:
    """A message without the folders above these runs and their files."""
    paths = [str(form) for run in runs for form in (run.path, run.path.absolute(), run.path.resolve())]
    configs = [run.record[kind] for run in runs for kind in ("requested", "config") if kind in run.record]
    paths += [block[key] for config in configs for block, key in _path_entries(config)] + [str(Path.cwd() / "file")]
    folders = {f"{folder}{os.sep}" for path in paths for folder in PurePath(path).parents if folder.name}
    folders |= {folder.replace("'", "'\"'\"'") for folder in folders}  # as a command that is advised quotes them
    starts = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    return re.sub(rf"(?<![^\s'\"`(])(?:{starts})", "", message)
