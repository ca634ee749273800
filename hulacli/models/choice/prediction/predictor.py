"""The `Predictor` for any tastes under any kernel. A draw is a theta.

Probabilities are means over tastes: a training person's own, or the population's.
"""

import zlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.kernel import Simulator
from hulacli.models.choice.likelihood.people import Likelihood
from hulacli.models.choice.likelihood.sums import picked
from hulacli.models.choice.likelihood.terms import NO_OFFSETS, Components, stream_keys
from hulacli.models.choice.likelihood.tiles import Tiles, in_lanes, in_rows
from hulacli.models.choice.prediction.left_out import LeftOut
from hulacli.models.choice.prediction.own_tastes import summarise
from hulacli.models.choice.prediction.scoring import Scorer
from hulacli.models.choice.tastes.known import Known
from hulacli.models.pointwise import CaseTerms
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced, herd
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.lattice import lattice
from hulacli.numerics.random import generator, keyed_uniforms, mirrored_normals, stream_key

# A prediction averages over so many draws, the fewer among many alternatives, and with random coefficients over so
# many tastes in all, the fewer after a large fit. A simulated kernel has so many points for each.
_DRAWS, _DRAW_VALUES, _TASTES, _TASTE_VALUES, _POINTS = (32, 256), 16_384, (256, 4096), 2e7, 4
# The scores of large data take fewer draws, since its posterior is narrow, and their errors cancel in a mean.
_SCORE_NANOSECONDS, _FEWEST_SCORE_DRAWS = 3e8, 2
_PIECE_VALUES = 2_000_000
_NEVER = -1e4


def _power_of_two(most: float, limits: tuple[int, int]) -> int:
    return 1 << int(np.clip(most, *limits)).bit_length() - 1


