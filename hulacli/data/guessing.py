"""Guesses the roles of a choice table's columns, from their names and from a sample of its rows."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hulacli.data.frames import Frame, batch_rows, join_frames
from hulacli.data.grouping import id_keys
from hulacli.data.layouts import MOST_ALTERNATIVES
from hulacli.data.repeats import names_a_person
from hulacli.data.sources import Source
from hulacli.data.spelling import folded, is_number, loose_form
from hulacli.errors import InputError, listing
from hulacli.numerics.arrays import Array

_MOST_COLUMNS, _FEWEST_PEOPLE = 2000, 10
CHOICE_NAME = re.compile(r"choice|chosen|choose|selected|picked|decision|bought|^y$", re.IGNORECASE)
AVAILABILITY_NAME = re.compile(r"avail|offered|(?<![a-z])av(?![a-z])", re.IGNORECASE)
_ALTERNATIVE_NAME = re.compile(r"(?<![a-z])alt|mode|brand|option|product|item|party|vote", re.IGNORECASE)
_TASK_NAME = re.compile(r"task|question|set|scenario|card|round|situation|occasion|trip|wave", re.IGNORECASE)
_CASE_NAME = re.compile(r"case|chid|obs|trip|situation|task|occasion|basket|individual|id$", re.IGNORECASE)


@dataclass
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

    @property
    def is_flag(self) -> bool:
        return len(self.labels) > 0 and {loose_form(label) for label in self.labels} <= {"0", "1", "yes", "no"}

    @property
    def whole(self) -> bool:
        """Whether it could be an id or a code: it has no fractions."""
        return not self.numeric or not (self.frame.numbers(self.name) % 1 > 0).any()

    @property
    def is_counter(self) -> bool:
        return self.numeric and len(self.codes) > 2 and bool((np.diff(self.frame.numbers(self.name)) == 1).all())

    def pairs_with(self, other: "Column") -> int:
        return len(np.unique(self.codes * other.distinct + other.codes))


@dataclass
class Within(Column):
    """A column whose values start again for each of the `people`."""

    people: Column

    @cached_property
    def codes(self) -> Array:
        own = Column(self.name, self.frame)
        return np.unique(self.people.codes * own.distinct + own.codes, return_inverse=True)[1]


@dataclass
class Roles:
    """`alternative` is None for wide data. `others` are the columns that have no role yet."""

    choice: Column
    case: Column | None = None
    alternative: Column | None = None
    person: Column | None = None
    others: list[Column] = field(default_factory=list)


def _readable_columns(source: Source) -> list[str]:
    names = (name for name in source.columns[:_MOST_COLUMNS] if not re.search("`|^__index_level_|^Unnamed: ", name))
    return [name for name in names if source.readable(name)]


def _sample(frames: Iterable[Frame], names: list[str], size: int) -> list[Column]:
    pieces: list[Frame] = []
    for frame in frames:
        pieces.append(frame)
        if sum(map(len, pieces)) >= size:
            break
    if not sum(map(len, pieces)):
        return []
    sample = join_frames(pieces).take(slice(size))
    return [Column(name, sample) for name in names]


def _first(columns: Iterable[Column], pattern: re.Pattern[str]) -> list[Column]:
    """Those whose names suggest a role, then the rest."""
    return sorted(columns, key=lambda column: not pattern.search(column.name))


def _long_roles(columns: list[Column], choice: str | None) -> Roles | None:
    """Long data has a flag that is set once in each case, and a column that tells a case's rows apart."""
    rows = len(columns[0].codes)
    flags = [column for column in columns if column.is_flag and choice in (None, column.name)]
    cases = [column for column in columns if 1.2 <= rows / column.distinct <= MOST_ALTERNATIVES and column.whole]
    for people in [column for column in columns if names_a_person(column.name) and column.whole][:2]:
        tasks = (Within(each.name, each.frame, people) for each in _first(columns, _TASK_NAME)[:20] if each.whole)
        cases += [task for task in tasks if task.distinct > people.distinct and rows / task.distinct >= 1.2]
    labels = sorted((column for column in columns if len(column.labels) > 1), key=lambda column: column.numeric)
    for flag in _first(flags, CHOICE_NAME)[:20]:
        chosen = flag.frame.numbers(flag.name) == 1
        for case in sorted(_first(cases, _CASE_NAME), key=lambda case: isinstance(case, Within))[:90]:
            if case.name == flag.name or (np.bincount(case.codes, chosen) == 1).mean() < 0.9:
                continue
            for label in _first(labels, _ALTERNATIVE_NAME):
                if (
                    label is not flag
                    and label.pairs_with(case) >= 0.99 * rows
                    and label.pairs_with(flag) > label.distinct
                ):
                    return Roles(flag, case, label)
    return None


