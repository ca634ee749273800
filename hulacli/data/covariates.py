"""A covariate of the config as columns of numbers: itself, or a dummy for each level but the first."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from hulacli.data.amounts import amounts_in
from hulacli.data.compared_labels import taken_as_label
from hulacli.data.expressions import KEYWORDS, Expression
from hulacli.data.frames import CODES, MISSING, Frame
from hulacli.data.sources import Source
from hulacli.data.spelling import MISSING_MARKS, folded, is_number, looks_like_number, loose_form, merge_spellings
from hulacli.data.tables import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.numerics.arrays import Array

MOST_LEVELS = 500
# After a batch of this many plain numbers, a word is a mistake and not a category.
_ENOUGH_NUMBERS = 1000

Read = Callable[[list[str]], Iterable[Frame]]


def as_expression(text: str, source: Source) -> str:
    """Put a column's name in backticks if it would not be read as one."""
    unusual = not text.isidentifier() or text.lower() in KEYWORDS
    return f"`{text}`" if unusual and "`" not in text and source.find(text) else text


def distinct_labels(table: Table, column: str, counts: Mapping[str, float]) -> list[str]:
    """The commonest spelling of each label. What might be a misreading goes into the table's notes."""
    merged, groups = merge_spellings(counts)
    if groups:
        alike = listing((" and ".join(map(repr, group)) for group in groups), 3)
        table.notes.append(f"In column '{column}', labels that differ only in letter case are taken as one: {alike}.")
    if marks := [label for label in merged if label.lower() in MISSING_MARKS]:
        table.notes.append(taken_as_label(column, marks[0]))
    return list(merged)


def _is_numeric(counts: Counter[str], typed: bool) -> bool:
    """Whether a column of text is meant as numbers. If it is, any stray word in it is refused when it is used."""
    given = {label: count for label, count in counts.items() if label.lower() not in (*MISSING_MARKS, "none")}
    numbers = [label for label in given if looks_like_number(label)]
    if typed and given and all(label.lstrip("-").isdigit() for label in given):
        return False  # codes that were stored as text on purpose
    return 2 * sum(given[label] for label in numbers) >= sum(given.values()) or 2 * len(numbers) > len(given)


def is_declared_category(table: Table, column: str) -> bool:
    return folded(column) in map(folded, table.config.categorical or [])


def _excess(table: Table, column: str, levels: int, units: float) -> str | None:
    """How a category has too many levels, outright or for the `units` rows or cases that it describes."""
    if levels > MOST_LEVELS:
        return f"more than {MOST_LEVELS} levels, the limit for a category"
    if levels > max(4, units / 2) and not is_declared_category(table, column):
        return f"{levels} levels in {units:,.0f} cases, too many for a category"
    return None


def check_not_id(table: Table, column: str, levels: int, units: float) -> None:
    if size := _excess(table, column, levels, units):
        raise InputError(
            f"{table.source.name}: the text column '{column}' has {size}. If it is an id, take it out of the model. If "
            f"it holds amounts, write `1 * {as_expression(column, table.source)}`."
        )


def _is_measured(table: Table, column: str, counts: Counter[str]) -> bool:
    """Whether labels such as 12 min are numbers. They are if they are too many for a category; else there is a note."""
    labels = [label for label in counts if label.lower() not in (*MISSING_MARKS, "none")]
    amounts = amounts_in(labels)
    units = set(amounts.units[amounts.valid]) - {""}
    if not units or amounts.valid.mean() < 0.9:
        return False
    if _excess(table, column, len(merge_spellings(counts)[0]), counts.total()):
        return True
    if len(units) == 1 and amounts.valid.all():
        table.notes.append(
            f"Column '{column}' is taken as a category, with levels such as {labels[0]!r}. For one coefficient on the "
            f"number, write `1 * {as_expression(column, table.source)}`; to keep the category, list it in "
            "data.categorical."
        )
    return False


def _note_codes(table: Table, column: str, frame: Frame) -> None:
    """For value labels such as $5 or 10%, which make a column look like numbers that are not the ones it stores."""
    labels = frame.labels(column)
    spelt = np.append(amounts_in(labels.levels).either, np.nan)[labels.codes]
    if (differs := abs(spelt - frame.numbers(column)) > 1e-6 * abs(spelt)).any():
        table.notes.append(
            f"Column '{column}' is taken as a number, by its codes and not by its value labels, such as "
            f"{labels.levels[labels.codes[differs.argmax()]]!r}. For a category, list it in data.categorical."
        )


