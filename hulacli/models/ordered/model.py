"""The ordered probit as a `Model`."""

from collections.abc import Callable
from functools import partial
from itertools import compress, pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
from scipy import linalg

from hulacli.data.choices.weights import counted
from hulacli.data.store.arrays import Block, Store
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing
from hulacli.models.ordered.cuts import Cuts, log_mass
from hulacli.models.ordered.levels import LevelReader, OrderedSpec, observed_levels
from hulacli.models.ordered.posterior import PRIOR_DEVIATION, OrderedPosterior, bounds
from hulacli.models.ordered.prediction import Predictor
from hulacli.models.ordered.separation import separating
from hulacli.models.regression.model import IndependentRows, in_pieces, spaced, weighted_sums, write_stores
from hulacli.models.regression.pointwise import RowLikelihood
from hulacli.models.regression.rows import Rows, check_data_keys, check_names, held_at_random, nothing_left
from hulacli.models.regression.scaling import Moments, Scaling
from hulacli.numerics.arrays import Array


class OrderedProbit(IndependentRows):
    """The state has the covariates' `levels`, their `whitener`, and `counts`, the weighted rows of each level."""

    Spec = OrderedSpec

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        spec = OrderedSpec.model_validate(state["spec"])
        self.reader, self.levels = LevelReader(spec, state["levels"]), spec.levels or []
        self.cuts, self._whitener = Cuts(np.array(state["counts"])), np.array(state["whitener"])[:, 1:]
        names, pairs = self.reader.names[1:], [f"{low}|{high}" for low, high in pairwise(self.levels)]
        own = [f"log_gap[{level}]" for level in self.levels[1:-1]]
        own.insert(self.cuts.anchor, "centred_cut")
        self.parameters, self.coordinates = names + [f"cut[{pair}]" for pair in pairs], names + own
        self.coefficients, self.to_user = len(names), np.eye(len(self.coordinates))
        self.to_user[: len(names), : len(names)] = self._whitener[1:]
        check_names(self.parameters + own)

    @classmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        check_data_keys(train, spec.type)
        spec = spec.model_copy(update={"levels": spec.levels or observed_levels(spec, train)})
        for taken in set(train.config.case_columns) & {"predicted", *(f"p_{level}" for level in spec.levels)}:
            raise InputError(f"data.case: predictions have a column '{taken}' of their own. Rename this one.")
        reader, held = LevelReader.learn(spec, train), held_at_random(train)
        moments, counts = Moments(reader), np.zeros(len(spec.levels))
        for rows in reader.weighing_blocks(train):
            moments.add(rows := rows.take(~held(rows)))
            counts += np.bincount(rows.y.astype(int), rows.factors, minlength=len(counts))
        if not moments.count:
            raise nothing_left(train)
        if not counts.all():
            raise InputError(
                f"model.levels: no training row has {listing(map(repr, compress(spec.levels, counts == 0)))} (held-out "
                "rows do not count), so the data cannot place its cut. Take it out, or merge it with a neighbour."
            )
        moments.check_covariates()
        whitener = Scaling.learn(moments, 0, 1).whitener
        state = {"spec": reader.spec.model_dump(), "levels": reader.levels, "whitener": whitener.tolist()}
        state |= {"rows": moments.count, "counts": (counts * moments.count / counts.sum()).tolist()}
        model = cls(state | {"warnings": [], "widening": moments.prior_widening(train)})
        write_stores(model.reader, model._block, train, held, test, folder)

        to_plain = linalg.inv(whitener)[1:, 1:] / np.sqrt(moments.gram.diagonal()[1:-1])
        if names := list(compress(reader.names[1:], separating(Store(folder / "in", 0), to_plain, len(counts)))):
            model.state["warnings"].append(
                f"Perfect separation: {listing(names)} can tell some rows' levels for certain. The prior, not the "
                "data, bounds the coefficients. Merge rare levels or take the covariate out of the model."
            )
        return model

    def _own_block(self, rows: Rows) -> Block:
        return {"design": rows.x @ self._whitener, "level": rows.y.astype(np.uint8)}

    def describe(self) -> dict[str, Any]:
        deviation = PRIOR_DEVIATION * self.state["widening"]
        return {
            "outcome": str(self.reader.outcome),
            "shares, from the lowest level": dict(zip(self.levels, (self.cuts.counts / self.state["rows"]).tolist())),
            "coefficient prior": f"N(0, {deviation:g}^2) on orthonormal covariates",
            "cut prior": f"N(0, {deviation:g}^2) at the mean covariates, in order",
        }

    def posterior(self, store: Store) -> OrderedPosterior:
        return OrderedPosterior(store, self.cuts, self.state["widening"])

    def report(self, draws: Array) -> Array:
        with_constant = draws[:, : self.coefficients] @ self._whitener.T
        return np.c_[with_constant[:, 1:], self.cuts.at(draws[:, self.coefficients :]) - with_constant[:, :1]]

    def case_likelihood(self, draws: Array) -> RowLikelihood:
        def logs(block: Block, theta: Array) -> Array:
            return log_mass(*bounds(self.cuts, block, theta))

        return RowLikelihood("the outcome's level", self.reader, self._block, logs, draws)

    def _predictive(self, draws: Array) -> Predictor:
        return Predictor(draws[:, : self.coefficients], self.cuts.at(draws[:, self.coefficients :]))

    def score(self, store: Store, draws: Array) -> dict[str, Any]:
        predictor, shares = self._predictive(spaced(draws, self.state["rows"])), self.cuts.counts / self.state["rows"]
        parts = store.map(weighted_sums, partial(predictor.scores, shares), predictor.piece)
        weight, *sums = np.sum(parts, axis=0).tolist()
        names = ("log_score", "hit_rate", "naive_log_score", "naive_hit_rate")
        return {"cases": counted(store), **{name: total / weight for name, total in zip(names, sums)}}

    def _predictor(self, draws: Array) -> Callable[[Rows], dict[str, Any]]:
        predictor = self._predictive(draws)

        def columns(rows: Rows) -> dict[str, Any]:
            found = in_pieces(predictor.probabilities, rows.x @ self._whitener, predictor.piece)
            named = {f"p_{level}": each for level, each in zip(self.levels, found.T)}
            return named | {"predicted": pa.array(self.levels).take(found.argmax(axis=1))}

        return columns
