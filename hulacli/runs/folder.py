"""The run folder: its files, its record, its lock, and how to find one."""

import gc
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from hulacli.errors import InputError, listing
from hulacli.models.base import Model
from hulacli.models.registry import restore_model
from hulacli.runs.files import PARTIAL, UNSUPPORTED, WINDOWS, patiently, remove, write_json
from hulacli.runs.migration import FORMAT_VERSION, upgraded_model, upgraded_record

RESULTS = ("draws.parquet", "burn_in.parquet", "sample_stats.parquet", "summary.csv", "scores.json")
PEOPLE = ("people.parquet", "tastes.npy")
# The sampler's, where draws.parquet has been made robust to clustering.
OWN_DRAWS = "sampler_draws.parquet"
_INPUTS = ("model.json", "model.npz", "input.data", "test.data", "design.data", "sample.parquet")
_OURS = (*RESULTS, *PEOPLE, OWN_DRAWS, "report.html", *_INPUTS)
_CHECKPOINT_PATTERNS = ("state-*.zip", "chain-*.bin", f"*{PARTIAL}")


def lost(path: Path, error: Exception) -> InputError:
    """A fit can write its results again from the checkpoint, whereas --overwrite would cost the draws."""
    remedy = (
        "Remove what is left of it, and repeat `hula fit` without --overwrite: it is written again from the same draws"
        if path.name in (*RESULTS, *PEOPLE, OWN_DRAWS)
        else "Restore it, or fit again with --overwrite"
    )
    return InputError(f"{path} is missing or damaged ({error}). {remedy}.")


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.checkpoints = path, path / "checkpoint"
        self.stores = self.checkpoints / "store"
        self._lock = self.path / ".lock"

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def exists(self) -> bool:
        return (self / "run.json").is_file()

    def read_json(self, name: str) -> dict[str, Any]:
        try:
            content = json.loads(patiently((self / name).read_bytes))
        except (OSError, ValueError) as error:
            raise lost(self / name, error) from None
        if not isinstance(content, dict):
            raise InputError(f"{self / name} was not written by hula.")
        return content

    def read_record(self) -> dict[str, Any]:
        record = self.read_json("run.json")
        version = record.get("format_version")
        if not isinstance(version, int):
            raise InputError(f"{self / 'run.json'} was not written by hula. Choose another folder.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has run format {version}, from a newer hula; this one reads up to {FORMAT_VERSION}. "
                "Upgrade hula to open it."
            )
        return upgraded_record(record)

    def read_model(self) -> Model:
        return restore_model(upgraded_model(self.read_json("model.json")), self.path)

    def write_record(self, record: dict[str, Any]) -> None:
        write_json(self / "run.json", record)

    def _acquire(self, timeout: float) -> BaseFileLock:
        """On a share without flock, the lock is a file that names its process."""
        lock: BaseFileLock = FileLock(self._lock)
        try:
            lock.acquire(timeout)
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise
            self._lock.unlink(missing_ok=True)
            lock = SoftFileLock(self / ".lock-owner")
            lock.acquire(timeout)
        return lock

    @contextmanager
    def locked(self) -> Iterator[None]:
        new = [path for path in (self.path, *self.path.parents) if not path.exists()]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = self._acquire(0.5)
        except Timeout as error:
            raise InputError(
                f"Another fit is using {self.path}. Wait for it, or choose another --output. If it was killed on "
                f"another machine, remove {error.lock_file}."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write the run folder {self.path}: {error.strerror}. Choose another --output."
            ) from None
        try:
            yield
        finally:
            unused = new if not self.exists() else []  # bad input leaves no empty folder behind
            if unused:
                # While it is held, so that no other fit locks a file that is about to go. Windows refuses that, and
                # there the release deletes it.
                with suppress(OSError):
                    self._lock.unlink()
            lock.release()
            with suppress(OSError):
                for path in unused:
                    path.rmdir()

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary folder on the same disk, under a fixed name so that the next fit clears up after a kill."""
        path = self / ".reading"
        shutil.rmtree(path, ignore_errors=True)
        path.mkdir()
        try:
            yield path
        finally:
            shutil.rmtree(path, ignore_errors=True)

    def in_use(self) -> bool:
        """Whether a fit is running here now."""
        try:
            self._acquire(0).release()
        except OSError as error:
            return isinstance(error, Timeout)
        return False

    def files(self) -> list[Path]:
        return [self / name for name in (*_OURS, "run.json", "config.yaml")]

    def check_ours(self) -> None:
        """Nothing may be replaced in a folder that has no record of hula's."""
        try:
            ours = "format_version" in json.loads((self / "run.json").read_bytes())
        except (OSError, ValueError, TypeError):
            ours = self.exists() and self.checkpoints.is_dir()  # a damaged record
        if not ours and (found := [path.name for path in (*self.files(), self.checkpoints) if path.exists()]):
            raise InputError(
                f"{self.path} is not a run folder, and a fit would replace its {listing(found)}. Choose another "
                f"--output."
            )

    def clear(self, keep: set[Path]) -> None:
        """Remove what hula wrote, and nothing else. The record and the config are replaced instead."""
        for path in (self / name for name in _OURS):
            if path.resolve() not in keep:
                remove(path)
        for pattern in _CHECKPOINT_PATTERNS:
            for path in self.checkpoints.glob(pattern):
                remove(path)
        self.remove_stores()

    def remove_stores(self) -> None:
        """Windows keeps a file for as long as it is mapped, which garbage in a cycle can prolong."""
        if WINDOWS:
            gc.collect()
        shutil.rmtree(self.stores, ignore_errors=True)


def newest_run(root: Path = Path("runs")) -> Path:
    records = list(root.glob("*/run.json"))
    if not records:
        raise InputError(f"There is no run under ./{root}. Name a run folder, or make one with `hula fit CONFIG`.")
    return max(records, key=lambda record: record.stat().st_mtime_ns).parent


def default_output(config: Path | None) -> Path:
    return Path("runs") / (config.stem if config else "run")
