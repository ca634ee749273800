"""The scores of stored cases, for a fraction of the work of predicting them."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.packing import in_full
from hulacli.models.choice.prediction.scoring import Scorer
from hulacli.models.choice.probit.likelihood.integrator import Entries, Integrator, Point
from hulacli.models.choice.probit.likelihood.panel.kernel import BY_SAMPLING
from hulacli.models.choice.probit.likelihood.panel.people import Histories
from hulacli.models.choice.probit.prediction.averaging import Averager
from hulacli.models.choice.probit.prediction.left_out import person_logs, refitted_tastes, some_cases
from hulacli.numerics.arrays import Array

if TYPE_CHECKING:
    from hulacli.models.choice.probit.prediction.predictor import ProbitPredictor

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


def quick_totals(scorer: Scorer, predictor: Averager, block: Block, first: int) -> Array:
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
        return kind.log_mean(entries, [(x, kind.of(points, key + 1, predictor.centre)) for key, x in enumerate(draws)])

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
    return scorer.sums(own, hits, block)


def training_totals(block: Block, first: int, scorer: Scorer, people: "ProbitPredictor") -> Array:
    """A person's training case is predicted from their other cases, so that the score is comparable with a test's."""
    if "person" not in block or not people.known:
        return _totals(block, first, scorer, people)
    histories, centre = Histories(block, np.arange(len(block["choice"])) + first), people.averager.centre
    sizes, weights = np.diff(histories.starts), weights_in(block)
    if scorer.forward:
        totals = _totals(block, first, scorer, people)
        if "rank" not in block:
            totals[2] = weights[histories.starts[:-1]] @ person_logs(histories, centre, BY_SAMPLING, _PERSON_POINTS)
        return totals
    most, sizes = int(np.clip(_REFITTED_CASES / scorer.chosen.sum(), *_TURNS)), np.repeat(sizes, sizes)
    refitted, cavities, tastes = refitted_tastes(histories, centre, most)
    totals = _totals(block := {**block, "tastes": tastes, "known": sizes > 1}, first, scorer, people)
    # The cases of a long history that had no turn are flattered as much as those that had one.
    if (standing := refitted & (sizes > most)).any():
        some = some_cases({**block, "weight": weights * (sizes / most - 1)}, standing)
        totals[2:4] += (
            _totals(some, first, scorer, people)
            - _totals({**some, "tastes": cavities[standing]}, first, scorer, people)
        )[2:4]
    return totals


def _totals(block: Block, first: int, scorer: Scorer, people: "ProbitPredictor") -> Array:
    totals = np.zeros(6)
    count, centre = people.averager.count, people.averager.centre
    for start in range(0, len(block["choice"]), size := min(_PIECE, _PIECE_ENTRIES // count)):
        piece = {name: array[start : start + size] for name, array in block.items()}
        most = _MOST_WIDE_WORK if people.averager.wide(piece) else _MOST_FULL_WORK
        quick = np.full(len(piece["choice"]), scorer.rows * count * (count - 1) > most)
        if "rank" in piece:
            quick &= (piece["rank"] == 0).sum(axis=1) == 1
        for _, predictor, part in people.parted(_some(piece, quick)) if quick.any() else []:
            totals += quick_totals(scorer, predictor, part, first + start)
        if not quick.all():
            rest = in_full(_some(piece, ~quick), len(centre.attribute), count - 1)
            totals += scorer.totals(people.log_probabilities(rest), rest)
    return totals


def _some(block: Block, mask: Array) -> Block:
    return block if mask.all() else some_cases(block, mask)
