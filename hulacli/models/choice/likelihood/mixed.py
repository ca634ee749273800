"""Each person's likelihood with random coefficients, by importance sampling in their own frame (see frames.py)."""

import os
from functools import cache

import numpy as np

from hulacli.models.base import Rule
from hulacli.models.choice.kernel import Simulator
from hulacli.models.choice.likelihood import frames
from hulacli.models.choice.likelihood.frames import Placed, Population
from hulacli.models.choice.likelihood.people import Likelihood, Point
from hulacli.models.choice.likelihood.terms import Components, Terms, normalised, stream_keys
from hulacli.models.choice.likelihood.tiles import Tiles
from hulacli.models.choice.tastes.normal import NormalTastes
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.lattice import lattice
from hulacli.numerics.random import shifted_normals, stream_key

_TAILS = float(os.environ.get("TAILS", 0.05))
_REFITS, _WARM_REFITS = 6, 2
# A refit's weights are raised to the first of these powers that leaves enough draws counting.
_POWERS = (1.0, 0.6, 0.3, 0.1, 0.0)


@cache
def _lower(size: int) -> Array:
    """[K, K]: where each entry of a symmetric matrix is in its packed triangle."""
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = places.T[np.tril_indices(size)] = range(size * (size + 1) // 2)
    return places


def _tempered(logs: Array, enough: float) -> Array:
    found = normalised(0 * logs)[1]
    for power in _POWERS[-2::-1]:
        shares = normalised(power * logs)[1]
        found = np.where((shares**2).sum(axis=0) * enough < 1, shares, found)
    return found


class MixedLikelihood(Likelihood):
    """A rule's points are draws of each person's tastes, in mirrored pairs.

    A gradient's rows are in the indices, the kernel's values, and Lambda.
    """

    folds = 8

    def __init__(self, terms: Terms, tastes: NormalTastes) -> None:
        super().__init__(terms)
        self.tastes, self.size = tastes, tastes.omega.size
        self._width = len(terms.origin) + len(self.kernel.jacobian(np.zeros(len(self.kernel.coordinates))))
        self.stand_in_width = self.size * (self.size + 3 + 2 * self._width) // 2
        self._tails = np.full(self.size, _TAILS / self.size**0.5, np.float32)
        self._latest: tuple[Array, Point, Array] | None = None

    def draws(self, rule: Rule) -> int:
        return rule.points

    def _root(self, theta: Array) -> Array:
        return self.tastes.omega.roots(theta[None, self.maps.of_tastes])[0]

    def _reference(self, theta: Array) -> tuple[Point, Array]:
        latest = self._latest
        if latest is None or latest[0] is not theta:
            latest = self._latest = theta, self.at(theta), self._root(theta)
        return latest[1:]

    def population(self, point: Point, reference: Array) -> tuple[Population, float]:
        """With half the log determinant of Lambda."""
        (there, unit), inverse = self._reference(reference), self.tastes.omega.inverse
        whiten = inverse(self._root(point.theta)) @ unit
        colour, moved = inverse(whiten), np.append(point.indices - there.indices, point.values - there.values)
        matrices = np.array([whiten.T @ whiten, colour @ colour.T, unit / self.tastes.scale[:, None]], np.float32)
        precision, covariance, to_offsets = matrices
        population = Population(
            precision, covariance, to_offsets, self.terms.layout.tastes, moved.astype("f4"), self._tails
        )
        return population, float(np.log(whiten.diagonal()).sum())

    def placed(
        self, point: Point, population: tuple[Population, float], stand_ins: Array, residuals: Array
    ) -> tuple[Placed, Components]:
        """For `residuals` [pair, group, K, lane]."""
        draws, groups, size = 2 * len(residuals), len(stand_ins), self.size
        shapes = (groups, size * (size + 5) // 2), *[(draws, groups, size)] * 3, (draws, groups)
        placed = Placed(*(np.empty((*shape, WIDTH), np.float32) for shape in shapes))
        frames.place(stand_ins, population[0], residuals, placed)
        logs = placed.logs + np.float32(population[1] - np.log(draws))
        return placed, Components(point.indices.repeat(draws, axis=0), placed.offsets, point.values, logs)

    def _residuals(self, tiles: Tiles, rule: Rule) -> Array:
        keys = stream_keys(tiles.numbers[tiles.starts[:-1]], stream_key(rule.key, "tastes"), 1)
        return shifted_normals(lattice(rule.points // 2, self.size), keys)

    def components(self, point: Point, tiles: Tiles, stand_ins: Array, rule: Rule) -> Components:
        return self.placed(point, self.population(point, rule.reference), stand_ins, self._residuals(tiles, rule))[1]

    def simulator_at(self, tiles: Tiles, stand_ins: Array, reference: Array, points: int, keys: Array) -> Simulator:
        """It suits the centre of each person's frame."""
        there, centre = self._reference(reference)[0], np.zeros((1, tiles.groups, self.size, WIDTH), np.float32)
        offsets = self.placed(there, self.population(there, reference), stand_ins, centre)[0].offsets
        return self.terms.simulator(tiles, reference, offsets[:1], points, keys)

    def simulator(self, tiles: Tiles, stand_ins: Array, rule: Rule) -> Simulator | None:
        """Each draw has its own shifts. The noise of a person's cases multiplies, so the points grow with the draws."""
        if not self.kernel.simulated(tiles.ranked):
            return None
        keys, points = stream_keys(tiles.numbers, rule.key, rule.points), 1 << (rule.points.bit_length() + 1) // 2
        return self.simulator_at(tiles, stand_ins, rule.reference, points, keys)

    def given(
        self,
        point: Point,
        population: tuple[Population, float],
        tiles: Tiles,
        stand_ins: Array,
        residuals: Array,
        simulator: Simulator | None,
    ) -> tuple[Array, Array]:
        """`people`, for these residuals."""
        placed, tastes = self.placed(point, population, stand_ins, residuals)
        logs, scores = self.terms.scores(tiles, tastes, simulator)
        logs, shares = normalised(logs + tastes.log_weights)
        rows = np.empty((tiles.groups, self._width + self.size * (self.size + 1) // 2, WIDTH), np.float32)
        frames.pull_back(stand_ins, population[0], placed, scores, shares, rows)
        return logs, rows

    def people(self, point: Point, tiles: Tiles, stand_ins: Array, rule: Rule) -> tuple[Array, Array]:
        population, residuals = self.population(point, rule.reference), self._residuals(tiles, rule)
        return self.given(point, population, tiles, stand_ins, residuals, self.simulator(tiles, stand_ins, rule))

    def pull_back(self, point: Point, rows: Array, reference: Array) -> Array:
        gradients, omega = super().pull_back(point, rows[:, : self._width], reference), self.tastes.omega
        inverse = omega.inverse(root := self._root(point.theta))
        whiten = inverse @ self._reference(reference)[1]
        in_precision = rows[:, self._width + _lower(self.size)] * (1 + np.eye(self.size))
        in_root = -inverse.T @ whiten @ in_precision @ whiten.T
        gradients[:, self.maps.of_tastes] = omega.pull_back(point.theta[self.maps.of_tastes], root, in_root)
        return gradients

    def stand_ins(self, tiles: Tiles, reference: Array, care: int = 1, start: Array | None = None) -> Array:
        """Each person's depend on their own cases alone. With more `care`, the last refits take more draws.

        They begin at the population, unless some `start` is nearly right.
        """
        point, fewest = self._reference(reference)[0], max(32, 1 << (3 * self.size - 1).bit_length())
        found = np.zeros((tiles.groups, self.stand_in_width, WIDTH), np.float32) if start is None else start.copy()
        population = self.population(point, reference)
        for span, piece in tiles.pieces(self.terms.piece_tiles(fewest) * 4):
            for left in reversed(range(_REFITS if start is None else _WARM_REFITS)):
                rule = Rule(fewest * (care if left < _WARM_REFITS else 1), stream_key("stand-ins", left), reference)
                placed, tastes = self.placed(point, population, found[span], self._residuals(piece, rule))
                logs, scores = self.terms.scores(piece, tastes, self.simulator(piece, found[span], rule))
                enough = np.clip(2.5 * self.size, rule.points / 4, 0.75 * rule.points)
                frames.refit(population[0], placed.tastes, scores, _tempered(logs + placed.logs, enough), found[span])
        return found
