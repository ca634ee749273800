"""Guesses the outside alternative and the covariates of long data."""

from dataclasses import replace
from itertools import compress

import numpy as np

from hulacli.data.cells.frames import Labels
from hulacli.data.choices.layouts import numbers_within
from hulacli.data.choices.marks import BLANK, YES
from hulacli.data.covariates.terms import as_expression
from hulacli.data.guessing.columns import AVAILABILITY_NAME, OUTSIDE_NAME, Column, Roles, count_pairs, telling
from hulacli.data.tables.sources import Source
from hulacli.errors import listing
from hulacli.models.choice.spec import PerAlternative
from hulacli.models.choice.starter.draft import BY_CHANCE, Draft
from hulacli.numerics.arrays import Array


def _labels(roles: Roles) -> Labels:
    """Each sampled row's alternative."""
    assert roles.case is not None
    if roles.alternative:
        return roles.sample.labels(roles.alternative.name)
    numbers = numbers_within(roles.case.codes)
    return Labels(numbers - 1, [str(number + 1) for number in range(numbers.max())])


def _varying(roles: Roles, rows: Array) -> tuple[list[Column], list[Column]]:
    """In some of the sample's rows: the columns that vary within a case, and the others."""
    assert roles.case is not None
    frame, cases = roles.sample.take(rows), roles.case.codes[rows]
    columns, count = [Column(column.name, frame) for column in roles.others], len(np.unique(cases))
    varying = [each for each in columns if count_pairs(cases, each.codes) > count]
    return varying, [column for column in columns if column not in varying]


def outside_rows(roles: Roles) -> str | None:
    """The alternative that is named like "none of these", or has nothing where the others have attributes.

    One that has attributes of its own, which bear on its being chosen, is an ordinary alternative.
    """
    labels = _labels(roles)
    columns = _varying(roles, np.arange(len(labels.codes)))[0]
    if named := [label for label in labels.levels if OUTSIDE_NAME.match(label)]:
        own = roles.sample.take(np.flatnonzero(labels.positions(named[:1]) == 0))
        cells = [Column(each.name, own) for each in columns]
        choice = Column(roles.choice, own)
        chosen = choice.marks == YES if choice.is_flag else own.labels(choice.name).positions(named[:1]) == 0
        chosen = own.numbers(choice.name) == 1 if roles.ranked else chosen
        return None if telling([each for each in cells if each.could_be_covariate], chosen, BY_CHANCE) else named[0]
    # A column that only repeats which alternative a row describes is no attribute.
    varying = {each.name for each in columns if count_pairs(each.codes, labels.codes) > len(labels.levels)}
    found = []
    for code, label in enumerate(labels.levels):
        own = roles.sample.take(np.flatnonzero(labels.codes == code))
        filled = {column.name for column in roles.others if not Column(column.name, own).is_void}
        if len(filled) < len(roles.others) and len(own) > 2 and len(labels.levels) > 1:
            rows = np.flatnonzero(labels.codes != code)
            others = {x.name for x in _varying(roles, rows)[0]} if len(labels.levels) > 2 else varying
            found += [label] * bool(varying & others and not varying & others & filled)
    return found[0] if len(found) == 1 else None


def _is_empty(column: Column) -> Array:
    return np.isnan(column.frame.numbers(column.name)) if column.numeric else column.marks == BLANK


def _where_it_applies(column: Column, others: list[Column], labels: Labels, source: Source) -> PerAlternative:
    """An attribute that is empty for just some alternatives, or just some levels of another, is 0 there."""
    text, empty = as_expression(column.name, source), _is_empty(column)
    if not empty.any():
        return text
    filled, absent = (np.bincount(labels.codes, rows, len(labels.levels)) for rows in (~empty, empty))
    if (lacking := (filled == 0) & (absent > 0)).any():
        return dict.fromkeys(compress(labels.levels, ~lacking & (filled > 0)), text)
    for other in (each for each in others if each is not column and each.distinct * 10 < len(empty)):
        if (
            empty.sum() >= 10
            and not _is_empty(other).any()
            and not np.isin(other.codes[empty], other.codes[~empty]).any()
        ):
            return f"fill({text}, 0)" if column.numeric else text
    return text


def with_long_columns(draft: Draft, roles: Roles, source: Source) -> tuple[Draft, dict[str, list[Column]]]:
    """Also, for each attribute, its sampled values for each alternative but the outside one."""
    labels = _labels(roles)
    inside = labels.positions([draft.outside] if draft.outside else []) != 0
    rows = np.flatnonzero(inside)
    varying, steady = _varying(roles, rows)
    if len(np.unique(labels.codes[rows])) < 2:  # with one product against none, whatever varies describes the product
        varying, steady = varying + steady, []
    flags = [column.name for column in varying if column.is_flag and AVAILABILITY_NAME.search(column.name)]
    names = [column.name for column in varying if column.could_be_covariate and column.name not in flags[:1]]
    many = [column.name for column in varying if not column.numeric and column.name not in names + flags]
    frames = [roles.sample.take(np.flatnonzero(labels.codes == code)) for code in np.unique(labels.codes[rows])]
    own = Labels(labels.codes[rows], labels.levels)
    attributes = {x.name: _where_it_applies(x, varying, own, source) for x in varying if x.name in names}
    if partial := [name for name, value in attributes.items() if value != as_expression(name, source)]:
        draft = draft.doubting(f"{listing(partial)}: taken not to apply, and so as 0, where they are empty.")
    return replace(
        draft,
        available=as_expression(flags[0], source) if flags else None,
        attributes=attributes,
        left_out={name: (as_expression(name, source), "text with too many values for a category") for name in many},
        characteristics=[column.name for column in steady if column.could_be_covariate],
    ), {name: [Column(name, frame) for frame in frames] for name in names}
