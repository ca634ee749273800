"""Random coefficients as a `Model`."""

import logging
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
from pydantic import field_validator
from scipy import linalg

from hulacli.data.store.arrays import Block, Store, StoreWriter
from hulacli.data.store.cluster import spread
from hulacli.data.tables.grouping import GroupIndex, doubt_id_code, id_keys
from hulacli.data.tables.holdout import Holdout
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.base import PredictOptions
from hulacli.models.random_coefficients.checks import check_groups
from hulacli.models.random_coefficients.groups import Known, group_sums
from hulacli.models.random_coefficients.posterior import GroupedPosterior
from hulacli.models.random_coefficients.prediction import loadings_of, moments, part_scores
from hulacli.models.regression.model import Regression
from hulacli.models.regression.rows import HeldOut, Reader, Rows, nothing_left
from hulacli.models.regression.scaling import Moments, Scaling
from hulacli.models.regression.spec import RegressionSpec
from hulacli.numerics.arrays import Array

MOST_RANDOM = 12
_PIECE = 8192


class GroupedSpec(RegressionSpec):
    type: Literal["random-coefficients"]
    group: str
    random: list[str] = ["intercept"]

    @field_validator("random", mode="before")
    @classmethod
    def _random(cls, value: Any) -> Any:
        if value == []:
            raise ValueError("name at least one coefficient, as in [intercept]")
        return [value] if isinstance(value, str) else value


def _random_names(spec: GroupedSpec, reader: Reader) -> list[str]:
    terms = {name: covariate.names for name, (covariate, _) in reader.covariates.items()}
    terms |= {"intercept": ["intercept"]} if spec.intercept else {}
    listed = [name.strip("`") for name in spec.random]
    for name in listed:
        if name not in terms:
            hint = suggestion(name, terms) or f" It has {listing(terms, 12)}; add it to model.covariates too."
            raise InputError(f"model.random: the model has no coefficient '{name}'.{hint}")
        if listed.count(name) > 1:
            raise InputError(f"model.random: '{name}' is listed twice.")
    names = [each for name in listed for each in terms[name]]
    if len(names) > MOST_RANDOM:
        raise InputError(f"model.random: there are {len(names)} random coefficients; the limit is {MOST_RANDOM}.")
    return names


def _holdout(index: GroupIndex) -> Holdout:
    return Holdout(index.table.config.holdout_share, index.table.config.holdout_seed, len(index))


def _held_groups(index: GroupIndex) -> HeldOut:
    holdout = _holdout(index)
    if not holdout.share:
        return lambda rows: np.zeros(len(rows), bool)
    return lambda rows: holdout.mask(index.keys.searchsorted(id_keys(rows.frame, index.columns[0])))


