"""A covariate of the config as columns of numbers: itself, or a dummy for each level but the first."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np

from hulacli.data.cells.amounts import amounts_in
from hulacli.data.cells.frames import MISSING, Frame
from hulacli.data.cells.spelling import (
    MISSING_MARKS,
    folded,
    is_missing_mark,
    is_number,
    looks_like_number,
    loose_form,
    merge_spellings,
)
from hulacli.data.checks.compared_labels import taken_as_label
from hulacli.data.checks.suspect_codes import is_code
from hulacli.data.covariates.crossings import crossed_labels, crossed_positions
from hulacli.data.covariates.expressions import KEYWORDS, Expression
from hulacli.data.tables.sources import Source
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.numerics.arrays import Array

MOST_LEVELS = 500
# After a batch of this many plain numbers, a word is a mistake and not a category.
_ENOUGH_NUMBERS = 1000
# Up to so many amounts such as 8 GB are the levels of a design. More are probably measurements.
_MOST_DESIGNED = 8

Read = Callable[[list[str]], Iterable[Frame]]


def as_expression(text: str, source: Source) -> str:
    """Put a column's name in backticks if it would not be read as one."""
    unusual = not text.isidentifier() or text.lower() in KEYWORDS
    return f"`{text}`" if unusual and "`" not in text and source.find(text) else text


def expression_of(text: str, key: str, source: Source) -> Expression:
    return Expression(as_expression(text, source), key)


def distinct_labels(table: Table, column: str, counts: Mapping[str, float]) -> list[str]:
    """The commonest spelling of each label. Any others go into the table's notes."""
    merged, groups = merge_spellings(counts)
    if groups:
        alike = listing((" and ".join(map(repr, group)) for group in groups), 3)
        table.notes.append(f"In column '{column}', labels that differ only in letter case are taken as one: {alike}.")
    return list(merged)


def without_marks(counts: Counter[str]) -> Counter[str]:
    """Among numbers, NA and its like are missing values."""
    numbers = Counter({label: count for label, count in counts.items() if is_number(label)})
    return numbers if all(map(is_missing_mark, counts.keys() - numbers.keys())) else counts


def doubt_marks(table: Table, column: str, levels: Iterable[str]) -> None:
    """For the levels that a model goes on to use. 9 or 99 is as often "other" as "no answer"."""
    for level in levels:
        if is_missing_mark(level) or (is_number(level) and is_code(x := float(level)) and not -9 < x < 999):
            table.doubt([column], taken_as_label(column, level))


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
    """Whether labels such as 12 min are numbers. They are if they are too many for a category."""
    labels = [label for label in counts if label.lower() not in (*MISSING_MARKS, "none")]
    amounts = amounts_in(labels)
    units = set(amounts.units[amounts.valid]) - {""}
    if not units or amounts.valid.mean() < 0.9:
        return False
    if _excess(table, column, len(merge_spellings(counts)[0]), counts.total()):
        return True
    advice = f"For one coefficient on the number, write `1 * {as_expression(column, table.source)}`; to keep the "
    advice += "category, list it in data.categorical."
    if len(labels) > _MOST_DESIGNED:
        table.doubt(
            [], f"Column '{column}' would be a category of {len(labels)} levels such as {labels[0]!r}. {advice}"
        )
    elif len(units) == 1 and amounts.valid.all():
        table.notes.append(f"Column '{column}' is taken as a category, with levels such as {labels[0]!r}. {advice}")
    return False


def text_levels(table: Table, columns: Iterable[str], read: Read | None = None) -> dict[str, list[str]]:
    """The sorted levels of those columns that are categories: they hold words, or data.categorical lists them.

    `read` gives the rows that count, if not all do.
    """
    for name in table.config.categorical or []:
        table.source.require(name)
    declared = {name: is_declared_category(table, name) for name in columns}
    counts = {name: Counter[str]() for name in declared if declared[name] or not table.source.stores_numbers(name)}
    pending, typed = list(counts), dict.fromkeys(counts, True)
    for frame in (read or table.frames)(pending) if pending else []:
        for name in list(pending):
            text = frame.is_text(name)
            typed[name] &= frame.typed and text and not frame.is_unlabelled(name)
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
            found = without_marks(found)
            levels[name] = in_order(distinct_labels(table, name, found))
            check_not_id(table, name, len(levels[name]), found.total())
    return levels


def in_order(labels: Iterable[str]) -> list[str]:
    """Each label once, sorted: as numbers if they all are."""
    distinct = list({loose_form(label): label for label in labels}.values())
    return sorted(distinct, key=float) if all(map(is_number, distinct)) else sorted(distinct)


@dataclass(frozen=True)
class Covariate:
    """`levels` is None for a number. They are `multiplied` in a number times a category, or a product of categories.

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
        if not expression.bare_column:
            return crossed_positions(crossed_labels(frame, expression.columns), levels)
        # Among numbers, NA and its like are missing values.
        marks = [*MISSING_MARKS] if all(map(is_number, levels)) else []
        positions = frame.labels(str(expression.bare_column)).positions(levels + marks)
        return np.where(positions >= len(levels), MISSING, positions)

    def dummies(self, positions: Array) -> Array:
        return positions[:, None] == np.arange(1, len(self.levels or []))

    def check_seen(self, expression: Expression, frame: Frame, unseen: Array) -> None:
        if unseen.any():
            label, levels = crossed_labels(frame, expression.columns).first(unseen, frame.rows), self.levels or []
            if not expression.bare_column:
                finding = f"`{expression}` is {label[:60]!r}, a combination that the training data did not have"
                raise frame.fault(unseen, f"{finding}. Only a model without that product can say what it is worth.")
            raise frame.fault(
                unseen,
                f"column '{expression.bare_column}' holds {label[:60]!r}, a level that the training data did not have."
                f"{suggestion(label, levels)} Recode it as one of {listing(levels)}, or leave these rows out.",
            )


def collinear(gram: Array) -> Array:
    """[covariate]: whether it is a combination of the others."""
    scale = np.sqrt(np.diag(gram).clip(1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return abs(vectors[:, values < 1e-10]).max(axis=1, initial=0) > 1e-3


def check_rank(gram: Array, names: list[str], constant: Array, meaning: str) -> None:
    """Refuse covariates that are marked `constant` or that the Gram matrix shows to be collinear."""
    if constant.any():
        raise InputError(f"{listing(np.array(names)[constant])}: {meaning}")
    if (involved := collinear(gram)).any():
        remedy = ", or set `model.intercepts: false`" * any(
            x.startswith("intercept[") for x in compress(names, involved)
        )
        raise InputError(
            f"These covariates are collinear, so the data cannot tell their coefficients apart: "
            f"{listing(np.array(names)[involved], 12)}. Take one of them out of the model{remedy}."
        )
