"""Log-score and hit-rate, beside those of the naive forecast."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block, Store
from hulacli.errors import listing
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.prediction.base import Predictor
from hulacli.models.choice.prediction.feedback import feedback_in
from hulacli.numerics.arrays import Array

log = logging.getLogger("hulacli")


@dataclass(frozen=True)
class Scorer:
    """`chosen` [alternative] counts the training choices, whose shares are the naive forecast. `rows` hold them.

    A ranking is scored by its first place: where several tie for it, by whether one of them comes first.
    Where a person's other cases give a choice away, the log-score goes `forward`: it is that of their whole history,
    which is each case's given the earlier ones in any order. A hit would need the order, so is a stranger's.
    """

    chosen: Array
    rows: int
    forward: bool = False

    def sums(self, own: Array, hits: Array, block: Block) -> Array:
        """Cases and their weight, then the sums behind the four scores."""
        # Half a choice for an alternative never chosen in training keeps the naive log-score finite.
        shares, weights = np.where(self.chosen > 0, self.chosen, 0.5) / self.chosen.sum(), weights_in(block)
        if "rank" in block:
            naive = np.log((block["rank"] == 0) @ shares), block["rank"][:, shares.argmax()] == 0
        else:
            naive = np.log(shares)[block["choice"]], block["choice"] == shares.argmax()
        sums = [weights @ each for each in (own, hits, *naive)]
        return np.array([weights_in(block, "count")[weights > 0].sum(), weights.sum(), *sums])

    def totals(self, logs: Array, block: Block) -> Array:
        """From the predictions [case, alternative], in logs."""
        cases, best = np.arange(len(logs)), logs.argmax(axis=1)
        if "rank" not in block:
            return self.sums(logs[cases, block["choice"]], best == block["choice"], block)
        first = block["rank"] == 0
        return self.sums(np.logaddexp.reduce(np.where(first, logs, -np.inf), axis=1), first[cases, best], block)


def scores_of(totals: Array) -> dict[str, Any]:
    means = (totals[2:] / totals[1]).tolist() if totals[1] else []
    return {"cases": int(totals[0]), **dict(zip(("log_score", "hit_rate", "naive_log_score", "naive_hit_rate"), means))}


def store_scores(store: Store, predictor: Predictor, scorer: Scorer, design: Design) -> dict[str, Any]:
    panel = predictor.known and "person" in store.arrays
    if panel and (names := feedback_in(design, store, store.arrays["person"]).other):
        log.info("The `in` score uses only earlier cases, since a person's choices show in their %s.", listing(names))
        scorer = replace(scorer, forward=True)
    return scores_of(np.sum(store.map(predictor.training_totals, scorer), axis=0))
