"""A best and a worst, and a choice with "would you buy it?", as the rankings that ranks.py reads."""

import re

import numpy as np

from hulacli.data.cells.frames import MISSING, Frame
from hulacli.data.choices.alternatives import Alternatives
from hulacli.data.choices.marks import BLANK, NO, OTHER, YES, read_marks
from hulacli.data.covariates.terms import expression_of
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array


def best_worst_ranks(frame: Frame, rows: Array, best: Array, worst: Array, names: list[str]) -> tuple[Array, Array]:
    """The ranks and the first place. A case that lacks either answer is missing."""
    cases = np.arange(len(rows))
    if (same := (best == worst) & (best >= 0)).any():
        raise frame.fault(
            rows[same, best[same]],
            f"'{names[best[same][frame.rows[rows[same, best[same]]].argmin()]]}' is both the best and the worst. "
            "Correct one, or leave the case out with data.where.",
        )
    ranks = np.full(rows.shape, 2.0)
    ranks[cases, worst], ranks[cases, best] = 3, 1
    return ranks, np.where(worst < 0, MISSING, best)


def purchase_marks(frame: Frame, column: str) -> Array:
    """[row]: as a flag's, but an answer may go on after its yes or no."""
    marks, labels = read_marks(frame, column), frame.labels(column)
    for word, mark in (("yes", YES), ("no", NO)):
        spelt = re.compile(rf"{word}(\s*[,.:;!–-]|\s+i\b)", re.IGNORECASE)
        marks[(marks == OTHER) & labels.by_row((bool(spelt.match(label)) for label in labels.levels), False)] = mark
    return marks


class DualResponse:
    """On a yes the choice is above all the rest. On a no the outside alternative is above it."""

    def __init__(self, table: Table, alternatives: Alternatives) -> None:
        if alternatives.outside is None:
            raise InputError("data.would_buy: name what a no stands for, as in `model.outside: none`.")
        self._table, self._outside = table, alternatives.outside
        self._expression = expression_of(str(table.config.would_buy), "data.would_buy", table.source)
        self.columns = self._expression.columns
        for column in self.columns:
            table.source.require(column, "data.would_buy")
        if not self._expression.bare_column:
            table.watch([self._expression])

    def _marks(self, frame: Frame, used: Array) -> Array:
        if column := self._expression.bare_column:
            marks = purchase_marks(frame, column)
        else:
            values = self._expression.numbers(frame, used)
            marks = np.select([values == 1, values == 0, np.isnan(values)], [YES, NO, BLANK], OTHER)
        if (odd := used & (marks == OTHER)).any():
            raise frame.fault(
                odd,
                f"{frame.cells(self.columns, int(odd.argmax()))}, but data.would_buy has to be yes/no or 1/0. For "
                f'other codes or a scale, write a test, as in "{self._expression.text} == 1".',
            )
        return marks

    def read(self, frame: Frame, rows: Array, chosen: Array) -> tuple[Array, Array]:
        """The ranks and the first place. In long data the answer is on every row, or on one."""
        cases, own = np.arange(len(rows)), np.where(np.arange(rows.shape[1]) == self._outside, -1, rows)
        marks = np.append(self._marks(frame, np.bincount(own[own >= 0], minlength=len(frame)) > 0), BLANK)[own]
        yeses, no = (marks == YES).sum(axis=1), (marks == NO).any(axis=1)
        # Where no case has it twice, a yes is a flag on the chosen row.
        flagged = (marks[cases, chosen] == YES) & (yeses.max() == 1)
        faults = {
            "is both yes and no within the case": (yeses > 0) & no & ~flagged,
            "is yes, but the choice is the outside alternative": (yeses > 0) & (chosen == self._outside),
            "is answered, but this case has no row for the outside alternative, as others do": (
                ((yeses > 0) | no) & (rows[:, self._outside] < 0)
            ),
        }
        for finding, wrong in faults.items():
            for case in np.flatnonzero(wrong & (chosen >= 0))[:1]:
                raise frame.fault(own[case][own[case] >= 0], f"`{self._expression}` {finding}. Correct the data.")
        no &= yeses == 0
        empty = (yeses == 0) & ~no & (chosen >= 0) & (chosen != self._outside) & (rows[:, self._outside] >= 0)
        self._table.check_missing(frame, np.unique(own[empty][own[empty] >= 0]), f"`{self._expression}` is missing")
        ranks = np.full(rows.shape, np.inf)
        ranks[cases, chosen] = 2
        ranks[no, self._outside] = 1
        return ranks, np.where(empty | (chosen < 0), MISSING, ranks.argmin(axis=1))
