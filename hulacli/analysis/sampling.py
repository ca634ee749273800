"""A random sample of a choice table's cases, drawn in one pass."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hulacli.data.frames import join_frames
from hulacli.data.layouts import Cases
from hulacli.data.people import Split
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator


def _joined(pieces: list[Cases]) -> Cases:
    starts = np.cumsum([0, *(len(piece.frame) for piece in pieces)])
    return replace(
        pieces[0],
        frame=join_frames([piece.frame for piece in pieces]),
        rows=np.vstack([np.where(piece.rows < 0, -1, piece.rows + start) for piece, start in zip(pieces, starts)]),
        choice=None if pieces[0].choice is None else np.concatenate([np.asarray(piece.choice) for piece in pieces]),
        numbers=np.concatenate([piece.numbers for piece in pieces]),
    )


def sample_cases(blocks: Iterable[Cases], most: int, split: Split | None = None) -> tuple[Cases, int]:
    """Up to `most` cases in random order, so that the first few are a sample too, and how many there were."""
    pieces: list[Cases] = []
    lots: list[Array] = []
    random, bar, seen = generator("sample"), np.inf, 0
    for cases in blocks:
        eligible = ~split.held(cases) if split else np.ones(len(cases), bool)
        seen += int(eligible.sum())
        drawn = random.random(len(cases))
        kept = np.flatnonzero(eligible & (drawn <= bar))
        pieces.append(cases.take(kept))
        lots.append(drawn[kept])
        if sum(map(len, lots)) > most:
            bar = np.partition(np.concatenate(lots), most - 1)[most - 1]
    return _joined(pieces).take(np.argsort(np.concatenate(lots))[:most]), seen
