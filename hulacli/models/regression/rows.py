"""Reads an outcome and covariates as checked numbers, and says which rows are held out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np
import pyarrow as pa

from hulacli.data.cells.frames import MISSING, UNKNOWN, Frame
from hulacli.data.choices.weights import Weighing, check_weighed, factors_of, weightless
from hulacli.data.covariates.expressions import Expression
from hulacli.data.covariates.terms import Covariate, as_expression, doubt_marks, text_levels
from hulacli.data.tables.holdout import Holdout
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, indefinite, listing
from hulacli.models.base import ROW
from hulacli.models.regression.spec import RegressionSpec
from hulacli.numerics.arrays import Array

MOST_COEFFICIENTS = 1000
_BLOCK_VALUES = 2_000_000
# Sums of squares must not overflow.
_LARGEST = 1e100


@dataclass(frozen=True)
class Rows:
    """In the user's units: `x` [row, name] and `y` [row], which is NaN if it was not read.

    `numbers` [row] counts from 0 the rows that the table's filter keeps. Any `weights` are read with y.
    """

    frame: Frame
    numbers: Array
    x: Array
    y: Array
    weights: Array | None = None

    @property
    def factors(self) -> Array:
        """[row]: what it counts for in a mean."""
        return factors_of(self.weights, len(self))

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, mask: Array) -> "Rows":
        if mask.all():
            return self
        weights = None if self.weights is None else self.weights[mask]
        return Rows(self.frame.take(np.flatnonzero(mask)), self.numbers[mask], self.x[mask], self.y[mask], weights)

    def labelled(self, case: list[str], columns: dict[str, Array | pa.Array]) -> pa.Table:
        """A table of predictions, led by the case columns or else the row number."""
        ids = [self.frame.columns[column] for column in case] or [self.frame.rows]
        return pa.table([*ids, *columns.values(), self.frame.rows], [*(case or ["row"]), *columns, ROW])


HeldOut = Callable[[Rows], Array]


def held_at_random(table: Table) -> HeldOut:
    config = table.config
    holdout = Holdout(config.holdout_share, config.holdout_seed, _count(table) if config.holdout else 0)
    return lambda rows: holdout.mask(rows.numbers)


def held_at_end(table: Table) -> HeldOut:
    share = table.config.holdout_share
    first = (count := _count(table)) - round(share * count) if share else np.inf
    return lambda rows: rows.numbers >= first


def _count(table: Table) -> int:
    return sum(map(len, table.frames([])))


def case_columns(table: Table) -> list[str]:
    """New data need not have the config's case columns."""
    return table.config.case_columns if all(map(table.source.find, table.config.case_columns)) else []


def check_data_keys(table: Table, model: str) -> None:
    for key in ("choice", "rank", "alternative", "layout", "person"):
        if getattr(table.config, key):
            raise InputError(
                f"data.{key}: {indefinite(model)} model cannot use this key. Remove it; model.outcome names y."
            )
    for column in table.config.case_columns:
        table.source.require(column)


def check_names(names: Sequence[str]) -> None:
    """Each name becomes a column of the draws."""
    if clashes := {name for name in names if names.count(name) > 1 or name in ("chain", "draw")}:
        raise InputError(f"model: the name {listing(sorted(clashes))} is taken. Rename it, as in {{new_name: column}}.")


def nothing_left(table: Table) -> InputError:
    check_weighed(table, 0)
    return InputError(f"{table.source.name}: no training row is left ({table.dropped:,} have a missing value).")


