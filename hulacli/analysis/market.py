"""A fitted choice model with some cases to try it on, and the raw columns that can be moved."""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from hulacli.data.choices.layouts import Cases
from hulacli.data.covariates.terms import in_order
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.demand import ChoiceSets, Demand, categorical_columns, readers
from hulacli.models.choice.prediction.scenario import assigned, holds_words, position_of, strict
from hulacli.numerics.arrays import Array

_STEP = 1e-7
_MOST_CODES, _MOST_SEGMENTS = 12, 50
_PROBE_CASES = 512
# The surest words first. Neither coffee nor welfare is a price.
MONEY = ("price|cost", "(?<!wel)fare|(?<!cof)fee(?![dlt])|toll|tariff|premium")


@dataclass(frozen=True)
class Lever:
    """A raw column, or in long data its rows for one `alternative`. It bears on the alternatives in `users`."""

    name: str
    column: str
    alternative: int | None
    users: tuple[int, ...]

    def rows(self, sets: ChoiceSets) -> Array:
        """[case]: the row that holds it, or -1 if no alternative that it bears on is available."""
        return np.where(sets.offered[:, self.users], sets.cases.rows[:, self.users], -1).max(axis=1)

    def values(self, sets: ChoiceSets) -> Array:
        """[case], and NaN where it does not matter."""
        return np.append(sets.cases.frame.numbers(self.column), np.nan)[self.rows(sets)]

    def moved(self, sets: ChoiceSets, values: Array | str, where: Array | bool = True) -> Cases:
        """The cases with it set to a text or to numbers [case]. NaN, or not being in `where`, leaves one as it is."""
        cases = sets.cases
        moving = (self.rows(sets) >= 0) & where & (isinstance(values, str) or ~np.isnan(values))
        rows = cases.rows[:, :1] if cases.wide else cases.rows
        rows = rows if self.alternative is None else rows[:, [self.alternative]]
        members, places = np.nonzero((rows >= 0) & moving[:, None])
        owner = np.full(len(cases.frame), -1)
        owner[rows[members, places]] = members
        return assigned(cases, self.column, values if isinstance(values, str) else values[owner], owner >= 0)


