"""Refuses text whose code page was guessed, where a wrong guess would merge two labels or change a number."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from hulacli.data.cells.amounts import amounts_in
from hulacli.data.cells.spelling import loose_form
from hulacli.errors import InputError

# A letter that follows a byte beyond ASCII may be the second half of a Chinese or Japanese character.
_SURE_LETTER = re.compile(r"(?<![^\0-\x7f])[A-Z]")


class GuessedText:
    """The cells beyond ASCII that one column has had in files that were taken for cp1252.

    So read, GBK's 中 and 逐 differ only in letter case, cp1251's №5 is a spelling of 15, and Shift JIS's 5事 is -5.
    """

    def __init__(self, column: str) -> None:
        self._column, self._spellings = column, dict[str, str]()

    def check(self, cells: pa.Array, file: str) -> None:
        for cell in pc.unique(cells.filter(pc.invert(pc.string_is_ascii(cells)))).to_pylist():
            spelling = _SURE_LETTER.sub(lambda letter: letter[0].lower(), re.sub(" +", " ", cell.strip(" ")))
            form = loose_form(cell)
            if (earlier := self._spellings.setdefault(form, spelling)) != spelling:
                raise self._fault(file, cell, f"the same label as {earlier!r}")
            if form.isdigit() and not cell.strip().isascii():
                raise self._fault(file, cell, f"the label {form}")
            if "–" in cell and amounts_in([cell]).either[0] < 0:
                raise self._fault(file, cell, "a negative number")

    def _fault(self, file: str, cell: str, reading: str) -> InputError:
        return InputError(
            f"{file}: column '{self._column}' holds {cell!r}, which is {reading} only if the file is in cp1252. "
            "Set data.encoding to the one it was saved in, such as cp1252, cp1251 or gbk."
        )
