"""run.json and config.yaml, as a fit keeps them up to date."""

import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

import yaml

from hulacli import __version__
from hulacli.config.schema import SamplerConfig
from hulacli.errors import HulaError, RunError
from hulacli.runs.files import write_text
from hulacli.runs.folder import RunFolder
from hulacli.runs.migration import FORMAT_VERSION
from hulacli.samplers.registry import METHODS

_PACKAGES = ("numpy", "scipy", "numba", "pyarrow", "pandas", "arviz-stats")


def _without_nulls(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return tree
    return {key: _without_nulls(value) for key, value in tree.items() if value is not None}


class Record:
    """`entries` is empty until the folder is known to hold this fit's run.

    In it, `requested` is the config as the user gave it, and `config` has the defaults filled in.
    """

    def __init__(self, folder: RunFolder) -> None:
        self.folder, self.entries = folder, dict[str, Any]()

    def __getitem__(self, key: str) -> Any:
        return self.entries[key]

    def update(self, **entries: Any) -> None:
        timings = self.entries.get("timings", {}) | entries.get("timings", {})
        self.entries |= entries | {"timings": timings}
        self.folder.write_record(self.entries)

    def claim(self) -> None:
        """Until it has a `config`, the record only marks the folder as ours, and the next fit starts afresh."""
        versions = {"hulacli": __version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _PACKAGES}
        self.update(format_version=FORMAT_VERSION, status="running", versions=versions)

    def reopen(self, earlier: dict[str, Any], iterations: int | None) -> None:
        """Take up an earlier record, to resume its run or to extend it to more iterations."""
        self.entries = {key: value for key, value in earlier.items() if key != "error"}
        if iterations and iterations > max(
            earlier["config"]["sampler"]["iterations"] or 0, earlier.get("iterations", 0)
        ):
            # A default burn-in and thinning follow `iterations`, but an extended run keeps those that it began with.
            kept = {key: earlier["settings"][key] for key in ("burn_in", "thin")} if "settings" in earlier else {}
            self.entries["extended"] = kept | {"iterations": iterations}
            self.entries["config"]["sampler"] |= self.entries["extended"]

    def sampler_config(self, checkpoint_seconds: float) -> SamplerConfig:
        """What was first asked for, whatever config resumes the run: a key that is set is treated differently."""
        own = {"seed": self["config"]["sampler"]["seed"], "checkpoint_seconds": checkpoint_seconds}
        return SamplerConfig.model_validate(self["requested"]["sampler"] | self.entries.get("extended", {}) | own)

    def publish(self, facts: dict[str, Any]) -> None:
        """Record the loop's progress, and the config that would repeat the run."""
        sampler, used = self["config"]["sampler"], facts["settings"]
        sampler |= {key: used[key] for key in ("chains", "thin", "burn_in")}
        if facts["fell_back"]:  # the method that was tried first has to be repeated too, with its own default
            sampler["burn_in"] = self["requested"]["sampler"]["burn_in"]
        if sampler["method"] != "auto":
            # A default that the method may change while it runs would be frozen by being written down.
            method = METHODS[sampler["method"]]
            sampler |= {key: used.get(key) for key in method.defaults if key not in method.adaptive}
        self.update(**facts)
        text = yaml.safe_dump(_without_nulls(self["config"]), sort_keys=False, allow_unicode=True)
        write_text(self.folder / "config.yaml", text)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.update(timings={phase: time.monotonic() - start})

    @contextmanager
    def failures(self) -> Iterator[None]:
        """Notes why a run stopped."""
        try:
            try:
                yield
            except OSError as error:
                raise RunError(
                    f"Cannot write to {error.filename or self.folder.path}: {error.strerror or error}. The last "
                    "checkpoint is intact: put that right, then repeat the command, without --overwrite, to resume."
                ) from error
        except (HulaError, KeyboardInterrupt) as error:
            if self.entries.get("status") == "running":
                with suppress(OSError):  # the first failure is the one to report
                    if isinstance(error, HulaError):
                        self.update(status="failed", error=str(error))
                    else:
                        self.update(status="interrupted")
            raise
