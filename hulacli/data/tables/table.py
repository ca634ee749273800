"""A source with the config's filter and its rule for missing values."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from hulacli.config.data import DataConfig
from hulacli.data.cells.frames import REMOVED, Frame, batch_rows, even_batches
from hulacli.data.cells.spelling import folded
from hulacli.data.checks.compared_labels import SoughtLabels
from hulacli.data.checks.ranges import Extrapolation
from hulacli.data.checks.suspect_codes import SuspectCodes
from hulacli.data.covariates.expressions import Expression
from hulacli.data.surveys.forms import in_tidy_form
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError, listing
from hulacli.numerics.arrays import Array

_NO_COVARIATES, _MOST_DOUBTS = ("data.", "model.outcome", "model.available"), 5


class Table:
    """What a model reads, when it is fitted and when it predicts. `scratch` is a folder for temporary files.

    `filtered`, `dropped` and `weightless` count, for the latest pass, the rows that the filter left out, the cases
    dropped for missing values, and those with a weight of 0. `notes` say how the data was understood, and a `doubt`
    is a probable misreading. `filter_advice` is for when the filter fails. The numbers that are read are shown to the
    `extrapolation` if there is one, and else to the `suspects`.
    """

    def __init__(self, source: Source, config: DataConfig, scratch: Path) -> None:
        self.source, self.config, self.scratch = in_tidy_form(source, config), config.tidy(), scratch
        self.where = Expression(config.where, "data.where") if config.where else None
        self.filtered = self.dropped = self.weightless = 0
        self.notes: list[str] = []
        self.filter_advice = ""
        self.missing_advice = "Correct the data, or set `data.missing: drop` to leave such cases out."
        self.drops_unseen = False  # whether a level that training lacked leaves its case out, or is an error
        self.extrapolation: Extrapolation | None = None
        self.earlier: Path | None = None  # for data that follows a run's training data, the run's model.npz
        self._sought, self.suspects, self._in_filter = SoughtLabels(), SuspectCodes(), SuspectCodes()
        self._doubts: dict[str, Sequence[str]] = {}
        self._watched: list[Expression] = []
        self._sought.watch(filter(None, [self.where]))
        self._in_filter.watch([self.where] if self.where and self.where.amounts else [])
        self.source.configure(self.config)

    def watch(self, expressions: Iterable[Expression]) -> None:
        """Have `doubts` cover the labels that a model's expressions compare with, and the numbers that they use."""
        expressions = list(expressions)
        self._watched += expressions
        self._sought.watch(expressions)
        self.suspects.watch(expressions)

    def frames(self, names: Sequence[str], removed: bool = False) -> Iterator[Frame]:
        """The rows that pass the filter. In long data, so do those that it cannot judge: their whole case has to go.

        With `removed`, the other rows stay too, and are marked in the column REMOVED.
        """
        names = list(dict.fromkeys([*names, *(self.where.columns if self.where else [])]))
        return even_batches(self._kept(names, removed), batch_rows(len(names)))

    def _kept(self, names: list[str], removed: bool) -> Iterator[Frame]:
        self.filtered = self.dropped = self.weightless = kept = 0
        for frame in self.source.frames(names):
            self._sought.look(frame)
            if self.where:
                verdict = self.where.numbers(frame)
                if (unknown := np.isnan(verdict)).any():
                    cells = frame.cells(self.where.columns, int(unknown.argmax()))
                    finding = f"the filter `{self.where}` meets a missing value ({cells})"
                    self.check_missing(frame, unknown, finding, f" {self.filter_advice}".rstrip())
                keep = verdict != 0 if self.config.long else abs(verdict) > 0
                for column in self.where.amounts:
                    if not frame.is_text(column):
                        self._in_filter.look(column, frame.numbers(column), frame.rows, keep)
                self.dropped += int((unknown & ~keep).sum())
                self.filtered += int((verdict == 0).sum())
                if removed:
                    frame = replace(frame, columns=frame.columns | {REMOVED: pa.array((~keep).astype(np.int64))})
                elif not keep.all():
                    frame = frame.take(np.flatnonzero(keep))
            kept += len(frame)
            yield replace(frame, watcher=(self.extrapolation or self.suspects).look)
        if not kept and self.filtered + self.dropped:
            advice = self.filter_advice or " ".join(dict(self._sought.never_found()).values()) or "Correct data.where."
            raise InputError(
                f"The filter `{self.where}` leaves none of the {self.filtered + self.dropped:,} rows of "
                f"{self.source.name}. {advice}"
            )
        if not kept:
            raise InputError(f"There are no rows in {self.source.name}. Export the data again.")

    def remarks(self) -> list[str]:
        """The warnings for data that a model does not learn from. What is probably misread is refused."""
        self._refuse(self._unsettled(self.extrapolation.codes() if self.extrapolation else []), self.source.name + ": ")
        beyond = self.extrapolation.warnings(self.source.name) if self.extrapolation else []
        return list(dict.fromkeys([*self.source.notes(), *self.notes, *beyond]))

    def ranges(self) -> dict[str, list[float]]:
        """Once the whole table has been read: the lowest and highest number in each column of a covariate."""
        covariates = [each for each in self._watched if not each.key.startswith(_NO_COVARIATES)]
        return self.suspects.ranges(column for expression in covariates for column in expression.columns)

    def warnings(self) -> list[str]:
        """What the user should know once the whole table has been read."""
        weightless = [f"Cases with a weight or a count of 0 are left out: {self.weightless:,}."] * bool(self.weightless)
        return list(dict.fromkeys([*self.source.notes(), *weightless, *self.notes]))

    def doubt(self, columns: Sequence[str], message: str) -> None:
        """Have `check` refuse the table, unless data.as_is vouches for one of the columns."""
        self._doubts[message] = columns

    def doubts(self) -> list[str]:
        """Once the whole table has been read: what is probably misread, each with the keys that settle it."""
        for columns, rows, message in (*self.suspects.doubts(), *self._in_filter.doubts()):
            self.doubt(columns, f"{self.source.locate(np.array(rows))}: {message}")
        for column, message in self._sought.miscoded.items():
            if self.suspects.ranges([column]):
                self.doubt([column], message)
        self._doubt_mixed_units()
        return self._unsettled([*self._sought.never_found(), *self._sought.missing_marks()])

    def _unsettled(self, more: Iterable[tuple[str, str]]) -> list[str]:
        meant = set(map(folded, self.config.as_is or []))
        return [
            message + (f" If it is meant as it is, set `data.as_is: [{columns[0]}]`." if columns else "")
            for message, columns in (self._doubts | {message: [column] for column, message in more}).items()
            if not meant & set(map(folded, columns))
        ]

    def check(self) -> None:
        self._refuse(self.doubts())

    @staticmethod
    def _refuse(doubts: list[str], origin: str = "") -> None:
        if doubts:
            more = [f"There are {len(doubts) - _MOST_DOUBTS:,} more like these."] * (len(doubts) > _MOST_DOUBTS)
            raise InputError(origin + "\n".join(doubts[:_MOST_DOUBTS] + more))

    def _doubt_mixed_units(self) -> None:
        """In wide data one attribute has a column for each alternative, and each may keep to a unit of its own.

        Only expressions with the same constants are compared, since a constant may be the conversion.
        """
        found: dict[tuple[str, tuple[float, ...]], dict[frozenset[str], dict[str, str]]] = {}
        for expression in self._watched:
            notations = {column: each for column in expression.columns if (each := self.source.notations[column]).unit}
            if units := frozenset(each.unit for each in notations.values()):
                cells = {column: each.examples[each.unit] for column, each in notations.items()}
                found.setdefault((expression.key, tuple(expression.constants)), {}).setdefault(units, cells)
        for (key, _), alike in found.items():
            if len(alike) > 1:
                cells = {column: cell for each in alike.values() for column, cell in each.items()}
                self.doubt(
                    list(cells),
                    f"{key}: the alternatives differ in their units ({listing(map(' holds '.join, cells.items()))}). "
                    "Give each its own expression, with its factor, as in {car: time_car, bus: 60 * time_bus}.",
                )

    def check_missing(self, frame: Frame, rows: Array, what: str, more: str = "") -> None:
        """Refuse missing values in these rows (positions or a mask), unless the config says to drop them."""
        if self.config.missing == "error" and len(frame.rows[rows]):
            codes = " A cell with one of data.missing_codes counts as empty." * bool(self.config.missing_codes)
            raise frame.fault(rows, f"{what}. {self.missing_advice}{codes}{more}")
