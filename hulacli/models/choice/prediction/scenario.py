"""What-ifs: changed columns and withdrawn alternatives."""

import copy
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.data.cells.amounts import amounts_in
from hulacli.data.cells.frames import BARED, CODES, Frame, as_text
from hulacli.data.cells.spelling import is_number
from hulacli.data.checks.ranges import Extrapolation, Ranges
from hulacli.data.choices.layouts import Cases
from hulacli.data.covariates.expressions import Expression
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.base import PredictOptions
from hulacli.models.choice.demand import ChoiceSets, Demand, categorical_columns, readers
from hulacli.numerics.arrays import Array

_CHANGE = re.compile(
    r"\s*(?P<column>`[^`]+`|[^=\[`]+?)\s*(?:\[(?P<alternative>.+?)\])?\s*(?P<operator>[-+*/]?)=(?!=)\s*(?P<value>.+?)\s*"
)


@dataclass
class ChoicePredictOptions(PredictOptions):
    """`changes` and `withdrawn` are as the user typed them. `intervals` adds bounds for each probability.

    `population` predicts everyone as a stranger. The intervals come from any `robust_draws`.
    """

    changes: Sequence[str] = ()
    withdrawn: Sequence[str] = ()
    intervals: bool = False
    population: bool = False
    robust_draws: Array | None = None


def holds_words(frame: Frame, column: str) -> bool:
    """For a frame that has been through `with_numbers`."""
    return pa.types.is_string(frame.columns[column].type)


def with_numbers(demand: Demand, sets: ChoiceSets, keep: Collection[str | None] = ()) -> Cases:
    """The cases, with each of the model's columns that stores numbers as text parsed, except those in `keep`.

    A word where the alternative is unavailable, such as "-", becomes a missing value. Yes and no stay text, since an
    expression may compare them as text.
    """
    cases, frame, parsed = sets.cases, sets.cases.frame, {}
    labels = categorical_columns(demand).union(keep)
    for column, users in readers(demand).items():
        if column in labels or not holds_words(frame, column):
            continue
        used = np.zeros(len(frame), bool)
        used[cases.rows[:, users][sets.offered[:, users]]] = True
        levels = frame.only([column]).take(np.flatnonzero(used)).labels(column).levels
        # $5 or 8 GB is a number only if the model has read it as one; otherwise it is a label that is compared.
        measured = frame.notations[column].examples and amounts_in(levels).valid.any()
        if not levels or measured or any(map(is_number, levels)):
            with suppress(InputError):  # it mixes numbers and words, so it can only be compared
                parsed[column] = pa.array(frame.numbers(column, used))
                frame.notations[column].bared |= bool(frame.notations[column].unit)
    parsed |= {name + BARED: pa.repeat(1, len(frame)) for name in readers(demand) if frame.notations[name].bared}
    return replace(cases, frame=replace(frame, columns=frame.columns | parsed))


def assigned(cases: Cases, column: str, values: Array | str, rows: Array) -> Cases:
    """The cases with a text, or numbers [row], in the `rows` (a mask) of one column. Their choices no longer apply."""
    frame = cases.frame
    if not isinstance(values, str):
        new = {column: pa.array(np.where(rows, values, frame.numbers(column)))}
    else:
        new = {column: pc.if_else(pa.array(rows), values, as_text(frame.columns[column]))}
        if column + CODES in frame.columns:
            codes = frame.numbers(column)
            matching = codes[frame.labels(column).positions([values]) == 0]
            new[column + CODES] = pa.array(np.where(rows, np.append(matching, np.nan)[0], codes))
    return replace(cases, frame=replace(frame, columns=frame.columns | new), choice=None)


def strict(table: Table) -> Table:
    """The table with no leave to drop cases, which would make a before and an after differ in their cases."""
    table = copy.copy(table)
    table.config = table.config.model_copy(update={"missing": "error"})
    return table


def position_of(name: str, demand: Demand, option: str) -> int:
    for known in (demand.alternatives.names, demand.alternatives.codes):
        if name in known:
            return known.index(name)
    hint = suggestion(name, demand.listed) or f" They are {listing(demand.listed, 12)}."
    raise InputError(f"{option}: '{name}' is not one of the alternatives.{hint}")


@dataclass(frozen=True)
class _Assignment:
    """`alternative` limits it to that one's rows of long data."""

    column: str
    alternative: int | None
    value: Expression | str

    def rows(self, cases: Cases) -> Array:
        if self.alternative is None:
            return np.ones(len(cases.frame), bool)
        return np.isin(np.arange(len(cases.frame)), cases.rows[:, self.alternative])

    def evaluate(self, frame: Frame) -> Array | str:
        if isinstance(self.value, str):
            return self.value
        if holds_words(frame, self.column):
            example = f"{self.column} = '{next(iter(frame.labels(self.column).levels), None)}'"
            raise InputError(f"--change: column '{self.column}' holds text. Give it a value in quotes: {example}.")
        return self.value.numbers(frame)


