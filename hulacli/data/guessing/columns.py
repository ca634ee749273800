"""A sampled column, what its name suggests, and the roles that columns can have."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hulacli.data.frames import Frame
from hulacli.data.layouts import MOST_ALTERNATIVES
from hulacli.data.marks import BLANK, OTHER, YES, mark_of, read_marks
from hulacli.data.spelling import loose_form
from hulacli.numerics.arrays import Array

CHOICE_NAME = re.compile(r"choice|chose|choose|selected|pick|decision|bought|^(y|response|answer)$", re.IGNORECASE)
AVAILABILITY_NAME = re.compile(r"avail|offered|(?<![a-z])av(?![a-z])", re.IGNORECASE)
ALTERNATIVE_NAME = re.compile(
    r"(?<![a-z])alt|mode|brand|option|product|item|party|vote|concept|profile|position", re.IGNORECASE
)
CASE_NAME = re.compile(r"case|chid|obs|trip|situation|task|occasion|basket|individual|id$", re.IGNORECASE)
OUTSIDE_NAME = re.compile(r"none|neither|nothing|no.?(choice|buy|purchase)|opt.?out|outside|would.?n", re.IGNORECASE)
_MOST_LEVELS = 20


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
    def could_be_covariate(self) -> bool:
        """Whether it varies, and is a number or a small category, but no id."""
        is_id = re.search(r"(?<![a-z])id$|hhid", self.name, re.IGNORECASE) and self.whole
        return self.distinct > 1 and not is_id and (self.numeric or 1 < len(self.labels) <= _MOST_LEVELS)

    @property
    def parts(self) -> list[str]:
        return [self.name]

    def pairs_with(self, other: "Column") -> int:
        return len(np.unique(self.codes * other.distinct + other.codes))

    def ticks_by(self, case: "Column") -> Array:
        """[case]: how many of its rows are flagged."""
        return np.bincount(case.codes, self.marks == YES)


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

    They hold ranks if the data is `ranked`.
    `unseen` names an outside alternative that has no rows or flag. `doubts` say what the user has to check.
    `near_miss` says how data that is taken as wide resembles long data.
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
    sample: Frame = field(init=False)


def ranked_roles(rank: str, **roles: Any) -> Roles:
    doubt = f"'{rank}' is taken for a ranking in which 1 is best. If more is better, put a minus sign before it."
    return Roles(rank, ranked=True, doubts=[doubt], **roles)


def named_first(columns: Iterable[Column], pattern: re.Pattern[str]) -> list[Column]:
    """Those whose names suggest a role, then the rest."""
    return sorted(columns, key=lambda column: not pattern.search(column.name))


def unmarked_doubt(share: float) -> str:
    return (
        f'{share:.0%} of the cases have no choice marked, and are taken to have chosen "none of these". If they were '
        "not answered, remove model.outside and leave them out."
    )
