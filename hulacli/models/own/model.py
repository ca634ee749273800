"""A plugin's `LatentModel` as a `Model`."""

import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
from pydantic import model_validator

from hulacli.data.store.arrays import Store
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing
from hulacli.models.base import Model, PredictOptions
from hulacli.models.own.faults import blamed
from hulacli.models.own.posterior import OwnPosterior, data_of, frozen
from hulacli.models.regression.model import spaced, write_stores
from hulacli.models.regression.rows import (
    HeldOut,
    Reader,
    case_columns,
    check_names,
    held_at_end,
    held_at_random,
    nothing_left,
)
from hulacli.models.regression.scaling import Moments
from hulacli.models.regression.spec import RegressionSpec
from hulacli.numerics.arrays import Array
from hulacli.plugin import Data, LatentModel, check_gradient


class OwnModel(Model):
    """The state has `levels`, `rows`, their `mean` outcome, and the plugin's `start` and `derived` names."""

    plugin: ClassVar[type[LatentModel]]
    file: ClassVar[str | None]

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        spec = {key: value for key, value in state["spec"].items() if key != "code"}
        self.reader, self._instance = Reader(RegressionSpec(**spec), state["levels"]), self._instantiate()
        self.coordinates, self.parameters = list(state["start"]), [*state["start"], *state["derived"]]
        self.to_user, self.coefficients = np.eye(len(self.coordinates)), 0

    @classmethod
    def _blamed(cls) -> Any:
        return blamed(f"The model '{cls.plugin.name}'", cls.file)

    @classmethod
    def _instantiate(cls) -> LatentModel:
        with cls._blamed():
            return cls.plugin()

    def _call(self, method: str, *arguments: Any) -> Any:
        with self._blamed():
            return getattr(self._instance, method)(*arguments)

    def _offers(self, method: str) -> bool:
        return getattr(self.plugin, method) is not getattr(LatentModel, method)

    @classmethod
    def _held_out(cls, table: Table) -> HeldOut:
        return held_at_random(table) if cls.plugin.independent_rows else held_at_end(table)

    @classmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        reader, held = Reader.learn(spec, train), cls._held_out(train)
        moments = Moments(reader)
        for rows in reader.blocks(train):
            moments.add(rows.take(~held(rows)))
        if not moments.count:
            raise nothing_left(train)
        moments.check_covariates()
        write_stores(reader, lambda rows: {"y": rows.y, "x": rows.x}, train, held, test, folder)
        state = {"spec": reader.spec.model_dump(), "warnings": [], "levels": reader.levels, "rows": moments.count}
        state["mean"] = float(moments.mean[-1])
        model = cls(state | cls._examine(data_of(**Store(folder / "in").arrays, names=reader.names)))
        model._rehearse(Store(folder / "in"))
        return model

    @classmethod
    def _examine(cls, data: Data) -> dict[str, Any]:
        """The plugin's names and starting values, once its gradients have passed the check."""
        instance = cls._instantiate()
        with cls._blamed():
            start = instance.start(data)
            if not (isinstance(start, dict) and start and all(isinstance(name, str) for name in start)):
                raise InputError(
                    f"{cls.plugin.name}: start has to return a dict from each parameter's name to a number."
                )
            start = {name: float(value) for name, value in start.items()}
            derived = [str(name) for name in instance.derived(np.array(list(start.values())))]
            check_names([*start, *derived])
            check_gradient(instance, data)
        return {"start": start, "derived": derived}

    def _rehearse(self, store: Store) -> None:
        """Call what a fit needs only at its end, so that a mistake there does not cost the run."""
        start = self.posterior(store).initial()[None]
        self.report(start)
        self.score(store, start)

    def describe(self) -> dict[str, Any]:
        return {"outcome": str(self.reader.outcome), "gradients": "agree with finite differences"}

    def posterior(self, store: Store) -> OwnPosterior:
        start = np.array(list(self.state["start"].values()))
        return OwnPosterior(store, self._call, self.reader.names, start, self.plugin.independent_rows)

    def report(self, draws: Array) -> Array:
        if not self.state["derived"]:
            return draws
        with self._blamed():
            derived = [self._instance.derived(theta) for theta in frozen(draws)]
            values = np.array([[each[name] for name in self.state["derived"]] for each in derived], float)
            return np.c_[draws, values.reshape(len(draws), len(self.state["derived"]))]

    def _by_row(self, method: str, data: Data, draws: Array) -> Iterator[Array]:
        for theta in frozen(spaced(draws, self.state["rows"])):
            values = np.asarray(self._call(method, theta, data))
            if values.shape != data.y.shape:
                raise InputError(
                    f"{self.plugin.name}: {method} returned the shape {values.shape}, not one value a row."
                )
            yield values

    def _mean(self, data: Data, draws: Array) -> Array:
        unknown = data_of(np.full(len(data.y), np.nan), data.x, data.names)
        return sum(self._by_row("predict", unknown, draws), np.zeros(1)) / len(spaced(draws, self.state["rows"]))

    def _scores(self, data: Data, draws: Array) -> dict[str, Any]:
        scores: dict[str, Any] = {"cases": len(data.y)}
        if self._offers("log_density"):
            logs = np.full(len(data.y), -np.inf)
            for each in self._by_row("log_density", data, draws):
                logs = np.logaddexp(logs, each)
            scores["log_score"] = float(logs.mean() - np.log(len(spaced(draws, self.state["rows"]))))
        if self._offers("predict"):
            scores["rmse"] = float(np.sqrt(np.mean((data.y - self._mean(data, draws)) ** 2)))
            scores["naive_rmse"] = float(np.sqrt(np.mean((data.y - self.state["mean"]) ** 2)))
        return scores

    def score(self, store: Store, draws: Array) -> dict[str, Any]:
        return self._scores(data_of(**store.arrays, names=self.reader.names), draws)

    def predict(self, table: Table, draws: Array, options: PredictOptions) -> Iterator[pa.Table]:
        if not self._offers("predict"):
            raise InputError(f"The model '{self.plugin.name}' makes no predictions. Give it a `predict` method.")
        case, held = case_columns(table), self._held_out(table) if options.held_out else None
        read = self.reader.blocks(table, options.held_out or options.scores is not None, case)
        # Rows that depend on each other have to reach the plugin together.
        if not (blocks := list(filter(len, (rows.take(held(rows)) if held else rows for rows in read)))):
            return
        y, x = np.concatenate([rows.y for rows in blocks]), np.vstack([rows.x for rows in blocks])
        data = data_of(y, x, self.reader.names)
        if options.scores is not None:
            options.scores.update(self._scores(data, draws))
        for rows, mean in zip(blocks, np.split(self._mean(data, draws), np.cumsum(list(map(len, blocks))))):
            yield rows.labelled(case, {"predicted": mean})


@cache
def adapted(plugin: type[LatentModel]) -> type[OwnModel]:
    if missing := sorted(plugin.__abstractmethods__):
        raise InputError(f"The model '{plugin.name}' has to define {listing(missing)}.")
    file = getattr(sys.modules.get(plugin.__module__), "__file__", None)
    digest = hashlib.sha256(Path(file).read_bytes()).hexdigest()[:12] if file and Path(file).is_file() else None

    class Spec(RegressionSpec):
        """`code` is always the digest of the plugin's file, so that a run is not resumed by a different model."""

        code: str | None = None

        @model_validator(mode="before")
        @classmethod
        def _with_code(cls, given: Any) -> Any:
            return given | {"code": digest}

    return type(plugin.__name__, (OwnModel,), {"plugin": plugin, "file": file, "Spec": Spec})
