"""Checks of the outside alternative, whose cells are otherwise never read."""

from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from hulacli.data.expressions import Expression
from hulacli.data.frames import CODES
from hulacli.data.guessing.columns import Column
from hulacli.data.layouts import Layout
from hulacli.data.spelling import is_number
from hulacli.data.tables import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.probit.inputs.design import Design
from hulacli.models.probit.inputs.roster import name_for, names_by_code
from hulacli.models.probit.spec import ProbitSpec
from hulacli.numerics.arrays import Array


def labelled_outside(spec: ProbitSpec, table: Table) -> str | None:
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


def with_outside(spec: ProbitSpec) -> list[str] | dict[str, str] | None:
    """The alternatives that the config lists, and the outside one if it is not among them."""
    given, outside = spec.alternatives, spec.outside
    if not given or outside is None or name_for(outside, names_by_code(given)):
        return given
    return given | {outside: outside} if isinstance(given, dict) else [*given, outside]


def check_chosen(asked: ProbitSpec, design: Design, chosen: Array) -> None:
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


def ignored(design: Design, layout: Layout) -> list[str]:
    """Warnings about what the config seems to say of the outside alternative, and is not applied to it."""
    spec, position = design.spec, design.alternatives.outside
    if position is None:
        return []
    name, names = design.alternatives.names[position], names_by_code(spec.alternatives)
    warnings = [
        f"model.attributes.{attribute}: the entry for '{name}' is ignored, since the outside alternative has no "
        "attributes."
        for attribute, value in spec.attributes.items()
        if isinstance(value, dict) and any(name_for(label, names) == name for label in value)
    ]
    if isinstance(spec.available, str) and not layout.implies_outside(design.alternatives):
        expression = Expression(spec.available, "model.available", name)
        if all(map(layout.table.source.find, expression.columns)) and _varies(expression, design, layout):
            warnings.append(
                f"model.available: `{expression}` is 0 for '{name}' in some cases, but the outside alternative is on "
                "offer there. To apply it, give each alternative its own entry, as in {A: av_A, none: av_none}."
            )
    return warnings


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
    described = {column for _, each in design.characteristics for column in each.columns}
    columns = [column for _, each in design.attributes for expression in each.values() for column in expression.columns]
    columns = [column for column in dict.fromkeys(columns) if column not in described]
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
