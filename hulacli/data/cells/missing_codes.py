"""Empties the cells that hold one of data.missing_codes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.data.cells.amounts import PERCENT, read_amounts
from hulacli.data.cells.spelling import is_number, loose_form, parse_numbers
from hulacli.data.formats.columnar import plain
from hulacli.numerics.arrays import Array


class MissingCodes:
    def __init__(self, codes: Sequence[str]) -> None:
        self._forms = {loose_form(code.replace("’", "'")) for code in codes}
        numbers = np.array([float(form) for form in self._forms if is_number(form)])
        with np.errstate(over="ignore"):
            single = numbers.astype(np.float32)  # as a file of floats has 99999999, or one widened from it has 999.9
        single = single[np.isfinite(single)]
        self._numbers = np.concatenate([numbers, single, plain(pa.array(single), "").to_numpy()])

    def covers(self, code: float | str, label: str) -> bool:
        """Whether a value label stands for a missing value."""
        return bool(self._among_words([str(code), label]).any())

    def emptied(self, column: pa.Array, value_labels: Mapping[Any, str]) -> pa.Array:
        labelled = [code for code, label in value_labels.items() if self.covers(code, label)]
        if pa.types.is_string(column.type):
            encoded = column.fill_null("").dictionary_encode()
            named = pc.is_in(encoded.dictionary, pa.array(labelled, pa.string())).to_numpy(zero_copy_only=False)
            found = (self._among_text(encoded.dictionary) | named)[encoded.indices.to_numpy()]
        else:
            found = np.isin(column.to_numpy(zero_copy_only=False), [*self._numbers, *labelled])
        return pc.if_else(found, None, column) if found.any() else column

    def _among_words(self, words: list[str]) -> Array:
        return np.array([loose_form(word.replace("’", "'")) in self._forms for word in words], bool)

    def _among_text(self, cells: pa.Array) -> Array:
        parsed, junk = parse_numbers(cells, answers=False)
        values = parsed.to_numpy(zero_copy_only=False)
        found, others = np.isin(values, self._numbers), ~np.isfinite(values)
        if junk is not None and len(self._numbers):
            amounts = read_amounts(cells)
            # A format that is given to a whole column shows 99999 as $99,999.00. But 99 Ranch is a shop.
            if 2 * amounts.valid.sum() >= len(cells):
                typed = np.where(amounts.units == PERCENT, np.round(100 * amounts.either, 9), np.nan)
                found |= others & np.isin([typed, *amounts.values.values()], self._numbers).any(axis=0)
        found[others] |= self._among_words(cells.filter(others).to_pylist())
        return found
