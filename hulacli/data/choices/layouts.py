"""Wide and long choice tables as the same thing: blocks of cases that know the row of each alternative."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from hulacli.config.data import FILE_ROW, NUMBER_IN_CASE
from hulacli.data.cells.frames import CODES, MISSING, REMOVED, UNKNOWN, Frame, Labels, join_frames
from hulacli.data.cells.spelling import loose_form
from hulacli.data.choices.alternatives import Alternatives
from hulacli.data.choices.answers import DualResponse, best_worst_ranks
from hulacli.data.choices.long_choices import CaseRows, ChoiceColumn
from hulacli.data.choices.marks import OTHER, YES, read_marks
from hulacli.data.choices.quantities import Quantities
from hulacli.data.choices.ranks import PlaceColumns, RankColumns, placed_labels, rank_pattern
from hulacli.data.choices.weights import Weighing, factors_of
from hulacli.data.choices.wide_choices import FlagColumns, LabelColumn, flagged_labels
from hulacli.data.covariates.terms import distinct_labels, without_marks
from hulacli.data.tables.grouping import GroupIndex, Groups
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

if TYPE_CHECKING:
    from hulacli.data.choices.history import History

MOST_ALTERNATIVES = 1000
# The fields of `Cases` that have an entry for each, besides its rows.
BY_CASE = ("choice", "numbers", "weights", "ranks", "worst", "quantities")
_WHOLE_ID = "Check that data.case identifies one choice; it can list several columns, as in [respondent, task]."


@dataclass(frozen=True)
class Cases:
    """A block of cases.

    rows     [case, alternative]: the row of `frame` that describes it, or -1 if there is none
    choice   [case]: the chosen alternative, or -1 if it is missing; None if the choices were not read
    numbers  [case]: numbers that count all the table's cases from 0
    weights  as weights.py reads them, if there are any and they were read
    ranks    the same for ranks.py. The choice is then the first place
    worst    [case], beside the ranks of best-worst data

    With `quantities` [case, alternative], the count is their sum and the choice the most chosen, until `picks` takes
    them apart. The numbers of one case's picks are then within one step of `spacing`.
    """

    frame: Frame
    rows: Array
    choice: Array | None
    numbers: Array
    wide: bool
    weights: Array | None = None
    ranks: Array | None = None
    worst: Array | None = None
    quantities: Array | None = None
    spacing: int = 1

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def first_rows(self) -> Array:
        """[case]: the first row of each."""
        return self.rows[:, 0] if self.wide else np.where(self.rows < 0, len(self.frame), self.rows).min(axis=1)

    def take(self, chosen: Array) -> "Cases":
        """Some of the cases, by position or by mask, with a frame of just their rows."""
        rows = self.rows[chosen]
        if self.wide:
            kept, rows = rows[:, 0], np.broadcast_to(np.arange(len(rows))[:, None], rows.shape)
        else:
            kept = np.sort(rows[rows >= 0])
            rows = np.where(rows < 0, -1, np.searchsorted(kept, rows))
        return replace(self, frame=self.frame.take(kept), rows=rows, **self._own(chosen))

    def _own(self, chosen: Array | slice) -> dict[str, Any]:
        return {name: each[chosen] for name in BY_CASE if (each := getattr(self, name)) is not None}

    @property
    def factors(self) -> Array:
        """[case]: what it counts for in a mean."""
        return factors_of(self.weights, len(self))

    def picks(self, which: Array, chosen: Array) -> "Cases":
        """The cases `which`, each as so many choices of the alternative that is `chosen` beside it."""
        cases, own = self.take(which), (np.arange(len(which)), chosen)
        assert cases.quantities is not None and cases.weights is not None
        # Rows keep their order whichever alternative is the base, so that two models number the picks alike.
        earlier = ((cases.rows >= 0) & (cases.rows < cases.rows[own][:, None])).sum(axis=1)
        numbers, weights = (
            cases.numbers * MOST_ALTERNATIVES + earlier,
            np.c_[cases.weights[:, 0], cases.quantities[own]],
        )
        return replace(
            cases, choice=chosen, numbers=numbers, weights=weights, quantities=None, spacing=MOST_ALTERNATIVES
        )

    def between(self, start: int, stop: int) -> "Cases":
        """Consecutive cases, which wide data gives without a copy."""
        if not self.wide:
            return self.take(np.arange(start, min(stop, len(self))))
        frame = self.frame.take(slice(start, stop))
        return replace(self, frame=frame, rows=self.rows[: len(frame)], **self._own(slice(start, stop)))

    def sharing(self, columns: Sequence[str], position: int, sources: Array) -> "Cases":
        """With some columns of one alternative's rows copied from the rows `sources` [case], which may be -1."""
        own, origin = self.rows[:, position], np.arange(len(self.frame))
        both = (own >= 0) & (sources >= 0)
        origin[own[both]] = sources[both]
        names = [name for column in columns for name in (column, column + CODES) if name in self.frame.columns]
        copied = {name: self.frame.columns[name].take(origin) for name in names}
        return replace(self, frame=replace(self.frame, columns=self.frame.columns | copied))

    def ids(self, columns: Sequence[str]) -> dict[str, pa.Array]:
        """What identifies each case in the output: these columns, or if there are none its row number."""
        ids = {"row" if x == FILE_ROW else x: self.frame.columns[x].take(self.first_rows) for x in columns}
        return ids or {"row": pa.array(self.frame.rows[self.first_rows])}


