"""From a config to a finished run folder."""

import logging
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hulacli.config.schema import Config, bytes_in
from hulacli.data.store.arrays import Store
from hulacli.errors import InputError
from hulacli.models.base import Model
from hulacli.runs.files import move, write_json
from hulacli.runs.folder import RESULTS, RunFolder
from hulacli.runs.inputs import COPIES, Inputs
from hulacli.runs.interrupts import Interrupts
from hulacli.runs.loop import Loop
from hulacli.runs.record import Record
from hulacli.runs.request import Request, problem_of
from hulacli.runs.results import finish
from hulacli.runs.resuming import check_continues
from hulacli.runs.run import Run

log = logging.getLogger("hulacli")


def fit_into(
    folder: RunFolder, request: Request, given: tuple[Any, ...], overwrite: bool, report: Callable[[Run], None]
) -> None:
    """`given` has any data, test data and design that stand in for the config's. `report` writes report.html."""
    record, interrupts = Record(folder), Interrupts()
    with folder.locked(), interrupts.caught(), record.failures():
        with folder.scratch() as scratch:
            inputs = Inputs.open(request.config, given[0], given[1], scratch, request.origin, *given[2:])
            model = _Setup(request, inputs, record, scratch).model(overwrite)
        if model is not None:
            _sample(request.config, record, model, interrupts)
            folder.remove_stores()  # only now that nothing maps them can Windows delete them
        if not (folder / "report.html").exists():
            try:
                with record.timed("report"):
                    report(Run(folder.path))
            except Exception as error:  # the run is safe by now, and no failure here may cost it
                log.warning("Warning: report.html could not be written (%r). The run itself is complete.", error)


def _sample(config: Config, record: Record, model: Model, interrupts: Interrupts) -> None:
    for warning in record["warnings"]:
        log.warning("Warning: %s", warning)
    stores = {part: Store(record.folder.stores / part, bytes_in(config.memory)) for part in record["cases"]}
    settings = record.sampler_config(config.sampler.checkpoint_seconds)
    loop = Loop(
        record.folder, model, problem_of(model, stores["in"], record["starts"]), settings, interrupts, record.publish
    )
    loop.resume()
    loop.run()
    finish(record, model, loop.files(), stores)


@dataclass(frozen=True)
class _Setup:
    """Gets the folder ready for sampling.

    Data is read into `scratch`, so an earlier run is safe until that has worked.
    """

    request: Request
    inputs: Inputs
    record: Record
    scratch: Path

    def model(self, overwrite: bool) -> Model | None:
        """The model to sample, or None if the folder already holds the finished run."""
        folder, fingerprint = self.record.folder, self.inputs.fingerprint()
        folder.check_ours()
        earlier = folder.read_record() if folder.exists() and not overwrite else {}
        if "config" not in earlier:
            return self._begin(fingerprint)
        asked = self.request.as_json(earlier["implied_noise"])
        check_continues(folder, earlier, asked, fingerprint | self.request.fingerprint())
        wanted = self.request.config.sampler.iterations
        self.record.reopen(earlier, wanted)
        self.record["config"]["data"] = self._placed(self.record["config"]["data"])
        self.record["config"]["output"] = str(folder.path.absolute())
        results = [*RESULTS, *earlier.get("other_results", [])]
        whole = earlier["status"] == "finished" and all((folder / name).exists() for name in results)
        if whole and (wanted or 0) <= earlier["iterations"]:
            log.info("%s is already finished.", folder.path)
            self._keep_copies()
            self.record.update()
            return None
        if not self._stores_intact():
            self.inputs.learn(self.request.family, self.request.spec, self.request.config, self._new_stores())
            self._adopt_stores()
        self._keep_copies()
        self.record.update(status="running")
        return folder.read_model()

    def _keep_copies(self) -> None:
        for key in self.inputs.spooled:
            move(self.scratch / COPIES[key], self.record.folder / COPIES[key])

    def _placed(self, data: dict[str, Any]) -> dict[str, Any]:
        """The `data` block with where the files are, once any that came as a stream is in the run folder."""
        paths: dict[str, Any] = {
            key: str((self.record.folder / COPIES[key] if key in self.inputs.spooled else Path(source.path)).absolute())
            for key, source in self.inputs.sources.items()
        }
        if "design" in paths:
            paths["design"] = data["design"] | {"path": paths["design"]}
        return data | paths

    def _stores_intact(self) -> bool:
        try:
            return all(Store(self.record.folder.stores / part).intact() for part in self.record["cases"])
        except (OSError, ValueError, TypeError, KeyError):
            return False

    def _new_stores(self) -> Path:
        (self.scratch / "store").mkdir()
        return self.scratch / "store"

    def _adopt_stores(self) -> None:
        folder = self.record.folder
        folder.remove_stores()
        folder.checkpoints.mkdir(exist_ok=True)
        move(self.scratch / "store", folder.stores)

    def _begin(self, fingerprint: dict[str, Any]) -> Model:
        folder, sampler, start = self.record.folder, self.request.config.sampler, time.monotonic()
        if sampler.start and Path(sampler.start).resolve() == folder.path.resolve():
            raise InputError(
                "sampler.start: a run cannot replace the run that it starts from. Choose another --output."
            )
        model, facts = self.request.learn(self.inputs, self._new_stores())
        starts, requested = self.request.starts(model), self.request.as_json()
        self.record.claim()
        in_use = {file.resolve() for source in self.inputs.sources.values() for file in source.files}
        folder.clear(keep=in_use)
        self._adopt_stores()
        write_json(folder / "model.json", model.state)
        if (arrays := folder.stores / "model.npz").exists():
            move(arrays, folder / "model.npz")
        self._keep_copies()
        config = requested | {
            "data": self._placed(requested["data"]),
            "model": model.state["spec"],
            "sampler": requested["sampler"]
            | {"seed": secrets.randbelow(2**31) if sampler.seed is None else sampler.seed},
            "output": str(folder.path.absolute()),
        }
        facts |= {"data_fingerprint": fingerprint, "timings": {"reading": time.monotonic() - start}}
        facts |= {"implied_noise": "corrected"}
        self.record.update(
            requested=requested, config=config, starts=starts, settings_fingerprint=self.request.fingerprint(), **facts
        )
        model.folder = folder.path
        return model
