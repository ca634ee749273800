"""Samples a table, and finds its layout, its choice and its people."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from hulacli.config.data import FILE_ROW, TASK, DataConfig
from hulacli.data.cells.frames import Frame, batch_rows, even_batches
from hulacli.data.cells.spelling import is_number, loose_form
from hulacli.data.checks.suspect_codes import is_code
from hulacli.data.choices.marks import BLANK, mark_of
from hulacli.data.choices.person_columns import names_a_person
from hulacli.data.guessing.codes import first_place_fit
from hulacli.data.guessing.columns import CASE_NAME, CHOICE_NAME, Column, Roles, Within, ranked_roles
from hulacli.data.guessing.long_data import long_roles, ranking, structure
from hulacli.data.guessing.survey_answers import (
    best_and_worst,
    quantity_roles,
    scored_best_worst,
    shown_items,
    with_purchase,
    with_worst,
    without_places,
)
from hulacli.data.guessing.survey_forms import guess_form
from hulacli.data.guessing.wide_data import wide_roles
from hulacli.data.surveys.forms import in_tidy_form
from hulacli.data.tables.grouping import id_keys
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError

_MOST_COLUMNS, _FEWEST_PEOPLE = 2000, 10


def _readable_columns(source: Source) -> list[str]:
    names = (name for name in source.columns[:_MOST_COLUMNS] if not re.search("`|^__index_level_|^Unnamed: ", name))
    return [name for name in names if source.readable(name)]


def _sample(frames: Iterable[Frame], names: list[str], size: int) -> list[Column]:
    sample = next(even_batches(frames, size), None)
    return [Column(name, sample) for name in names] if sample else []


def _whole_cases(source: Source, names: list[str], case: str, size: int) -> Iterator[Frame]:
    """About `size` rows, for when those of a case lie too far apart to be together in the first."""
    step = 1 + sum(len(frame) for frame in source.frames([])) // (size * 3 // 4)
    for frame in source.frames(names):
        mixed = id_keys(frame, case).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
        yield frame.take(np.flatnonzero(mixed % np.uint64(step) == 0))


def _person(roles: Roles, columns: list[Column]) -> Column | None:
    """A column named like one, whose values are each case's own and come back in other cases."""
    case = roles.case if roles.long else None
    cases = case.distinct if case else len(columns[0].codes)
    found = [
        each
        for each in columns
        if (names_a_person(each.name) or (case and each.name in case.parts[:-1] and each.name.lower().endswith("id")))
        and each.whole
        and each.name != roles.choice
        and (1 if case and each.name in case.parts else _FEWEST_PEOPLE) <= each.distinct < cases
        if case is None or each.pairs_with(case) == cases
    ]
    return max(found, key=lambda each: each.distinct, default=None)


def _long_in_any_order(source: Source, columns: list[Column], choice: str | None) -> tuple[Roles | None, list[Column]]:
    """The roles if it is long data, and the sample that showed them."""
    names = [column.name for column in columns]
    size = batch_rows(len(names))
    roles = long_roles(columns, choice, entire=len(columns[0].codes) < size)
    if roles or len(columns[0].codes) < size or not (choice or any(map(CHOICE_NAME.search, names))):
        return roles, columns
    ids = [each for each in columns if CASE_NAME.search(each.name) or names_a_person(each.name)]
    ids = [each for each in ids if (each.frame.labels(each.name).codes >= 0).all()]
    for case in sorted(ids, key=lambda each: -each.distinct)[:2]:
        spread = _sample(_whole_cases(source, names, case.name, size), names, size)
        if spread and (roles := long_roles(spread, choice, entire=True)):
            return roles, spread
    return None, columns


def _ranks_or_places(roles: Roles, columns: list[Column]) -> Roles:
    """With alternatives 1, 2, 3, rank_2 may hold the rank of alternative 2, or the alternative in second place."""
    labels = [str(place + 1) for place in range(len(roles.flags))]
    own = [roles.choice.replace("{alt}", label) for label in labels]
    if roles.placed or set(own) != set(roles.flags):
        return roles
    values = np.array([columns[0].frame.numbers(name) for name in own])
    if np.isnan(values[0]).mean() > 0.1:  # a first place is never empty
        return roles
    others = [column for column in columns if column.name not in own]
    as_ranks = first_place_fit(others, labels, np.nan_to_num(values, nan=np.inf).argmin(axis=0))
    as_places = first_place_fit(others, labels, np.nan_to_num(values[0], nan=1).clip(1, len(own)).astype(int) - 1)
    if as_places > as_ranks:
        doubt = (
            f"'{own[1]}' is taken to name the alternative in second place, since the attributes explain that better."
        )
        return Roles(roles.choice, flags=own, ranked=True, placed=True, doubts=[doubt])
    roles.doubts.append(f"If '{own[1]}' names the alternative in second place, write `rank: [{', '.join(own)}]`.")
    return roles