class Layout:
    """Reads the cases of a table, in whichever layout its config describes.

    Long cases come out in one form: with a column for the alternative, a row for each that is there, and flags for the
    choice. So a file of their rows is read as the same cases.
    """

    def __init__(self, table: Table) -> None:
        self.table, self.config = table, table.config
        if self.config.long and not self.config.case:
            raise InputError("data.case: long data needs the column that says which rows form a case.")
        self._implied: dict[str, bool] = {}
        self.history: History | None = None  # kept by whoever first needs it, since it costs a pass

    @cached_property
    def index(self) -> GroupIndex:
        index = GroupIndex(self.table, *self.config.case_columns)
        if index.rows > MOST_ALTERNATIVES * len(index):
            raise InputError(
                f"{self.table.source.name}: {' with '.join(map(repr, index.columns))} puts {index.rows:,} rows in "
                f"{len(index):,} cases, so a case has more than one row for an alternative. {_WHOLE_ID}"
            )
        return index

    def count(self) -> int:
        if self.config.long:
            return len(self.index)
        return sum(len(frame) for frame in self.table.frames([]))

    def observed_alternatives(self, outside: str | None = None) -> list[str]:
        """The labels in the data, most chosen first. The `outside` one need not be in the data."""
        times: Counter[str] | None = None
        if self.config.choice_pattern:
            names = flagged_labels(
                self.table.source, self.config.picks[0], "data.best" if self.config.best else "data.choice"
            )
        elif not self.config.long and (self.config.best or isinstance(self.config.rank, list)):
            names = placed_labels(self.table, self.config.answers)
        elif self.config.rank and not self.config.long:
            names = flagged_labels(self.table.source, rank_pattern(self.table), "data.rank")
        elif self._unnumbered:
            names = [str(number) for number in self._numbers[0]]
        else:
            names, times = self._labels()
        if len(names) > MOST_ALTERNATIVES:
            column = self.config.alternative_column if self.config.long else self.config.answers[0]
            raise InputError(
                f"{self.table.source.name}: column '{column}' has more than {MOST_ALTERNATIVES:,} different values, "
                "the limit for alternatives. Check that it is the right column, or filter with data.where."
            )
        position = None if outside is None else int(Labels(np.zeros(1, int), [outside]).positions(names)[0])
        if outside is not None and position == UNKNOWN:
            names, position, times = [*names, outside], len(names), None
        if times is None:
            counts = self.times_chosen(Alternatives(names, names, position))
            times = Counter(dict(zip(map(loose_form, names), counts.tolist())))
        return sorted(names, key=lambda name: (-times[loose_form(name)], name))

    def times_chosen(self, alternatives: Alternatives) -> Array:
        counts = np.zeros(len(alternatives.names) + 1, int)
        for cases in self.cases(alternatives, [], choices=True, input_order=False):
            counts += np.bincount(np.asarray(cases.choice) + 1, minlength=len(counts))
        return counts[1:]

    def _labels(self) -> tuple[list[str], Counter[str] | None]:
        """Those of the alternatives, and how often each is chosen if the rows show that one by one."""
        choice, column = str(self.config.choice), str(self.config.alternative or self.config.choice)
        counts, spellings, flagged = Counter[str](), Counter[str](), bool(self.config.choice)
        for frame in self.table.frames([column, *[choice] * flagged]):
            labels, marks = frame.labels(column), read_marks(frame, choice) if self.config.long and flagged else None
            flagged &= marks is None or OTHER not in marks
            spellings.update(labels.counts())
            counts.update(labels.counts(None if marks is None else marks == YES))
            if len(counts) > 16 * MOST_ALTERNATIVES:
                break
        times: Counter[str] = Counter()
        for label, count in counts.items():
            times[loose_form(label)] += count
        names = distinct_labels(self.table, column, without_marks(spellings))
        return names, times if flagged and times.total() else None

    @cached_property
    def _unnumbered(self) -> bool:
        return self.config.long and not self.config.alternative and not self.table.source.find(NUMBER_IN_CASE)

    @cached_property
    def _numbers(self) -> tuple[list[int], int]:
        """For data without an alternative column: the numbers of the rows that pass the filter, and the highest."""
        seen, highest = set[int](), 0
        for groups in self._groups([], input_order=False, removed=True):
            numbers = groups.frame.columns[NUMBER_IN_CASE].to_numpy()
            seen.update(np.unique(numbers[_kept(groups.frame)]).tolist())
            highest = max(highest, numbers.max(initial=0))
        return sorted(seen), highest

    def implies_outside(self, alternatives: Alternatives) -> bool:
        """Whether long data has no row at all for the outside alternative, even among those that are filtered out."""
        if alternatives.outside is None or not self.config.long:
            return False
        code, column = alternatives.codes[alternatives.outside], self.config.alternative_column
        if code not in self._implied:
            if self._unnumbered:
                spellings = {loose_form(code), loose_form(alternatives.names[alternatives.outside])}
                there = any(str(number + 1) in spellings for number in range(self._numbers[1]))
            else:
                frames = self.table.source.frames([column])
                there = any(alternatives.outside in alternatives.find(frame, column) for frame in frames)
            self._implied[code] = not there
        return self._implied[code]

    def check_blank(self, alternatives: Alternatives, position: int | None) -> None:
        """For new data, if one alternative looked like "none of these" in the fit, but was not declared so."""
        if position is not None and self.implies_outside(replace(alternatives, outside=position)):
            name = alternatives.names[position]
            raise InputError(
                f"{self.table.source.name} has no row for '{name}', which would get a share of 0. In the fit it was "
                f'always on offer, with attributes of 0, as "none of these" is. Fit with `model.outside: {name}`, or '
                f"add its row of zeros. To leave it out, add --withdraw {name}."
            )

    def described_rows(self, alternatives: Alternatives, columns: Sequence[str]) -> Iterator[Frame]:
        """The table's rows but those of the outside alternative, whose cells mean nothing."""
        if alternatives.outside is None or not self.config.long or self.implies_outside(alternatives):
            yield from self.table.frames(columns)
            return
        for cases in self.cases(alternatives, columns, choices=False, input_order=False):
            rows = np.delete(cases.rows, alternatives.outside, axis=1)
            yield cases.frame.take(np.sort(rows[rows >= 0]))

    def cases(
        self,
        alternatives: Alternatives,
        columns: Sequence[str],
        choices: bool,
        input_order: bool = True,
        weights: bool = False,
    ) -> Iterator[Cases]:
        """The weights come with the `choices`, or when they are asked for."""
        weighing = Weighing(self.table) if choices or weights else None
        kind = PlaceColumns if isinstance(self.config.rank, list) else RankColumns
        ranking = kind(self.table, alternatives) if choices and self.config.rank else None
        dual = DualResponse(self.table, alternatives) if choices and self.config.would_buy else None
        amounts = Quantities(self.table, required=choices) if weighing and self.config.quantity else None
        if choices and not self.config.choice and self.implies_outside(alternatives):
            said = "how often it is chosen" if amounts else "where it is ranked"
            key = self.config.ranked_by or "quantity"
            raise InputError(f"model.outside: with data.{key} it needs rows of its own, which say {said}.")
        columns = [*columns, *(column for x in (weighing, ranking, dual, amounts) if x for column in x.columns)]
        for cases in self._cases(alternatives, columns, self.config.picks * choices, input_order):
            if weighing and weighing.columns:
                rows = None if cases.wide else _but_outside(cases.rows, alternatives.outside)
                cases = replace(cases, weights=weighing.read(cases.frame, rows))
            if ranking:
                ranks, first = ranking.read(cases.frame, cases.rows)
            elif dual:
                ranks, first = dual.read(cases.frame, cases.rows, np.asarray(cases.choice))
            elif cases.worst is not None:
                best = np.asarray(cases.choice)
                ranks, first = best_worst_ranks(cases.frame, cases.rows, best, cases.worst, alternatives.names)
            if choices and self.config.ranked_by:
                cases = replace(cases, ranks=ranks, choice=first)
            if amounts and amounts.columns:
                cases = _counted(cases, amounts.read(cases.frame, cases.rows), choices)
            yield cases

    def _cases(
        self, alternatives: Alternatives, columns: Sequence[str], picks: list[str], input_order: bool
    ) -> Iterator[Cases]:
        """With the answers that `picks` name: none, the choice, or the best and the worst."""
        if self.config.long:
            yield from self._long_cases(alternatives, columns, picks, input_order)
            return
        kind, seen = FlagColumns if self.config.choice_pattern else LabelColumn, 0
        readers = [kind(self.table, alternatives, text) for text in picks]
        for frame in self.table.frames([*(column for reader in readers for column in reader.columns), *columns]):
            rows = np.broadcast_to(np.arange(len(frame))[:, None], (len(frame), len(alternatives.names)))
            choice, worst, *_ = *(reader.chosen(frame) for reader in readers), None, None
            yield Cases(frame, rows, choice, np.arange(seen, seen + len(frame)), True, worst=worst)
            seen += len(frame)

    def _long_cases(
        self, alternatives: Alternatives, columns: Sequence[str], picks: list[str], input_order: bool
    ) -> Iterator[Cases]:
        implied = self.implies_outside(alternatives)
        readers = [ChoiceColumn(self.table, alternatives, implied, column) for column in picks]
        # A row that the filter removes still takes up a number, and may hold the choice.
        removed = bool(self.table.where and (self._unnumbered or any(implied or not self._has_flags(x) for x in picks)))
        for groups in self._groups([*picks, *columns], input_order, removed, len(alternatives.names)):
            if len(groups.numbers):
                yield self._long(groups, alternatives, readers, implied)

    def _has_flags(self, column: str) -> bool:
        return all(read_marks(frame, column).max() <= YES for frame in islice(self.table.source.frames([column]), 1))

    def _groups(self, columns: Sequence[str], input_order: bool, removed: bool, cells: int = 1) -> Iterator[Groups]:
        own = [] if self._unnumbered else [self.config.alternative_column]
        for groups in map(self._decided, self.index.groups([*own, *columns], input_order, removed, cells)):
            yield _numbered(groups) if self._unnumbered else groups

    def _decided(self, groups: Groups) -> Groups:
        """Without the cases in which the filter met a missing value."""
        if not self.table.where or self.config.missing == "error":
            return groups
        whole = np.ones(len(groups.numbers), bool)
        whole[groups.member[np.isnan(self.table.where.numbers(groups.frame))]] = False
        self.table.dropped += int((~whole).sum())
        rows = np.flatnonzero(whole[groups.member])
        return Groups(groups.frame.take(rows), (np.cumsum(whole) - 1)[groups.member[rows]], groups.numbers[whole])

    def _long(self, groups: Groups, alternatives: Alternatives, readers: list[ChoiceColumn], implied: bool) -> Cases:
        frame, column, kept = groups.frame, self.config.alternative_column, _kept(groups.frame)
        which = alternatives.find(frame, column)
        if (unknown := (which == UNKNOWN) & kept).any():
            raise alternatives.unknown(frame, column, unknown, fitted=self.table.earlier is not None)
        if (empty := (which == MISSING) & kept).any():
            raise frame.fault(empty, f"column '{column}' is empty. Fill it in or remove the rows.")
        whole = CaseRows(frame, groups.member, which, kept, len(groups.numbers), self.config.case_columns)
        rows, places = np.full((whole.count, len(alternatives.names)), -1), np.flatnonzero(kept)
        cells = (groups.member, which) if len(places) == len(frame) else (groups.member[places], which[places])
        rows[cells] = np.arange(len(places))
        if len(repeated := places[rows[cells] != np.arange(len(places))]):
            message = f"has more than one row for '{alternatives.names[which[repeated[0]]]}'. Remove the repeats."
            raise whole.fault(repeated[0], f"{message} {_WHOLE_ID}", which == which[repeated[0]])
        if self._unnumbered:
            self._note_gaps(rows >= 0, None if implied else alternatives.outside, alternatives, not kept.all())
        if REMOVED in frame.columns:
            frame = replace(frame, columns={name: each for name, each in frame.columns.items() if name != REMOVED})
            frame = frame.take(places)
        if implied:
            frame = _with_outside_rows(frame, rows, alternatives, column)
        picked = [reader.chosen(whole, rows >= 0) for reader in readers]
        for reader, chosen in zip(readers, picked):
            if implied or reader.form != "flags":
                flags = np.zeros(len(frame), np.int64)
                flags[rows[chosen >= 0, chosen[chosen >= 0]]] = 1
                frame = replace(frame, columns=frame.columns | {reader.column: pa.array(flags)})
        choice, worst, *_ = *picked, None, None
        return Cases(frame, rows, choice, groups.numbers, wide=False, worst=worst)

    def _note_gaps(self, there: Array, outside: int | None, alternatives: Alternatives, filtered: bool) -> None:
        """Where a row's number may not be the one that the user has in mind."""
        if filtered:
            self.table.notes.append(
                "data.where removes only some rows of a case, and the others keep the numbers that they have in the "
                "file. If the removed rows are another choice, add the column that says so to data.case."
            )
        if outside is not None and not there[:, outside].all():
            self.table.notes.append(
                f"Some cases have no row number {alternatives.codes[outside]}, so the outside alternative is not on "
                "offer in them. If it is their last row, add a column that names it, as data.alternative."
            )


