"""A source with the config's filter and its rule for missing values, and the split into training and held-out cases."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hulacli.config.data import DataConfig
from hulacli.data.expressions import Expression
from hulacli.data.frames import Frame
from hulacli.data.sources import Source
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key


class Table:
    """What a model reads, when it is fitted and when it predicts. `scratch` is a folder for temporary files.

    `filtered` and `dropped` count, for the latest pass, the rows that the filter left out and the cases dropped for
    missing values.
    """

    def __init__(self, source: Source, config: DataConfig, scratch: Path) -> None:
        self.source, self.config, self.scratch = source, config, scratch
        self.where = Expression(config.where, "data.where") if config.where else None
        self.filtered = self.dropped = 0

    def frames(self, names: Sequence[str]) -> Iterator[Frame]:
        self.filtered = self.dropped = kept = 0
        for frame in self.source.frames([*names, *(self.where.columns if self.where else [])]):
            if self.where:
                keep = self.where.numbers(frame)
                self.check_missing(frame, np.isnan(keep), f"the filter `{self.where}` meets a missing value")
                self.dropped += int(np.isnan(keep).sum())
                self.filtered += int((keep == 0).sum())
                frame = frame.take(np.flatnonzero(abs(keep) > 0))
            kept += len(frame)
            if len(frame):
                yield frame
        if not kept:
            cause = f"The filter `{self.where}` leaves none of the {self.filtered:,} rows of" if self.filtered else ""
            raise InputError(f"{cause or 'There are no rows in'} {self.source.name}.")

    def check_missing(self, frame: Frame, rows: Array, what: str) -> None:
        """Refuse missing values in these rows (positions or a mask), unless the config says to drop them."""
        if self.config.missing == "error" and len(frame.rows[rows]):
            raise frame.fault(rows, f"{what}. Correct the data, or set `data.missing: drop` to leave such cases out.")


@dataclass(frozen=True)
class Holdout:
    """Holds out exactly round(share * cases) of the cases, at random, without keeping a list of them."""

    share: float
    seed: int
    cases: int

    def mask(self, numbers: Array) -> Array:
        """Which of the cases with these numbers, counted from 0, are held out."""
        if not self.share:
            return np.zeros(len(numbers), bool)
        position = self._shuffle(numbers.astype(np.uint64))
        while (outside := position >= self.cases).any():
            position[outside] = self._shuffle(position[outside])
        return position < round(self.share * self.cases)

    def _shuffle(self, numbers: Array) -> Array:
        """A Feistel network: a keyed permutation of the integers below the next power of four."""
        half = (self.cases.bit_length() + 1) // 2
        left, right = numbers >> half, numbers & ((1 << half) - 1)
        for turn in range(6):
            mixed = (right + stream_key(self.seed, "holdout", turn)) * 0x9E3779B97F4A7C15
            left, right = right, left ^ ((mixed ^ (mixed >> 32)) * 0xBF58476D1CE4E5B9 >> (64 - half))
        return (left << half) | right