def text_levels(table: Table, columns: Iterable[str], read: Read | None = None) -> dict[str, list[str]]:
    """The sorted levels of those columns that are categories: they hold words, or data.categorical lists them.

    `read` gives the rows that count, if not all do.
    """
    for name in table.config.categorical or []:
        table.source.require(name)
    declared = {name: is_declared_category(table, name) for name in columns}
    counts = {name: Counter[str]() for name in declared if declared[name] or not table.source.stores_numbers(name)}
    pending, typed = list(counts), dict.fromkeys(counts, True)
    coded: dict[str, Frame] = {}
    for frame in (read or table.frames)(pending) if pending else []:
        for name in list(pending):
            if name + CODES in frame.columns:
                coded.setdefault(name, frame)
            text = frame.is_text(name)
            typed[name] &= frame.typed and text
            if not (declared[name] or text) and np.isfinite(frame.numbers(name)).sum() >= _ENOUGH_NUMBERS:
                del counts[name]
            else:
                counts[name].update(frame.labels(name).counts())
            if name not in counts or len(counts[name]) > 4 * MOST_LEVELS:
                pending.remove(name)
        if not pending:
            break
    levels = {}
    for name, found in counts.items():
        if declared[name] or not (_is_numeric(found, typed[name]) or _is_measured(table, name, found)):
            if all(is_number(label) or label.lower() in MISSING_MARKS for label in found):
                found = Counter({label: count for label, count in found.items() if is_number(label)})
            levels[name] = in_order(distinct_labels(table, name, found))
            check_not_id(table, name, len(levels[name]), found.total())
        elif name in coded:
            _note_codes(table, name, coded[name])
    return levels


def in_order(labels: Iterable[str]) -> list[str]:
    """Each label once, sorted: as numbers if they all are."""
    distinct = list({loose_form(label): label for label in labels}.values())
    return sorted(distinct, key=float) if all(map(is_number, distinct)) else sorted(distinct)


@dataclass(frozen=True)
class Covariate:
    """`levels` is None for a number. They are `multiplied` in a number times a category.

    `owners` are the alternatives that each have coefficients of their own for it.
    """

    name: str
    levels: list[str] | None = None
    multiplied: bool = False
    owners: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """Owner by owner."""
        names = [self.name] if self.levels is None else [f"{self.name}={level}" for level in self.levels[1:]]
        return [f"{name}[{owner}]" for owner in self.owners for name in names] or names

    @property
    def width(self) -> int:
        """How many coefficients it has, for each owner if there are any."""
        return 1 if self.levels is None else len(self.levels) - 1

    @property
    def is_category(self) -> bool:
        """Whether its columns are dummies."""
        return bool(self.levels) and not self.multiplied

    def positions(self, expression: Expression, frame: Frame) -> Array:
        """[row]: the level of a category, or MISSING, or UNKNOWN."""
        levels = self.levels or []
        # Among numbers, NA and its like are missing values.
        marks = [*MISSING_MARKS] if all(map(is_number, levels)) else []
        positions = frame.labels(str(expression.bare_column)).positions(levels + marks)
        return np.where(positions >= len(levels), MISSING, positions)

    def dummies(self, positions: Array) -> Array:
        return positions[:, None] == np.arange(1, len(self.levels or []))

    def check_seen(self, expression: Expression, frame: Frame, unseen: Array) -> None:
        if unseen.any():
            labels, levels = frame.labels(str(expression.bare_column)), self.levels or []
            label = labels.levels[labels.codes[unseen][frame.rows[unseen].argmin()]]
            raise frame.fault(
                unseen,
                f"column '{expression.bare_column}' holds {label[:60]!r}, a level that the training data did not have."
                f"{suggestion(label, levels)} Recode it as one of {listing(levels)}, or leave these rows out.",
            )


def check_rank(gram: Array, names: list[str], constant: Array, meaning: str) -> None:
    """Refuse covariates that are marked `constant` or that the Gram matrix shows to be collinear."""
    if constant.any():
        raise InputError(f"{listing(np.array(names)[constant])}: {meaning}")
    scale = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    involved = (abs(vectors[:, values < 1e-10]) > 1e-3).any(axis=1)
    if involved.any():
        raise InputError(
            f"These covariates are collinear, so the data cannot tell their coefficients apart: "
            f"{listing(np.array(names)[involved], 12)}. Take one of them out of the model."
        )
