"""The choice in long data: a flag on the chosen row, or the chosen label."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hulacli.data.cells.frames import MISSING, UNKNOWN, Frame
from hulacli.data.cells.spelling import is_number, loose_form
from hulacli.data.choices.alternatives import Alternatives
from hulacli.data.choices.marks import (
    BLANK,
    BOTH_NEEDED,
    FLAG_FORMS,
    NO,
    OTHER,
    OUTSIDE_ADVICE,
    REFUSED,
    YES,
    Silence,
    read_marks,
)
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

# What a case can hold besides an alternative, or MISSING: no mark at all, or the mark of a row that the filter removed.
_NOTHING, _REMOVED = -3, -4


@dataclass(frozen=True)
class CaseRows:
    """The rows of `count` whole cases, which the columns `ids` name.

    member  [row]: its case
    which   [row]: its alternative
    kept    [row]: whether it passed the filter. The others are here only for what they say of the choice
    """

    frame: Frame
    member: Array
    which: Array
    kept: Array
    count: int
    ids: list[str]

    def any(self, rows: Array) -> Array:
        """[case]: whether it has one of the masked rows."""
        return np.bincount(self.member[rows], minlength=self.count) > 0

    @cached_property
    def first(self) -> Array:
        """[row]: whether it opens its case, before the filter or after."""
        first = np.zeros(len(self.member), bool)
        for rows in (np.arange(len(first)), np.flatnonzero(self.kept)):
            first[rows[np.unique(self.member[rows], return_index=True)[1]]] = True
        return first

    def fault(self, row: int | np.integer, message: str, involved: Array | bool = True) -> InputError:
        """An error about the case of one row."""
        case = ", ".join(f"{column} {self.frame.columns[column][int(row)]}" for column in self.ids)
        return self.frame.fault(involved & self.kept & (self.member == self.member[row]), f"{case} {message}")


class ChoiceColumn:
    """Reads one pass over a table. The first batch shows how the choice is written, and the others are held to that.

    An outside alternative that is `implied` has no rows, and is chosen where nothing else is.
    """

    def __init__(self, table: Table, alternatives: Alternatives, implied: bool, column: str) -> None:
        self.column, self.form = column, ""
        self._table, self._alternatives, self._silence = table, alternatives, Silence(table, alternatives)
        self._implied = alternatives.outside if implied and not table.config.ranked_by else None

    def chosen(self, cases: CaseRows, offered: Array) -> Array:
        """[case]: its alternative, or -1 if the case is to be dropped. `offered` is [case, alternative]."""
        marks, config = read_marks(cases.frame, self.column), self._table.config
        self.form = self.form or self._form(cases, marks)
        chosen = self._by_label(cases, marks, offered) if self.form == "labels" else self._by_flag(cases, marks)
        if config.ranked_by:  # either answer may have been skipped
            chosen[chosen == _NOTHING] = MISSING
        if (chosen == MISSING).any():
            empty = cases.kept & ((marks == BLANK) | (marks == REFUSED))
            rows = (chosen == MISSING)[cases.member] & (empty | ~cases.any(empty)[cases.member])
            what = f"the choice in column '{self.column}' is missing"
            self._table.check_missing(cases.frame, rows, what, BOTH_NEEDED * bool(config.best))
        if (chosen < MISSING).any() and not (self._table.where and config.missing == "drop"):
            message = f"has no choice in column '{self.column}'. Mark exactly one row of each case."
            if self._table.where:
                message += " If data.where removed the chosen row, `data.missing: drop` leaves such cases out."
            message += OUTSIDE_ADVICE * (self._alternatives.outside is None)
            raise cases.fault((chosen < MISSING)[cases.member].argmax(), message)
        return np.maximum(chosen, MISSING)

    def _form(self, cases: CaseRows, marks: Array) -> str:
        """`flags` say yes or no, `ticks` say yes or nothing, and `labels` name an alternative."""
        telling = (marks == YES) | (marks == OTHER)
        rows = cases.kept | (not telling[cases.kept].any())  # the filter may remove every first row
        seen = np.bincount(marks[rows], minlength=OTHER + 1) > 0
        affirmed = cases.any(rows & (marks == YES))
        mixed = affirmed & cases.any(rows & (marks == NO))
        named = self._alternatives.find(cases.frame, self.column) >= 0
        if seen[OTHER]:
            # A stray word among flags is a slip, and is best reported as one.
            rare = cases.any(rows & (marks == OTHER)).mean() < 0.1
            slip = rare and (mixed & ~cases.any(cases.first & (marks == YES))).any()
            return "labels" if named[rows].any() and not slip else "flags" if seen[NO] else "ticks"
        # The alternatives may themselves be called 0 and 1, or no and yes.
        several = np.bincount(cases.member[rows], minlength=cases.count) > 1
        if seen[NO] and (affirmed & several).any() and not mixed.any() and named[rows & (marks <= YES)].all():
            return "labels"
        return "ticks" if seen[YES] and not seen[NO] else "flags"

    def _by_flag(self, cases: CaseRows, marks: Array) -> Array:
        frame, kept = cases.frame, cases.kept
        if (odd := (marks == OTHER) & kept).any():
            raise frame.fault(
                odd,
                f"column '{self.column}' holds {str(frame.columns[self.column][int(odd.argmax())])[:60]!r}, but in "
                f"long data the choice has to be {FLAG_FORMS}, or the chosen alternative "
                f"({', '.join(self._alternatives.codes[:3])}...). If each row is a whole case, remove {self._key}.",
            )
        marked = np.flatnonzero((marks == YES) & kept)
        times = np.bincount(cases.member[marked], minlength=cases.count)
        chosen = np.where(cases.any((marks == YES) & ~kept), _REMOVED, _NOTHING)
        chosen[cases.member[marked]] = cases.which[marked]
        silent = (chosen == _NOTHING) & ~cases.any((marks != BLANK) & kept)
        chosen[cases.any(((marks == REFUSED) if self.form == "ticks" else (marks >= BLANK)) & kept)] = MISSING
        denied = (chosen == _NOTHING) & ~silent & (self.form == "flags")
        chosen[silent] = self._meaning(cases, silent, denied[cases.member])
        if (many := (times > 1) & (chosen != MISSING)).any():
            row = many[cases.member].argmax()
            found = f"{times[cases.member[row]]} choices in column '{self.column}'"
            raise cases.fault(row, f"has {found}. Mark exactly one row of each case.")
        return chosen if self._implied is None else np.where(chosen == _NOTHING, self._implied, chosen)

    def _meaning(self, cases: CaseRows, silent: Array, spoken: Array) -> int:
        """What the `silent` cases chose, whose cells are all empty. The rows `spoken` name the outside alternative."""
        if self._implied is not None and self._silence.means_outside(cases.frame, spoken, bool(silent.any())):
            return self._implied
        return MISSING

    def _by_label(self, cases: CaseRows, marks: Array, offered: Array) -> Array:
        frame, member, alternatives = cases.frame, cases.member, self._alternatives
        found, labels = alternatives.find(frame, self.column), frame.labels(self.column)
        zero = labels.positions(["0"]) == 0
        given = (found != MISSING) & ~((found == UNKNOWN) & (zero | (marks == BLANK)))
        given &= ~(zero & cases.any(given & ~zero & cases.first)[member])  # 0 pads the rows below the first
        given &= cases.kept | ~cases.any(given & cases.kept)[member]
        if (unknown := given & (found == UNKNOWN)).any():
            gone = frame.take(np.flatnonzero(~cases.kept)).labels(self._table.config.alternative_column).levels
            spellings = set(map(loose_form, gone))
            if (unknown := unknown & ~labels.where(lambda level: loose_form(level) in spellings)).any():
                raise alternatives.unknown(frame, self.column, unknown)
        chosen = np.full(cases.count, _NOTHING)
        chosen[member[given]] = found[given]
        self._check_labels(cases, given, found != chosen[member], found != cases.which)
        chosen[chosen == UNKNOWN] = _REMOVED
        absent = (chosen >= 0) & ~offered[np.arange(cases.count), np.maximum(chosen, 0)]
        if (rowless := absent & ~cases.any(cases.which == chosen[member])).any():
            row = rowless[member].argmax()
            name = alternatives.names[chosen[member[row]]]
            raise cases.fault(row, f"chose '{name}', but has no row for it. Add the row, or correct the choice.")
        chosen[absent] = _REMOVED
        chosen[cases.any((marks == REFUSED) & (cases.kept | (chosen == _NOTHING)[member]))] = MISSING
        zeros = (chosen == _NOTHING) & cases.any(zero & cases.first)
        spoken = zeros[member] | (given & (found == alternatives.outside))
        if self._implied is not None:
            chosen[zeros] = self._implied
        silent = (chosen == _NOTHING) & ~zeros
        chosen[silent] = self._meaning(cases, silent, spoken)
        return chosen

    def _check_labels(self, cases: CaseRows, given: Array, differs: Array, foreign: Array) -> None:
        """Ranks, ratings and quantities are small numbers too, and must not pass for the labels of alternatives."""
        if (given & differs).any():
            raise cases.fault(
                (given & differs).argmax(),
                f"has different values in column '{self.column}', which has to be {FLAG_FORMS}, or the one chosen "
                f"alternative. If each row is a whole case, remove {self._key}.",
            )
        labels = cases.frame.labels(self.column)
        if (astray := given & labels.where(is_number) & foreign & ~cases.any(given & cases.first)[cases.member]).any():
            raise cases.fault(
                astray.argmax(),
                f"has {labels.levels[labels.codes[astray.argmax()]]} in column '{self.column}' on a row that is not "
                f"its first. The column has to be {FLAG_FORMS}, or the chosen alternative on every row or the first.",
            )

    @property
    def _key(self) -> str:
        return "data.alternative" if self._table.config.alternative else "data.layout"
