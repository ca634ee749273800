"""Reads a column of text as numbers, and holds it to one unit through all its batches and files."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from hulacli.data.cells.amounts import PERCENT, Amounts, goes_with_points, is_currency, read_amounts
from hulacli.data.cells.separators import Convention, Separators
from hulacli.data.cells.spelling import number_advice, parse_numbers
from hulacli.numerics.arrays import Array


class NotNumbers(Exception):
    """What a column holds in the masked `rows`, and the remedy. The frame adds the place and the column's name."""

    def __init__(self, rows: Array, message: str) -> None:
        super().__init__(message)
        self.rows = rows


def _first(text: pa.Array, rows: Array, mask: Array) -> str:
    """The masked cell that comes first in the input."""
    return repr(text[int(np.flatnonzero(mask)[rows[mask].argmin()])].cast(pa.string()).as_py().strip()[:60])


@dataclass
class Notation:
    """`examples` has a cell for each unit met so far, with "" for bare numbers.

    `files` has each file's separators, under the number of its first row. A column is `bared` if its cells had a unit,
    and have been turned into numbers.
    """

    examples: dict[str, str] = field(default_factory=dict)
    files: dict[int, Separators] = field(default_factory=dict)
    bared: bool = False

    @property
    def unit(self) -> str:
        return max(self.examples, default="")

    def numbers(self, text: pa.Array, rows: Array, used: Array | None) -> Array:
        """[row], with NaN for missing values. Only the rows in the mask `used` have to be valid."""
        parsed, junk = parse_numbers(text)
        values = parsed.to_numpy(zero_copy_only=False)
        if junk is None and "" in self.examples and len(self.examples) == 1:
            return values
        used = np.ones(len(text), bool) if used is None else used
        self._meet("", used & (abs(values) > 0), text, rows)  # 0 is 0 in any unit
        if junk is None:
            return values
        written, encoded = junk.to_numpy(zero_copy_only=False), text.fill_null("").dictionary_encode()
        amounts, which = read_amounts(encoded.dictionary), encoded.indices.to_numpy()
        if (words := written & used & ~amounts.valid[which]).any():
            word = _first(text, rows, words)
            raise NotNumbers(
                words,
                f"holds {word}, not a number. {number_advice(word[1:-1])} A covariate that mixes numbers and words is "
                "a category only if data.categorical lists it.",
            )
        for unit in dict.fromkeys(amounts.units[amounts.valid]):
            self._meet(unit, written & used & (amounts.units == unit)[which], text, rows)
        values = np.where(written, amounts.either[which], values)
        starts = sorted(self.files)
        owners = np.searchsorted(starts, rows, side="right") - 1
        for owner in np.unique(owners):
            separators = self.files[starts[owner]] if owner >= 0 else Separators(Convention(None, "."), False, False)
            here = written & used & (owners == owner)
            if separators.took_points and (commas := here & amounts.showing(",")[which]).any():
                raise NotNumbers(
                    commas,
                    f"holds {_first(text, rows, commas)}, but also numbers such as 1.234, whose point may be a decimal "
                    f"mark or separate thousands. {separators.advice()}.",
                )
            settled = _settled(amounts, separators, goes_with_points(self.unit))[which]
            if (doubtful := here & np.isnan(settled)).any():
                raise NotNumbers(
                    doubtful,
                    f"holds {_first(text, rows, doubtful)}, where the separator could be a decimal mark or mark "
                    f"thousands. {separators.advice()}.",
                )
            values[here] = settled[here]
        return values

    def meet_stored(self, column: pa.Array, rows: Array) -> None:
        """Take note of a file that stores the column as numbers, since another may hold percentages."""
        if "" not in self.examples:
            given = abs(column.to_numpy(zero_copy_only=False)) > 0
            self._meet("", given, column, rows)

    def _meet(self, unit: str, mask: Array, text: pa.Array, rows: Array) -> None:
        if not mask.any():
            return
        cell = self.examples.get(unit) or _first(text, rows, mask)
        for other, example in self.examples.items():
            if unit != other and (advice := _clash(unit, other)):
                raise NotNumbers(mask, f"holds {_first(text, rows, mask)}, but also {example}. {advice}")
        self.examples[unit] = cell


def _clash(unit: str, other: str) -> str | None:
    """Why one column cannot have both, and the remedy. A currency's sign is often left off; other units are not."""
    if unit and other:
        kind = "currencies" if is_currency(unit) and is_currency(other) else "units"
        return f"Those are two {kind}: convert the column to one, or list it in data.categorical."
    if PERCENT in (unit, other):
        return "A bare number among percentages could be a share or a percentage: give all a percent sign, or none."
    if is_currency(unit or other):
        return None
    return "Give every number the same unit, or none. If these are labels, list the column in data.categorical."


def _settled(amounts: Amounts, separators: Separators, point_currency: bool) -> Array:
    """[cell]: the values, with NaN for those that could be either of two."""
    values = amounts.either
    pointed = abs(amounts.values["."]) < abs(amounts.values[","])
    for mark, cells in ((".", amounts.ambiguous & pointed), (",", amounts.ambiguous & ~pointed)):
        decimal = separators.decimal(mark, point_currency)
        values[cells] = amounts.values[decimal][cells] if decimal else np.nan
    return values
