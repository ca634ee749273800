"""The choice in wide data: a column of labels, or a flag column for each alternative."""

import re

import numpy as np

from hulacli.data.cells.frames import MISSING, Frame
from hulacli.data.cells.spelling import tidy
from hulacli.data.choices.alternatives import Alternatives
from hulacli.data.choices.marks import BLANK, FLAG_FORMS, NO, OTHER, OUTSIDE_ADVICE, REFUSED, YES, Silence, read_marks
from hulacli.data.tables.sources import Source
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing
from hulacli.numerics.arrays import Array


def flagged_labels(source: Source, pattern: str, key: str = "data.choice") -> list[str]:
    """What stands for {alt} in the names of the columns that match."""
    first, *rest = map(re.escape, tidy(pattern).split("{alt}"))
    spelt = re.compile(first + "(.+)" + r"\1".join(rest), re.IGNORECASE)
    found = [match[1].strip() for column in source.columns if (match := spelt.fullmatch(tidy(column)))]
    if not found:
        raise InputError(
            f"{key}: no column of {source.name} is named like '{pattern}'. Its columns are "
            f"{listing(source.columns, 20)}."
        )
    return list(dict.fromkeys(found))


class LabelColumn:
    def __init__(self, table: Table, alternatives: Alternatives, column: str) -> None:
        self.columns, self._table, self._alternatives = [column], table, alternatives
        self._silence = Silence(table, alternatives)

    def chosen(self, frame: Frame) -> Array:
        """[case]: the position of the alternative, or -1 if the choice is missing."""
        (column,), outside = self.columns, self._alternatives.outside
        chosen = self._alternatives.positions(frame, column)
        if outside is not None:
            silent = (chosen == MISSING) & (read_marks(frame, column) == BLANK)
            if self._silence.means_outside(frame, chosen == outside, silent.any()):
                chosen[silent] = outside
        self._table.check_missing(frame, chosen < 0, f"the choice in column '{column}' is missing")
        return chosen


class FlagColumns:
    """The outside alternative needs no column."""

    def __init__(self, table: Table, alternatives: Alternatives, pattern: str) -> None:
        self._table, self._alternatives, self._pattern = table, alternatives, pattern
        self._key = next(f"data.{key}" for key in ("choice", "best", "worst") if getattr(table.config, key) == pattern)
        self._silence, found = Silence(table, alternatives), {}
        for position, spellings in enumerate(zip(alternatives.names, alternatives.codes)):
            columns = [self._pattern.replace("{alt}", spelling) for spelling in spellings]
            if (column := next(filter(table.source.find, columns), None)) or position != alternatives.outside:
                found[position] = column or columns[0]
        self._positions, self.columns = np.array(list(found)), list(found.values())
        for column in self.columns:
            table.source.require(column, self._key)

    def _marks(self, frame: Frame, position: int, column: str) -> Array:
        marks = read_marks(frame, column)
        if (odd := marks == OTHER).any():  # some survey tools tick a box by repeating its label
            marks[odd & (self._alternatives.find(frame, column) == position)] = YES
        if (odd := marks == OTHER).any():
            raise frame.fault(
                odd,
                f"{frame.cells([column], int(odd.argmax()))}, but the flags of {self._key} have to be {FLAG_FORMS}. "
                "If that column is no alternative's, list model.alternatives.",
            )
        return marks

    def chosen(self, frame: Frame) -> Array:
        """[case]: the position of the alternative, or -1 if the choice is missing."""
        marks = np.array([self._marks(frame, *each) for each in zip(self._positions, self.columns)])
        times, outside = (marks == YES).sum(axis=0), self._alternatives.outside
        chosen = np.where(times == 1, self._positions[(marks == YES).argmax(axis=0)], MISSING)
        unmarked, denied = (times == 0) & (marks != REFUSED).all(axis=0), (marks == NO).any(axis=0)
        denied &= not self._table.config.ranked_by  # either answer may have been skipped
        if outside is not None and outside not in self._positions and not self._table.config.ranked_by:
            silent = self._silence.means_outside(frame, denied, (unmarked & ~denied).any())
            chosen[unmarked & (denied | silent)] = outside
        if (wrong := (times > 1) | (unmarked & denied & (chosen < 0))).any():
            case = int(wrong.argmax())
            advice = "Mark exactly one." + OUTSIDE_ADVICE * (not times[case] and outside is None)
            found = f"{times[case]} choices" if times[case] else "no choice"
            raise frame.fault(wrong, f"the case has {found} ({frame.cells(self.columns[:12], case)}). {advice}")
        self._table.check_missing(frame, chosen < 0, f"the choice in the columns '{self._pattern}' is missing")
        return chosen
