"""The run folder: its files, its record, its lock, and how to find one."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hulacli.errors import InputError, listing
from hulacli.runs.files import PARTIAL, write_json

FORMAT_VERSION = 1

RESULTS = ("draws.parquet", "burn_in.parquet", "sample_stats.parquet", "summary.csv", "scores.json", "report.html")
_OURS = (*RESULTS, "config.yaml", "model.json", "model.npz", "input.data", "test.data", "sample.parquet")
_CHECKPOINT_PATTERNS = ("state-*.zip", "chain-*.bin", f"*{PARTIAL}")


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
            content = json.loads((self / name).read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self / name} is missing or damaged ({error}). Restore it, or fit again with --overwrite."
            ) from None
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
        return record

    def write_record(self, record: dict[str, Any]) -> None:
        write_json(self / "run.json", record)

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self._lock, timeout=0.5)
            lock.acquire()
        except Timeout:
            raise InputError(f"Another fit is using {self.path}. Wait for it, or choose another --output.") from None
        except OSError as error:
            raise InputError(
                f"Cannot write the run folder {self.path}: {error.strerror}. Choose another --output."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def in_use(self) -> bool:
        """Whether a fit is running here now."""
        try:
            with FileLock(self._lock, timeout=0):
                return False
        except Timeout:
            return True
        except OSError:
            return False

    def check_unclaimed(self) -> None:
        """A folder with no record is not ours, so nothing in it may be replaced."""
        if found := [name for name in _OURS if (self / name).exists()]:
            raise InputError(
                f"{self.path} is not a run folder, and a fit would replace its {listing(found)}. Choose another --output."
            )

    def clear(self, keep: tuple[str, ...] = ()) -> None:
        """Remove what hula wrote, except the record, and nothing else."""
        for name in set(_OURS) - set(keep):
            (self / name).unlink(missing_ok=True)
        for pattern in _CHECKPOINT_PATTERNS:
            for path in self.checkpoints.glob(pattern):
                path.unlink()
        shutil.rmtree(self.stores, ignore_errors=True)


def newest_run(root: Path = Path("runs")) -> Path:
    records = list(root.glob("*/run.json"))
    if not records:
        raise InputError(f"There is no run under ./{root}. Name a run folder, or make one with `hula fit CONFIG`.")
    return max(records, key=lambda record: record.stat().st_mtime_ns).parent


def default_output(config: Path | None) -> Path:
    return Path("runs") / (config.stem if config else "run")
