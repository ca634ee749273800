"""Draws a probit's data. The design is the one that a fit builds, so the same config estimates what it simulates."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from hulacli.config.data import DataConfig
from hulacli.config.simulate import SimulateConfig
from hulacli.data.expressions import Expression
from hulacli.data.frames import Frame, as_text
from hulacli.data.layouts import Cases
from hulacli.data.random_columns import Column, check_order, expand
from hulacli.data.spelling import folded
from hulacli.data.tables import Table
from hulacli.errors import InputError, listing
from hulacli.models.probit.inputs.design import Design, Values
from hulacli.models.probit.simulation.truth import choose_truth
from hulacli.models.probit.spec import ProbitSpec
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

log = logging.getLogger("hulacli")

DEFAULT_RULE, DEFAULT_AVAILABILITY = "lognormal(0, 0.5)", "bernoulli(0.9)"
_BLOCK_VALUES = 1_000_000


class _Unread(Table):
    """Stands in for the table of a fit, to which the design reports the values that it cannot use."""

    def __init__(self) -> None:
        self.dropped = 0

    def check_missing(self, frame: Frame, rows: Array, what: str, more: str = "") -> None:
        if len(frame.rows[rows]):
            raise InputError(f"simulate.columns: {what}. Draw the column so that the expression is always a number.")


class Simulation:
    def __init__(self, spec: ProbitSpec, data: DataConfig, config: SimulateConfig, seed: int) -> None:
        if not spec.alternatives:
            raise InputError("model.alternatives: list them; there is no data yet to find them in.")
        if not data.choice:
            raise InputError("data.choice: name the column that is to hold the choice.")
        if data.alternative and not data.case:
            raise InputError("data.case: long data needs the column that says which rows form a case.")
        self.data, self.cases, self.seed = data, config.cases, seed
        plain = Design(spec, {})
        self._filtered = Expression(data.where, "data.where").columns if data.where else []
        self.columns = self._columns(plain, config)
        self._per_case = self._case_columns(plain) if data.alternative else set()
        self.design = Design(spec, self._levels(plain))
        if len(set(self.design.coefficient_names)) < len(self.design.coefficient_names):
            raise InputError("model: two covariates have the same name. Rename one, as in {new_name: column}.")
        factors = getattr(spec.covariance_for(len(plain.listed)), "factors", None)
        self.truth = choose_truth(self.design, config, factors, seed)
        self.chosen = np.zeros(len(plain.listed), int)
        self._codes = pa.array(plain.alternatives.codes)
        self._listed = np.array([plain.alternatives.names.index(name) for name in plain.listed])

    def _columns(self, design: Design, config: SimulateConfig) -> dict[str, Column]:
        data, listed = self.data, expand(config.columns, design.listed, self.seed)
        own = [name for name in (data.case, data.alternative, data.choice) if name]
        if taken := [name for name in own if name in listed or own.count(name) > 1]:
            raise InputError(f"simulate: the column '{taken[0]}' has two roles. The `data` block's are made for you.")
        given = [name for name in own if name != data.choice]
        if data.choice in design.columns:
            raise InputError(f"model: the choice, '{data.choice}', cannot be one of its own covariates.")
        if absent := [name for name in self._filtered if name not in listed and name not in own]:
            raise InputError(f"simulate.columns: say how to draw '{absent[0]}', which data.where needs.")
        flags = {name for expression in design.available.values() for name in expression.columns}
        rules: dict[str, Any] = {
            name: DEFAULT_AVAILABILITY if name in flags else DEFAULT_RULE
            for name in design.columns
            if name not in listed and name not in own
        }
        for rule in dict.fromkeys(rules.values()):
            log.info("Drawn from the default, %s: %s.", rule, listing(name for name in rules if rules[name] == rule))
        columns = expand(rules, design.listed, self.seed) | listed
        check_order(columns, given)
        return columns

    def _case_columns(self, design: Design) -> set[str]:
        """In long data, those that are the same in all of a case's rows."""
        names = {*self._filtered, *(name for _, expression in design.characteristics for name in expression.columns)}
        for column in reversed(self.columns.values()):
            if column.name in names and column.expression:
                names.update(column.expression.columns)
        return names

    def _frame(self, columns: dict[str, pa.Array], size: int) -> Frame:
        return Frame(columns, np.arange(1, size + 1), lambda rows: "simulate.columns", typed=False)

    def _levels(self, design: Design) -> dict[str, list[str]]:
        """Those that a fit will find, for each covariate that is made of categorical columns alone."""
        declared, text = set(map(folded, self.data.categorical or [])), {}
        for name, column in self.columns.items():
            if (values := column.possible) is not None:
                if folded(name) in declared or self._frame({name: values}, len(values)).is_text(name):
                    text[name] = as_text(values).to_pylist()
            elif folded(name) in declared:
                raise InputError(f"simulate.columns.{name}: data.categorical has this column, so list its values.")
        return design.levels_from(lambda columns: text)

    def _draw_cases(self, first: int, count: int) -> Cases:
        alternatives = len(self._listed)
        height = alternatives if self.data.alternative else 1
        owner = np.repeat(np.arange(count), height)
        frame = self._frame({self.data.case: pa.array(owner + first + 1)} if self.data.case else {}, len(owner))
        if self.data.alternative:
            frame.columns[self.data.alternative] = self._codes.take(np.tile(self._listed, count))
        for name, column in self.columns.items():
            values = column.draw(frame)
            frame.columns[name] = values.take(owner * height) if name in self._per_case else values
        rows = np.arange(count)[:, None] * height + (np.argsort(self._listed) if self.data.alternative else 0)
        rows = np.broadcast_to(rows, (count, alternatives))
        return Cases(frame, rows, None, np.arange(first, first + count), wide=not self.data.alternative)

    def _with_an_offer(self, cases: Cases) -> Cases:
        if len(self.design.available) < len(self._listed):
            return cases
        flags = [
            expression.numbers(cases.frame)[cases.rows[:, position]] != 0
            for position, expression in self.design.available.items()
        ]
        offered = np.any(flags, axis=0)
        if offered.mean() < 0.01:
            raise InputError("simulate.columns: hardly any case has an available alternative. Check model.available.")
        return cases if offered.all() else cases.take(np.flatnonzero(offered))

    def _choose(self, values: Values, random: np.random.Generator) -> Array:
        count, others = len(self.design.attribute_names), len(self.design.others)
        stored = self.truth.coefficients[np.argsort(self.design.reported_order)]
        noise = random.standard_normal((len(values.cases), others)) @ np.linalg.cholesky(self.truth.sigma).T
        utility = np.einsum("cak,a->ck", values.attributes, stored[:count])
        utility[:, 1:] += values.characteristics @ stored[count:].reshape(-1, others) + noise
        if not np.isfinite(utility).all():
            raise InputError("simulate: the utilities overflow. Use smaller columns or parameters.")
        return np.where(values.offered, utility, -np.inf).argmax(axis=1)

    def _table(self, cases: Cases, choice: Array, first: int) -> pa.Table:
        data, columns = self.data, cases.frame.columns
        height = len(cases.frame) // len(cases)
        lead = {data.case: pa.array(np.repeat(np.arange(len(cases)), height) + first + 1)} if data.case else {}
        if data.alternative:
            flags = (choice[:, None] == self._listed).ravel().astype(np.int64)
            lead |= {data.alternative: columns[data.alternative], str(data.choice): pa.array(flags)}
        else:
            lead[str(data.choice)] = self._codes.take(choice)
        return pa.table(lead | {name: columns[name] for name in self.columns})

    def tables(self) -> Iterator[pa.Table]:
        """The data, a block at a time. A case with nothing available is left out and replaced."""
        design, random, done = self.design, generator(self.seed, "utilities"), 0
        width = len(self._listed) * (len(design.attribute_names) + 1) + len(design.characteristic_names)
        width += len(self.columns) * (len(self._listed) if self.data.alternative else 1)
        size = max(256, min(_BLOCK_VALUES // width, self.cases))
        while done < self.cases:
            cases = self._with_an_offer(self._draw_cases(done, size))
            if done + len(cases) > self.cases:
                cases = cases.take(np.arange(self.cases - done))
            choice = self._choose(design.values(cases, _Unread()), random)
            self.chosen += np.bincount(choice, minlength=len(self.chosen))
            yield self._table(cases, choice, done)
            done += len(cases)

    def record(self) -> dict[str, Any]:
        """What the data came from, and the shares that it has so far."""
        return {
            "parameters": self.truth.reported(),
            "drawn": self.truth.drawn,
            "cases": self.cases,
            "seed": self.seed,
            "base": self.design.alternatives.names[0],
            "shares": dict(zip(self.design.listed, (self.chosen[self._listed] / self.chosen.sum()).tolist())),
            "columns": {name: column.rule for name, column in self.columns.items()},
        }
