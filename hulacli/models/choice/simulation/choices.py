"""Draws choices. The design is the one that a fit builds, so the same config estimates what it simulates."""

import logging
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hulacli.config.data import DataConfig
from hulacli.config.simulate import SimulateConfig
from hulacli.data.cells.frames import Frame, as_text
from hulacli.data.cells.spelling import folded
from hulacli.data.choices.layouts import Cases
from hulacli.data.choices.ranks import places
from hulacli.data.covariates.expressions import Expression
from hulacli.data.covariates.factors import is_factor
from hulacli.data.covariates.random_columns import Column, check_order, expand
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing
from hulacli.models.choice.inputs.design import ChoiceSets, Design
from hulacli.models.choice.inputs.outside import with_outside
from hulacli.models.choice.simulation.truth import Truth
from hulacli.models.choice.spec import ChoiceSpec
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

log = logging.getLogger("hulacli")

DEFAULT_RULE, DEFAULT_AVAILABILITY = "lognormal(0, 0.5)", "bernoulli(0.9)"
DEFAULT_CASES_PER_PERSON = 8
_BLOCK_VALUES = 1_000_000


class _Unread(Table):
    """Stands in for the table of a fit, to which the design reports the values that it cannot use."""

    def __init__(self) -> None:
        self.dropped = 0

    def check_missing(self, frame: Frame, rows: Array, what: str, more: str = "") -> None:
        if len(frame.rows[rows]):
            raise InputError(f"simulate.columns: {what}. Draw the column so that the expression is always a number.")


