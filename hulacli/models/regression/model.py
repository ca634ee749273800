"""What regressions share as `Model`s: predictions for all, and coefficients, sigma and scores for the linear ones."""

import tempfile
from abc import abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
from scipy import linalg

from hulacli.data.choices.weights import counted, normalise, stored_weights, weights_in
from hulacli.data.store.arrays import Block, Store, StoreWriter
from hulacli.data.store.cluster import spread
from hulacli.data.tables.table import Table
from hulacli.models.base import Model, PredictOptions
from hulacli.models.regression.posterior import COEFFICIENT_DEVIATION, SPREAD_DEVIATION
from hulacli.models.regression.rows import HeldOut, Reader, Rows, case_columns, check_names, held_at_random
from hulacli.models.regression.scaling import Scaling
from hulacli.models.regression.spec import RegressionSpec
from hulacli.numerics.arrays import Array

_EVALUATIONS, _FEWEST_DRAWS, _MOST_DRAWS = 2e7, 32, 400


def spaced(draws: Array, cost: float) -> Array:
    """The evenly spaced draws that predictions average over: fewer when each costs a pass over much training data."""
    count = min(len(draws), int(np.clip(_EVALUATIONS / cost, _FEWEST_DRAWS, _MOST_DRAWS)))
    return np.ascontiguousarray(draws[np.linspace(0, len(draws) - 1, count).astype(int)])


def in_pieces(function: Callable[[Array], Array], design: Array, size: int) -> Array:
    """A function of rows, which is given so many at a time."""
    return np.vstack(spread(function, [design[start : start + size] for start in range(0, len(design), size)]))


def weighted_sums(block: Block, first: int, scores: Callable[[Block], Array], size: int) -> Array:
    """For `Store.map`: a part's weight, then its sums of `scores` [score, row], taken `size` rows at a time."""
    starts = range(0, len(block["design"]), size)
    pieces = [{name: array[start : start + size] for name, array in block.items()} for start in starts]
    return np.append(weights_in(block).sum(), sum(scores(piece) @ weights_in(piece) for piece in pieces))


def write_stores(
    reader: Reader, stored: Callable[[Rows], Block], train: Table, held: HeldOut, test: Table | None, folder: Path
) -> None:
    training, outside = StoreWriter(folder / "in"), StoreWriter(folder / "out")
    for rows in reader.weighing_blocks(train):
        training.append(stored(rows.take(~held(rows))))
        outside.append(stored(rows.take(held(rows))))
    for rows in reader.weighing_blocks(test) if test else []:
        outside.append(stored(rows))
    normalise(training)
    training.close()
    outside.close()


class RowModel(Model):
    """Predicts a row at a time. The state has `rows`, the number of training rows, and the prior's `widening`."""

    reader: Reader

    @abstractmethod
    def _held_out(self, table: Table) -> HeldOut: ...

    @abstractmethod
    def _store_new(self, table: Table, writer: StoreWriter, held_out: bool) -> None:
        """Write the units of a table that is to be scored: all of them, or those that the fit held out."""

    @abstractmethod
    def _predictor(self, draws: Array) -> Callable[[Rows], dict[str, Any]]:
        """From rows to the columns of their predictions."""

    def _id_columns(self) -> list[str]:
        return []

    def predict(self, table: Table, draws: Array, options: PredictOptions) -> Iterator[pa.Table]:
        predictor, case = self._predictor(spaced(draws, self.state["rows"])), case_columns(table)
        if options.scores is not None:
            with tempfile.TemporaryDirectory(dir=table.scratch) as folder:
                self._store_new(table, writer := StoreWriter(Path(folder)), options.held_out)
                writer.close()
                options.scores.update(self.score(Store(Path(folder)), draws) if writer.cases else {})
        held = self._held_out(table) if options.held_out else None
        outcome = options.held_out or options.scores is not None
        for rows in self.reader.blocks(table, outcome, [*case, *self._id_columns()]):
            if len(rows := rows.take(held(rows)) if held else rows):
                yield rows.labelled(case, predictor(rows))


class IndependentRows(RowModel):
    """A unit is a row, and rows are held out at random."""

    takes_weights = True

    @abstractmethod
    def _own_block(self, rows: Rows) -> Block:
        """What the model stores of some rows."""

    def _block(self, rows: Rows) -> Block:
        return {**self._own_block(rows), **stored_weights(rows.weights)}

    def _held_out(self, table: Table) -> HeldOut:
        return held_at_random(table)

    def _store_new(self, table: Table, writer: StoreWriter, held_out: bool) -> None:
        held = self._held_out(table) if held_out else None
        for rows in self.reader.weighing_blocks(table):
            writer.append(self._block(rows.take(held(rows)) if held else rows))


class Regression(RowModel):
    """The state has `levels`, `scaling` and `rows`, the number of training rows.

    `loadings` names the coordinates between the coefficients and log sigma, and `spreads` what is reported for them.
    """

    Spec: ClassVar[type[RegressionSpec]]

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        self.reader = Reader(self.Spec.model_validate(state["spec"]), state["levels"])
        self.scaling, self.coefficients = Scaling.restore(state["scaling"]), len(self.reader.names)

    def _name_parameters(self, loadings: list[str], spreads: list[str]) -> None:
        names, intercept = self.reader.names, self.reader.spec.intercept
        # `to_user` has no offset, so the intercept's coordinate leaves out the outcome's centre.
        own = ["intercept_less_centre"] * intercept + loadings + ["log_scaled_sigma"]
        self.parameters = [*names, *spreads, "sigma"]
        self.coordinates = own[:intercept] + names[intercept:] + own[intercept:]
        self.to_user = linalg.block_diag(self.scaling.whitener * self.scaling.scale, np.eye(len(loadings) + 1))
        check_names(self.parameters + own)

    @staticmethod
    def _state(reader: Reader, scaling: Scaling, rows: int, warnings: list[str], widening: float) -> dict[str, Any]:
        state = {"spec": reader.spec.model_dump(), "levels": reader.levels, "scaling": scaling.state()}
        return state | {"rows": rows, "warnings": warnings, "widening": widening}

    def describe(self) -> dict[str, Any]:
        deviation = COEFFICIENT_DEVIATION * self.state["widening"]
        return {
            "outcome": str(self.reader.outcome),
            "coefficient prior": f"N(0, {deviation:g}^2) on orthonormal covariates and a scaled outcome",
            "sigma prior": f"half-normal with scale {SPREAD_DEVIATION * self.scaling.scale:.4g}",
        }

    def report(self, draws: Array) -> Array:
        count = self.coefficients
        coefficients = draws[:, :count] @ self.to_user[:count, :count].T
        coefficients[:, 0] += self.scaling.centre
        return np.c_[coefficients, self._spreads(draws[:, count:-1]), self.scaling.scale * np.exp(draws[:, -1])]

    def _spreads(self, loadings: Array) -> Array:
        return loadings

    @abstractmethod
    def _scorer(self, draws: Array) -> Callable[[Block, int], Array]:
        """For `Store.map`: a part's weight, then its sums of log density and squared error, each with the naive one."""

    def score(self, store: Store, draws: Array) -> dict[str, Any]:
        rows, *sums = np.sum(store.map(self._scorer(spaced(draws, self.state["rows"]))), axis=0)
        log_score, naive, error, naive_error = (float(total / rows) for total in sums)
        errors = {"rmse": error**0.5 * self.scaling.scale, "naive_rmse": naive_error**0.5 * self.scaling.scale}
        return {"cases": counted(store), "log_score": log_score, "naive_log_score": naive, **errors}
