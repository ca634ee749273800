"""`fit`: from a config to a finished run folder."""

import logging
import platform
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from hulacli import __version__
from hulacli.analysis.convergence import summarise
from hulacli.config.loading import config_name, load_config
from hulacli.config.schema import Config, SamplerConfig, bytes_in
from hulacli.config.section import Section
from hulacli.data.cluster import using_cluster
from hulacli.data.store import Store
from hulacli.errors import HulaError, InputError, RunError, listing
from hulacli.models.base import Model
from hulacli.models.registry import checked_spec, restore_model
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import using_threads
from hulacli.runs.files import replacing, write_json, write_text
from hulacli.runs.folder import FORMAT_VERSION, RESULTS, RunFolder, default_output
from hulacli.runs.inputs import COPIES, Inputs
from hulacli.runs.interrupts import Interrupts
from hulacli.runs.loop import Loop
from hulacli.runs.results import read_theta, reported_blocks, write_draws, write_statistics
from hulacli.runs.resuming import check_continues
from hulacli.runs.run import Run, load
from hulacli.runs.writing import spreadsheet_text
from hulacli.samplers.base import Problem
from hulacli.samplers.registry import METHODS, candidates, check_keys, given_keys

log = logging.getLogger("hulacli")

ConfigSource = str | Path | Mapping[str, Any]
_PACKAGES = ("numpy", "scipy", "numba", "pyarrow", "pandas", "arviz-stats")


@dataclass(frozen=True)
class Request:
    """A config that has passed every check that needs no data."""

    config: Config
    family: type[Model]
    spec: Section
    origin: str

    @classmethod
    def read(cls, source: ConfigSource, overrides: Sequence[str]) -> "Request":
        config, origin = load_config(source, overrides), config_name(source)
        check_keys(config.sampler, origin)
        return cls(config, *checked_spec(config.model, origin), origin)

    def as_json(self) -> dict[str, Any]:
        tree = self.config.model_dump(exclude={"simulate"}) | {"model": self.spec.model_dump()}
        tree["sampler"]["method"] = self.config.sampler.requested_method
        return tree