def _whole_cases(source: Source, names: list[str], case: str, size: int) -> Iterator[Frame]:
    """About `size` rows, for when those of a case lie too far apart to be together in the first."""
    step = 1 + sum(len(frame) for frame in source.frames([])) // (size * 3 // 4)
    for frame in source.frames(names):
        mixed = id_keys(frame, case).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
        yield frame.take(np.flatnonzero(mixed % np.uint64(step) == 0))


def families(names: Iterable[str], labels: list[str]) -> dict[str, dict[str, str]]:
    """Columns whose names differ only by an alternative: for each pattern such as price_{alt}, the column by label."""
    found: dict[str, tuple[str, dict[str, str]]] = {}
    for label in labels:
        words = r"[\W_]?".join(map(re.escape, re.split(r"[\W_]+", label)))
        spelt = f"{words.removesuffix('e')}ing|{re.escape(label)}|{words}"
        spelt = rf"(?<!\d){re.escape(label)}(?!\d)" if is_number(label) else spelt
        for name in names if re.search(r"[^\W_]", label) else []:
            for match in re.finditer(spelt, name, re.IGNORECASE):
                pattern = name[: match.start()] + "{alt}" + name[match.end() :]
                found.setdefault(folded(pattern), (pattern, {}))[1].setdefault(label, name)
    return {pattern: members for pattern, members in found.values() if len(set(members.values())) > 1}


def _wide_choice(source: Source, columns: list[Column]) -> Column:
    names = [column.name for column in columns]

    def evidence(column: Column) -> float:
        named = 3 * bool(CHOICE_NAME.search(column.name)) + bool(_ALTERNATIVE_NAME.search(column.name))
        covered = max(map(len, families(names, column.labels).values()), default=0) / max(len(column.labels), 2)
        return (
            named
            + covered * (1.5 if column.numeric else 4)
            + 0.5 * (not column.numeric)
            - 2 * column.is_flag * (not named)
        )

    # Data that is sorted by choice may show only one label in the sample.
    candidates = [column for column in columns if column.labels and column.whole]
    scores = [evidence(column) - 0.1 * (column.is_flag or len(column.labels) < 2) for column in candidates]
    if not scores or max(scores) <= 0 or (max(scores) < 1 and scores.count(max(scores)) > 1):
        raise InputError(
            f"Cannot tell which column of {source.name} holds the choice. Name it with --choice; the columns are "
            f"{listing(source.columns, 20)}."
        )
    return candidates[int(np.argmax(scores))]


def _person(roles: Roles, columns: list[Column]) -> Column | None:
    """A column named like one, whose values are each case's own and come back in other cases."""
    if isinstance(roles.case, Within):
        return roles.case.people
    case = roles.case if roles.alternative else None
    cases = case.distinct if case else len(roles.choice.codes)
    found = [
        each
        for each in columns
        if names_a_person(each.name)
        and each.whole
        and each is not roles.choice
        and _FEWEST_PEOPLE <= each.distinct < cases
        if case is None or each.pairs_with(case) == cases
    ]
    return max(found, key=lambda each: each.distinct, default=None)


def guess_roles(source: Source, choice: str | None) -> Roles:
    choice = choice and source.require(choice)
    names = list(dict.fromkeys([*_readable_columns(source), *filter(None, [choice])]))
    size = batch_rows(len(names))
    columns = _sample(source.frames(names), names, size)
    if not columns:
        raise InputError(f"There are no rows in {source.name}. Export the data again.")
    roles = _long_roles(columns, choice)
    flagged = any(each.is_flag and (each.name == choice or CHOICE_NAME.search(each.name)) for each in columns)
    if not roles and flagged and len(columns[0].codes) == size:
        ids = [
            each for each in columns if _CASE_NAME.search(each.name) and not each.frame.columns[each.name].null_count
        ]
        for case in sorted(ids, key=lambda each: -each.distinct)[:2]:
            spread = _sample(_whole_cases(source, names, case.name, size), names, size)
            if spread and (roles := _long_roles(spread, choice)):
                columns = spread
                break
    if not roles:
        chosen = next(each for each in columns if each.name == choice) if choice else _wide_choice(source, columns)
        ids = [each for each in columns if each.distinct == len(each.codes) and each.whole and each is not chosen]
        roles = Roles(chosen, next((each for each in ids if _CASE_NAME.search(each.name)), None))
    roles.person = _person(roles, columns)
    taken = {each.name for each in (roles.choice, roles.case, roles.alternative, roles.person) if each}
    roles.others = [each for each in columns if each.name not in taken and not each.is_counter]
    return roles


def describes_cases(column: Column) -> bool:
    """Whether it could be a characteristic: it varies, and is a number or a small category, but no id."""
    is_id = re.search(r"(?<![a-z])id$|hhid", column.name, re.IGNORECASE) and column.whole
    return column.distinct > 1 and not is_id and (column.numeric or 1 < len(column.labels) <= 20)
