"""Checks of the outside alternative, whose cells are otherwise never read."""

from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from hulacli.data.cells.frames import CODES
from hulacli.data.cells.spelling import is_number
from hulacli.data.choices.layouts import Layout
from hulacli.data.covariates.expressions import Expression
from hulacli.data.guessing.columns import Column, telling
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.inputs.alternatives import name_for, names_by_code
from hulacli.models.choice.inputs.design import ChoiceSets, Design
from hulacli.models.choice.spec import ChoiceSpec
from hulacli.numerics.arrays import Array

_BY_CHANCE = 1e-4


def labelled_outside(spec: ChoiceSpec, table: Table) -> str | None:
    """Its value label, if the config gives its code and leaves the alternatives to be named by their labels."""
    column = table.config.alternative if table.config.long else table.config.choice
    if spec.outside is None or spec.alternatives or not column or table.config.choice_pattern:
        return spec.outside
    for frame in table.source.frames([column]):
        labels = frame.labels(column)
        if column + CODES not in frame.columns or 0 in labels.positions([spec.outside]):
            break
        if len(rows := np.flatnonzero(frame.labels(column + CODES).positions([spec.outside]) == 0)):
            return labels.levels[labels.codes[rows[0]]]
    return spec.outside


def with_outside(spec: ChoiceSpec) -> list[str] | dict[str, str] | None:
    """The alternatives that the config lists, and the outside one if it is not among them."""
    given, outside = spec.alternatives, spec.outside
    if not given or outside is None or name_for(outside, names_by_code(given)):
        return given
    return given | {outside: outside} if isinstance(given, dict) else [*given, outside]


def check_chosen(asked: ChoiceSpec, design: Design, chosen: Array) -> None:
    """A misspelt name would add an alternative that nobody chooses, and leave the real one as an ordinary one."""
    position = design.alternatives.outside
    if position is None or chosen[position] or name_for(str(asked.outside), names_by_code(asked.alternatives)):
        return
    others = [name for name in design.listed if name != design.alternatives.names[position]]
    hint = suggestion(str(asked.outside), others) or f" The others are {listing(others, 12)}."
    raise InputError(
        f"model.outside: no training case chose '{asked.outside}'.{hint} If the name is right, list it in "
        "model.alternatives."
    )


def check_ignored(design: Design, layout: Layout) -> None:
    """Refuse what the config seems to say of the outside alternative, and would not be applied to it."""
    spec, position = design.spec, design.alternatives.outside
    if position is None:
        return
    name, names = design.alternatives.names[position], names_by_code(spec.alternatives)
    for attribute, value in spec.attributes.items():
        texts = (
            [text for label, text in value.items() if name_for(label, names) == name] if isinstance(value, dict) else []
        )
        if set(texts) - {"0"}:
            raise InputError(
                f"model.attributes.{attribute}: '{name}' is the outside alternative, which has no attributes. Remove "
                "its entry, or model.outside."
            )
    if isinstance(spec.available, str) and not layout.implies_outside(design.alternatives):
        expression = Expression(spec.available, "model.available", name)
        if all(map(layout.table.source.find, expression.columns)) and _varies(expression, design, layout):
            raise InputError(
                f"model.available: `{expression}` is 0 for '{name}' in some cases, but does not apply to the outside "
                f"alternative. Give each alternative its own entry, as in {{A: av_A, {name}: av_{name}}}."
            )


def _attribute_columns(design: Design, name: str | None = None) -> list[str]:
    """Those that the attributes read, or would read for the alternative `name`."""
    described = {column for _, each in design.traits for column in each.columns}
    every = [expression for _, each in design.attributes for expression in each.values()]
    if name is not None:
        every = [Expression(text, "", name) for text in design.spec.attributes.values() if isinstance(text, str)]
    return [column for column in dict.fromkeys(x for each in every for x in each.columns) if column not in described]


class OutsideCells:
    """Looks in the first training cases for an outside alternative that has attributes, or an undeclared one.

    `blank` is the position of an alternative of long data that is always on offer, and alone has only zeros.
    """

    def __init__(self, design: Design, table: Table) -> None:
        self._design, self._table, position = design, table, design.alternatives.outside
        own = [] if position is None else _attribute_columns(design, design.alternatives.names[position])
        # In wide data, a column that all the alternatives read describes the case.
        self.columns = [x for x in own if table.source.find(x) and (table.config.long or x not in design.columns)]
        self.blank: int | None = None
        self._first: ChoiceSets | None = None

    def add(self, values: ChoiceSets) -> None:
        self._first = self._first or values

    def check(self) -> None:
        assert self._first is not None
        cases, design, position = self._first.cases, self._design, self._design.alternatives.outside
        if position is None and not cases.wide and len(columns := _attribute_columns(design)) > 1:
            frames = {k: cases.frame.take(cases.rows[:, k]) for k in np.flatnonzero(self._first.offered.all(axis=0))}
            blank = [int(k) for k, frame in frames.items() if all(Column(x, frame).is_void for x in columns)]
            self.blank = blank[0] if len(blank) == 1 else None
        if position is None or cases.choice is None:
            return
        rows = cases.rows[:, position]
        # A row that hula adds is a copy of its case's first.
        there = (rows >= 0) & (cases.wide or cases.frame.rows[rows] != cases.frame.rows[cases.first_rows])
        there |= (rows >= 0) & (rows == cases.first_rows)
        frame, name = cases.frame.take(rows[there]), design.alternatives.names[position]
        if column := telling([Column(x, frame) for x in self.columns], cases.choice[there] == position, _BY_CHANCE):
            self._table.doubt(
                [column],
                f"model.outside: '{name}' would have no attributes, but how often it is chosen depends on its "
                f"'{column}'. To use its attributes, remove model.outside.",
            )


def offer_notes(design: Design, layout: Layout, state: dict[str, Any]) -> list[str]:
    """For new long data in which the outside alternative may not be what its author has in mind."""
    position = design.alternatives.outside
    if position is None or not layout.config.long:
        return []
    name = design.alternatives.names[position]
    if layout.implies_outside(design.alternatives):
        note = f"There is no row for '{name}', so it is on offer in every case. To leave it out, add --withdraw {name}."
        always = np.isclose(state["offered"][position], sum(state["chosen"]), rtol=1e-10)
        return [note] * (position not in design.available and not always)
    note = f"'{name}' is the outside alternative, so its attributes are ignored. It cannot be one more product."
    return [note] * (is_number(name) and _has_attributes(design, layout))


def _has_attributes(design: Design, layout: Layout) -> bool:
    """Whether the outside alternative's first rows are filled in as a product's would be."""
    columns = _attribute_columns(design)
    for cases in islice(layout.cases(design.alternatives, columns, choices=False), 1):
        rows = cases.rows[:, design.alternatives.outside]
        frame = cases.frame.take(rows[rows >= 0])
        return bool(len(frame)) and 2 * sum(not Column(column, frame).is_void for column in columns) > len(columns)
    return False


def _varies(availability: Expression, design: Design, layout: Layout) -> bool:
    seen = set[bool]()
    with suppress(InputError):  # its cells may hold anything
        for cases in layout.cases(design.alternatives, availability.columns, choices=False, input_order=False):
            rows = cases.rows[:, design.alternatives.outside]
            flags = availability.numbers(cases.frame.take(rows[rows >= 0]))
            seen.update(np.unique(flags[~np.isnan(flags)] != 0).tolist())
            if len(seen) > 1:
                break
    return len(seen) > 1
