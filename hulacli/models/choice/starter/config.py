"""Puts the guesses together, tries them, and says what is left in doubt."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import special

from hulacli.config.data import DataConfig
from hulacli.data.cells.frames import join_frames
from hulacli.data.cells.notation import Notation
from hulacli.data.cells.spelling import is_number
from hulacli.data.choices.alternatives import Alternatives
from hulacli.data.choices.layouts import Layout
from hulacli.data.choices.people import MOST_CASES_EACH, People
from hulacli.data.covariates.terms import in_order
from hulacli.data.guessing.columns import AMOUNT_NAME, Column, Roles, identifies_profile
from hulacli.data.guessing.roles import guess_roles
from hulacli.data.tables.grouping import id_keys
from hulacli.data.tables.sources import Source
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing
from hulacli.models.choice.starter.draft import Draft, pruned
from hulacli.models.choice.starter.long_data import outside_rows, with_long_columns
from hulacli.models.choice.starter.text import config_text
from hulacli.models.choice.starter.wide_data import with_names, with_wide_columns

_PLACE = re.compile(r"(?i)\d+|(concept|option|alt(ernative)?|profile|card|product)[\W_]*(\d+|[a-z])")
_WEIGHT_NAME = re.compile(r"(?i)(\w*[\W_]|p|survey|sampl(e|ing))?(weights?|wt|wgt)([\W_]\w*)?|count|freq(uency)?")


def _names_everyone(table: Table) -> bool:
    """Whether each case has one person."""
    layout, column = Layout(table), str(table.config.person)
    try:
        people = People(layout, column)
        for groups in layout.index.groups([column], input_order=False) if table.config.long else []:
            pairs = np.unique([groups.member, id_keys(groups.frame, column)], axis=1)
            if pairs.shape[1] > len(groups.numbers):
                return False
    except InputError:
        return False
    return bool(people.cases.max() <= MOST_CASES_EACH)


def _data(roles: Roles, given: DataConfig, source: Source, scratch: Path) -> tuple[DataConfig, str | None]:
    """Also the column that is named like the person, but cannot be one."""
    keys = {"alternative": roles.alternative, "person": roles.person}
    update: dict[str, object] = {key: column.name for key, column in keys.items() if column}
    update |= (
        {"choice": None, "rank": roles.flags if roles.placed else roles.choice}
        if roles.ranked
        else {"choice": roles.choice}
    )
    if roles.case:
        update["case"] = roles.case.parts if len(roles.case.parts) > 1 else roles.case.name
    update |= {"layout": "long"} if roles.long and not roles.alternative else {}
    data = given.model_copy(update=update | roles.keys)
    if data.person and data.person not in data.case_columns and not _names_everyone(Table(source, data, scratch)):
        return data.model_copy(update={"person": None}), data.person
    return data, None


def _alike(columns: list[Column]) -> bool:
    """Whether an attribute takes much the same values for every alternative."""
    if not all(column.numeric for column in columns):
        return len({frozenset(column.labels) for column in columns}) == 1
    values = [each[np.isfinite(each)] for each in (column.frame.numbers(column.name) for column in columns)]
    return all(map(len, values)) and bool(np.ptp([each.mean() for each in values]) <= np.concatenate(values).std())


def _are_places(draft: Draft, values: dict[str, list[Column]], layout: Layout) -> bool:
    """Whether the alternatives are numbered, look alike, and are chosen about equally often."""
    names = list(draft.alternatives)
    inside = [name for name in names if name != draft.outside]
    if isinstance(draft.alternatives, dict) or len(inside) < 2 or not values or not all(map(_alike, values.values())):
        return False
    if not all(_PLACE.fullmatch(name) or (draft.outside and len(name) == 1) for name in inside):
        return False
    alternatives = Alternatives(names, names, names.index(draft.outside) if draft.outside else None)
    counts = layout.times_chosen(alternatives)[[names.index(name) for name in inside]]
    chance = special.chdtrc(len(counts) - 1, counts.var() * len(counts) / max(counts.mean(), 1))
    return bool(counts.max() < 1.3 * counts.min() or chance > 0.01)


def _could_be_codes(columns: list[Column]) -> bool:
    labels = {label for column in columns for label in column.labels or ["many"]}
    return (
        2 < len(labels) <= 12
        and all(map(is_number, labels))
        and set(map(float, labels)) == set(range(1, len(labels) + 1))
    )


def _stacked(name: str, columns: list[Column]) -> Column:
    frames = [
        replace(x.frame, columns={name: x.frame.columns[x.name]}, notations=defaultdict(Notation)) for x in columns
    ]
    return Column(name, join_frames(frames))


def _without_ids(draft: Draft, values: dict[str, list[Column]]) -> Draft:
    """A profile's number would take the place of one of its attributes."""
    stacked = {name: _stacked(name, values[name]) for name in draft.attributes}
    for name, column in stacked.items():
        others = [x for x in stacked.values() if x is not column and len(x.codes) == len(column.codes)]
        if len(others) == len(stacked) - 1 and identifies_profile(column, others):
            kept = {other: value for other, value in draft.attributes.items() if other != name}
            left_out = {name: (draft.attributes[name], "it only numbers the combinations of the other attributes")}
            return replace(draft, attributes=kept, left_out=draft.left_out | left_out)
    return draft


