"""Log-score and hit-rate, beside those of the naive forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hulacli.data.store import Block
from hulacli.models.probit.prediction import Predictor
from hulacli.numerics.arrays import Array

_PIECE = 8192


@dataclass(frozen=True)
class Scorer:
    """`chosen` [alternative] counts the training choices, whose shares are the naive forecast."""

    predictor: Predictor
    chosen: Array

    def totals(self, logs: Array, choice: Array) -> Array:
        """Cases, then the sums behind the four scores."""
        # Half a choice for an alternative never chosen in training keeps the naive log-score finite.
        naive = np.log(np.maximum(self.chosen, 0.5) / self.chosen.sum())
        own, hits = logs[np.arange(len(choice)), choice].sum(), (logs.argmax(axis=1) == choice).sum()
        return np.array([len(choice), own, hits, naive[choice].sum(), (choice == naive.argmax()).sum()])


def part_totals(block: Block, first: int, scorer: Scorer) -> Array:
    starts = range(0, len(block["choice"]), _PIECE)
    pieces = ({name: array[start : start + _PIECE] for name, array in block.items()} for start in starts)
    return np.sum(
        [scorer.totals(scorer.predictor.log_probabilities(piece), piece["choice"]) for piece in pieces], axis=0
    )


def scores_of(totals: Array) -> dict[str, Any]:
    means = (totals[1:] / totals[0]).tolist()
    return {"cases": int(totals[0]), **dict(zip(("log_score", "hit_rate", "naive_log_score", "naive_hit_rate"), means))}
