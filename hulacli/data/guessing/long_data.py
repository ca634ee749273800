"""Recognises long data: the columns that name a case, the one that tells its rows apart, and the choice."""

import re
from collections.abc import Iterator

import numpy as np

from hulacli.data.cells.spelling import loose_form
from hulacli.data.choices.layouts import MOST_ALTERNATIVES, numbers_within
from hulacli.data.choices.marks import BLANK, YES, mark_of
from hulacli.data.choices.person_columns import names_a_person
from hulacli.data.guessing.columns import (
    ALTERNATIVE_NAME,
    CASE_NAME,
    CHOICE_NAME,
    Column,
    Roles,
    Within,
    count_pairs,
    identifies_profile,
    named_first,
)
from hulacli.numerics.arrays import Array

_TASK_NAME = re.compile(r"task|question|set|scenario|card|round|situation|occasion|trip|wave|block", re.IGNORECASE)
_RANK_NAME = re.compile(r"rank|order|pref|place", re.IGNORECASE)
_MOST_UNMARKED = 0.8


def case_candidates(columns: list[Column]) -> list[Column]:
    """Columns, and tasks within people, that put a few rows together. The likeliest come first."""
    rows, whole = len(columns[0].codes), [column for column in columns if column.whole and column.distinct > 1]
    outers = [column for column in whole if names_a_person(column.name)][:2] or named_first(whole, CASE_NAME)[:1]
    tasks, joint = named_first(whole, _TASK_NAME)[:20], []
    for outer in outers:
        inner = [Within(each.name, each.frame, outer) for each in tasks if each is not outer]
        inner = [each for each in inner if each.distinct > outer.distinct]
        named = [each for each in inner if _TASK_NAME.search(each.name)][:3]
        deeper = [Within(last.name, last.frame, first) for at, first in enumerate(named) for last in named[at + 1 :]]
        others = [each for each in inner if each not in named]
        joint += named + deeper + (others if names_a_person(outer.name) else others[:2])  # ids tend to come first
    cases = [*named_first(whole, CASE_NAME), *joint]
    return [case for case in cases if 1.2 <= rows / case.distinct <= MOST_ALTERNATIVES][:90]


def _together(case: Column) -> bool:
    """Whether the rows of each case follow one another."""
    return bool(np.count_nonzero(np.diff(case.codes)) < 1.01 * case.distinct)


def _follows_position(column: Column, case: Column) -> bool:
    return count_pairs(column.codes, numbers_within(case.codes)) == column.distinct


def alternative_candidates(columns: list[Column], case: Column) -> Iterator[Column]:
    """Those that tell a case's rows apart. A price that happens never to repeat within a case is not one."""
    distinct = [
        column
        for column in columns
        if len(column.labels) > 1
        and column.name not in case.parts
        and column.pairs_with(case) >= 0.99 * len(case.codes)
        and (column.frame.labels(column.name).codes >= 0).mean() > 0.99
    ]
    for column in named_first(sorted(distinct, key=lambda column: column.numeric), ALTERNATIVE_NAME):
        if column.distinct > 2 * np.bincount(case.codes).max() and _numbers_profiles(column, columns, case):
            continue
        if ALTERNATIVE_NAME.search(column.name) or not column.numeric or counts_rows(column, case):
            yield column


def _numbers_profiles(column: Column, columns: list[Column], case: Column) -> bool:
    """As alternatives, profiles would each get an intercept, and leave nothing for their attributes to explain."""
    varying = [x for x in columns if x is not column and x.pairs_with(case) > case.distinct and x.could_be_covariate]
    attributes = [x for x in varying if not (CHOICE_NAME.search(x.name) or _follows_position(x, case))]
    return identifies_profile(column, attributes)


def counts_rows(column: Column, case: Column) -> bool:
    """Whether its numbers go by a row's place in its case, or would once the rows were sorted."""
    consecutive = column.whole and column.distinct == np.bincount(case.codes).max() == np.ptp(_values(column)) + 1
    return consecutive or _follows_position(column, case)


def _values(column: Column) -> Array:
    return np.nan_to_num(column.frame.numbers(column.name))


