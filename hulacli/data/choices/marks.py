"""What the cells of a choice column say, and when an empty one means that nothing on offer was chosen."""

from typing import TYPE_CHECKING

import numpy as np

from hulacli.data.cells.frames import CODES, EMPTIED, Frame
from hulacli.data.cells.spelling import DASHES, MISSING_MARKS, loose_form
from hulacli.data.choices.alternatives import Alternatives
from hulacli.numerics.arrays import Array

if TYPE_CHECKING:
    from hulacli.data.tables.table import Table

# REFUSED is one of data.missing_codes, which unlike a blank never means "not this one".
NO, YES, BLANK, REFUSED, OTHER = range(5)
FLAG_FORMS = "0/1, true/false, yes/no or x/blank"
OUTSIDE_ADVICE = " If such cases chose none of these, name that alternative, as in model.outside: none."
BOTH_NEEDED = " A case needs both its best and its worst."

_MEANINGS = (
    dict.fromkeys(("1", "yes", "y", "x", "*", "×", "✓", "✔", "☑", "☒", "chosen", "selected", "checked"), YES)
    | dict.fromkeys(("0", "no", "n", "☐", "not chosen", "not selected", "unselected", "unchecked"), NO)
    | dict.fromkeys((*MISSING_MARKS, *DASHES), BLANK)
)


def mark_of(label: str) -> int:
    return _MEANINGS.get(loose_form(label), OTHER)


def read_marks(frame: Frame, column: str) -> Array:
    """[row]. Value labels count only if the codes are not 0 and 1, as in 1 = Yes, 2 = No."""
    for name in filter(frame.columns.__contains__, (column + CODES, column)):
        labels = frame.labels(name)
        meanings = [*map(mark_of, labels.levels), BLANK]
        if OTHER not in meanings:
            break
    marks = np.array(meanings, np.int8)[labels.codes]
    if column + EMPTIED in frame.columns:
        marks[frame.columns[column + EMPTIED].to_numpy() > 0] = REFUSED
    return marks


class Silence:
    """Decides, through one pass over a table, whether an empty choice is the outside alternative or is missing.

    It is the outside alternative only if the table has no other way of saying so.
    """

    def __init__(self, table: "Table", alternatives: Alternatives) -> None:
        self._table, self._alternatives = table, alternatives
        # A best, a worst, or a choice before "would you buy it?" cannot be left empty to say none.
        self._spoken, self._taken = bool(table.config.ranked_by), False

    def means_outside(self, frame: Frame, spoken: Array, silent: bool) -> bool:
        """For a batch in which the rows `spoken` would have said so, and some cases are or are not `silent`."""
        assert self._alternatives.outside is not None
        name, column = self._alternatives.names[self._alternatives.outside], self._table.config.choice
        self._spoken |= bool(spoken.any())
        if self._spoken and self._taken:
            raise frame.fault(
                spoken,
                f"the choice in '{column}' is spelt out here, but earlier an empty one was taken as '{name}'. Write "
                "it the same way throughout.",
            )
        if silent and not (self._spoken or self._taken):
            self._taken = True
            self._table.notes.append(
                f"A case with nothing in '{column}' is taken to have chosen '{name}'. If some were not answered, "
                "leave them out, or give them one of data.missing_codes."
            )
        return self._taken
