"""Log-score and hit-rate, beside those of the naive forecast."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hulacli.data.store import Block
from hulacli.models.probit.likelihood.integrator import Entries, Point
from hulacli.models.probit.likelihood.panel.people import Histories
from hulacli.models.probit.prediction.audience import Audience
from hulacli.models.probit.prediction.predictor import Predictor, offers
from hulacli.numerics.arrays import Array

_PIECE = 8192
# Up to this many integrals' dimensions in the training data, the scores are exactly those of the predictions.
_MOST_FULL_WORK = 2e6
_SCREEN_POINTS = 4
# In logs: several times the error of the screening.
_MARGIN = 0.5


@dataclass(frozen=True)
class Scorer:
    """`chosen` [alternative] counts the training choices, whose shares are the naive forecast."""

    audience: Audience
    chosen: Array

    def _sums(self, own: Array, hits: Array, choice: Array) -> Array:
        """Cases, then the sums behind the four scores."""
        # Half a choice for an alternative never chosen in training keeps the naive log-score finite.
        naive = np.log(np.maximum(self.chosen, 0.5) / self.chosen.sum())
        return np.array([len(choice), own.sum(), hits.sum(), naive[choice].sum(), (choice == naive.argmax()).sum()])

    def totals(self, logs: Array, choice: Array) -> Array:
        """From the predictions [case, alternative], in logs."""
        return self._sums(logs[np.arange(len(choice)), choice], logs.argmax(axis=1) == choice, choice)

    def quick_totals(self, predictor: Predictor, block: Block, first: int) -> Array:
        """For a fraction of the work: only the chosen alternative and its close rivals are integrated well.

        Each case has its own shift of the lattice, so the errors average out over many cases.
        """
        choice, cases = block["choice"], np.arange(len(block["choice"]))
        own_points = predictor.integrator.scoring_points
        some = predictor.representatives(min(max(2, predictor.draws // 2), 64))

        def logs(rows: Array, alternatives: Array, points: int, draws: list[Point]) -> Array:
            entries = replace(Entries.of(block, rows, alternatives), numbers=rows + first)
            rules = (predictor.integrator.of(points, key, predictor.centre) for key in range(1, len(draws) + 1))
            each = [rule.log_probabilities(entries, draw) for draw, rule in zip(draws, rules)]
            return np.logaddexp.reduce(each, axis=0) - np.log(len(draws))

        own, offered = logs(cases, choice, own_points, some), offers(block, predictor.count)
        # The most probable of K alternatives has at least 1 / K, and one with over a half has no rival.
        doubtful = (own + np.log(offered.sum(axis=1)) > -_MARGIN) & (own < np.log(0.55))
        offered[cases, choice] = False
        rows, rivals = np.nonzero(offered & doubtful[:, None])
        lead = logs(rows, rivals, _SCREEN_POINTS, [predictor.centre]) - own[rows]
        hits = doubtful | (own >= np.log(0.55))
        hits[rows[lead > _MARGIN]] = False
        close = hits[rows] & (lead > -_MARGIN)
        rows, rivals = rows[close], rivals[close]
        hits[rows[logs(rows, rivals, own_points << (len(some) - 1).bit_length(), [predictor.centre]) > own[rows]]] = (
            False
        )
        return self._sums(own, hits, choice)


def part_totals(block: Block, first: int, scorer: Scorer) -> Array:
    """A person's training case is predicted from their other cases, so that the score is comparable with a test's."""
    audience, totals = scorer.audience, np.zeros(5)
    count, centre = audience.predictor.count, audience.predictor.centre
    if "person" in block and audience.known:
        histories = Histories(block, np.arange(len(block["choice"])))
        tastes = histories.cavities(centre, histories.sites(centre))
        block = {
            **block,
            "tastes": tastes,
            "known": np.repeat(np.diff(histories.starts) > 1, np.diff(histories.starts)),
        }
    for start in range(0, len(block["choice"]), _PIECE):
        piece = {name: array[start : start + _PIECE] for name, array in block.items()}
        if scorer.chosen.sum() * count * (count - 1) > _MOST_FULL_WORK:
            totals += sum(
                scorer.quick_totals(predictor, part, first + start) for _, predictor, part in audience.parted(piece)
            )
        else:
            totals += scorer.totals(audience.log_probabilities(piece), piece["choice"])
    return totals


def scores_of(totals: Array) -> dict[str, Any]:
    means = (totals[1:] / totals[0]).tolist()
    return {"cases": int(totals[0]), **dict(zip(("log_score", "hit_rate", "naive_log_score", "naive_hit_rate"), means))}
