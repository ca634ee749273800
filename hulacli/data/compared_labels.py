"""Watches the columns that expressions compare with a quoted label, where a slip gives a silent false."""

from collections.abc import Iterable

from hulacli.data.expressions import Expression
from hulacli.data.frames import Frame
from hulacli.data.spelling import MISSING_MARKS, loose_form
from hulacli.errors import listing, suggestion

_MOST_REMEMBERED = 200


def taken_as_label(column: str, mark: str) -> str:
    return f"In column '{column}', {mark!r} is taken as a label. If it means a missing value, empty those cells."


class SoughtLabels:
    def __init__(self) -> None:
        self._sought: dict[str, dict[str, tuple[str, str]]] = {}  # column -> loose form -> (config key, label)
        self._seen: dict[str, dict[str, str]] = {}  # column -> loose form -> label

    def watch(self, expressions: Iterable[Expression]) -> None:
        for expression in expressions:
            for column, label in expression.sought_labels:
                self._sought.setdefault(column, {}).setdefault(loose_form(label), (expression.key, label))

    def look(self, frame: Frame) -> None:
        for column in self._sought.keys() & frame.columns.keys():
            seen = self._seen.setdefault(column, {})
            for level in frame.labels(column).levels:
                form = loose_form(level)
                if len(seen) < _MOST_REMEMBERED or form in self._sought[column] or form in MISSING_MARKS:
                    seen.setdefault(form, level)

    def never_found(self) -> list[str]:
        return [
            f"{key}: column '{column}' never holds '{label}'."
            + (suggestion(label, seen.values()) or f" It holds {listing(sorted(seen.values()))}.")
            for column, seen in sorted(self._seen.items())
            for form, (key, label) in self._sought[column].items()
            if form not in seen
        ]

    def missing_marks(self) -> list[str]:
        """A column that is compared with NA itself is not mentioned: the user knows."""
        return [
            taken_as_label(column, seen[form])
            for column, seen in sorted(self._seen.items())
            for form in MISSING_MARKS
            if form in seen and form not in self._sought[column]
        ]
