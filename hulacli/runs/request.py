"""A config, checked as far as it can be before sampling."""

import hashlib
import logging
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hulacli.config.loading import config_name, load_config
from hulacli.config.schema import Config
from hulacli.config.section import Section
from hulacli.data.store.arrays import Store
from hulacli.errors import InputError, listing
from hulacli.models.base import Model
from hulacli.models.registry import checked_spec
from hulacli.runs.finding import load
from hulacli.runs.inputs import Inputs
from hulacli.runs.results import read_theta
from hulacli.samplers.base import Problem
from hulacli.samplers.geometry.record import Geometry
from hulacli.samplers.registry import METHODS, candidates, check_keys, given_keys

log = logging.getLogger("hulacli")

ConfigSource = str | Path | Mapping[str, Any]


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
        check_keys(config.sampler.resolved(), origin)
        return cls(config, *checked_spec(config.model, origin), origin)

    def as_json(self, implied_noise: str | None = "corrected") -> dict[str, Any]:
        blocks = {"model": self.spec.model_dump(), "sampler": self.config.sampler.resolved(implied_noise).model_dump()}
        return self.config.model_dump(exclude={"simulate"}) | blocks

    def fingerprint(self) -> dict[str, str]:
        """Of the files that the sampler's settings name. One that has gone is left out: a resume may not need it."""
        sampler, files = self.config.sampler, {}
        if isinstance(sampler.preconditioner, str) and sampler.preconditioner not in ("paper", "fisher"):
            files["sampler.preconditioner"] = Path(sampler.preconditioner)
        if sampler.start not in (None, "mode"):
            files["sampler.start"] = Path(str(sampler.start), "draws.parquet")
        return {key: hashlib.sha256(path.read_bytes()).hexdigest() for key, path in files.items() if path.is_file()}

    def learn(self, inputs: Inputs, folder: Path) -> tuple[Model, dict[str, Any]]:
        """The model, with its stores in `folder`, and the entries of run.json that describe the data and the method."""
        model, facts = inputs.learn(self.family, self.spec, self.config, folder)
        config = self.config.sampler.resolved()
        problem = problem_of(model, Store(folder / "in"), None)
        settings, reason = candidates(config, problem.posterior)[0]
        METHODS[str(settings.method)](problem, settings, given_keys(config), Geometry()).validate()
        return model, facts | {"method": settings.method, "method_reason": reason}

    def starts(self, model: Model) -> list[list[float]] | None:
        """Where each chain begins, as theta, if `sampler.start` names an earlier run."""
        start, chains = self.config.sampler.start, self.config.sampler.chains or 4
        if start in (None, "mode"):
            return None
        try:
            earlier = load(start)
            earlier.require_draws()
        except InputError as error:
            raise InputError(f"{self.origin}: sampler.start should be `mode` or a finished run. {error}") from None
        if different := set(model.tastes) ^ set(earlier.model.tastes):
            raise InputError(
                f"{self.origin}: sampler.start: {start} differs in model.random: {listing(sorted(different))}."
            )
        if different := set(model.coordinates) ^ set(earlier.model.coordinates):
            names = listing(sorted(different))
            raise InputError(f"{self.origin}: sampler.start: {start} is another model; only one of them has {names}.")
        draws = read_theta(earlier.path / "draws.parquet", model).reshape(-1, len(model.coordinates))
        return draws[np.arange(1, chains + 1) * len(draws) // chains - 1].tolist()


def problem_of(model: Model, store: Store, starts: list[list[float]] | None) -> Problem:
    posterior, first = model.posterior(store), None if starts is None else np.array(starts)
    return Problem(posterior, model.to_user, model.coefficients, first, log.warning, model.parameters, model.report)


def dry_run(config: ConfigSource, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """What a fit would understand of the data and the model. Nothing is kept."""
    request = Request.read(config, overrides)
    with tempfile.TemporaryDirectory() as scratch:
        model, facts = request.learn(
            Inputs.open(request.config, None, None, Path(scratch), request.origin), Path(scratch)
        )
    request.starts(model)
    return facts | {"model": model.facts(), "parameters": model.parameters, "coordinates": model.coordinates}
