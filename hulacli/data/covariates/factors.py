"""Tells which columns of a product are categories, as `region` is in `price * region`."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from hulacli.data.cells.amounts import amounts_in
from hulacli.data.cells.frames import CODES, Frame
from hulacli.data.cells.spelling import DASHES, MISSING_MARKS, is_number, loose_form
from hulacli.data.covariates.terms import Read, as_expression, is_declared_category, text_levels
from hulacli.data.tables.table import Table

_DUMMY = {"0", "1", "no", "yes"}
_FIRST_ROWS = 4096


def _given(labels: Iterable[str]) -> list[str]:
    return [label for label in islice(labels, 1000) if label.lower() not in (*MISSING_MARKS, *DASHES)]


def is_factor(labels: Iterable[str], declared: bool) -> bool:
    """Whether a column with these labels is a category in a product. 0/1 and yes/no are their own dummy."""
    labels = _given(labels)
    forms = list(map(loose_form, labels))
    if set(forms) <= _DUMMY:
        return False
    return declared or bool((amounts_in(labels).valid | [is_number(x) or x in _DUMMY for x in forms]).mean() < 0.5)


def _multiplies_codes(table: Table, frame: Frame, column: str) -> bool:
    """In a product, a Stata column stands for its codes unless data.categorical lists it."""
    if not table.source.multiplies_codes:
        return False
    if not np.isin(np.nan_to_num(frame.numbers(column)), [0, 1]).all():
        table.doubt(
            [],
            f"Column '{column}' has value labels, and is in a product. For a coefficient for each level, list it in "
            f"data.categorical; to multiply by its codes, write `(1 * {as_expression(column, table.source)})`.",
        )
    return True


def factor_levels(table: Table, columns: Iterable[str], read: Read) -> dict[str, list[str]]:
    """The levels of those that are categories. Amounts such as 8 GB are numbers."""
    columns = list(dict.fromkeys(columns))
    declared = [name for name in columns if is_declared_category(table, name)]
    pending = [name for name in columns if name not in declared and not table.source.stores_numbers(name)]
    worded = []
    for frame in read(pending) if pending else []:
        for name in list(pending):
            if name + CODES in frame.columns and _multiplies_codes(table, frame, name):
                pending.remove(name)
            elif labels := _given(frame.take(slice(_FIRST_ROWS)).labels(name).levels) or _given(
                frame.labels(name).levels
            ):
                pending.remove(name)
                worded += [name] * is_factor(labels, declared=False)
        if not pending:
            break
    found = text_levels(table, declared + worded, read) if declared or worded else {}
    levels = {name: each for name, each in found.items() if is_factor(each, declared=True)}
    table.notes += [
        f"Column '{name}' is in data.categorical, so a product with it has a coefficient for each level but the first. "
        f"To multiply by its numbers, write `(1 * {as_expression(name, table.source)})`."
        for name in declared
        if name in levels and all(map(is_number, levels[name]))
    ]
    return levels
