"""Log-score and hit-rate, beside those of the naive forecast."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block, Store
from hulacli.errors import listing
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.packing import in_full
from hulacli.models.choice.prediction.feedback import feedback_in
from hulacli.models.choice.prediction.people import PeoplePredictor
from hulacli.models.choice.probit.likelihood.integrator import Entries, Integrator, Point
from hulacli.models.choice.probit.likelihood.panel.kernel import BY_SAMPLING
from hulacli.models.choice.probit.likelihood.panel.people import Histories
from hulacli.models.choice.probit.people.left_out import person_logs, refitted_tastes, some_cases
from hulacli.models.choice.probit.predictor import Predictor
from hulacli.numerics.arrays import Array

log = logging.getLogger("hulacli")

_PIECE, _PIECE_ENTRIES = 16_384, 500_000
# Up to this many integrals' dimensions in the training data, the scores are exactly those of the predictions.
_MOST_FULL_WORK = 2e6
# The same under a wide posterior. Beyond it, that takes up to so many draws, with few points each.
_MOST_WIDE_WORK, _WIDE_DRAWS, _WIDE_SCREEN_DRAWS = 2e5, 2048, 32
_SCREEN_POINTS = 4
# In logs: several times the error of the screening.
_MARGIN = 0.5
# A turn, in which each person leaves out a case, costs a pass of EP.
_REFITTED_CASES, _TURNS, _PERSON_POINTS = 4e5, (1, 32), 256


@dataclass(frozen=True)
class Scorer:
    """`chosen` [alternative] counts the training choices, whose shares are the naive forecast. `rows` hold them.

    A ranking is scored by its first place: where several tie for it, by whether one of them comes first.
    Where a person's other cases give a choice away, the log-score goes `forward`: it is that of their whole history,
    which is each case's given the earlier ones in any order. A hit would need the order, so is a stranger's.
    """

    people: PeoplePredictor
    chosen: Array
    rows: int
    forward: bool = False

    def _sums(self, own: Array, hits: Array, block: Block) -> Array:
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
            return self._sums(logs[cases, block["choice"]], best == block["choice"], block)
        first = block["rank"] == 0
        return self._sums(np.logaddexp.reduce(np.where(first, logs, -np.inf), axis=1), first[cases, best], block)

    def quick_totals(self, predictor: Predictor, block: Block, first: int) -> Array:
        """For a fraction of the work: only the chosen alternative and its close rivals are integrated well.

        Each case has its own shift of the lattice, so the errors average out over many cases.
        """
        choice, cases = block["choice"], np.arange(len(block["choice"]))
        if predictor.wide(block):
            own_points, some = _SCREEN_POINTS, predictor.best_draws(min(32 * predictor.draws, _WIDE_DRAWS))
            few = predictor.best_draws(min(predictor.draws, _WIDE_SCREEN_DRAWS))
        else:
            own_points, few = predictor.integrator.scoring_points, [predictor.centre]
            some = predictor.representatives(min(max(2, predictor.draws // 2), 64))

        def logs(
            rows: Array,
            alternatives: Array,
            points: int,
            draws: list[Point],
            kind: type[Integrator] = predictor.integrator,
        ) -> Array:
            entries = replace(Entries.of(block, rows, alternatives), numbers=rows + first)
            return kind.log_mean(
                entries, [(x, kind.of(points, key + 1, predictor.centre)) for key, x in enumerate(draws)]
            )

        own, offered = logs(cases, choice, own_points, some), offers(block, predictor.count)
        # The most probable of K alternatives has at least 1 / K, and one with over a half has no rival.
        doubtful = (own + np.log(offered.sum(axis=1)) > -_MARGIN) & (own < np.log(0.55))
        offered[cases, choice] = False
        rows, rivals = np.nonzero(offered & doubtful[:, None])
        screen = predictor.integrator if "slots" in block else predictor.whole
        lead = logs(rows, rivals, _SCREEN_POINTS, few, screen) - own[rows]
        hits = doubtful | (own >= np.log(0.55))
        hits[rows[lead > _MARGIN]] = False
        close = hits[rows] & (lead > -_MARGIN)
        rows, rivals = rows[close], rivals[close]
        hits[rows[logs(rows, rivals, own_points, some) > own[rows]]] = False
        return self._sums(own, hits, block)


def part_totals(block: Block, first: int, scorer: Scorer) -> Array:
    """A person's training case is predicted from their other cases, so that the score is comparable with a test's."""
    if "person" not in block or not scorer.people.known:
        return _totals(block, first, scorer)
    histories, centre = Histories(block, np.arange(len(block["choice"])) + first), scorer.people.predictor.centre
    sizes, weights = np.diff(histories.starts), weights_in(block)
    if scorer.forward:
        totals = _totals(block, first, scorer)
        if "rank" not in block:
            totals[2] = weights[histories.starts[:-1]] @ person_logs(histories, centre, BY_SAMPLING, _PERSON_POINTS)
        return totals
    most, sizes = int(np.clip(_REFITTED_CASES / scorer.chosen.sum(), *_TURNS)), np.repeat(sizes, sizes)
    refitted, cavities, tastes = refitted_tastes(histories, centre, most)
    totals = _totals(block := {**block, "tastes": tastes, "known": sizes > 1}, first, scorer)
    # The cases of a long history that had no turn are flattered as much as those that had one.
    if (standing := refitted & (sizes > most)).any():
        some = some_cases({**block, "weight": weights * (sizes / most - 1)}, standing)
        totals[2:4] += (_totals(some, first, scorer) - _totals({**some, "tastes": cavities[standing]}, first, scorer))[
            2:4
        ]
    return totals


def _totals(block: Block, first: int, scorer: Scorer) -> Array:
    people, totals = scorer.people, np.zeros(6)
    count, centre = people.predictor.count, people.predictor.centre
    for start in range(0, len(block["choice"]), size := min(_PIECE, _PIECE_ENTRIES // count)):
        piece = {name: array[start : start + size] for name, array in block.items()}
        most = _MOST_WIDE_WORK if people.predictor.wide(piece) else _MOST_FULL_WORK
        quick = np.full(len(piece["choice"]), scorer.rows * count * (count - 1) > most)
        if "rank" in piece:
            quick &= (piece["rank"] == 0).sum(axis=1) == 1
        for _, predictor, part in people.parted(_some(piece, quick)) if quick.any() else []:
            totals += scorer.quick_totals(predictor, part, first + start)
        if not quick.all():
            rest = in_full(_some(piece, ~quick), len(centre.attribute), count - 1)
            totals += scorer.totals(people.log_probabilities(rest), rest)
    return totals


def _some(block: Block, mask: Array) -> Block:
    return block if mask.all() else some_cases(block, mask)


def scores_of(totals: Array) -> dict[str, Any]:
    means = (totals[2:] / totals[1]).tolist() if totals[1] else []
    return {"cases": int(totals[0]), **dict(zip(("log_score", "hit_rate", "naive_log_score", "naive_hit_rate"), means))}


def store_scores(store: Store, scorer: Scorer, design: Design) -> dict[str, Any]:
    panel = scorer.people.known and "person" in store.arrays
    if panel and (names := feedback_in(design, store, store.arrays["person"]).other):
        log.info("The `in` score uses only earlier cases, since a person's choices show in their %s.", listing(names))
        scorer = replace(scorer, forward=True)
    return scores_of(np.sum(store.map(part_totals, scorer), axis=0))