def _sampled(source: Source, choice: str | None) -> tuple[list[Column], str | None]:
    """Also the column that `choice` names, unless it is a pattern."""
    plain = choice and "{alt}" not in choice and (source.reshaped or "{task}" not in choice)
    column = source.require(str(choice)) if plain else None
    names = list(dict.fromkeys([*_readable_columns(source), *filter(None, [column])]))
    columns = _sample(source.frames(names), names, batch_rows(len(names))) if names else []
    if not columns:
        raise InputError(f"There are no rows in {source.name}. Export the data again.")
    return columns, column


def _reshaped_roles(source: Source, columns: list[Column], choice: str | None, form: DataConfig) -> Roles:
    """The form says which rows are a case, and which alternative each is."""
    by_name = {column.name: column for column in columns}
    roles = wide_roles(source, columns, choice)
    roles.keys = {"case": None, "alternative": form.alternative, "layout": form.layout}
    if form.long:
        row = by_name[FILE_ROW]
        roles.long, roles.case = True, Within(TASK, row.frame, row) if form.by_task else row
        roles.alternative = by_name[source.require(form.alternative_column)]
        offered = set(map(loose_form, roles.alternative.labels))
        extra = [x for x in by_name[roles.choice].labels if loose_form(x) not in offered and mark_of(x) != BLANK]
        if len(extra) == 1 and not is_code(float(extra[0]) if is_number(extra[0]) else 1):
            roles.note_unseen(extra[0])
    return roles


def _respondent(columns: list[Column]) -> Column | None:
    """The id of each row of the file."""
    (row,) = (column for column in columns if column.name == FILE_ROW)
    named = (each for each in columns if each.name.lower().endswith("id") and each.whole)
    return next((each for each in named if each.distinct == row.distinct == each.pairs_with(row)), None)


def _layout_roles(source: Source, columns: list[Column], choice: str | None) -> tuple[Roles, list[Column]]:
    """Also the sample that showed them."""
    column = source.require(choice) if choice and "{alt}" not in choice else None
    roles, columns = (None, columns) if choice and not column else _long_in_any_order(source, columns, column)
    if not roles and (column or not choice) and (found := ranking(columns, column)):
        rank, case, alternative = found
        roles = ranked_roles(rank.name, long=True, case=case, alternative=alternative)
    if not roles and (column or not choice):
        roles = quantity_roles(columns, column) or scored_best_worst(columns, column)
    if not roles:
        roles = wide_roles(source, columns, column or choice)
        roles = _ranks_or_places(roles, columns) if roles.ranked else roles
        ids = [each for each in columns if each.distinct == len(each.codes) and each.whole]
        roles.case = next((each for each in ids if CASE_NAME.search(each.name) and each.name != roles.choice), None)
        if shape := structure(columns):
            roles.near_miss = f"each {' with '.join(map(repr, shape[0].parts))} has a row for each '{shape[1].name}'"
    return roles, columns


def guess_roles(source: Source, given: DataConfig) -> tuple[Source, DataConfig, Roles]:
    """Also the table that has the roles, and the config that makes it of a survey's export.

    `given` may say what the choice is: a column, or a pattern with {alt} or {task}.
    """
    columns, choice = _sampled(source, given.choice)
    form, doubts = guess_form(source, columns, given)
    pair = (form.best, form.worst) if form.best and form.worst else None if form.choice else best_and_worst(columns)
    asked = pair[0] if pair else form.choice
    if (source := in_tidy_form(source, form)).reshaped:
        columns, choice = _sampled(source, asked)
    if form.by_task or form.alternative:
        roles = _reshaped_roles(source, columns, choice or asked, form)
    else:
        roles, columns = _layout_roles(source, columns, choice or asked)
    roles.person = _person(roles, columns) or (_respondent(columns) if form.by_task else None)
    taken = {name for each in (roles.case, roles.alternative, roles.person) if each for name in each.parts}
    taken |= {*form.tidy().case_columns, *(form.design.match if form.design else [])}
    roles.others = [x for x in columns if x.name not in {roles.choice, *roles.flags, *taken} and not x.is_counter]
    roles.sample = columns[0].frame
    if pair:
        with_worst(roles, pair[1])
        roles.shown = None if roles.long or roles.flags else shown_items(roles, source)
        roles.near_miss = None if roles.shown else roles.near_miss
    elif roles.keys.get("rank"):
        without_places(roles)
    elif not (roles.ranked or roles.keys.get("quantity")):
        with_purchase(roles, source)
    roles.doubts = doubts + roles.doubts
    return source, form, roles
