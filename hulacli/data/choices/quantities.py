"""Quantities in long data. As read, they are [case, alternative]: how many times each was chosen."""

import numpy as np

from hulacli.data.cells.frames import EMPTIED, Frame
from hulacli.data.covariates.terms import expression_of
from hulacli.data.tables.table import Table
from hulacli.numerics.arrays import Array

_LARGEST = 1e9


class Quantities:
    """Reads one pass over a table. If its first batch has no 0, an empty cell stands for that.

    Unless the quantities are `required`, the table may lack their columns, and there are then no `columns`.
    """

    def __init__(self, table: Table, required: bool) -> None:
        self._table, self._expression = table, expression_of(str(table.config.quantity), "data.quantity", table.source)
        self.columns = self._expression.columns
        self._empty: float | None = None
        for column in self.columns if required else []:
            table.source.require(column, "data.quantity")
        if not all(map(table.source.find, self.columns)):
            self.columns = []
        table.watch([self._expression] * required)

    def read(self, frame: Frame, rows: Array) -> Array:
        """NaN marks a case that is to be dropped."""
        values, subject = self._expression.numbers(frame), f"the quantity `{self._expression}`"
        faults = {
            "negative. If that stands for a missing value, list it in data.missing_codes": values < 0,
            f"over {_LARGEST:g}, the limit": values > _LARGEST,
            "not a whole number of choices": abs(values - values.round()) > 1e-6,
        }
        for finding, wrong in faults.items():
            if wrong.any():
                raise frame.fault(wrong, f"{subject} ({frame.cells(self.columns, int(wrong.argmax()))}) is {finding}.")
        if self._empty is None:
            self._empty = np.nan if (values == 0).any() or not self._expression.bare_column else 0.0
        empty = np.isnan(values)
        if (refused := frame.columns.get(f"{self._expression.bare_column}{EMPTIED}")) is not None:
            empty &= refused.to_numpy() == 0
        if empty.any() and self._empty == 0:
            self._table.notes.append(f"`{self._expression}` is never 0, so an empty one is taken as 0.")
        values = np.where(empty, self._empty, values.round())
        advice = f' If it stands for 0, write "fill({self._expression.text}, 0)".'
        self._table.check_missing(frame, np.isnan(values), f"{subject} is missing", advice)
        return np.append(values, 0)[rows]
