"""Each person's likelihood with random coefficients, by importance sampling in their own frame (see frames.py)."""

import numpy as np

from hulacli.models.base import Rule
from hulacli.models.choice.kernel import Simulator
from hulacli.models.choice.likelihood import frames, stand_ins
from hulacli.models.choice.likelihood.frames import Mixed, Placed, Population
from hulacli.models.choice.likelihood.people import Likelihood, Point
from hulacli.models.choice.likelihood.sums import empty_lanes, normalised
from hulacli.models.choice.likelihood.terms import Components, Terms, stream_keys
from hulacli.models.choice.likelihood.tiles import Tiles
from hulacli.models.choice.tastes.normal import NormalTastes
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.lattice import lattice
from hulacli.numerics.random import keyed_uniforms, mirrored_normals, stream_key

# One pair of draws in so many is wide. They are a lattice of their own.
WIDE_EVERY = 4
# What the reference adds to each deviation: outright, and as a share of it.
_LEAST_DEVIATION, _LEAST_SHARE = 0.1, 0.05

# Residuals [draw, group, K, lane], and the logs of their densities.
Draws = tuple[Array, Array]


class MixedLikelihood(Likelihood):
    """A rule's points are draws of each person's tastes, in mirrored pairs.

    A gradient's rows are in the indices, the kernel's values, and Lambda. The frames suit an Omega that is `widening`
    times the reference's: they serve a smaller one well, and miss the tails of a much larger one.
    """

    folds = 8

    def __init__(self, terms: Terms, tastes: NormalTastes, widening: float = 1.0) -> None:
        super().__init__(terms)
        self._widening = widening
        self.tastes, self.size = tastes, (size := tastes.omega.size)
        self._width = len(terms.origin) + len(self.kernel.jacobian(np.zeros(len(self.kernel.coordinates))))
        self.stand_in_width, self._twice = size * (size + 3 + self._width), 1 + np.eye(size)
        self._entries, lower = np.zeros((size, size), int), np.tril_indices(size)
        self._entries[lower] = self._entries.T[lower] = self._width + np.arange(len(lower[0]))
        self._latest: tuple[Array, Point, Population] | None = None

    def draws(self, rule: Rule) -> int:
        return rule.points

    def at(self, theta: Array) -> Point:
        root = self.tastes.omega.roots(theta[None, self.maps.of_tastes])[0]
        return Point(*super().at(theta)[:3], root, self.tastes.omega.inverse(root))

    def reference(self, theta: Array) -> tuple[Point, Population]:
        """Omega is widened, since draws say nothing of a direction in which they hardly differ."""
        latest = self._latest
        if latest is None or latest[0] is not theta:
            root, widened = self.at(theta).root * self._widening**0.5, theta.copy()
            floor = np.diag(_LEAST_DEVIATION**2 + _LEAST_SHARE**2 * (root**2).sum(axis=1))
            widened[self.maps.of_tastes] = self.tastes.omega.coordinates(np.linalg.cholesky(root @ root.T + floor))
            point, unit, still = self.at(widened), np.eye(self.size, dtype="f4"), np.zeros(self._width, np.float32)
            to_offsets = (point.root / self.tastes.scale[:, None]).astype(np.float32)
            latest = self._latest = (
                theta,
                point,
                Population(unit, unit, 0.0, to_offsets, self.terms.layout.tastes, still),
            )
        return latest[1:]

    def population(self, point: Point, reference: Array) -> Population:
        there, own = self.reference(reference)
        moved = np.concatenate([point.indices - there.indices, point.values - there.values], axis=1, dtype=np.float32)
        precision, covariance, level = frames.whitened(point.inverse @ there.root, there.inverse @ point.root)
        return Population(precision, covariance, level, own.to_offsets, own.rows, moved[0])

    def mixed(
        self, stand_ins: Array, reference: Array, normals: Array, wide: Array | float, share: Array | float
    ) -> Mixed:
        """As `frames.defend` gives them."""
        count, groups = normals.shape[:2]
        flags, vectors, logs = (
            empty_lanes(count + 1, groups),
            empty_lanes(3, count, groups, self.size),
            empty_lanes(2, count, groups),
        )
        flags[:-1], flags[-1], found = wide, share, Mixed(vectors[0], vectors[1], vectors[2], logs[0], logs[1])
        population = self.reference(reference)[1]
        frames.defend(stand_ins, population._replace(moved=population.moved[:0]), normals, flags[:-1], flags[-1], found)
        return found

    def defended(self, stand_ins: Array, reference: Array, normals: Array) -> Draws:
        """From a lattice's mirrored normals. Where they are too few to spare any, none is wide."""
        share = (len(normals) >= 2 * WIDE_EVERY) / WIDE_EVERY
        wide = share * (np.arange(len(normals))[:, None, None] // 2 % WIDE_EVERY == 0)
        found = self.mixed(stand_ins, reference, normals, wide, share)
        return found.residuals, found.densities

    def origins(self, stand_ins: Array, reference: Array, residuals: Array) -> Mixed:
        """The reverse, for one of each person's [group, K, lane]."""
        tastes = self.placed(*self.reference(reference), stand_ins, (residuals[None], residuals[None, :, 0] * 0))[0]
        return self.mixed(stand_ins, reference, tastes.tastes / np.float32(frames.WIDER), 1, 1 / WIDE_EVERY)

    def placed(self, point: Point, population: Population, stand_ins: Array, draws: Draws) -> tuple[Placed, Components]:
        count, groups, size, _ = draws[0].shape
        vectors, own = empty_lanes(3, count, groups, size), empty_lanes(groups, size * (size + 5) // 2)
        placed = Placed(own, vectors[0], vectors[1], vectors[2], empty_lanes(count, groups))
        frames.place(stand_ins, population, *draws, placed)
        return placed, Components(point.indices.repeat(count, axis=0), placed.offsets, point.values, placed.logs)

    def _drawn(self, tiles: Tiles, stand_ins: Array, rule: Rule) -> Draws:
        keys = stream_keys(tiles.numbers[tiles.starts[:-1]], stream_key(rule.key, "tastes"), 1)[0]
        normals = mirrored_normals(lattice(rule.points // 2, self.size), keyed_uniforms(keys, self.size))
        return self.defended(stand_ins, rule.reference, normals)

    def components(self, point: Point, tiles: Tiles, stand_ins: Array, rule: Rule) -> Components:
        population = self.population(point, rule.reference)
        return self.placed(point, population, stand_ins, self._drawn(tiles, stand_ins, rule))[1]

    def simulator_at(self, tiles: Tiles, stand_ins: Array, reference: Array, points: int, keys: Array) -> Simulator:
        """It suits the centre of each person's frame."""
        centre = np.zeros((1, tiles.groups, self.size, WIDTH), np.float32), np.zeros((1, tiles.groups, WIDTH), "f4")
        offsets = self.placed(*self.reference(reference), stand_ins, centre)[0].offsets
        return self.terms.simulator(tiles, reference, offsets, points, keys)

    def simulator(self, tiles: Tiles, stand_ins: Array, rule: Rule) -> Simulator | None:
        """Each draw has its own shifts. The noise of a person's cases multiplies, so the points grow with the draws."""
        if not self.kernel.simulated(tiles.ranked):
            return None
        keys, points = stream_keys(tiles.numbers, rule.key, rule.points), 1 << rule.points.bit_length() // 2
        return self.simulator_at(tiles, stand_ins, rule.reference, points, keys)

    def given(
        self,
        point: Point,
        population: Population,
        tiles: Tiles,
        stand_ins: Array,
        draws: Draws,
        simulator: Simulator | None,
    ) -> tuple[Array, Array, Array]:
        """`people` for these draws, and their shares [draw, group, lane] in each one's estimate."""
        placed, tastes = self.placed(point, population, stand_ins, draws)
        logs, scores = self.terms.scores(tiles, tastes, simulator)
        logs, shares = normalised(logs + tastes.log_weights)
        rows = empty_lanes(tiles.groups, self._entries[-1, -1] + 1)
        frames.pull_back(stand_ins, population, placed, scores, shares, rows)
        return logs, rows, shares

    def people(self, point: Point, tiles: Tiles, stand_ins: Array, rule: Rule) -> tuple[Array, Array]:
        population, draws = self.population(point, rule.reference), self._drawn(tiles, stand_ins, rule)
        return self.given(point, population, tiles, stand_ins, draws, self.simulator(tiles, stand_ins, rule))[:2]

    def pull_back(self, point: Point, rows: Array, reference: Array) -> Array:
        gradients, places = super().pull_back(point, rows[:, : self._width], reference), self.maps.of_tastes
        whiten = point.inverse @ self.reference(reference)[0].root
        in_root = -point.inverse.T @ whiten @ (rows[:, self._entries] * self._twice) @ whiten.T
        gradients[:, places] = self.tastes.omega.pull_back(point.theta[places], point.root, in_root)
        return gradients

    def stand_ins(self, tiles: Tiles, reference: Array, care: int = 1, start: Array | None = None) -> Array:
        return stand_ins.fitted(self, tiles, reference, care, start)
