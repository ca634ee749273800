"""Wide and long choice tables as the same thing: blocks of cases that know the row of each alternative."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from hulacli.data.covariates import distinct_labels
from hulacli.data.frames import CODES, MISSING, UNKNOWN, Frame
from hulacli.data.grouping import GroupIndex, Groups
from hulacli.data.spelling import MISSING_MARKS, is_number, loose_form
from hulacli.data.tables import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.numerics.arrays import Array

MOST_ALTERNATIVES = 64
_WHOLE_ID = "Check that data.case identifies one choice; it can list several columns, as in [respondent, task]."


@dataclass(frozen=True)
class Alternatives:
    """The names, and the code under which each is stored."""

    names: list[str]
    codes: list[str]

    def positions(self, frame: Frame, column: str) -> Array:
        """Which alternative each row of a column holds, by code or else by name; -1 where it is missing."""
        labels = frame.labels(column)
        found = labels.positions(self.codes)
        if (found == UNKNOWN).any():
            found = np.where(found == UNKNOWN, labels.positions(self.names), found)
            if column + CODES in frame.columns:
                found = np.where(found == UNKNOWN, frame.labels(column + CODES).positions(self.codes), found)
            marks = np.array([*(level.lower() in MISSING_MARKS for level in labels.levels), False])
            found[(found == UNKNOWN) & marks[labels.codes]] = MISSING
        if (unknown := found == UNKNOWN).any():
            label = labels.levels[labels.codes[unknown][frame.rows[unknown].argmin()]]
            advice = "Correct it, add it to model.alternatives, or filter with data.where."
            if is_number(label) and not any(map(is_number, self.codes)):
                advice = f"If the column holds codes, name them: model.alternatives: {{1: {self.names[0]}, 2: ...}}."
            raise frame.fault(
                unknown,
                f"column '{column}' holds {label[:60]!r}, which is not one of the alternatives "
                f"({listing(self.codes, 12)}).{suggestion(label, self.codes)} {advice}",
            )
        return found


@dataclass(frozen=True)
class Cases:
    """A block of cases.

    rows     [case, alternative]: the row of `frame` that describes it, or -1 if there is none
    choice   [case]: the chosen alternative, or -1 if it is missing; None if the choices were not read
    numbers  [case]: numbers that count all the table's cases from 0
    """

    frame: Frame
    rows: Array
    choice: Array | None
    numbers: Array
    wide: bool

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def first_rows(self) -> Array:
        """[case]: the first row of each."""
        return self.rows[:, 0] if self.wide else np.where(self.rows < 0, len(self.frame), self.rows).min(axis=1)

    def take(self, chosen: Array) -> "Cases":
        """Some of the cases, by position or by mask, with a frame of just their rows."""
        rows = self.rows[chosen]
        if self.wide:
            kept, rows = rows[:, 0], np.broadcast_to(np.arange(len(rows))[:, None], rows.shape)
        else:
            kept = np.sort(rows[rows >= 0])
            rows = np.where(rows < 0, -1, np.searchsorted(kept, rows))
        choice = None if self.choice is None else self.choice[chosen]
        return Cases(self.frame.take(kept), rows, choice, self.numbers[chosen], self.wide)

    def between(self, start: int, stop: int) -> "Cases":
        """Consecutive cases, which wide data gives without a copy."""
        if not self.wide:
            return self.take(np.arange(start, min(stop, len(self))))
        frame, choice = self.frame.take(slice(start, stop)), None if self.choice is None else self.choice[start:stop]
        return Cases(frame, self.rows[: len(frame)], choice, self.numbers[start:stop], wide=True)

    def ids(self, columns: Sequence[str]) -> dict[str, pa.Array]:
        """What identifies each case in the output: these columns, or if there are none its row number."""
        ids = {column: self.frame.columns[column].take(self.first_rows) for column in columns}
        return ids or {"row": pa.array(self.frame.rows[self.first_rows])}


class Layout:
    """Reads the cases of a table, in whichever layout its config describes."""

    def __init__(self, table: Table) -> None:
        self.table, self.config = table, table.config
        if self.config.alternative and not self.config.case:
            raise InputError("data.case: long data needs the column that says which rows form a case.")

    @cached_property
    def index(self) -> GroupIndex:
        index = GroupIndex(self.table, *self.config.case_columns)
        if index.rows > MOST_ALTERNATIVES * len(index):
            raise InputError(
                f"{self.table.source.name}: {' with '.join(map(repr, index.columns))} puts {index.rows:,} rows in "
                f"{len(index):,} cases, so a case has more than one row for an alternative. {_WHOLE_ID}"
            )
        return index

    def count(self) -> int:
        if self.config.alternative:
            return len(self.index)
        return sum(len(frame) for frame in self.table.frames([]))

    def observed_alternatives(self) -> list[str]:
        """The labels in the data, most chosen first."""
        choice, column = str(self.config.choice), str(self.config.alternative or self.config.choice)
        counts, spellings = Counter[str](), Counter[str]()
        for frame in self.table.frames([column, choice]):
            labels = frame.labels(column)
            chosen = self._flags(frame, choice) == 1 if self.config.alternative else None
            spellings.update(labels.counts())
            counts.update(labels.counts(chosen))
            if len(counts) > 16 * MOST_ALTERNATIVES:
                break
        if all(is_number(label) or label.lower() in MISSING_MARKS for label in spellings):
            spellings = Counter({label: count for label, count in spellings.items() if is_number(label)})
        names = distinct_labels(self.table, column, spellings)
        if len(names) > MOST_ALTERNATIVES:
            raise InputError(
                f"{self.table.source.name}: column '{column}' has more than {MOST_ALTERNATIVES} different values, "
                "the limit for alternatives. Check that it is the right column, or filter with data.where."
            )
        times: Counter[str] = Counter()
        for label, count in counts.items():
            times[loose_form(label)] += count
        return sorted(names, key=lambda name: (-times[loose_form(name)], name))

    def cases(
        self, alternatives: Alternatives, columns: Sequence[str], choices: bool, input_order: bool = True
    ) -> Iterator[Cases]:
        choice = self.config.choice if choices else None
        names = [name for name in (choice, self.config.alternative, *columns) if name]
        if self.config.alternative:
            for groups in self.index.groups(names, input_order):
                cases = self._long(self._decided(groups), alternatives, choice)
                if len(cases):
                    yield cases
            return
        seen = 0
        for frame in self.table.frames(names):
            rows = np.broadcast_to(np.arange(len(frame))[:, None], (len(frame), len(alternatives.names)))
            chosen = alternatives.positions(frame, choice) if choice else None
            if chosen is not None:
                self.table.check_missing(frame, chosen < 0, f"the choice in column '{choice}' is missing")
            yield Cases(frame, rows, chosen, np.arange(seen, seen + len(frame)), wide=True)
            seen += len(frame)

    def _flags(self, frame: Frame, column: str) -> Array:
        """Which rows of long data are chosen: 1, 0, or NaN if that is missing."""
        labels = frame.labels(column + CODES if column + CODES in frame.columns else column)
        meanings = {"0": 0, "no": 0, "1": 1, "yes": 1} | dict.fromkeys(MISSING_MARKS, np.nan)
        flags = np.array([*(meanings.get(loose_form(level), -1) for level in labels.levels), np.nan])[labels.codes]
        if (odd := flags < 0).any():
            raise frame.fault(
                odd,
                f"column '{column}' holds {labels.levels[labels.codes[odd][0]][:60]!r}, but in long data the choice "
                "has to be 0/1, true/false or yes/no. If each row is a whole case, remove data.alternative.",
            )
        return flags

    def _decided(self, groups: Groups) -> Groups:
        """Without the cases in which the filter met a missing value."""
        if not self.table.where or self.config.missing == "error":
            return groups
        whole = np.ones(len(groups.numbers), bool)
        whole[groups.member[np.isnan(self.table.where.numbers(groups.frame))]] = False
        self.table.dropped += int((~whole).sum())
        rows = np.flatnonzero(whole[groups.member])
        return Groups(groups.frame.take(rows), (np.cumsum(whole) - 1)[groups.member[rows]], groups.numbers[whole])

    def _long(self, groups: Groups, alternatives: Alternatives, choice: str | None) -> Cases:
        frame, member, count = groups.frame, groups.member, len(groups.numbers)
        which = alternatives.positions(frame, str(self.config.alternative))
        if (which < 0).any():
            raise frame.fault(which < 0, f"column '{self.config.alternative}' is empty. Fill it in or remove the rows.")
        rows = np.full((count, len(alternatives.names)), -1)
        rows[member, which] = np.arange(len(frame))

        def fault(row: int, involved: Array, message: str) -> InputError:
            case = ", ".join(f"{column} {frame.columns[column][int(row)]}" for column in self.config.case_columns)
            return frame.fault(involved & (member == member[row]), f"{case} {message}")

        if len(repeated := np.flatnonzero(rows[member, which] != np.arange(len(frame)))):
            name = alternatives.names[which[repeated[0]]]
            advice = f"Remove the repeats. {_WHOLE_ID}"
            raise fault(repeated[0], which == which[repeated[0]], f"has more than one row for '{name}'. {advice}")
        if choice is None:
            return Cases(frame, rows, None, groups.numbers, wide=False)

        flag = self._flags(frame, choice)
        self.table.check_missing(frame, np.isnan(flag), f"the choice in column '{choice}' is missing")
        times = np.bincount(member, flag, count)
        if self.table.where and self.config.missing == "drop":  # the filter may have removed the chosen row
            times = np.where(times == 0, np.nan, times)
        if len(wrong := np.flatnonzero(((times == 0) | (times > 1))[member])):
            number = int(times[member[wrong[0]]])
            message = f"has {f'{number} choices' if number else 'no choice'} in column '{choice}'."
            message += " Mark exactly one row of each case."
            if self.table.where and not number:
                message += " If data.where removed the chosen row, `data.missing: drop` leaves such cases out."
            raise fault(wrong[0], np.ones(len(frame), bool), message)
        chosen = np.full(count, -1)
        chosen[member[flag == 1]] = which[flag == 1]
        return Cases(frame, rows, np.where(times == 1, chosen, -1), groups.numbers, wide=False)