def _assignments(text: str, demand: Demand, wide: bool) -> list[_Assignment]:
    known = readers(demand)
    parts = _CHANGE.fullmatch(text)
    if not parts:
        raise InputError(
            f"--change: cannot read {text!r}. Write COLUMN = EXPRESSION, or use *=, /=, += or -=, "
            f'as in "{next(iter(known), "price")} *= 1.1".'
        )
    pattern, operator, value = parts["column"].strip("`"), parts["operator"], parts["value"]
    names = demand.alternatives.names
    chosen: Sequence[int | None] = range(len(names)) if "{alt}" in pattern else [None]
    if parts["alternative"]:
        chosen = [position_of(parts["alternative"], demand, "--change")]
    quoted = re.fullmatch(r"'[^']*'|\"[^\"]*\"", value)
    found = []
    for position in chosen:
        name = None if position is None else names[position]
        column = pattern.replace("{alt}", name or "")
        if (column := demand.aliases.get(column, column)) not in known:
            continue
        if parts["alternative"] and position == demand.alternatives.outside and position not in known[column]:
            raise InputError(f"--change: '{name}' is the outside alternative, which has no '{column}' to change.")
        if wide and position is not None and known[column] != [position] and "{alt}" not in pattern:
            raise InputError(f"--change: in wide data, '{column}' cannot be changed for {name} alone. Drop [{name}].")
        new: Expression | str
        if not operator and (quoted or column in categorical_columns(demand)):
            new = value[1:-1] if quoted else value
        else:
            Expression(value, "--change", name)  # so that a mistake is quoted as it was typed
            new = Expression(
                f"`{column}` {operator} ({value})" if operator else value, "--change", name, demand.aliases
            )
        found.append(_Assignment(column, None if wide else position, new))
    if not found:
        hint = suggestion(pattern, known) or f" It reads {listing(known, 12) or 'none'}."
        for term in (*demand.attributes, *demand.characteristics):
            if term.name == pattern:
                behind = dict.fromkeys(x for k, each in term.columns.items() for x in each if chosen in ([k], [None]))
                hint = f" That is a covariate. Change a column behind it: {listing(behind)}."
        raise InputError(f"--change: the model reads no column '{pattern}', so nothing would change.{hint}")
    return found


class Scenario:
    """`columns` are those that the changes read, and `changed` those that they set. `touched` are the alternatives
    that they bear on directly. `extrapolation` is shown the changed columns, and knows them by their `ranges`.
    """

    def __init__(
        self, demand: Demand, wide: bool, changes: Sequence[str], withdrawn: Sequence[str], ranges: Ranges | None = None
    ) -> None:
        self._demand, self._steps = demand, [_assignments(text, demand, wide) for text in changes]
        self.withdrawn = [position_of(name, demand, "--withdraw") for name in withdrawn]
        if len(set(self.withdrawn)) == len(demand.listed):
            raise InputError("--withdraw: that is every alternative. Leave at least one.")
        self.description = "; ".join([*map(str.strip, changes), *(f"{name} is withdrawn" for name in withdrawn)])
        every, known = [each for step in self._steps for each in step], readers(demand)
        self.columns = [name for each in every if isinstance(each.value, Expression) for name in each.value.columns]
        self.changed = {each.column for each in every}
        self.extrapolation = Extrapolation(
            {name: ends for name, ends in (ranges or {}).items() if name in self.changed}
        )
        touched = [known[each.column] if each.alternative is None else [each.alternative] for each in every]
        self.touched = sorted(set(self.withdrawn).union(*touched))

    def choice_sets(self, before: ChoiceSets, table: Table) -> ChoiceSets:
        """Each change sees the result of those before it."""
        cases = replace(with_numbers(self._demand, before), choice=None)
        cases = replace(cases, frame=replace(cases.frame, watcher=None))
        for step in self._steps:
            for each, values in [(each, each.evaluate(cases.frame)) for each in step]:
                cases = assigned(cases, each.column, values, each.rows(cases))
        cases = replace(cases, frame=replace(cases.frame, watcher=self.extrapolation.look))
        try:
            sets = self._demand.choice_sets(cases, strict(table), self.withdrawn)
        except InputError as error:
            finding = str(error).partition(". Correct the data")[0].removesuffix(".")
            raise InputError(f"After `{self.description}`, {finding}. Choose a change that suits every case.") from None
        if (empty := ~sets.offered.any(axis=1)).any():
            raise cases.frame.fault(
                cases.first_rows[empty], "--withdraw leaves no alternative. Give data without such cases."
            )
        return sets
