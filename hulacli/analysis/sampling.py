"""A random sample of a choice table's cases, drawn in one pass."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from hulacli.data.cells.frames import join_frames
from hulacli.data.choices.layouts import BY_CASE, Cases
from hulacli.data.choices.people import Split
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator


def _joined(pieces: list[Cases]) -> Cases:
    starts = np.cumsum([0, *(len(piece.frame) for piece in pieces)])
    each = {name: [getattr(piece, name) for piece in pieces] for name in BY_CASE}
    joined: dict[str, Any] = {name: np.concatenate(x) for name, x in each.items() if x[0] is not None}
    return replace(
        pieces[0],
        frame=join_frames([piece.frame for piece in pieces]),
        rows=np.vstack([np.where(piece.rows < 0, -1, piece.rows + start) for piece, start in zip(pieces, starts)]),
        **joined,
    )


def sample_cases(blocks: Iterable[Cases], most: int, split: Split | None = None) -> tuple[Cases, int]:
    """Up to `most` cases in random order, so that the first few are a sample too, and how many there were."""
    pieces: list[Cases] = []
    lots: list[Array] = []
    random, bar, seen = generator("sample"), np.inf, 0
    for cases in blocks:
        eligible = ~split.held(cases) if split else np.ones(len(cases), bool)
        eligible &= cases.factors != 0
        seen += int(eligible.sum())
        drawn = random.random(len(cases))
        kept = np.flatnonzero(eligible & (drawn <= bar))
        pieces.append(cases.take(kept))
        lots.append(drawn[kept])
        if sum(map(len, lots)) > most:
            bar = np.partition(np.concatenate(lots), most - 1)[most - 1]
    return _joined(pieces).take(np.argsort(np.concatenate(lots))[:most]), seen
