"""A source with the config's filter and its rule for missing values."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from hulacli.config.data import DataConfig
from hulacli.data.compared_labels import SoughtLabels
from hulacli.data.expressions import Expression
from hulacli.data.frames import Frame, even_batches
from hulacli.data.sources import Source
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array


class Table:
    """What a model reads, when it is fitted and when it predicts. `scratch` is a folder for temporary files.

    `filtered` and `dropped` count, for the latest pass, the rows that the filter left out and the cases dropped for
    missing values. `notes` are warnings about how the data was understood. `filter_advice` is for when the filter
    fails.
    """

    def __init__(self, source: Source, config: DataConfig, scratch: Path) -> None:
        self.source, self.config, self.scratch = source, config, scratch
        self.where = Expression(config.where, "data.where") if config.where else None
        self.filtered = self.dropped = 0
        self.notes: list[str] = []
        self.filter_advice = ""
        self._sought = SoughtLabels()
        self.watch(filter(None, [self.where]))
        source.configure(config)

    def watch(self, expressions: Iterable[Expression]) -> None:
        """Have `warnings` cover the labels that these compare with."""
        self._sought.watch(expressions)

    def frames(self, names: Sequence[str]) -> Iterator[Frame]:
        """The rows that pass the filter. In long data, so do those that it cannot judge: their whole case has to go."""
        names = list(dict.fromkeys([*names, *(self.where.columns if self.where else [])]))
        return even_batches(self._kept(names), self.source.batch_rows(names))

    def _kept(self, names: list[str]) -> Iterator[Frame]:
        self.filtered = self.dropped = kept = 0
        for frame in self.source.frames(names):
            self._sought.look(frame)
            if self.where:
                verdict = self.where.numbers(frame)
                if (unknown := np.isnan(verdict)).any():
                    cells = frame.cells(self.where.columns, int(unknown.argmax()))
                    finding = f"the filter `{self.where}` meets a missing value ({cells})"
                    self.check_missing(frame, unknown, finding, f" {self.filter_advice}".rstrip())
                keep = verdict != 0 if self.config.alternative else abs(verdict) > 0
                self.dropped += int((unknown & ~keep).sum())
                self.filtered += int((verdict == 0).sum())
                frame = frame if keep.all() else frame.take(np.flatnonzero(keep))
            kept += len(frame)
            yield frame
        if not kept and self.filtered + self.dropped:
            advice = self.filter_advice or " ".join(self._sought.never_found()) or "Correct data.where."
            raise InputError(
                f"The filter `{self.where}` leaves none of the {self.filtered + self.dropped:,} rows of "
                f"{self.source.name}. {advice}"
            )
        if not kept:
            raise InputError(f"There are no rows in {self.source.name}. Export the data again.")

    def warnings(self) -> list[str]:
        """What the user should know once the whole table has been read."""
        sought = self._sought.never_found() + self._sought.missing_marks()
        return list(dict.fromkeys([*self.source.notes(), *sought, *self.notes]))

    def check_missing(self, frame: Frame, rows: Array, what: str, more: str = "") -> None:
        """Refuse missing values in these rows (positions or a mask), unless the config says to drop them."""
        if self.config.missing == "error" and len(frame.rows[rows]):
            advice = "Correct the data, or set `data.missing: drop` to leave such cases out."
            raise frame.fault(rows, f"{what}. {advice}{more}")