def fit(
    config: ConfigSource,
    data: Any = None,
    *,
    test: Any = None,
    output: str | Path | None = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Run:
    """Fit a model, or resume or extend the run already in the output folder.

    `config` is a YAML file, or a dict with the same keys. `data` and `test` are DataFrames, Arrow tables or paths that
    stand in for `data.path` and `data.test`. `overrides` are texts such as "sampler.seed=1".
    """
    request = Request.read(config, overrides)
    path = output or request.config.output or default_output(None if isinstance(config, Mapping) else Path(config))
    folder = RunFolder(Path(path))
    job = _Job(request, folder)
    with (
        folder.locked(),
        job.interrupts.caught(),
        using_threads(threads),
        using_cluster(scheduler),
        job.failures_recorded(),
        _scratch(folder) as scratch,
    ):
        job.run(Inputs.open(request.config, data, test, scratch, request.origin), scratch, overwrite)
    return Run(folder.path)


def dry_run(config: ConfigSource, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """What a fit would understand of the data and the model. Nothing is kept."""
    request = Request.read(config, overrides)
    with tempfile.TemporaryDirectory() as scratch:
        inputs = Inputs.open(request.config, None, None, Path(scratch), request.origin)
        model, facts = inputs.learn(request.family, request.spec, request.config, Path(scratch))
        settings, reason = _checked_method(
            request.config.sampler, _problem(model, Store(Path(scratch, "in")), request.config)
        )
    names = {"parameters": model.parameters, "coordinates": model.coordinates}
    return facts | {"model": model.describe(), **names, "method": settings.method, "method_reason": reason}


@contextmanager
def _scratch(folder: RunFolder) -> Iterator[Path]:
    """Where new data is read into, so that an earlier run is not touched until that has worked."""
    path = folder / ".reading"
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir()
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def _starts(start: str | None, model: Model) -> Array | None:
    if start in (None, "mode"):
        return None
    earlier = load(str(start))
    if missing := set(model.coordinates) ^ set(earlier.model.coordinates):
        raise InputError(
            f"sampler.start: {start} is a different model; only one of the two has {listing(sorted(missing))}."
        )
    earlier.require_draws()
    return read_theta(earlier.path / "draws.parquet", model).reshape(-1, len(model.coordinates))


def _problem(model: Model, store: Store, config: Config) -> Problem:
    starts = _starts(config.sampler.start, model)
    return Problem(
        model.posterior(store), model.to_user, model.coefficients, starts, log.warning, model.parameters, model.report
    )


def _checked_method(config: SamplerConfig, problem: Problem) -> tuple[SamplerConfig, str]:
    settings, reason = candidates(config, problem.posterior)[0]
    METHODS[str(settings.method)](problem, settings, given_keys(config), {}, False).validate()
    return settings, reason


@dataclass
class _Job:
    """`record` is run.json. It is empty until the folder is known to hold this job's run."""

    request: Request
    folder: RunFolder
    record: dict[str, Any] = field(default_factory=dict)
    interrupts: Interrupts = field(default_factory=Interrupts)

    def update(self, entries: dict[str, Any]) -> None:
        timings = self.record.get("timings", {}) | entries.get("timings", {})
        self.record |= entries | {"timings": timings}
        self.folder.write_record(self.record)

    @contextmanager
    def failures_recorded(self) -> Iterator[None]:
        try:
            try:
                yield
            except OSError as error:
                raise RunError(
                    f"Cannot write to {error.filename or self.folder.path}: {error.strerror or error}. The last checkpoint "
                    "is intact: make room, then repeat the command to resume."
                ) from error
        except (HulaError, KeyboardInterrupt) as error:
            failed = isinstance(error, HulaError)
            if self.record.get("status") == "running":
                with suppress(OSError):  # the first failure is the one to report
                    self.update({"status": "failed", "error": str(error)} if failed else {"status": "interrupted"})
            raise

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.update({"timings": {phase: time.monotonic() - start}})

    def run(self, inputs: Inputs, scratch: Path, overwrite: bool) -> None:
        folder, start, fingerprint = self.folder, time.monotonic(), inputs.fingerprint()
        if not folder.exists():
            folder.check_unclaimed()
        earlier = folder.read_record() if folder.exists() and not overwrite else {}
        if earlier.get("config"):
            check_continues(folder, earlier, self.request.as_json(), fingerprint)
            wanted = self.request.config.sampler.iterations or 0
            if (
                earlier["status"] == "finished"
                and wanted <= earlier["iterations"]
                and all((folder / name).exists() for name in RESULTS[:-1])
            ):
                log.info("%s is already finished.", folder.path)
                if not (folder / "report.html").exists():
                    self.record = earlier
                    self._report()
                return
            model = self._continue(earlier, inputs, scratch)
        else:
            model = self._begin(inputs, scratch, fingerprint)
            self.update({"timings": {"reading": time.monotonic() - start}})
        for warning in self.record["warnings"]:
            log.warning("Warning: %s", warning)
        self._sample_and_finish(model)

    def _learn(self, inputs: Inputs, scratch: Path) -> tuple[Model, dict[str, Any]]:
        (scratch / "store").mkdir()
        return inputs.learn(self.request.family, self.request.spec, self.request.config, scratch / "store")

    def _adopt_stores(self, scratch: Path) -> None:
        shutil.rmtree(self.folder.stores, ignore_errors=True)
        self.folder.checkpoints.mkdir(exist_ok=True)
        (scratch / "store").rename(self.folder.stores)

    def _begin(self, inputs: Inputs, scratch: Path, fingerprint: dict[str, Any]) -> Model:
        folder, config, requested = self.folder, self.request.config, self.request.as_json()
        if config.sampler.start and Path(config.sampler.start).resolve() == folder.path.resolve():
            raise InputError(
                "sampler.start: a run cannot replace the run that it starts from. Choose another --output."
            )
        model, facts = self._learn(inputs, scratch)
        _checked_method(config.sampler, _problem(model, Store(scratch / "store" / "in"), config))
        versions = {"hulacli": __version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _PACKAGES}
        # Until it has a `config`, the record only claims the folder, and the next fit starts afresh.
        self.update({"format_version": FORMAT_VERSION, "status": "running", "versions": versions})
        in_use = {file.resolve() for source in inputs.sources.values() for file in source.files}
        folder.clear(keep=tuple(name for name in COPIES.values() if (folder / name).resolve() in in_use))
        self._adopt_stores(scratch)
        write_json(folder / "model.json", model.state)
        if (arrays := folder.stores / "model.npz").exists():
            arrays.replace(folder / "model.npz")

        paths = {key: source.path for key, source in inputs.sources.items()}
        for key in inputs.spooled:
            paths[key] = str((scratch / COPIES[key]).replace(folder / COPIES[key]).resolve())
        seed = secrets.randbelow(2**31) if config.sampler.seed is None else config.sampler.seed
        filled = requested | {
            "data": requested["data"] | {key: str(Path(path).absolute()) for key, path in paths.items()},
            "model": model.state["spec"],
            "sampler": requested["sampler"] | {"seed": seed},
            "output": str(folder.path.absolute()),
        }
        self.update({"requested": requested, "config": filled, "data_fingerprint": fingerprint, **facts})
        return model

    def _continue(self, earlier: dict[str, Any], inputs: Inputs, scratch: Path) -> Model:
        try:
            intact = all(Store(self.folder.stores / part).intact() for part in earlier["cases"])
        except (OSError, ValueError, TypeError):
            intact = False
        if not intact:
            self._learn(inputs, scratch)
            self._adopt_stores(scratch)
        self.record, asked = earlier, self.request.config.sampler.iterations
        self.record.pop("error", None)
        before = earlier["requested"]["sampler"]["iterations"]
        if asked and asked > max(before or 0, earlier.get("iterations", 0)) and asked != before:
            self.record.setdefault("first_iterations", before)
            # A default burn-in and thinning follow `iterations`, but an extended run keeps those that it began with.
            kept = {key: earlier["settings"][key] for key in ("burn_in", "thin")} if "settings" in earlier else {}
            self.record["config"]["sampler"] |= kept | {"iterations": asked}
            self.record["extended"] = kept | {"iterations": asked}
        moved = {key: source.path for key, source in inputs.sources.items() if key not in inputs.spooled}
        self.record["config"]["data"] |= {key: str(Path(path).absolute()) for key, path in moved.items()}
        self.update({"status": "running"})
        return restore_model(self.folder.read_json("model.json"), self.folder.path)

    def _sample_and_finish(self, model: Model) -> None:
        folder, record, config = self.folder, self.record, self.request.config
        own = {"seed": record["config"]["sampler"]["seed"], "checkpoint_seconds": config.sampler.checkpoint_seconds}
        settings = SamplerConfig.model_validate(record["requested"]["sampler"] | record.get("extended", {}) | own)
        stores = {part: Store(folder.stores / part, bytes_in(config.memory)) for part in record["cases"]}
        loop = Loop(folder, model, _problem(model, stores["in"], config), settings, self.interrupts, self._publish)
        loop.resume()
        sampler = loop.run()

        with self.timed("summary"):
            files, dimension = loop.files(), len(model.coordinates)
            write_draws(folder / "burn_in.parquet", model, files.read(burn_in=True)[:, :, :dimension])
            rows = files.read()
            write_draws(folder / "draws.parquet", model, rows[:, :, :dimension])
            write_statistics(folder / "sample_stats.parquet", list(sampler.statistics), rows[:, :, dimension:])
            self._publish(loop.facts())
            with replacing(folder / "summary.csv") as partial:
                summarise(reported_blocks(model, rows[:, :, :dimension]), model.parameters).rename(
                    index=spreadsheet_text
                ).to_csv(partial)
        with self.timed("scores"):
            log.info("Scoring.")
            draws = read_theta(folder / "draws.parquet", model).reshape(-1, dimension)
            write_json(folder / "scores.json", {part: model.score(store, draws) for part, store in stores.items()})
        self.update({"status": "finished"})
        shutil.rmtree(folder.stores, ignore_errors=True)
        self._report()

    def _report(self) -> None:
        """The run is safe by now, so no failure here may cost it."""
        try:
            from hulacli.reports.page import write_report

            with self.timed("report"):
                write_report(Run(self.folder.path))
        except Exception as error:
            log.warning("Warning: report.html could not be written (%r). The run itself is complete.", error)

    def _publish(self, facts: dict[str, Any]) -> None:
        """Record the loop's progress, and the config that would repeat the run."""
        config, used = self.record["config"], facts["settings"]
        sampler = config["sampler"] | {key: used[key] for key in ("chains", "thin", "burn_in")}
        if sampler["method"] != "auto":
            # A default that the method may change while it runs would be frozen by being written down.
            method = METHODS[sampler["method"]]
            sampler |= {key: used.get(key) for key in method.defaults if key not in method.adaptive}
        config["sampler"] = sampler
        self.update(facts)
        written = {
            block: {key: value for key, value in content.items() if value is not None}
            if isinstance(content, dict)
            else content
            for block, content in config.items()
        }
        write_text(self.folder / "config.yaml", yaml.safe_dump(written, sort_keys=False, allow_unicode=True))
