"""A sampled column, what its name suggests, and the roles that columns can have."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from hulacli.data.cells.frames import Frame
from hulacli.data.cells.spelling import loose_form
from hulacli.data.choices.layouts import MOST_ALTERNATIVES
from hulacli.data.choices.marks import BLANK, OTHER, mark_of, read_marks
from hulacli.numerics.arrays import Array

CHOICE_NAME = re.compile(r"choice|chose|choose|selected|pick|decision|bought|^(y|response|answer)$", re.IGNORECASE)
AVAILABILITY_NAME = re.compile(r"avail|offered|(?<![a-z])av(?![a-z])", re.IGNORECASE)
ALTERNATIVE_NAME = re.compile(
    r"(?<![a-z])alt|mode|brand|option|product|item|party|vote|concept|profile|position", re.IGNORECASE
)
CASE_NAME = re.compile(r"case|chid|obs|trip|situation|task|occasion|basket|individual|id$", re.IGNORECASE)
OUTSIDE_NAME = re.compile(r"none|neither|nothing|no.?(choice|buy|purchase)|opt.?out|outside|would.?n", re.IGNORECASE)
AMOUNT_NAME = re.compile(
    r"price|cost|fare|fee|time|dur|wait|dist|count|number_of|(?<![a-z])(p|tt|co)(?![a-z])", re.IGNORECASE
)
PURCHASE_NAME = re.compile(
    r"(would|will|really|actually).*(buy|purchase|choose)|dual|(purchase|buy).?intent|\{task\}_(none|buy)$|^buy(_|$)",
    re.IGNORECASE,
)
_ID_NAME = re.compile(r"(?i:(?<![a-z])id|hhid|(profile|concept|card|alt|item|product|option)id)$|(?<=[a-z])I[Dd]$")
_MOST_LEVELS = 20
# With fewer cases than this share unmarked, they are taken for slips and not for "none of these".
_FEWEST_UNMARKED = 0.02


def count_pairs(first: Array, second: Array) -> int:
    """The number of distinct combinations of two arrays of codes, which may be -1."""
    return len(np.unique(first * (second.max(initial=0) + 2) + second))


@dataclass(eq=False)
class Column:
    name: str
    frame: Frame

    @cached_property
    def codes(self) -> Array:
        """[row]: the same for equal values, counting from 0."""
        return self.frame.columns[self.name].dictionary_encode(null_encoding="encode").indices.to_numpy().astype(int)

    @cached_property
    def distinct(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def labels(self) -> list[str]:
        """Its values, if they are few enough to be alternatives."""
        return self.frame.labels(self.name).levels if self.distinct <= MOST_ALTERNATIVES else []

    @cached_property
    def numeric(self) -> bool:
        return self.frame.holds_numbers(self.name)

    @cached_property
    def marks(self) -> Array:
        """[row]: what it says as a choice column."""
        return read_marks(self.frame, self.name) if self.labels else np.full(len(self.frame), OTHER)

    @cached_property
    def is_flag(self) -> bool:
        return bool(self.labels) and OTHER not in self.marks

    @property
    def whole(self) -> bool:
        """Whether it could be an id or a code: it has no fractions."""
        return not self.numeric or not (self.frame.numbers(self.name) % 1 > 0).any()

    @property
    def is_counter(self) -> bool:
        return self.numeric and len(self.codes) > 2 and bool((np.diff(self.frame.numbers(self.name)) == 1).all())

    @property
    def is_void(self) -> bool:
        """Whether it says nothing: it is empty, or always 0, a dash, or a word such as none."""
        labels = self.labels if self.distinct <= 3 else ["many"]
        return all(mark_of(label) == BLANK or loose_form(label) == "0" or OUTSIDE_NAME.match(label) for label in labels)

    @property
    def is_empty(self) -> bool:
        return self.distinct <= 3 and all(mark_of(label) == BLANK for label in self.labels)

    @property
    def could_be_covariate(self) -> bool:
        """Whether it varies, and is a number or a small category, but no id."""
        is_id = _ID_NAME.search(self.name) and self.whole
        return self.distinct > 1 and not is_id and (self.numeric or 1 < len(self.labels) <= _MOST_LEVELS)

    @property
    def parts(self) -> list[str]:
        return [self.name]

    def pairs_with(self, other: "Column") -> int:
        return count_pairs(self.codes, other.codes)


@dataclass(eq=False)
class Within(Column):
    """A column whose values start again for each value of the `outer` one."""

    outer: Column

    @cached_property
    def codes(self) -> Array:
        own = Column(self.name, self.frame)
        return np.unique(self.outer.codes * own.distinct + own.codes, return_inverse=True)[1]

    @property
    def parts(self) -> list[str]:
        return [*self.outer.parts, self.name]


@dataclass
class Roles:
    """`choice` is a column's name, or a pattern for the `flags`. `others` are the columns that have no role yet.

    They hold ranks if the data is `ranked`, or else name the alternative in each place if they are `placed`.
    `unseen` names an outside alternative that has no rows or flag. `doubts` say what the user has to check.
    `near_miss` says how data that is taken as wide resembles long data. `keys` are those of `data` that a survey's
    form settles, and `shown` is an expression for the alternatives on offer.
    """

    choice: str
    long: bool = False
    case: Column | None = None
    alternative: Column | None = None
    person: Column | None = None
    flags: list[str] = field(default_factory=list)
    unseen: str | None = None
    others: list[Column] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    near_miss: str | None = None
    ranked: bool = False
    placed: bool = False
    keys: dict[str, Any] = field(default_factory=dict)
    shown: str | None = None
    sample: Frame = field(init=False)

    def note_unseen(self, label: str) -> None:
        self.unseen = label
        self.doubts = [f"'{label}' is chosen but has no rows, so it is taken to be \"none of these\"."]

    def note_unmarked(self, share: float) -> None:
        """For the share of the cases in which nothing is chosen."""
        if share >= _FEWEST_UNMARKED:
            self.unseen = "none"
            self.doubts = [
                f'{share:.0%} of the cases have no choice marked, and are taken to have chosen "none of these". If '
                "they were not answered, remove model.outside and leave them out."
            ]


def ranked_roles(rank: str, **roles: Any) -> Roles:
    doubt = f"'{rank}' is taken for a ranking in which 1 is best. If more is better, put a minus sign before it."
    return Roles(rank, ranked=True, doubts=[doubt], **roles)


def identifies_profile(column: Column, others: list[Column]) -> bool:
    """Whether it numbers the combinations of the other attributes. A price may do so by chance, but not as 1, 2, 3."""
    if len(others) < 2 or AMOUNT_NAME.search(column.name) or column.distinct <= max(x.distinct for x in others):
        return False
    if column.numeric:
        values = column.frame.numbers(column.name)
        if not column.whole or np.nanmax(values) - np.nanmin(values) > 2 * column.distinct:
            return False
    return len(column.codes) > 3 * column.distinct and all(column.pairs_with(x) == column.distinct for x in others)


def telling(columns: list[Column], chosen: Array, chance: float) -> str | None:
    """A column on which it depends whether a row is `chosen`, by score tests that together have this level."""
    for column in columns if 0 < chosen.sum() < len(chosen) else []:
        counts, centred = np.bincount(column.codes), (chosen - chosen.mean()) / chosen.std()
        tests = []
        if 1 < len(counts) <= min(_MOST_LEVELS, min(chosen.sum(), (~chosen).sum()) / 5) and counts.min() >= 10:
            tests.append(special.chdtrc(len(counts) - 1, np.sum(np.bincount(column.codes, centred) ** 2 / counts)))
        if column.numeric and len(counts) > 1:
            values = replace(column.frame, watcher=None).numbers(column.name)
            ranks = np.sort(values).searchsorted(values).astype(float)
            tests.append(special.chdtrc(1, (centred @ ranks) ** 2 / len(ranks) / (ranks.var() or np.inf)))
        if min(tests, default=1) < chance / (2 * len(columns)):
            return column.name
    return None


def named_first(columns: Iterable[Column], pattern: re.Pattern[str]) -> list[Column]:
    """Those whose names suggest a role, then the rest."""
    return sorted(columns, key=lambda column: not pattern.search(column.name))
