"""Stores cases that each offer a few of many alternatives, so that disk and time follow what is on offer.

A packed block has `slots` [case, S]: the alternatives on offer but for the base, in order, and then zeros. Its `design`
has each attribute for those S, in place of all J. An attribute is 0 for what is not on offer, so nothing is lost.
"""

import copy
import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np

from hulacli.data.store.arrays import Block, Store, StoreWriter
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.spec import FEW_ALTERNATIVES
from hulacli.numerics.arrays import Array

# Packed cases go into lanes one value at a time, which is slower, so fuller ones than this stay as they are.
_FULLEST = 0.4
_ROOM, _PIECE_CASES = 1.25, 1024
# A thread lays out so many values at a time.
_PART_VALUES = 5_000_000


def packed(block: Block, attributes: int, others: int, width: int) -> Block:
    """With `width` slots, which have to be enough."""
    design, split = block["design"], attributes * others
    cases, offered = np.nonzero(offers(block, others + 1)[:, 1:])
    places = np.arange(len(cases)) - np.searchsorted(cases, cases)
    slots, values = np.zeros((len(design), width), np.uint16), np.zeros((len(design), attributes, width), np.float32)
    slots[cases, places] = offered + 1
    values[cases, :, places] = design[cases[:, None], offered[:, None] + others * np.arange(attributes)]
    return {**block, "slots": slots, "design": np.hstack([values.reshape(len(design), -1), design[:, split:]])}


def in_full(block: Block, attributes: int, others: int) -> Block:
    """The reverse. A block that is not packed stays as it is."""
    if "slots" not in block:
        return block
    design, slots = block["design"], block["slots"]
    values, split = np.zeros((len(design), attributes, others + 1), np.float32), attributes * slots.shape[1]
    np.put_along_axis(
        values, slots[:, None].astype(int), design[:, :split].reshape(*values.shape[:2], slots.shape[1]), 2
    )
    whole = np.hstack([values[:, :, 1:].reshape(len(design), -1), design[:, split:]])
    return {name: array for name, array in block.items() if name != "slots"} | {"design": whole}


def in_small_parts(store: Store, width: int) -> Store:
    """The same store, in parts that fit in memory once each case takes `width` values."""
    size, finer = max(_PART_VALUES // width, _PIECE_CASES), copy.copy(store)
    if any(part.stop - part.start > size for part in store.parts):
        edges = np.array([*(x for part in store.parts for x in range(part.start, part.stop, size)), store.cases])
        edges = np.unique(store.starts[store.starts.searchsorted(edges)]) if store.has("starts") else edges
        finer.parts = [slice(*span) for span in pairwise(edges.tolist())]
    return finer


def full_design(store: Store, attributes: int, others: int) -> Array:
    """A store's design, for the kernels that know no other."""
    if "slots" not in store.arrays:
        return store.arrays["design"]
    width = store.arrays["design"].shape[1] + attributes * (others - store.arrays["slots"].shape[1])
    design = store.scratch((store.cases, width), np.float32)
    for start in range(0, store.cases, _PIECE_CASES):
        cases = np.arange(start, min(start + _PIECE_CASES, store.cases))
        design[cases] = in_full(store.take(cases), attributes, others)["design"]
    return design


class PackingWriter(StoreWriter):
    """Takes blocks in full, and packs them if that pays. A case that needs more slots has the store written anew."""

    def __init__(self, folder: Path, attributes: int, others: int) -> None:
        super().__init__(folder)
        self._shape, self._width = (attributes, others), 0 if others >= FEW_ALTERNATIVES else None

    def append(self, block: Block) -> None:
        if self._width is not None:
            others = self._shape[1]
            needed = int(offers(block, others + 1)[:, 1:].sum(axis=1).max(initial=1))
            if needed > self._width:
                self._begin_anew(max(needed, int(_ROOM * self._width)) if needed <= _FULLEST * others else None)
        super().append(block if self._width is None else packed(block, *self._shape, self._width))

    def _begin_anew(self, width: int | None) -> None:
        self._width = width
        if not self.cases:
            return
        self.close()
        before = Store(self.folder.rename(folder := self.folder.with_name("narrow")), memory=0)
        super().__init__(self.folder)
        for start in range(0, before.cases, _PIECE_CASES):
            self.append(in_full(before.take(np.arange(start, min(start + _PIECE_CASES, before.cases))), *self._shape))
        del before
        shutil.rmtree(folder)