class Market:
    """`sets` are in random order, and stand for `population` cases. `origin` says in words what those are.

    `training` opens a market of training cases, if these are others and some can still be found.
    """

    def __init__(
        self,
        demand: Demand,
        sets: ChoiceSets,
        table: Table,
        population: int,
        origin: str,
        training: Callable[[], "Market | None"] = lambda: None,
    ) -> None:
        self.demand, self.sets, self.table, self._training = demand, sets, strict(table), training
        self.population, self.origin, self.names = population, origin, demand.alternatives.names
        self.order = [self.names.index(name) for name in demand.listed]
        self._levels: dict[str, list[str] | None] = {}

    @cached_property
    def training(self) -> "Market":
        return self._training() or self

    def __len__(self) -> int:
        return len(self.sets.cases)

    def evaluate(self, cases: Cases, offered: Array | None = None) -> ChoiceSets:
        return self.demand.choice_sets(cases, self.table, offered=offered)

    def lenient_table(self) -> Table:
        """With it, a case that has a missing value or an unseen combination is dropped."""
        table = copy.copy(self.table)
        table.config, table.drops_unseen = table.config.model_copy(update={"missing": "drop"}), True
        return table

    def switched(
        self, lever: Lever, sets: ChoiceSets, level: str, offered: Array | None = None
    ) -> tuple[ChoiceSets, Array]:
        """The cases with a category at this level, and [case] where that is possible. The others stay as they are.

        It is not if it makes a combination that training never showed, or needs a value that did not apply before.
        """
        found = self.demand.choice_sets(lever.moved(sets, level), self.lenient_table(), offered=offered)
        possible = np.isin(sets.cases.numbers, found.cases.numbers)
        return found if possible.all() else self.evaluate(lever.moved(sets, level, possible), offered), possible

    def part(self, start: int, stop: int) -> ChoiceSets:
        return self.demand.subset(self.sets, np.arange(start, min(stop, len(self))))

    def among(self, sets: ChoiceSets, population: int, origin: str) -> "Market":
        """For some of its cases. What is a lever or a category is still decided on them all."""
        for lever in self.levers():
            self.levels(lever)
        other = copy.copy(self)
        other.sets, other.population, other.origin = sets, population, origin
        other.training = self.training
        return other

    def segments(self, column: str) -> dict[str, "Market"]:
        """For each value of a column that describes the case."""
        cases, labels = self.sets.cases, self.sets.cases.frame.labels(column)
        described = (cases.rows >= 0) & (np.arange(len(self.names)) != self.demand.alternatives.outside)
        codes = np.where(described, labels.codes[cases.rows], -1)
        if ((codes >= 0) & (codes != (own := codes.max(axis=1))[:, None])).any():
            raise InputError(f"--by: '{column}' differs between the rows of a case. It has to describe the person.")
        values = in_order(labels.levels[code] for code in np.unique(own[own >= 0]))
        if len(values) > _MOST_SEGMENTS:
            raise InputError(f"--by: '{column}' has {len(values):,} values; the limit is {_MOST_SEGMENTS}. Band them.")
        places, found = replace(labels, codes=own).positions(values), {}
        for place in sorted(set(places.tolist()), key=lambda place: (place < 0, place)):
            chosen, value = np.flatnonzero(places == place), values[place] if place >= 0 else "(empty)"
            size = round(self.population * len(chosen) / len(self))
            found[value] = self.among(self.demand.subset(self.sets, chosen), size, self.origin)
        return found

    def _varies_within_cases(self, lever: Lever) -> bool:
        cases = self.sets.cases
        codes, offered = cases.frame.labels(lever.column).codes, self.sets.offered[:, lever.users]
        return bool((codes[cases.rows[:, lever.users]] != codes[lever.rows(self.sets), None])[offered].any())

    @cached_property
    def _every_lever(self) -> list[Lever]:
        levers = []
        for column, users in readers(self.demand).items():
            whole = Lever(column, column, None, tuple(users))
            if not self.sets.cases.wide and any(each._varies_within_cases(whole) for each in {self, self.training}):
                levers += [Lever(f"{column}[{self.names[k]}]", column, k, (k,)) for k in users]
            else:
                levers.append(whole)
        return levers

    @cached_property
    def terms(self) -> dict[str, list[Lever]]:
        """The levers behind each covariate, attributes first, with alternatives in the user's order."""
        by_place = {(lever.column, k): lever for lever in self._every_lever for k in lever.users}
        found = {}
        for term in (*self.demand.attributes, *self.demand.characteristics):
            levers = dict.fromkeys(by_place[name, k] for k in self.order for name in term.columns.get(k, []))
            found[term.name] = [lever for lever in levers if lever.column != self.table.config.alternative]
        return found

    def levers(self, name: str | None = None, option: str = "--column") -> list[Lever]:
        """Those of a raw column, a pattern with {alt}, or a covariate, any of them with [alternative]; or all."""
        every = list(dict.fromkeys(lever for levers in self.terms.values() for lever in levers))
        if name is None:
            return every
        columns = {name.strip("`").replace("{alt}", alternative) for alternative in self.names}
        columns = {self.demand.aliases.get(column, column) for column in columns}
        if found := [lever for lever in every if lever.column in columns or lever.name == name] or self.terms.get(name):
            return found
        if parts := re.fullmatch(r"(.+?)\[(.+)\]", name):
            position = position_of(parts[2], self.demand, option)
            if found := [lever for lever in self.levers(parts[1], option) if lever.users == (position,)]:
                return found
        known = list(dict.fromkeys([*self.terms, *(lever.column for lever in every)]))
        hint = suggestion(name, known) or f" It has {listing(known, 12) or 'only intercepts'}."
        raise InputError(f"{option}: the model has no column or covariate '{name}'.{hint}")

    def own_levers(self, levers: list[Lever]) -> list[Lever]:
        """The numeric ones that belong to one alternative, as a price does."""
        return [
            lever
            for lever in levers
            if len(lever.users) == 1 and self.levels(lever) is None and (lever.rows(self.sets) >= 0).any()
        ]

    def price_term(self, coded: bool = False) -> str | None:
        """The first attribute that, by its name or else by those of its columns, looks like a price.

        Its columns hold amounts, or with `coded` several codes that it turns into amounts.
        """
        own = {
            term.name: [x for x in self.terms[term.name] if not term.levels and len(self.levels(x) or []) > 2]
            if coded
            else self.own_levers(self.terms[term.name])
            for term in self.demand.attributes
        }
        spellings = [(name, [name]) for name in own] + [(name, [x.column for x in own[name]]) for name in own]
        for words in MONEY:
            for name, texts in spellings:
                if own[name] and all(re.search(words, text, re.IGNORECASE) for text in texts):
                    return name
        return None

    def levels(self, lever: Lever) -> list[str] | None:
        """The values of a column that has no derivative: text, 0/1, or codes that are only compared. Else None."""
        if lever.column not in self._levels:
            self._levels[lever.column] = self._find_levels(lever.column)
        return self._levels[lever.column]

    def _find_levels(self, column: str) -> list[str] | None:
        frame = self.sets.cases.frame
        for term in self.demand.characteristics:
            if term.levels and term.columns[0] == [column]:
                return term.levels
        levers = [lever for lever in self._every_lever if lever.column == column]
        rows = np.concatenate([lever.rows(self.sets) for lever in levers])
        used = frame.only([column]).take(rows[rows >= 0])
        if column in categorical_columns(self.demand) or holds_words(frame, column):
            return in_order(used.labels(column).levels)
        numbers = used.numbers(column)
        distinct = np.unique(numbers[~np.isnan(numbers)]).tolist()
        if not 2 <= len(distinct) <= _MOST_CODES:
            return None
        probe = self.part(0, _PROBE_CASES)
        if distinct != [0, 1] and any(self.slopes(lever, probe).any() for lever in levers):
            return None
        return [repr(value).removesuffix(".0") for value in distinct]

    def slopes(self, lever: Lever, sets: ChoiceSets) -> Array:
        """[case, W]: the derivative of the design, with the same alternatives on offer.

        It is taken between two points just above each value, so a comparison at that very value adds no spike.
        """
        values = lever.values(sets)
        size = abs(np.nan_to_num(values))
        step = _STEP * np.where(size > 0, size, size.max() or 1.0)
        near, far = (self.evaluate(lever.moved(sets, values + times * step), sets.offered) for times in (1, 2))
        return (far.design() - near.design()) / step[:, None]

    def _typical_value(self, lever: Lever, in_utility: bool) -> pa.Array:
        frame, rows = self.sets.cases.frame, lever.rows(self.sets)
        rows, weights = rows[rows >= 0], self.sets.cases.factors[rows >= 0]
        if not len(rows):
            rows, weights = np.arange(len(frame)), np.ones(len(frame))
        if in_utility and self.levels(lever) is None:
            known = np.isfinite(numbers := frame.numbers(lever.column)[rows])
            return pa.array([np.average(numbers[known], weights=weights[known]) if known.any() else np.nan])
        codes = frame.only([lever.column]).take(rows).labels(lever.column).codes
        return frame.columns[lever.column].take(rows[codes == np.bincount(codes + 1, weights).argmax() - 1][:1])

    def typical(self, copies: int) -> ChoiceSets:
        """One case, repeated: each number at its mean where it matters, and each category at its commonest level.

        It offers every alternative that any of the cases offers.
        """
        cases, count, in_utility = self.sets.cases, 1 if self.sets.cases.wide else len(self.names), set(self.levers())
        cells: dict[str, list[pa.Array]] = {}
        for lever in self._every_lever:
            value = self._typical_value(lever, lever in in_utility)
            cells.setdefault(lever.column, [value] * count)[lever.alternative or 0] = value
        places = np.tile(np.arange(count), copies)
        frame = replace(
            cases.frame,
            columns={name: pa.concat_arrays(values).take(places) for name, values in cells.items()},
            rows=np.arange(len(places)),
            locate=lambda rows: "The case with the other columns at their mean",
        )
        rows = np.broadcast_to(np.arange(len(places)).reshape(copies, count), (copies, len(self.names)))
        rows = rows if cases.wide else np.where((cases.rows >= 0).any(axis=0), rows, -1)
        offered = np.tile(self.sets.offered.any(axis=0), (copies, 1))
        return self.evaluate(Cases(frame, rows, None, np.arange(copies), cases.wide), offered)
