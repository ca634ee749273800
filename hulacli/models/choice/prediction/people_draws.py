"""Joint draws of the parameters and of many people's coefficients, and the probabilities that they give.

A run keeps each person's posterior on its own. Drawn independently, their errors would cancel in a mean over people,
though part of them is shared: those who said little follow the population. So a person's whitened tastes z, of mean m
and covariance V, move with each draw of the parameters by V (d + (R - I)(z + m)). d is the draw's population mean, and
R the symmetric root of its covariance. That is the first-order change of a normal posterior with its prior, and is
exact for someone who said nothing or everything. The part of d that the other parameters explain is a trade-off within
each person's own likelihood, and moves everyone in full.
"""

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.choice.inputs.design import ChoiceSets
from hulacli.models.choice.kernel import Kernel, Simulator
from hulacli.models.choice.likelihood.sums import picked
from hulacli.models.choice.likelihood.terms import stream_keys
from hulacli.models.choice.likelihood.tiles import Tiles, in_lanes, in_rows
from hulacli.models.choice.parameters import Parameters
from hulacli.models.choice.prediction.base import Predictor
from hulacli.models.choice.tastes.normal import NormalTastes
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.random import generator, stream_key

# A simulated kernel has so many points over all the cases, and at least the fewest for each.
_POINTS, _FEWEST_POINTS = 4096, 8
_DRAWS = 500


class PeopleDraws:
    """For the people of some `sets`, which have a case for each and this `block`. A `turn` is below `count`.

    `nanoseconds` is the rough cost of their probabilities at every turn.
    """

    def __init__(
        self, maps: Parameters, kernel: Kernel, predictor: Predictor, draws: Array, sets: ChoiceSets, block: Block
    ) -> None:
        self._maps, self._kernel, self._sets, size = maps, kernel, sets, len(sets.cases)
        self._draws = draws[generator("turns").permutation(evenly_spaced(len(draws), min(len(draws), _DRAWS)))]
        self.count, self._tiles = len(self._draws), Tiles.of(block, maps, np.arange(size))
        self._points = max(1 << (_POINTS // size).bit_length(), _FEWEST_POINTS)
        self.nanoseconds = self.count * size * kernel.nanoseconds(self._points, whole=True)
        self._known, self._rows = np.zeros(size, bool), np.zeros((0, 0))
        if predictor.known and "key" in block:
            self._known, self._rows = predictor.known.rows(block["key"])
        if isinstance(tastes := maps.tastes, NormalTastes):
            centre, others = maps.centre(draws), np.delete(np.arange(maps.dimension), maps.of_tastes)
            self._root = tastes.omega.roots(centre[None, maps.of_tastes])[0] / tastes.scale[:, None]
            self._roots = tastes.omega.roots(self._draws[:, maps.of_tastes]) / tastes.scale[:, None]

            def departures(theta: Array) -> tuple[Array, Array]:
                """From the centre: of the population's means, whitened, and of the other parameters."""
                gaps = (theta - centre)[:, others]
                gaps[:, : maps.count] = gaps[:, : maps.count] @ maps.to_user.T
                return np.linalg.solve(self._root, gaps[:, tastes.positions].T).T, np.delete(gaps, tastes.positions, 1)

            (means, rest), (self._means, own) = departures(draws), departures(self._draws)
            self._explained = own @ np.linalg.lstsq(rest, means)[0] if rest.size else 0 * self._means
            if self._known.any():
                self._own = predictor.own_tastes(self._rows)
                self._middles = self._own.mean(axis=1)
                gaps = self._own - self._middles[:, None]
                self._covariances = gaps.mT @ gaps / gaps.shape[1]

    def _offsets(self, turn: int, random: np.random.Generator) -> Array:
        """[case, K]: what each person adds to the population's means at this draw."""
        offsets = random.standard_normal((len(self._known), len(self._root))) @ self._roots[turn].T
        if self._known.any():
            people, kept, _ = self._own.shape
            # Each person's draws are taken in turn, in an order that has nothing to do with another's.
            starts, steps = generator("own draws").integers(kept, size=(2, people))
            own = self._own[np.arange(people), (starts + turn * (2 * steps + 1)) % kept]
            axes, sizes, _ = np.linalg.svd(np.linalg.solve(self._root, self._roots[turn]))
            rest = self._means[turn] - self._explained[turn]
            pulls = rest + (own + self._middles) @ (axes * (sizes - 1) @ axes.T)
            moves = self._covariances @ pulls.astype(self._covariances.dtype)[:, :, None]
            offsets[self._known] = (own + moves[:, :, 0] - rest) @ self._root.T
        return offsets

    def coefficients(self, turn: int) -> Array:
        """[case, coefficient] in the user's units, with any scale."""
        maps, draw, random = self._maps, self._draws[turn, None], generator("people", turn)
        size, modifiers = len(self._known), self._sets.modifiers
        classes, offsets = np.zeros(1, int), np.zeros((1, 0))
        if isinstance(maps.tastes, NormalTastes):
            offsets = self._offsets(turn, random)
        elif maps.tastes:
            evidence = np.zeros((size, len(maps.of_classes)))
            evidence[self._known] = self._rows.reshape(-1, evidence.shape[1])
            mixture = maps.tastes.mixture(draw[:, maps.of_tastes], offsets, self._tiles.modifiers, in_lanes(evidence))
            classes = picked(
                np.exp(mixture.log_weights[0]).reshape(evidence.shape[1], -1)[:, :size], random.random(size)
            )
        scale = (modifiers / maps.modifier_units)[:, maps.links.scale] @ draw[0, maps.of_scale]
        return maps.coefficients(draw, classes, offsets, modifiers, np.arange(maps.count)) * np.exp(scale)[:, None]

    def parts(self, coefficients: Array) -> tuple[Array, Array]:
        """The coefficients of the attributes [case, A], and what the others add to utility [case, alternative]."""
        stored, count = coefficients[:, np.argsort(self._maps.order)], self._maps.attributes
        traits = stored[:, count:].reshape(len(stored), -1, self._maps.size)
        return stored[:, :count], np.pad((self._sets.characteristics[:, None] @ traits)[:, 0], ((0, 0), (1, 0)))

    def utilities(self, coefficients: Array) -> Array:
        """[case, alternative]."""
        of_attributes, constants = self.parts(coefficients)
        return np.einsum("ca,caj->cj", of_attributes, self._sets.attributes) + constants

    def probabilities(self, turn: int, utilities: Array) -> Array:
        """Of utilities [version, case, alternative], and shaped like them."""
        tiles, size, simulator = self._tiles, utilities.shape[1], None
        lanes = np.stack([in_lanes(each - each[:, :1]) for each in utilities])
        values = self._kernel.values(self._draws[turn, None, self._maps.of_kernel])
        if self._kernel.simulated(ranked=False):
            keys = stream_keys(tiles.numbers, stream_key("rows"), 1).repeat(len(lanes), axis=0)
            simulator = Simulator(self._points, keys, lanes[len(lanes) // 2], values)
        logs = in_rows(self._kernel.log_probabilities(lanes, tiles, values, simulator), size)
        found = np.exp(np.clip(logs, -80, 0)) * self._sets.offered
        return found / np.einsum("vcj->vc", found)[:, :, None]