def _with_categories(draft: Draft, values: dict[str, list[Column]]) -> Draft:
    """A coefficient for each level is right whether or not 1, 2, 3 are codes, and one slope only if they are not."""
    names = [name for name in draft.attributes if _could_be_codes(values[name]) and not AMOUNT_NAME.search(name)]
    if not names:
        return draft
    columns = list(dict.fromkeys(column.name for name in names for column in values[name]))
    return replace(draft, data=draft.data.model_copy(update={"categorical": columns})).doubting(
        f"{listing(names)}: taken as categories. If 1, 2, ... are amounts, take them out of data.categorical."
    )


def _doubts(draft: Draft, roles: Roles) -> list[str]:
    doubts = roles.doubts + draft.doubts + draft.refusals
    if roles.near_miss and not draft.attributes:
        doubts.append(
            f"This may be long data, since {roles.near_miss}, but no column was found that marks one row of each "
            f"case. Here every row is a case that chose its '{roles.choice}', which is then the wrong model."
        )
    elif not (roles.long or roles.flags or draft.attributes) and Column(roles.choice, roles.sample).is_flag:
        doubts.append(
            f"Each row is taken as a yes-or-no choice, since no columns were found that make cases with one "
            f"'{roles.choice}' each. If each row is an alternative, name data.case and data.alternative."
        )
    if draft.data.layout == "long":
        doubts.append("No column names the alternatives, so the rows of each case are numbered in their order.")
    if left_out := [name or "available" for name in draft.left_out]:
        doubts.append(f"Left out, for the reasons given beside them: {listing(left_out, 12)}.")
    if not (draft.attributes or draft.unpaired or draft.data.best):
        doubts.append("No attribute was found, so the model has only intercepts.")
    if draft.dropped:
        advice = ' If an empty choice means "none of these", set model.outside: none.' * (
            not (draft.outside or draft.data.best)
        )
        doubts.append(f"Cases with a missing value are left out: {draft.dropped:,}.{advice}")
    return doubts + [
        f"'{name}' looks like a sampling weight or a count. This config does not use it, so every case counts once. "
        "If it is one, name it in data.weight or data.count."
        for name in draft.characteristics
        if _WEIGHT_NAME.fullmatch(name)
    ]


def starter_config(source: Source, paths: list[str], given: DataConfig, scratch: Path) -> tuple[str, list[str]]:
    """The config, and warnings. `paths` are its names for the data and any design. `given` is what the user said."""
    source.configure(given)
    source, form, roles = guess_roles(source, given)
    data, doubtful = _data(roles, form, source, scratch)
    try:
        outside = roles.unseen or (outside_rows(roles) if roles.long else None)
        outside = outside or ("none" if data.would_buy else None)
        layout = Layout(Table(source, data.model_copy(update={"missing": "drop"}), scratch))
        draft = Draft(data, layout.observed_alternatives(outside), outside)
        if len(draft.alternatives) < 2:
            raise InputError("A choice needs two alternatives, and there are fewer.")
        draft = draft if roles.long else with_names(draft, roles, source)
        draft, values = (with_long_columns if roles.long else with_wide_columns)(draft, roles, source)
        draft = replace(draft, available=roles.shown or draft.available)
        draft = _with_categories(_without_ids(draft, values), values)
        values = {name: values[name] for name in draft.attributes}
        layout = Layout(Table(source, draft.data.model_copy(update={"missing": "drop"}), scratch))
        if _are_places(draft, values, layout):
            places = in_order(set(draft.alternatives) - {draft.outside or ""})
            draft = replace(draft, unlabelled=True, alternatives=[*places, *filter(None, [draft.outside])])
        draft = pruned(draft, source, scratch)
        draft = replace(draft, unlabelled=draft.unlabelled and bool(draft.attributes))
    except InputError as error:
        guessed = f"'{roles.choice}' was taken for the choice; if that is wrong, name the column with --choice."
        raise InputError(str(error) if given.choice else f"{error}\n{guessed}") from None
    draft = replace(draft, doubts=_doubts(draft, roles))
    return config_text(draft, paths, doubtful), list(dict.fromkeys([*source.notes(), *draft.warnings, *draft.doubts]))