class RandomCoefficients(Regression):
    Spec = GroupedSpec

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        self.spec = GroupedSpec.model_validate(state["spec"])
        self.random = names = _random_names(self.spec, self.reader)
        # The random covariates are made orthonormal too: Z is X `basis`, and the user's is Z `triangle`.
        columns = np.eye(self.coefficients)[:, [self.reader.names.index(name) for name in names]]
        self.basis, self._triangle = np.linalg.qr(linalg.solve_triangular(self.scaling.whitener, columns))
        self._pairs = np.tril_indices(len(names), -1)
        self._name_parameters(
            [f"loading[{a + 1},{b + 1}]" for a, b in zip(*np.tril_indices(len(names)))],
            [f"sd[{name}]" for name in names] + [f"corr[{names[b]},{names[a]}]" for a, b in zip(*self._pairs)],
        )

    @classmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        for table in filter(None, (train, test)):
            table.source.take_as_id(spec.group)
        reader = Reader.learn(spec, train)
        _random_names(spec, reader)
        index, sums = GroupIndex(train, spec.group), Moments(reader)
        doubt_id_code(train, spec.group, index.keys)
        held = _held_groups(index)
        for rows in reader.blocks(train, extra=[spec.group]):
            sums.add(rows.take(~held(rows)))
        if not sums.count:
            raise nothing_left(train)
        sums.check_covariates()
        sums.check_outcome("training rows")
        scaling = Scaling.learn(sums, sums.mean[-1], np.sqrt(sums.covariance[-1, -1]))
        model = cls(cls._state(reader, scaling, sums.count, [], widening=1.0))

        training, outside, keys = StoreWriter(folder / "in"), StoreWriter(folder / "out"), []
        for numbers, block in group_sums(index, reader, scaling, model.basis):
            out = _holdout(index).mask(numbers)
            keys.append(index.keys[numbers[~out]])
            training.append({name: array[~out] for name, array in block.items()})
            unknown = {f"known_{name}": np.zeros_like(block[name]) for name in ("gram", "cross")}
            outside.append({name: array[out] for name, array in {**block, **unknown}.items()})
        training.close()
        store = Store(folder / "in")
        model.state["warnings"] = check_groups(store, spec.group, sums.count)
        model.known = Known(np.concatenate(keys), store.arrays["gram"], store.arrays["cross"])
        model.known.save(folder)
        if test:
            model._store_new(test, outside, held_out=False)
        outside.close()
        del model.known  # it maps the store, which Windows could then not move. It is read again when it is needed
        return model

    @cached_property
    def known(self) -> Known:
        return Known.load(self.folder)

    def describe(self) -> dict[str, Any]:
        facts = {"rows": self.state["rows"], "group": self.spec.group, "random": ", ".join(self.random)}
        return super().describe() | facts

    def posterior(self, store: Store) -> GroupedPosterior:
        return GroupedPosterior(store, self.state["rows"])

    def _spreads(self, loadings: Array) -> Array:
        roots = self.scaling.scale * np.linalg.inv(self._triangle) @ loadings_of(loadings)
        deviations = np.linalg.norm(roots, axis=2)
        roots /= deviations[:, :, None]
        return np.c_[deviations, (roots @ roots.mT)[:, *self._pairs]]

    def _id_columns(self) -> list[str]:
        return [self.spec.group]

    def _held_out(self, table: Table) -> HeldOut:
        return _held_groups(GroupIndex(table, self.spec.group))

    def _store_new(self, table: Table, writer: StoreWriter, held_out: bool) -> None:
        index = GroupIndex(table, self.spec.group)
        for numbers, block in group_sums(index, self.reader, self.scaling, self.basis):
            gram, cross = self.known.sums(index.keys[numbers])
            kept = _holdout(index).mask(numbers) if held_out else slice(None)
            block = {**block, "known_gram": gram, "known_cross": cross}
            writer.append({name: array[kept] for name, array in block.items()})

    def _scorer(self, draws: Array) -> Callable[[Block, int], Array]:
        return partial(part_scores, draws=draws, naive=self.scaling.scaled_naive, scale=self.scaling.scale)

    def predict(self, table: Table, draws: Array, options: PredictOptions) -> Iterator[pa.Table]:
        known = options.held_out
        table.source.take_as_id(self.spec.group)
        for piece in super().predict(table, draws, options):
            known = known or piece["known"].to_numpy().any()
            yield piece
        if not known:
            logging.getLogger("hulacli").warning(
                "Warning: the training data has none of these ids in column '%s', so every group is predicted as a new "
                "one. If they should be known, check how they are written: 007 is not 7.",
                self.spec.group,
            )

    def _predictor(self, draws: Array) -> Callable[[Rows], dict[str, Any]]:
        known, scaling, group = self.known, self.scaling, self.spec.group

        def columns(rows: Rows) -> dict[str, Any]:
            design, keys, pieces = scaling.covariates(rows), id_keys(rows.frame, group), []
            for start in range(0, len(rows), _PIECE):
                distinct, member = np.unique(keys[start : start + _PIECE], return_inverse=True)
                pieces.append((design[start : start + _PIECE], member, *known.sums(distinct)))
            mean, deviation, population = (
                scaling.scale * np.vstack(spread(partial(moments, draws, self.basis), pieces)).T
            )
            return {
                "group": rows.frame.columns[group],
                "known": known.holds(keys),
                "predicted": scaling.centre + mean,
                "sd": deviation,
                "population": scaling.centre + population,
            }

        return columns