class Simulation:
    def __init__(self, spec: ChoiceSpec, data: DataConfig, config: SimulateConfig, seed: int) -> None:
        if not spec.alternatives:
            raise InputError("model.alternatives: list them; there is no data yet to find them in.")
        if isinstance(data.rank, list):
            raise InputError('data.rank: `hula simulate` writes ranks, as in "rank_{alt}", and not a list of places.')
        if not (outcome := data.choice or data.rank):
            raise InputError("data.choice: name the column that is to hold the choice.")
        if data.rank and not data.rank.replace("{alt}", "a").isidentifier():
            raise InputError("data.rank: `hula simulate` needs the plain name of the column that is to hold the ranks.")
        if data.count:
            raise InputError("data.count: `hula simulate` draws each case on its own. Add --set data.count=null.")
        for key in filter(partial(getattr, spec), ("habit", "instruments")):
            raise InputError(f"model.{key}: `hula simulate` draws no data with it. Add --set model.{key}=null.")
        self._outcome, self._weighing = outcome, Expression(data.weight, "data.weight").columns if data.weight else []
        if data.long and not data.case:
            raise InputError("data.case: long data needs the column that says which rows form a case.")
        spec = spec.model_copy(update={"alternatives": with_outside(spec)})
        codes = list(spec.alternatives or [])
        if data.long and not data.alternative and codes != [str(number + 1) for number in range(len(codes))]:
            raise InputError(
                "model.alternatives: without data.alternative they are numbered, so list 1, 2, ... in order."
            )
        if config.cases_per_person and not data.person:
            raise InputError("simulate.cases_per_person: name the column that is to say who chose, in data.person.")
        self.data, self.cases, self.seed = data, config.cases, seed
        self._each = (config.cases_per_person or DEFAULT_CASES_PER_PERSON) if data.person else 1
        spec = spec.filled()
        spec.check_limits()
        plain = Design(spec, {})
        self._filtered = Expression(data.where, "data.where").columns if data.where else []
        self.columns = self._columns(plain, config)
        of_people = {name for _, expression in plain.traits for name in expression.columns}
        of_people.update(self._weighing)
        self._per_case = self._behind(of_people.union(self._filtered)) if data.long else set()
        self._per_person = self._behind(of_people) if data.person else set()
        levels, categories = self._levels(plain)
        self.design = Design(spec, levels, None, categories)
        if len(set(self.design.coefficient_names)) < len(self.design.coefficient_names):
            raise InputError("model: two covariates have the same name. Rename one, as in {new_name: column}.")
        self.truth = Truth(self.design, config, seed, bool(data.rank))
        self.chosen = np.zeros(len(plain.listed), int)
        self._codes = pa.array(plain.alternatives.codes)
        self._listed = np.array([plain.alternatives.names.index(name) for name in plain.listed])

    def _columns(self, design: Design, config: SimulateConfig) -> dict[str, Column]:
        data, listed = self.data, expand(config.columns, design.listed, self.seed)
        own = [
            name for name in (*self._ids(np.zeros(0, int), np.zeros(0, int)), data.alternative, self._outcome) if name
        ]
        if taken := [name for name in own if name in listed or own.count(name) > 1]:
            raise InputError(f"simulate: the column '{taken[0]}' has two roles. The `data` block's are made for you.")
        given = [name for name in own if name != self._outcome]
        if self._outcome in design.columns:
            raise InputError(f"model: the choice, '{self._outcome}', cannot be one of its own covariates.")
        for key, names in (("where", self._filtered), ("weight", self._weighing)):
            if absent := [name for name in names if name not in listed and name not in own]:
                raise InputError(f"simulate.columns: say how to draw '{absent[0]}', which data.{key} needs.")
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

    def _ids(self, people: Array, numbers: Array) -> dict[str, Array]:
        """The columns that name cases. Beside the person, a case's id starts again for each of them."""
        data = self.data
        if data.person in data.case_columns and len(data.case_columns) > 1:
            numbers = np.arange(len(people)) - people.searchsorted(people)
        elif data.person in data.case_columns and data.long:
            raise InputError("data.case: the person alone cannot name a case. Add a column, as in [person, task].")
        person = {data.person: people + 1} if data.person else {}
        return person | {name: numbers + 1 for name in (*data.case_columns, data.order) if name and name != data.person}

    def _behind(self, names: set[str]) -> set[str]:
        """These columns, and those from which they are computed."""
        names = set(names)
        for column in reversed(self.columns.values()):
            if column.name in names and column.expression:
                names.update(column.expression.columns)
        return names

    def _frame(self, columns: dict[str, pa.Array], size: int) -> Frame:
        return Frame(columns, np.arange(1, size + 1), lambda rows: "simulate.columns", typed=False)

    def _levels(self, design: Design) -> tuple[dict[str, list[str]], list[str]]:
        """Those that a fit will find, and the categories that a number multiplies."""
        declared, text = set(map(folded, self.data.categorical or [])), {}
        for name, column in self.columns.items():
            if (values := column.possible) is not None:
                if folded(name) in declared or self._frame({name: values}, len(values)).is_text(name):
                    text[name] = as_text(values).to_pylist()
            elif folded(name) in declared:
                raise InputError(f"simulate.columns.{name}: data.categorical has this column, so list its values.")
        factors = {name: each for name, each in text.items() if is_factor(each, folded(name) in declared)}
        return design.levels_from(lambda columns: text, lambda columns: factors)

    def _draw_cases(self, first: int, count: int, drawn: int) -> Cases:
        """`first` cases have been kept before these, out of so many `drawn`. Their `numbers` are their people's."""
        alternatives = len(self._listed)
        height = alternatives if self.data.long else 1
        owner = np.repeat(np.arange(count), height)
        people = (drawn + np.arange(count)) // self._each
        ids = self._ids(people, np.arange(first, first + count))
        frame = self._frame({name: pa.array(values[owner]) for name, values in ids.items()}, len(owner))
        if self.data.alternative:
            frame.columns[self.data.alternative] = self._codes.take(np.tile(self._listed, count))
        for name, column in self.columns.items():
            values = column.draw(frame)
            sharing = self._each if name in self._per_person else int(name in self._per_case)
            frame.columns[name] = values.take(owner // sharing * sharing * height) if sharing else values
        rows = np.arange(count)[:, None] * height + (np.argsort(self._listed) if self.data.long else 0)
        rows = np.broadcast_to(rows, (count, alternatives))
        return Cases(frame, rows, None, people, wide=not self.data.long)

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

    def _utilities(self, values: ChoiceSets, random: np.random.Generator) -> Array:
        count, others = len(self.design.attribute_names), len(self.design.others)
        noise, people = self.truth.errors.draw(len(values.cases), random), values.cases.numbers
        stored = self.truth.coefficients(people - people[0], values.modifiers, random)
        stored = stored[:, np.argsort(self.design.reported_order)]
        utility = np.einsum("cak,ca->ck", values.attributes, stored[:, :count])
        by_alternative = stored[:, count:].reshape(len(stored), -1, others)
        utility[:, 1:] += np.einsum("ct,ctj->cj", values.characteristics, by_alternative) + noise
        if not np.isfinite(utility).all():
            raise InputError("simulate: the utilities overflow. Use smaller columns or parameters.")
        return np.where(values.offered, utility, -np.inf)

    def _table(self, cases: Cases, utility: Array, first: int) -> pa.Table:
        data, columns = self.data, cases.frame.columns
        height = len(cases.frame) // len(cases)
        ids = self._ids(cases.numbers, first + np.arange(len(cases)))
        lead = {name: pa.array(np.repeat(values, height)) for name, values in ids.items()}
        choice, absent = utility.argmax(axis=1), np.isinf(utility)[:, self._listed] & bool(data.rank)
        marks = places(-utility, np.isfinite(utility)) + 1 if data.rank else np.eye(len(self._listed))[choice]
        marks = marks[:, self._listed].astype(np.int64)
        if data.long:
            lead |= {data.alternative: columns[data.alternative]} if data.alternative else {}
            lead[self._outcome] = pa.array(marks.ravel(), mask=absent.ravel())
        elif "{alt}" in self._outcome:
            for name, each, mask in zip(self.design.listed, marks.T, absent.T):
                lead[self._outcome.replace("{alt}", name)] = pa.array(each, mask=mask)
        else:
            lead[self._outcome] = self._codes.take(choice)
        return pa.table(lead | {name: columns[name] for name in self.columns})

    def tables(self) -> Iterator[pa.Table]:
        """The data, a block at a time. A case with nothing available is left out and replaced."""
        design, random, done = self.design, generator(self.seed, "utilities"), 0
        width = len(self._listed) * (len(design.attribute_names) + 1) + len(design.characteristic_names)
        width += len(self.columns) * (len(self._listed) if self.data.long else 1)
        size = max(256, min(_BLOCK_VALUES // width, self.cases))
        size, drawn = size + -size % self._each, 0
        while done < self.cases:
            cases = self._with_an_offer(self._draw_cases(done, size, drawn))
            if done + len(cases) > self.cases:
                cases = cases.take(np.arange(self.cases - done))
            utility = self._utilities(design.values(cases, _Unread()), random)
            self.chosen += np.bincount(utility.argmax(axis=1), minlength=len(self.chosen))
            yield self._table(cases, utility, done)
            done, drawn = done + len(cases), drawn + size

    def record(self) -> dict[str, Any]:
        """What the data came from, and the shares that it has so far."""
        return {
            "parameters": self.truth.reported,
            "drawn": self.truth.drawn,
            "cases": self.cases,
            "seed": self.seed,
            "base": self.design.alternatives.names[0],
            "shares": dict(zip(self.design.listed, (self.chosen[self._listed] / self.chosen.sum()).tolist())),
            "columns": {name: column.rule for name, column in self.columns.items()},
        }