class Reader:
    """`levels` has those of each categorical covariate, and `names` those of the columns of x."""

    def __init__(self, spec: RegressionSpec, levels: dict[str, list[str]]) -> None:
        self.spec, self.levels = spec, levels
        self.outcome = Expression(spec.outcome, "model.outcome")
        self.covariates = {
            name: (Covariate(name, levels.get(name)), Expression(text, f"model.covariates.{name}"))
            for name, text in spec.covariates.items()
        }
        self.names = ["intercept"] * spec.constant
        self.names += [name for covariate, _ in self.covariates.values() for name in covariate.names]

    @classmethod
    def learn(cls, spec: RegressionSpec, table: Table) -> Self:
        check_data_keys(table, spec.type)
        covariates = {name: as_expression(text, table.source) for name, text in spec.covariates.items()}
        spec = spec.model_copy(update={"outcome": as_expression(spec.outcome, table.source), "covariates": covariates})
        bare = {name: each.bare_column for name, (_, each) in cls(spec, {}).covariates.items() if each.bare_column}
        found = text_levels(table, bare.values())
        reader = cls(spec, {name: found[column] for name, column in bare.items() if column in found})
        if (reader.levels and table.config.missing == "drop") or table.config.weight or table.config.count:
            reader = cls(spec, reader._used_levels(table))
        for name, levels in reader.levels.items():
            doubt_marks(table, bare[name], levels)
            if len(levels) < 2:
                raise InputError(f"model.covariates: {name} is always {listing(levels)}. Take it out of the model.")
        if len(reader.names) > MOST_COEFFICIENTS:
            raise InputError(
                f"The model has {len(reader.names):,} coefficients; the limit is {MOST_COEFFICIENTS:,}. Use fewer "
                "covariates or category levels."
            )
        check_names(reader.names)
        table.watch([reader.outcome, *(expression for _, expression in reader.covariates.values())])
        return reader

    def columns(self, outcome: bool) -> list[str]:
        expressions = [expression for _, expression in self.covariates.values()] + [self.outcome] * outcome
        return list(dict.fromkeys(column for expression in expressions for column in expression.columns))

    def blocks(self, table: Table, outcome: bool = True, extra: Sequence[str | None] = ()) -> Iterator[Rows]:
        """The table's complete rows, in order. The `extra` columns are read into their frames as well."""
        first, extra = 0, [*extra, *(Weighing(table).columns if outcome else [])]
        for frame in table.frames(list(dict.fromkeys([*self.columns(outcome), *filter(None, extra)]))):
            yield from self.pieces(table, frame, np.arange(first, first := first + len(frame)), outcome)

    def weighing_blocks(self, table: Table) -> Iterator[Rows]:
        """Without the rows that count for nothing."""
        for rows in self.blocks(table):
            if len(rows := rows.take(~weightless(table, rows.weights, len(rows)))):
                yield rows

    def pieces(self, table: Table, frame: Frame, numbers: Array, outcome: bool = True) -> Iterator[Rows]:
        """A frame's complete rows, in blocks small enough to expand in memory."""
        size = _BLOCK_VALUES // len(self.names)
        for start in range(0, len(frame), size):
            positions = np.arange(start, min(start + size, len(frame)))
            rows = self._read(
                table, frame if len(frame) <= size else frame.take(positions), numbers[positions], outcome
            )
            if len(rows):
                yield rows

    def _outcomes(self, frame: Frame) -> Array:
        return self.outcome.numbers(frame)

    def _read(self, table: Table, frame: Frame, numbers: Array, outcome: bool) -> Rows:
        complete, columns = np.ones(len(frame), bool), [np.ones((len(frame), int(self.spec.constant)))]

        def mark(expression: Expression, present: Array) -> None:
            table.check_missing(frame, ~present, f"`{expression}` is missing or not finite")
            complete[~present] = False

        unseen = []
        for covariate, expression in self.covariates.values():
            if covariate.levels is None:
                columns.append(expression.numbers(frame)[:, None])
                mark(expression, abs(columns[-1][:, 0]) < _LARGEST)
            else:
                positions = covariate.positions(expression, frame)
                columns.append(covariate.dummies(positions))
                mark(expression, positions != MISSING)
                unseen.append((covariate, expression, positions == UNKNOWN))
        y = self._outcomes(frame) if outcome else np.full(len(frame), np.nan)
        if outcome:
            mark(self.outcome, abs(y) < _LARGEST)
        weights = Weighing(table).read(frame) if outcome else None
        complete &= ~np.isnan(factors_of(weights, len(frame)))
        for covariate, expression, mask in unseen:
            covariate.check_seen(expression, frame, mask & complete)
        table.dropped += int((~complete).sum())
        return Rows(frame, numbers, np.hstack(columns), y, weights).take(complete)

    def _used_levels(self, table: Table) -> dict[str, list[str]]:
        """Without those that only dropped rows have."""
        used = {name: np.zeros(len(levels), bool) for name, levels in self.levels.items()}
        count = 0
        for rows in self.weighing_blocks(table):
            count += len(rows)
            for name, marks in used.items():
                covariate, expression = self.covariates[name]
                marks[covariate.positions(expression, rows.frame)] = True
        check_weighed(table, count, len(self.names))
        if not all(marks.any() for marks in used.values()):
            raise nothing_left(table)
        return {name: list(compress(levels, used[name])) for name, levels in self.levels.items()}
