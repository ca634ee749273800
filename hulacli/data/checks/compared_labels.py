"""Watches the labels of the columns that expressions read, where a slip gives a silent false or the wrong number."""

from collections.abc import Iterable, Iterator

import numpy as np

from hulacli.data.cells.amounts import amounts_in
from hulacli.data.cells.frames import CODES, Frame
from hulacli.data.cells.spelling import MISSING_MARKS, loose_form
from hulacli.data.covariates.expressions import Expression
from hulacli.errors import listing, suggestion

_MOST_REMEMBERED = 200


def taken_as_label(column: str, mark: str) -> str:
    return (
        f"Column '{column}' holds {mark!r}, which would be a label like any other. If it stands for a missing value, "
        f'set `data.missing_codes: ["{mark}"]`.'
    )


class SoughtLabels:
    def __init__(self) -> None:
        # With {alt}, one test in the config is of several columns or for several labels, and any of them may hold.
        self._tests: dict[tuple[str, str], dict[tuple[str, str], str]] = {}  # key, text -> column, loose form -> label
        self._sought: dict[str, set[str]] = {}  # column -> loose forms
        self._seen: dict[str, dict[str, str]] = {}  # column -> loose form -> label
        self._amounts: set[str] = set()
        self.miscoded: dict[str, str] = {}  # column -> a message, if a value label such as $5 has another code

    def watch(self, expressions: Iterable[Expression]) -> None:
        for expression in expressions:
            self._amounts.update(expression.amounts)
            for column, label, text in expression.sought_labels:
                self._tests.setdefault((expression.key, text), {})[column, loose_form(label)] = label
                self._sought.setdefault(column, set()).add(loose_form(label))

    def look(self, frame: Frame) -> None:
        for column in self._sought.keys() & frame.columns.keys():
            seen = self._seen.setdefault(column, {})
            for level in frame.labels(column).levels:
                form = loose_form(level)
                if len(seen) < _MOST_REMEMBERED or form in self._sought[column] or form in MISSING_MARKS:
                    seen.setdefault(form, level)
        for column in (column for column in self._amounts if column + CODES in frame.columns):
            labels = frame.labels(column)
            if not frame.is_text(column + CODES):
                spelt = labels.by_row(amounts_in(labels.levels).either, np.nan)
                numbers = frame.numbers(column)
                for row in np.flatnonzero(abs(spelt - numbers) > 1e-6 * abs(spelt))[:1]:
                    self.miscoded[column] = (
                        f"Column '{column}' would be fitted by its codes, so that {labels.levels[labels.codes[row]]!r} "
                        f"counts as {numbers[row]:g}. List it in data.categorical, or give each code its amount, as in "
                        f"5 * ({column} == 1) + 8 * ({column} == 2)."
                    )

    def never_found(self) -> Iterator[tuple[str, str]]:
        """Each column with a message."""
        for (key, _), labels in self._tests.items():
            (column, form), label = next(iter(labels.items()))
            held = any(form in self._seen.get(column, ()) for column, form in labels)
            if column in self._seen and not held and form not in ("", *MISSING_MARKS):
                seen = self._seen[column].values()
                hint = suggestion(label, seen) or f" It holds {listing(sorted(seen))}."
                yield column, f"{key}: column '{column}' never holds '{label}'.{hint}"

    def missing_marks(self) -> Iterator[tuple[str, str]]:
        """A column that is compared with NA itself is not mentioned: the user knows."""
        for column, seen in sorted(self._seen.items()):
            for form in sorted(seen.keys() & set(MISSING_MARKS) - self._sought[column]):
                yield column, taken_as_label(column, seen[form])
