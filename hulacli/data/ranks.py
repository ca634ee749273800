"""Rankings. As read, they are [case, alternative]: smallest is best, and an empty one is infinite."""

import numpy as np

from hulacli.data.alternatives import Alternatives
from hulacli.data.covariates import as_expression
from hulacli.data.expressions import Expression
from hulacli.data.frames import MISSING, Frame
from hulacli.data.tables import Table
from hulacli.errors import InputError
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
        try:
            for column in self.columns:
                table.source.require(column)
        except InputError as error:
            raise InputError(f"data.rank: {error}") from None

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
        self._note_fillers(ranks, best)
        return ranks, np.where(empty, MISSING, ranks.argmin(axis=1))

    def _note_fillers(self, ranks: Array, best: Array) -> None:
        """Survey tools write 0 or a negative code for what was not ranked, which would pass for a shared first."""
        ranks, best = ranks[best <= 0], best[best <= 0, None]
        numbered = ((ranks >= 1) | (ranks == best)).all(axis=1) & (ranks == 1).any(axis=1)
        if (shared := numbered & ((ranks == best).sum(axis=1) > 1)).any():
            text, code = self._table.config.rank, f"{best[shared][0, 0]:g}"
            note = (
                f"data.rank: {code} is taken as a tie for first place, ahead of 1. If it marks what was not ranked, "
                f"use `{text} + 999 * ({text} == {code})`."
            )
            self._table.notes += [note] * (note not in self._table.notes)


def places(ranks: Array, offered: Array) -> Array:
    """[case, alternative]: how many of the available alternatives are ahead of it."""
    ranks, ahead = np.ascontiguousarray(ranks.T), np.zeros(ranks.shape[::-1], np.uint8)
    for rank, there in zip(ranks, offered.T):
        ahead += (rank < ranks) & there
    return np.ascontiguousarray(np.where(offered, ahead.T, NO_PLACE), np.uint8)
