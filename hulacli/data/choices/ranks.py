"""Rankings. As read, they are [case, alternative]: smallest is best, and an empty one is infinite."""

from collections import Counter

import numpy as np

from hulacli.data.cells.frames import MISSING, Frame
from hulacli.data.cells.spelling import is_missing_mark
from hulacli.data.choices.alternatives import Alternatives
from hulacli.data.covariates.expressions import Expression
from hulacli.data.covariates.terms import as_expression, distinct_labels
from hulacli.data.tables.table import Table
from hulacli.numerics.arrays import Array

# The place of an alternative that is not on offer.
NO_PLACE = 255


def rank_pattern(table: Table) -> str:
    """The column with {alt} in the ranks of wide data."""
    return next(column for column in Expression(_quoted(table), "data.rank", "{alt}").columns if "{alt}" in column)


def _quoted(table: Table) -> str:
    """In backticks if it is the pattern of some columns' names, and no expression."""
    text = as_expression(str(table.config.rank), table.source)
    head, _, tail = text.partition("{alt}")
    named = "`" not in text and any(x.startswith(head) and x.endswith(tail) for x in table.source.columns)
    return f"`{text}`" if named and "{alt}" in text and head + tail else text


class RankColumns:
    def __init__(self, table: Table, alternatives: Alternatives) -> None:
        self._table, text = table, _quoted(table)
        self._expressions = [Expression(text, "data.rank")] if table.config.long else []
        for spellings in [] if table.config.long else zip(alternatives.names, alternatives.codes):
            each = [Expression(text, "data.rank", spelling) for spelling in spellings]
            self._expressions.append(next((x for x in each if all(map(table.source.find, x.columns))), each[0]))
        self.columns = list(dict.fromkeys(column for each in self._expressions for column in each.columns))
        for column in self.columns:
            table.source.require(column, "data.rank")
        # A plain rank of 99 is last, as it should be. In points, or under a minus sign, it would not be.
        table.watch(each for each in self._expressions if not each.bare_column)

    def read(self, frame: Frame, rows: Array) -> tuple[Array, Array]:
        """The ranks, and each case's first place: the first of several, or -1 if nothing is ranked."""
        if self._table.config.long:
            ranks = np.append(self._expressions[0].numbers(frame), np.nan)[rows]
        else:
            ranks = np.array([expression.numbers(frame) for expression in self._expressions]).T
        ranks[np.isnan(ranks)] = np.inf
        if (empty := (best := ranks.min(axis=1)) == np.inf).any():
            own = rows[empty]
            self._table.check_missing(frame, np.unique(own[own >= 0]), f"`{self._table.config.rank}` ranks nothing")
        self._doubt_fillers(ranks, best)
        return ranks, np.where(empty, MISSING, ranks.argmin(axis=1))

    def _doubt_fillers(self, ranks: Array, best: Array) -> None:
        """Survey tools write 0 or a negative code for what was not ranked, which would pass for first place.

        Ranks that count from 0 have one 0 in every case.
        """
        if not all(each.bare_column for each in self._expressions):
            return
        tops = ranks == best[:, None]
        numbered = ((ranks >= 1) | tops).all(axis=1) & (ranks == 1).any(axis=1)
        filled = (best <= 0) & ((best == 1).any() | numbered & ((best < 0) | (tops.sum(axis=1) > 1)))
        if filled.any():
            text, code = self._table.config.rank, f"{best[filled][0]:g}"
            self._table.doubt(
                self.columns,
                f"data.rank: {code} would be first place, ahead of 1. If it marks what was not ranked, use "
                f"`{text} + 999 * ({text} == {code})`.",
            )


def placed_labels(table: Table, columns: list[str]) -> list[str]:
    """The alternatives that some columns name."""
    counts = Counter[str]()
    for frame in table.frames(columns):
        for column in columns:
            counts.update(frame.labels(column).counts())
    return [label for label in distinct_labels(table, columns[0], counts) if not is_missing_mark(label)]


class PlaceColumns:
    """Wide data with a column for each place, which names the alternative in it."""

    def __init__(self, table: Table, alternatives: Alternatives) -> None:
        self._table, self._alternatives, self.columns = table, alternatives, list(table.config.rank or [])

    def read(self, frame: Frame, rows: Array) -> tuple[Array, Array]:
        """As `RankColumns` does. An empty place may be anyone's, so it has to be followed by empty ones."""
        found = np.array([self._alternatives.positions(frame, column) for column in self.columns])
        ranks = np.full(rows.shape, np.inf)
        for place, positions in enumerate(found):
            cases = np.flatnonzero(positions >= 0)
            if len(again := cases[np.isfinite(ranks[cases, positions[cases]])]):
                cells = frame.cells(self.columns, int(again[0]))
                raise frame.fault(again, f"an alternative is in two places ({cells}). Check data.rank.")
            ranks[cases, positions[cases]] = place + 1
        gaps = (found[0] < 0) | ((found[:-1] < 0) & (found[1:] >= 0)).any(axis=0)
        self._table.check_missing(frame, gaps, "a place in the ranking is empty")
        return ranks, np.where(gaps, MISSING, found[0])


def places(ranks: Array, offered: Array) -> Array:
    """[case, alternative]: how many of the available alternatives are ahead of it."""
    ranks, ahead = np.ascontiguousarray(ranks.T), np.zeros(ranks.shape[::-1], np.uint8)
    for rank, there in zip(ranks, offered.T):
        ahead += (rank < ranks) & there
    return np.ascontiguousarray(np.where(offered, ahead.T, NO_PLACE), np.uint8)
