"""Each training case, predicted from its person's other cases.

Leaving a case out divides the weight of each of a person's tastes by its probability. Draws that suit the whole history
would seldom reach the tastes that then matter, so a person's cases are dealt into folds, and each fold is predicted
with draws that were placed without it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block
from hulacli.models.base import Rule
from hulacli.models.choice.likelihood.sums import by_person, normalised
from hulacli.models.choice.likelihood.terms import Components
from hulacli.models.choice.likelihood.tiles import Tiles
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.random import stream_key

if TYPE_CHECKING:
    from hulacli.models.choice.prediction.predictor import TastePredictor

# The scores of a fit may take about so long, which sets the draws and the folds.
_NANOSECONDS, _DRAWS, _FEWEST_FOLDS = 5e8, (32, 256), 2
_PIECE_VALUES = 2_000_000


class LeftOut:
    """The block has each `person`'s cases together. It begins at the `first` of so many `cases`, if it is a store's."""

    def __init__(self, predictor: "TastePredictor", block: Block, first: int = 0, cases: int = 1) -> None:
        self._likelihood, self._centre, self._block = predictor.likelihood, predictor.centre, block
        numbers = block.get("number", np.arange(first, first + len(block["choice"])))
        self._tiles = tiles = Tiles.of(block, predictor.maps, numbers, by_person=True)
        affordable = _NANOSECONDS / cases / predictor.terms.nanoseconds(4, whole=False)
        self._folds = min(self._likelihood.folds, max(int(affordable / _DRAWS[1]), _FEWEST_FOLDS))
        self._draws = 1 << int(np.clip(affordable / self._folds, *_DRAWS)).bit_length() - 1
        self._groups = np.arange(tiles.groups).repeat(np.diff(tiles.starts))
        self._fold = (np.arange(len(self._groups)) - tiles.starts[self._groups]) % self._folds

    @cached_property
    def _stand_ins(self) -> Array:
        return self._likelihood.stand_ins(self._tiles, self._centre)

    @cached_property
    def _without_folds(self) -> list[Array]:
        seen = (self._tiles.live * (self._fold != fold)[:, None] for fold in range(self._fold.max() + 1))
        fit = self._likelihood.stand_ins
        return [fit(replace(self._tiles, live=live), self._centre, start=self._stand_ins) for live in seen]

    def _weighed(
        self, theta: Array, stand_ins: Array, draws: int, key: int
    ) -> Iterator[tuple[slice, Tiles, Components, Array]]:
        """Pieces of the tiles, with tastes that are weighted by whole histories, and each case's log probabilities."""
        likelihood, point = self._likelihood, self._likelihood.at(theta)
        rule, starts = Rule(draws, stream_key("left out", key), self._centre), self._tiles.starts
        for span, tiles in self._tiles.pieces(_PIECE_VALUES // WIDTH // likelihood.draws(rule)):
            tastes = likelihood.components(point, tiles, stand_ins[span], rule)
            logs = likelihood.terms.logs(tiles, tastes, likelihood.simulator(tiles, stand_ins[span], rule))
            tastes = tastes._replace(log_weights=tastes.log_weights + by_person(logs, tiles.live, tiles.starts))
            yield slice(starts[span.start], starts[span.stop]), tiles, tastes, logs

    def _by_fold(self, theta: Array, draws: int, key: int) -> Iterator[tuple[Array, Components, Array]]:
        """Some tiles of one fold, tastes for each that are weighted by the other cases, and its log probabilities."""
        for fold, stand_ins in enumerate(self._without_folds):
            for span, _, tastes, logs in self._weighed(theta, stand_ins, draws, key):
                own = np.flatnonzero(self._fold[span] == fold)
                groups, logs = self._groups[span][own] - self._groups[span.start], logs.take(own, axis=1)
                weights = tastes.log_weights.take(groups, axis=1) - logs * self._tiles.live[span][own]
                offsets = tastes.offsets.take(groups, axis=1, mode="wrap")
                yield (
                    span.start + own,
                    tastes._replace(offsets=offsets, log_weights=weights - normalised(weights)[0]),
                    logs,
                )

    def given_others(self, theta: Array, points: int, key: int) -> Array:
        """[case]: the log probability of its outcome."""
        found = np.empty(self._tiles.live.shape)
        for tiles, tastes, logs in self._by_fold(theta, 2 * points, key):
            found[tiles] = normalised(tastes.log_weights + logs)[0]
        return self._tiles.by_case(found[:, None])[:, 0]

    def predictions(self) -> Array:
        """[case, alternative]: log probabilities at the posterior mean."""
        found, terms = np.empty(self._tiles.offered.shape), self._likelihood.terms
        for own, tastes, _ in self._by_fold(self._centre, self._draws, 0):
            if len(own):
                tiles = self._tiles.take(own, np.arange(len(own) + 1))
                simulator = terms.any_simulator(
                    tiles, self._centre, len(tastes.indices), max(2, _DRAWS[1] // len(tastes.indices))
                )
                found[own] = terms.log_probabilities(tiles, tastes, simulator)
        return self._tiles.by_case(found)

    def shared_out(self, theta: Array, points: int, key: int) -> Array:
        """[case]: an equal share of its person's log-likelihood."""
        found = np.empty(self._tiles.live.shape)
        for span, tiles, tastes, _ in self._weighed(theta, self._stand_ins, 2 * points, key):
            each = normalised(tastes.log_weights)[0] / np.maximum(
                by_person(tiles.live[None], tiles.live, tiles.starts)[0], 1
            )
            found[span] = each.repeat(np.diff(tiles.starts), axis=0)
        return self._tiles.by_case(found[:, None])[:, 0]

    def histories(self) -> float:
        """The weighted log-likelihood of them all, at the posterior mean."""
        return float(weights_in(self._block) @ self.shared_out(self._centre, self._draws, 0))
