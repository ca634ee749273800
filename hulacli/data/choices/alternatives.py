"""A model's alternatives, and which of them a column names."""

from dataclasses import dataclass

import numpy as np

from hulacli.data.cells.frames import CODES, MISSING, UNKNOWN, Frame
from hulacli.data.cells.spelling import is_missing_mark, is_number
from hulacli.errors import InputError, listing, suggestion
from hulacli.numerics.arrays import Array


@dataclass(frozen=True)
class Alternatives:
    """The names, the code under which each is stored, and the position of any that is "none of these"."""

    names: list[str]
    codes: list[str]
    outside: int | None = None

    def find(self, frame: Frame, column: str) -> Array:
        """Which alternative each row of a column holds, by code or else by name; or MISSING, or UNKNOWN."""
        labels = frame.labels(column)
        found = labels.positions(self.codes)
        if (found == UNKNOWN).any():
            found = np.where(found == UNKNOWN, labels.positions(self.names), found)
            if column + CODES in frame.columns:
                found = np.where(found == UNKNOWN, frame.labels(column + CODES).positions(self.codes), found)
            found[(found == UNKNOWN) & labels.where(is_missing_mark)] = MISSING
        return found

    def positions(self, frame: Frame, column: str) -> Array:
        """The same, but an unknown label is an error."""
        found = self.find(frame, column)
        if (unknown := found == UNKNOWN).any():
            raise self.unknown(frame, column, unknown)
        return found

    def unknown(self, frame: Frame, column: str, rows: Array, fitted: bool = False) -> InputError:
        """Once they are `fitted`, the config cannot add one."""
        label = frame.labels(column).first(rows, frame.rows)
        advice = "Correct it, add it to model.alternatives, or filter with data.where."
        if fitted:
            advice = "Correct it. For other products, or more than a case had, give a line-up to `hula shares`."
        elif is_number(label) and not any(map(is_number, self.codes)):
            advice = f"If the column holds codes, name them: model.alternatives: {{1: {self.names[0]}, 2: ...}}."
        return frame.fault(
            rows,
            f"column '{column}' holds {label[:60]!r}, which is not one of the alternatives "
            f"({listing(self.codes, 12)}).{suggestion(label, self.codes)} {advice}",
        )
