"""The attributes that hula makes itself: the last choice, the first choice, and the controls of instrumented ones.

Their values go into hidden columns of the cases as those are read. So they stay as they were whatever a what-if then
does to the other columns, and a sample of cases takes them along.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from hulacli.data.choices.layouts import Cases
from hulacli.models.choice.spec import FIRST_CHOICE, HABIT, ChoiceSpec
from hulacli.numerics.arrays import Array


def control_name(attribute: str) -> str:
    return f"control[{attribute}]"


def derived_names(spec: ChoiceSpec) -> list[str]:
    """The first choice stands in for what it says of a person's tastes (Wooldridge, 2005), so goes with those."""
    names = [HABIT, *[FIRST_CHOICE] * spec.has_tastes] if spec.habit else []
    return names + [control_name(name) for name in spec.instruments or {}]


def hidden_columns(name: str, wide: bool, alternatives: int) -> list[str]:
    """A choice is one number for each case, and a control one for each alternative."""
    return [f"(derived {name} {k})" for k in range(alternatives if wide and name not in (HABIT, FIRST_CHOICE) else 1)]


def with_derived(cases: Cases, name: str, values: Array) -> Cases:
    """From a choice [case], which is -1 if it is not known, or from a control [case, alternative]."""
    by_row = values.reshape(len(cases), -1)
    if not cases.wide:
        by_row, there = np.zeros((len(cases.frame), 1), values.dtype), cases.rows >= 0
        by_row[cases.rows[there], 0] = np.broadcast_to(values.reshape(len(cases), -1), there.shape)[there]
    columns = dict(zip(hidden_columns(name, cases.wide, cases.rows.shape[1]), map(pa.array, by_row.T)))
    return replace(cases, frame=replace(cases.frame, columns=cases.frame.columns | columns))


def earlier_choice(cases: Cases, name: str = HABIT) -> Array:
    """[case], or -1."""
    column = cases.frame.columns.get(hidden_columns(name, False, 1)[0])
    return np.full(len(cases), -1) if column is None else column.to_numpy()[cases.first_rows]


def _control(cases: Cases, name: str) -> Array:
    """[case, alternative], and 0 where it is not known."""
    if (hidden := hidden_columns(name, cases.wide, cases.rows.shape[1]))[0] not in cases.frame.columns:
        return np.zeros(cases.rows.shape)
    values = np.column_stack([cases.frame.columns[column].to_numpy() for column in hidden])
    return values if cases.wide else np.append(values, 0)[cases.rows]


def derived_values(name: str, cases: Cases, shares: Array) -> Array:
    """[case, alternative]. A choice that is not known is at the `shares`."""
    if name not in (HABIT, FIRST_CHOICE):
        return _control(cases, name)
    choice = earlier_choice(cases, name)[:, None]
    return np.where(choice < 0, shares, choice == np.arange(len(shares)))


def with_derived_from(cases: Cases, names: list[str], others: Cases, whose: Array) -> Cases:
    """Each case has the values of that one of the `others`, which are among the same alternatives."""
    for name in names:
        read = earlier_choice if name in (HABIT, FIRST_CHOICE) else _control
        cases = with_derived(cases, name, read(others, name)[whose])
    return cases
