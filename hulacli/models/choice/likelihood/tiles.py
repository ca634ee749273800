"""Stored cases, laid out for vector arithmetic.

People go into *groups* of WIDTH, one in each lane. A *tile* has one case of each person of a group, so a group has as
many tiles as its longest history has cases. Where tastes do not differ, each case is a person of its own.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.choice.blocks import gather, gather_offers
from hulacli.models.choice.likelihood.sums import empty_lanes
from hulacli.models.choice.packing import in_full
from hulacli.models.choice.parameters import Parameters
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import kernel
from hulacli.numerics.lanes import WIDTH, as_lanes, zeros


@kernel
def _transpose(table: Array, rows: Array, tiles: Array) -> None:
    offsets = zeros((1, WIDTH), np.int64)
    for tile in range(len(tiles)):
        gather(table, rows, tile * WIDTH, offsets, as_lanes(tiles)[tile])


@kernel
def _offers(available: Array, rows: Array, tiles: Array) -> None:
    words = zeros((2, WIDTH), np.uint32)
    for tile in range(len(tiles)):
        gather_offers(available, rows, tile * WIDTH, words, as_lanes(tiles)[tile])


def in_lanes(table: Array, rows: Array | None = None) -> Array:
    """[tile, column, lane] from some `rows` [tile, lane] of a table; by default all in order, the last repeated."""
    rows = np.arange(len(table)) if rows is None else rows.ravel()
    tiles = empty_lanes(-(-len(rows) // WIDTH), table.shape[1])
    if table.shape[1]:
        _transpose(np.ascontiguousarray(table, np.float32), rows, tiles)
    return tiles


def in_rows(tiles: Array, count: int) -> Array:
    """The reverse, for the first so many rows: [..., row, column] from [..., tile, column, lane]."""
    *front, groups, columns, lanes = tiles.shape
    return tiles.swapaxes(-1, -2).reshape(*front, groups * lanes, columns)[..., :count, :]


def _histories(person: Array) -> tuple[Array, Array, Array]:
    """The `starts`, `rows` and `live` of tiles that take each person's cases in turn."""
    firsts: Array = np.flatnonzero(np.diff(person, prepend=-1))
    counts, spare = np.diff(firsts, append=len(person)), np.zeros(-len(firsts) % WIDTH, int)
    firsts, counts = (np.append(each, spare).reshape(-1, WIDTH) for each in (firsts, counts))
    starts = np.append(0, np.cumsum(lengths := counts.max(axis=1)))
    turns = (np.arange(starts[-1]) - starts[:-1].repeat(lengths))[:, None]
    live = turns < counts.repeat(lengths, axis=0)
    return starts, firsts.repeat(lengths, axis=0) + live * turns, live


@dataclass(frozen=True)
class Tiles:
    """`starts` has each group's first tile, and then the number of tiles. The others are [tile, ..., lane].

    rows       the case's row in its block, and `numbers` its place in the data, which keys its random shifts
    live       1, or 0 where a lane has run out of cases and repeats one
    design     [W], and `modifiers` [Z], which are standardised
    offered    [alternative]: 1 or 0
    choice     the best and, if it was asked for, the worst; none in data that is only to be predicted
    places     [alternative] for a ranking, and otherwise empty
    """

    starts: Array
    rows: Array
    numbers: Array
    live: Array
    design: Array
    modifiers: Array
    offered: Array
    choice: Array
    places: Array

    @classmethod
    def of(cls, block: Block, maps: Parameters, numbers: Array, by_person: bool = False) -> "Tiles":
        """Going `by_person` takes each `person`'s cases together, and wastes the least if the longest come first."""
        block, cases = in_full(block, maps.attributes, maps.size), len(numbers)
        if by_person:
            starts, rows, live = _histories(block["person"])
        else:
            rows = np.arange(-(-cases // WIDTH) * WIDTH).reshape(-1, WIDTH)
            starts, rows, live = np.arange(len(rows) + 1), np.minimum(rows, cases - 1), rows < cases
        design, none = in_lanes(block["design"], rows), np.zeros((cases, 0))
        if maps.restored.any():
            design += maps.restored.astype(np.float32)[:, None]
        _offers(block["available"].ravel(), rows.ravel(), offered := empty_lanes(len(rows), maps.size + 1))
        choice = np.column_stack([none, *(block[name] for name in ("choice", "worst") if name in block)])
        tables = maps.standardised(block.get("modifiers", none)), choice, block.get("rank", none)
        modifiers, *outcomes = (in_lanes(table, rows) for table in tables)
        return cls(
            starts, rows, numbers[rows].astype(np.uint32), live.astype("f4"), design, modifiers, offered, *outcomes
        )

    @property
    def groups(self) -> int:
        return len(self.starts) - 1

    @property
    def ranked(self) -> bool:
        return self.places.shape[1] > 0

    @cached_property
    def most_offered(self) -> int:
        return int(self.offered.sum(axis=1).max())

    def take(self, tiles: Array | slice, starts: Array) -> "Tiles":
        return Tiles(starts, *(getattr(self, field.name)[tiles] for field in fields(self)[1:]))

    def pieces(self, most: int) -> list[tuple[slice, "Tiles"]]:
        """Spans of groups with about so many tiles, or with one group."""
        if self.starts[-1] <= 1.5 * most:
            return [(slice(0, self.groups), self)]
        cuts = np.flatnonzero(np.diff(self.starts[:-1] // max(most, 1), prepend=-1, append=-1)).tolist()
        spans = [(slice(first, stop), self.starts[first : stop + 1]) for first, stop in pairwise(cuts)]
        return [(span, self.take(slice(own[0], own[-1]), own - own[0])) for span, own in spans]

    def by_case(self, values: Array) -> Array:
        """[row of the block, column] from [tile, column, lane]."""
        live = self.live > 0
        table = np.empty((np.count_nonzero(live), values.shape[1]))
        table[self.rows[live]] = values.swapaxes(1, 2)[live]
        return table