def _unnumbered(choice: Column, case: Column, named: bool) -> Roles | None:
    """Without a column for the alternative there is less to go by, so the names and the order have to agree."""
    ids = all(CASE_NAME.search(name) or _TASK_NAME.search(name) or names_a_person(name) for name in case.parts)
    plausible = named and (ids or _together(case)) and len(case.codes) >= 1.9 * case.distinct
    return Roles(choice.name, True, case) if plausible else None


def _by_flag(columns: list[Column], flag: Column, case: Column, named: bool, entire: bool) -> Roles | None:
    ticks = np.bincount(case.codes, flag.marks == YES)
    unmarked = float((ticks == 0).mean())
    with_none = named and (entire or _together(case)) and ticks.max() == 1 and unmarked <= _MOST_UNMARKED
    if (ticks == 1).mean() < 0.9 and not with_none:
        return None
    labels = [each for each in alternative_candidates(columns, case) if each is not flag]
    label = next((each for each in labels if each.pairs_with(flag) > each.distinct), None)
    roles = Roles(flag.name, True, case, label) if label else None if labels else _unnumbered(flag, case, named)
    if roles and with_none:
        roles.note_unmarked(unmarked)
    return roles


def _by_label(columns: list[Column], choice: Column, case: Column, entire: bool) -> Roles | None:
    labels = choice.frame.labels(choice.name)
    given = labels.where(lambda label: mark_of(label) != BLANK and loose_form(label) != "0")
    answered = np.unique(case.codes[given])
    if count_pairs(case.codes[given], labels.codes[given]) > len(answered):
        return None
    unmarked = 1 - len(answered) / case.distinct
    if len(case.codes) < 1.9 * case.distinct or unmarked > _MOST_UNMARKED or not (entire or _together(case)):
        return None
    chosen = {loose_form(labels.levels[code]): labels.levels[code] for code in np.unique(labels.codes[given])}
    numbers = [str(number + 1) for number in range(np.bincount(case.codes).max())]
    for column in [*(each for each in alternative_candidates(columns, case) if each is not choice), None]:
        offered = set(map(loose_form, column.labels if column else numbers))
        if len(extra := chosen.keys() - offered) > 1 or len(extra) == len(chosen):
            continue
        roles = Roles(choice.name, True, case, column) if column else _unnumbered(choice, case, named=True)
        if roles and extra:
            roles.note_unseen(chosen[extra.pop()])
        elif roles and "0" not in offered:
            roles.note_unmarked(unmarked)
        return roles
    return None


def long_roles(columns: list[Column], choice: str | None, entire: bool) -> Roles | None:
    """The choice is made once in each case. Unless the sample has `entire` cases, it may lack some of their rows."""
    candidates = [column for column in columns if column.labels and choice in (None, column.name)]
    candidates = [each for each in candidates if each.is_flag or choice or CHOICE_NAME.search(each.name)]
    cases = case_candidates(columns) if candidates else []
    for column in named_first(candidates, CHOICE_NAME)[:20]:
        named = bool(choice or CHOICE_NAME.search(column.name))
        for case in (case for case in cases if column.name not in case.parts):
            if column.is_flag:
                roles = _by_flag(columns, column, case, named, entire)
            else:
                roles = _by_label(columns, column, case, entire)
            if roles:
                return roles
    return None


def structure(columns: list[Column]) -> tuple[Column, Column] | None:
    """A case and an alternative, if the rows fall into small groups that are alike, whatever the choice may be."""
    for case in case_candidates(columns):
        for label in alternative_candidates(columns, case):
            if label.distinct <= 10 and label.distinct * case.distinct <= 1.1 * len(case.codes):
                return case, label
    return None


def ranking(columns: list[Column], choice: str | None) -> tuple[Column, Column, Column] | None:
    """The rank, the case and the alternative, if a column puts each case's alternatives in an order of its own."""
    ranks = [each for each in columns if each.numeric and len(each.labels) > 2 and choice in (None, each.name)]
    cases = case_candidates(columns) if ranks else []
    for rank in named_first(ranks, _RANK_NAME)[:20]:
        values = _values(rank)
        for case in cases:
            counts = np.bincount(case.codes, values > 0)
            ordered = (np.bincount(case.codes, values) == counts * (counts + 1) / 2) & (counts > 1)
            if ordered.mean() >= 0.9 and not _follows_position(rank, case):
                for label in alternative_candidates(columns, case):
                    if label.pairs_with(rank) > label.distinct:
                        return rank, case, label
    return None
