"""Writes that either happen whole or not at all, on Windows too."""

import errno
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")

PARTIAL = ".partial"
WINDOWS = os.name == "nt"
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0)
_DISK_FAILURES = (errno.EIO, errno.ENOSPC, errno.EDQUOT)
UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK)


def patiently(action: Callable[[], Result]) -> Result:
    """Windows cannot replace, rename or delete a file that is open. A reader or a virus scanner soon lets go of it."""
    if not WINDOWS:
        return action()
    for pause in _PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    try:
        return action()
    except PermissionError as error:
        cause = f"{error.strerror} (is it open in another program?)"
        raise PermissionError(error.errno, cause, error.filename2 or error.filename) from None


def move(source: Path, destination: Path) -> None:
    patiently(lambda: source.replace(destination))


def remove(path: Path) -> None:
    patiently(lambda: path.unlink(missing_ok=True))


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk. Windows and many shares refuse the second."""
    folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in _DISK_FAILURES or not (folder or error.errno in UNSUPPORTED):
            raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a temporary path, which takes the place of `path` if the block succeeds."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        yield partial
        patiently(lambda: sync(partial))
        move(partial, path)
        sync(path.parent)
    finally:
        remove(partial)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def to_json(value: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_plain(value), indent=1, ensure_ascii=False)


def write_json(path: Path, value: Any) -> None:
    write_text(path, to_json(value) + "\n")