def _counted(cases: Cases, quantities: Array, choices: bool) -> Cases:
    weights = np.c_[np.ones(len(cases)) if cases.weights is None else cases.weights[:, 0], quantities.sum(axis=1)]
    if not choices:
        return replace(cases, weights=weights)
    most = np.where(np.isnan(weights[:, 1]), MISSING, np.where(cases.rows < 0, -1, quantities).argmax(axis=1))
    return replace(cases, weights=weights, choice=most, quantities=quantities)


def _kept(frame: Frame) -> Array:
    return frame.columns[REMOVED].to_numpy() == 0 if REMOVED in frame.columns else np.ones(len(frame), bool)


def _but_outside(rows: Array, outside: int | None) -> Array:
    """Without the outside alternative's, whose cells mean nothing, unless it is a case's only row."""
    return np.where((np.arange(rows.shape[1]) == outside) & ((rows >= 0).sum(axis=1) > 1)[:, None], -1, rows)


def numbers_within(member: Array) -> Array:
    """[row]: counts the rows of each group from 1."""
    order, numbers = np.argsort(member, kind="stable"), np.empty(len(member), np.int64)
    numbers[order] = np.arange(len(order)) - member[order].searchsorted(member[order]) + 1
    return numbers


def _numbered(groups: Groups) -> Groups:
    columns = groups.frame.columns | {NUMBER_IN_CASE: pa.array(numbers_within(groups.member))}
    return replace(groups, frame=replace(groups.frame, columns=columns))


def _with_outside_rows(frame: Frame, rows: Array, alternatives: Alternatives, column: str) -> Frame:
    """Each case's first row once more, as that of the outside alternative. They are entered in `rows`."""
    assert alternatives.outside is not None
    copies = frame.take(np.where(rows < 0, len(frame), rows).min(axis=1))
    code = pa.repeat(alternatives.codes[alternatives.outside], len(rows))
    rows[:, alternatives.outside] = len(frame) + np.arange(len(rows))
    return join_frames([frame, replace(copies, columns=copies.columns | {column: code})])