def _normalised(logs: Array) -> Array:
    """An integrated kernel's probabilities [case, alternative] add up to 1 only roughly."""
    logs -= logs.max(axis=1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


class _Cases(NamedTuple):
    """Some `rows` of a block, all of strangers or all of people who have their `own` rows of tastes.npy."""

    rows: Array
    tiles: Tiles
    own: Array | None


class TastePredictor:
    """From theta [draw, dimension], fitted to so many `cases` of so many `people`."""

    def __init__(self, likelihood: Likelihood, draws: Array, cases: int, people: int, known: Known | None) -> None:
        self.likelihood, self.terms, self.maps, self.kernel = (
            likelihood,
            likelihood.terms,
            likelihood.maps,
            likelihood.kernel,
        )
        self._draws, self._people, self.known, self._mean = draws, people, known, draws.mean(axis=0)
        self.centre, self._random = self.maps.centre(draws), len(self.maps.links.random)
        self._draw_count = _power_of_two(_DRAW_VALUES / (self.maps.size + 1), _DRAWS)
        self._taste_count = _power_of_two(_TASTE_VALUES / cases, _TASTES) if self._random else 0

    def _recentred(self, chosen: Array) -> Array:
        """Some draws, moved so that their mean is that of all: that removes most of their error."""
        return self._draws[chosen] + self._mean - self._draws[chosen].mean(axis=0)

    def representatives(self, count: int) -> list[Array]:
        return list(self._recentred(evenly_spaced(len(self._draws), min(count, len(self._draws)))))

    @cached_property
    def _herded(self) -> Array:
        return herd(self._draws, _DRAWS[1])

    def best_draws(self, count: int) -> Array:
        """A power of two of them, up to so many, whose moments stand for the posterior's."""
        return self._recentred(self._herded[: _power_of_two(count, (1, len(self._herded)))])

    def parted(self, block: Block, numbers: Array | None, tastes: int) -> Iterator[_Cases]:
        """In pieces that can hold so many `tastes` for each case. Without `numbers` all have the same shifts."""
        count = len(block["available"])
        known, rows = self.known.rows(block["key"]) if self.known and "key" in block else (np.zeros(count, bool), None)
        numbers = np.zeros(count, int) if numbers is None else numbers
        for cases, own in ((np.flatnonzero(known), rows), (np.flatnonzero(~known), None)):
            width = max(self._random * tastes, 4 * self.maps.size, 0 if own is None else own.shape[1])
            size = max(1, _PIECE_VALUES // width // WIDTH) * WIDTH
            for start in range(0, len(cases), size):
                some = cases[start : start + size]
                part = block if len(some) == count else {name: array[some] for name, array in block.items()}
                tiles = Tiles.of(part, self.maps, numbers[some])
                yield _Cases(some, tiles, None if own is None else in_lanes(own[start : start + size]))

    def normals(self, cases: _Cases, count: int, key: int, alike: bool) -> Array:
        """[taste, tile or 1, K, lane], in mirrored pairs. Known people need only how many there are."""
        if not self._random or cases.own is not None:
            return np.zeros((count, 1, 0, WIDTH), np.float32)
        keys = stream_keys(cases.tiles.numbers[: 1 if alike else None], stream_key("strangers", key), 1)
        return mirrored_normals(lattice(count // 2, self._random), keyed_uniforms(keys[0], self._random))

    def components(self, draws: Array, cases: _Cases, normals: Array, held: bool = False, first: int = 0) -> Components:
        """The normals are dealt to the draws. A known person's tastes move with the population's, unless `held`."""
        maps, indices, count = self.maps, self.terms.indices(draws), len(draws)
        values = self.kernel.values(draws[:, maps.of_kernel])
        if maps.tastes is None:
            return Components(indices[:, 0], NO_OFFSETS, values, np.full((1, 1, 1), -np.log(count)))
        if held and cases.own is not None:
            rows, draws = self.terms.layout.tastes, np.tile(self.centre, (count, 1))
            indices[:, :, rows] = self.terms.indices(self.centre)[:, rows]
        normals = normals.reshape(count, len(normals) // count, *normals.shape[1:])
        classes, offsets, logs = maps.tastes.mixture(
            draws[:, maps.of_tastes], normals, cases.tiles.modifiers, cases.own, first
        )
        logs = np.broadcast_to(logs - np.log(count), (count, len(classes), *logs.shape[2:]))
        offsets, logs, indices = (
            x.reshape(len(x) * x.shape[1], *x.shape[2:]) for x in (offsets, logs, indices[:, classes])
        )
        return Components(indices, offsets, values.repeat(len(classes), axis=0) if count > 1 else values, logs)

    def simulator(self, tiles: Tiles, tastes: Components, points: int) -> Simulator | None:
        """With random coefficients, the tastes share out the points."""
        return self.terms.any_simulator(tiles, self.centre, len(tastes.indices), _POINTS if self._random else points)

    def _predictive(self, block: Block, count: int) -> Array:
        draws = self.best_draws(min(count, self._taste_count // 2 or count))
        table, tastes = np.empty((len(block["available"]), self.maps.size + 1)), max(self._taste_count, len(draws))
        for cases in self.parted(block, None, 1 if self.known is None else min(tastes, _TASTES[0])):
            own = tastes if cases.own is None or not self._random else cases.own.shape[1] // self._random
            some = self.components(draws[:own], cases, self.normals(cases, own, 0, alike=True), held=True)
            simulator = self.simulator(cases.tiles, some, max(_POINTS, _TASTES[1] // len(draws) // 4))
            table[cases.rows] = in_rows(self.terms.log_probabilities(cases.tiles, some, simulator), len(cases.rows))
        return _normalised(table)

    def log_probabilities(self, block: Block) -> Array:
        return self._predictive(block, self._draw_count)

    def probabilities(self, block: Block, wanted: Array | None, numbers: Array | None, points: int) -> "_Probabilities":
        return _Probabilities(
            self, block, offers(block, self.maps.size + 1) if wanted is None else wanted, numbers, points
        )

    def individuals(
        self, block: Block, wanted: Array, numbers: Array, points: int
    ) -> Callable[[Array, int], tuple[Array, Array]]:
        parts, places = list(self.parted(block, numbers, 2)), np.arange(self.maps.count)
        modifiers = block.get("modifiers", np.zeros((len(wanted), 0)))

        def at(draw: Array, key: int) -> tuple[Array, Array]:
            coefficients, table = np.empty((len(wanted), len(places))), np.empty(wanted.shape)
            for cases in parts:
                tastes = self.components(draw[None], cases, self.normals(cases, 2, key, alike=False), first=key)
                picks = picked(np.exp(tastes.log_weights), generator("individuals", key).random(cases.tiles.live.shape))
                tastes = tastes._replace(log_weights=_only(picks, len(tastes.indices)))
                logs = self.terms.log_probabilities(cases.tiles, tastes, self.simulator(cases.tiles, tastes, points))
                table[cases.rows], picks = in_rows(logs, count := len(cases.rows)), picks.ravel()[:count]
                own = in_rows(tastes.offsets, count)[picks, np.arange(count)] if self._random else np.zeros((1, 0))
                classes = picks * (not self._random)
                coefficients[cases.rows] = self.maps.coefficients(
                    draw[None], classes, own, modifiers[cases.rows], places
                )
            return coefficients, np.where(wanted, _normalised(table), -np.inf)

        return at

    def own_tastes(self, rows: Array) -> Array:
        return rows.reshape(len(rows), -1, self._random)

    def nanoseconds(self, points: int, slopes: bool) -> float:
        count, tastes = self.maps.size + 1, 2 * points if self._random else len(self.maps.of_classes)
        each = self.terms.nanoseconds(_POINTS if self._random else points, whole=True)
        return 30 * count + tastes * (each + slopes * count * (2 * each + 6 * count))

    def training_totals(self, block: Block, first: int, scorer: Scorer) -> Array:
        if self.known and "person" in block and not scorer.forward:
            return scorer.totals(_normalised(LeftOut(self, block, first, scorer.rows).predictions()), block)
        affordable = _SCORE_NANOSECONDS / scorer.rows / self.terms.nanoseconds(_POINTS, whole=True)
        count = _power_of_two(affordable / len(self.maps.of_classes), (_FEWEST_SCORE_DRAWS, self._draw_count))
        totals = scorer.totals(self._predictive(block, self._draw_count if self._random else count), block)
        if self.known and "person" in block and "rank" not in block:
            totals[2] = LeftOut(self, block, first, scorer.rows).histories()
        return totals

    def left_out(self, block: Block, by_person: bool, forward: bool) -> tuple[CaseTerms, Callable[[], Array | float]]:
        cases = LeftOut(self, block if by_person else {**block, "person": np.arange(len(block["choice"]))})
        return cases.given_others if by_person and not forward else cases.shared_out, lambda: 0.0

    def left_out_nanoseconds(self, points: int, by_person: bool) -> float:
        tastes = 2 * points * (self.likelihood.folds if by_person else 1) if self._random else len(self.maps.of_classes)
        return 20 + tastes * self.terms.nanoseconds(_POINTS if self._random else points, whole=False)

    def people(self, block: Block, draws: int) -> tuple[Array, dict[str, Array]]:
        return summarise(block, self.likelihood, self.centre, self.best_draws(draws), self._people)


def _only(picks: Array, count: int) -> Array:
    """Log weights that leave each case with the component that it has picked."""
    return np.where(np.arange(count)[:, None, None] == picks, 0.0, _NEVER)


class _Probabilities:
    def __init__(self, predictor: TastePredictor, block: Block, wanted: Array, numbers: Array | None, points: int):
        self._predictor, self._wanted, self._alike, self._points = predictor, wanted, numbers is None, points
        self._parts = list(predictor.parted(block, numbers, 2 * points))

    def _tastes(self, draw: Array, cases: _Cases) -> tuple[Components, Simulator | None]:
        """Where all are `alike`, a known person has one draw of their tastes, so an interval holds the doubt in it."""
        predictor, key = self._predictor, zlib.crc32(draw.tobytes())
        if self._alike and cases.own is not None:
            tastes = predictor.components(draw[None], cases, predictor.normals(cases, 1, 0, True), True, key)
            picks = picked(np.exp(tastes.log_weights), np.full((1, 1), generator("tastes", key).random()))
            tastes = tastes._replace(log_weights=_only(picks, len(tastes.indices)))
        else:
            tastes = predictor.components(draw[None], cases, predictor.normals(cases, 2 * self._points, 0, self._alike))
        return tastes, predictor.simulator(cases.tiles, tastes, self._points)

    def log_probabilities(self, draw: Array) -> Array:
        table = np.empty(self._wanted.shape)
        for cases in self._parts:
            logs = self._predictor.terms.log_probabilities(cases.tiles, *self._tastes(draw, cases))
            table[cases.rows] = in_rows(logs, len(cases.rows))
        return np.where(self._wanted, _normalised(table), -np.inf)

    def responses(self, draw: Array, directions: Array) -> tuple[Array, Array]:
        terms, probabilities = self._predictor.terms, np.exp(self.log_probabilities(draw))
        changes, width = np.empty((*directions.shape[:2], probabilities.shape[1])), len(terms.maps.shift)
        for cases in self._parts:
            tastes = self._tastes(draw, cases)
            for place, own in enumerate(directions[cases.rows].swapaxes(0, 1)):
                moves = in_lanes(own[:, :width]), in_lanes(own[:, width:] / terms.maps.modifier_units)
                changes[cases.rows, place] = in_rows(terms.responses(cases.tiles, *tastes, *moves), len(own))
        return probabilities, changes - changes.sum(axis=2, keepdims=True) * probabilities[:, None]
