"""The posterior of theta and every person's residuals, whose margin is the exact posterior of theta.

A person's residuals come from a lattice with a random shift, and their likelihood is the mean of the estimates that
those give (see frames.py). If the kernel is simulated, the keys of its shifts are held too. Given theta, one of the
draws, picked by its share of the mean, is a draw from the person's posterior, and it sets the shift of the rest.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import add
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from hulacli.data.store.arrays import Store
from hulacli.models.base import Residuals
from hulacli.models.choice.kernel import Simulator
from hulacli.models.choice.likelihood.frames import Population, set_residuals
from hulacli.models.choice.likelihood.gibbs import PopulationStep
from hulacli.models.choice.likelihood.mixed import WIDE_EVERY, Draws, MixedLikelihood
from hulacli.models.choice.likelihood.people import Point
from hulacli.models.choice.likelihood.sums import by_person, normalised, picked, taken, weighted_totals
from hulacli.models.choice.likelihood.terms import Components
from hulacli.models.choice.likelihood.tiles import Tiles, in_rows
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.lattice import lattice
from hulacli.numerics.random import generator, mirrored_normals
from hulacli.numerics.threads import parallel_map

_GHK_POINTS = 2
# Draws for each person: usually; where their likelihood may be skewed or is simulated; and where it has few dimensions
# too, as long as they all take so many nanoseconds at most.
_DRAWS, _SKEWED_DRAWS, _MOST_DRAWS, _NANOSECONDS = 4, 8, 32, 1e6
_FEW_TASTES, _FEWEST_TASTES = 5, 2
_LOG_PROPOSALS = 3
# How much of a draw its proposal keeps, at random, in the person's frame and then among the population's tastes.
_KEPT, _IN_FRAME = np.array([0, 0, 0, 0, 0.6, 0.9, 0.6, 0.95], np.float32), 6


def _keys(random: np.random.Generator, *shape: int) -> Array:
    return random.integers(2**32, size=(*shape, WIDTH), dtype=np.uint32)


class _Piece(NamedTuple):
    """Some people, and where they are among all the `groups` and `cases`, which count tiles."""

    tiles: Tiles
    stand_ins: Array
    groups: slice
    cases: slice

    def draws(self, residuals: Residuals) -> Draws:
        return np.ascontiguousarray(residuals.draws[:, self.groups]), np.ascontiguousarray(
            residuals.densities[:, self.groups]
        )

    def by_case(self, values: Array, picks: Array) -> Array:
        """From [draw, tile, lane], that of the draw which each person has picked."""
        return taken(np.ascontiguousarray(values[:, :, None]), picks.repeat(np.diff(self.tiles.starts), axis=0))[:, 0]


class ResidualTarget:
    """In the frames that suit the theta `reference`. `read` gives the tiles of a part of the store."""

    def __init__(
        self,
        likelihood: MixedLikelihood,
        store: Store,
        read: Callable[[slice], Tiles],
        reference: Array,
        step: PopulationStep,
        care: int,
    ) -> None:
        self._likelihood, self._store, self._read = likelihood, store, read
        self._reference, self._step = reference, step

        def fit(part: slice) -> tuple[Array, int, int, Array]:
            found = likelihood.stand_ins(tiles := read(part), reference, care)
            (kept := store.scratch(found.shape, np.float32))[:] = found
            return kept, int(tiles.live[tiles.starts[:-1]].sum()), tiles.groups, np.diff(tiles.starts)

        self._stand_ins, self._people, groups, self._lengths = zip(*parallel_map(fit, store.parts))
        self._groups, self._tiles = (np.cumsum([0, *each]).tolist() for each in (groups, map(np.sum, self._lengths)))
        self._simulated, self._parts = likelihood.kernel.simulated("rank" in store.arrays), range(len(groups))

    def _pieces(self, part: int, draws: int) -> Iterator[_Piece]:
        whole, first = self._read(self._store.parts[part]), self._groups[part]
        for span, tiles in whole.pieces(self._likelihood.terms.piece_tiles(draws)):
            cases = slice(self._tiles[part] + whole.starts[span.start], self._tiles[part] + whole.starts[span.stop])
            yield _Piece(tiles, self._stand_ins[part][span], slice(first + span.start, first + span.stop), cases)

    def _simulator(self, piece: _Piece, keys: Array) -> Simulator | None:
        if not self._simulated:
            return None
        keys = np.ascontiguousarray(keys)
        return self._likelihood.simulator_at(piece.tiles, piece.stand_ins, self._reference, _GHK_POINTS, keys)

    def start(self) -> Residuals:
        size, terms = self._likelihood.size, self._likelihood.terms
        logged, work = terms.layout.signs[terms.layout.tastes].any(), terms.nanoseconds(_GHK_POINTS, False)
        count = _SKEWED_DRAWS if logged or self._simulated or size <= _FEW_TASTES else _DRAWS
        if (
            size <= (_FEW_TASTES if logged else _FEWEST_TASTES)
            and _MOST_DRAWS * self._store.cases * work < _NANOSECONDS
        ):
            count = _MOST_DRAWS
        draws = self._store.scratch((count, self._groups[-1], self._likelihood.size, WIDTH), np.float32)
        return Residuals(
            draws, 0 * draws[:, :, 0], np.zeros((count, self._tiles[-1] * self._simulated, WIDTH), np.uint32)
        )

    def log_likelihood(self, theta: Array, residuals: Residuals) -> tuple[float, Array, Array]:
        likelihood, point = self._likelihood, self._likelihood.at(theta)
        population, shares = likelihood.population(point, self._reference), np.empty_like(residuals.densities)

        def of_piece(piece: _Piece) -> Array:
            tiles, simulator = piece.tiles, self._simulator(piece, residuals.keys[:, piece.cases])
            logs, rows, shares[:, piece.groups] = likelihood.given(
                point, population, tiles, piece.stand_ins, piece.draws(residuals), simulator
            )
            return weighted_totals(logs, rows, tiles.live[tiles.starts[:-1]])

        parts = parallel_map(lambda part: reduce(add, map(of_piece, self._pieces(part, len(shares)))), self._parts)
        totals = reduce(add, parts)
        return float(totals[0]), likelihood.pull_back(point, totals[None, 1:], self._reference)[0], shares

    def _move(
        self,
        point: Point,
        population: Population,
        piece: _Piece,
        held: tuple[Residuals, Array],
        random: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Pick each person's own draw by the shares, and move it: its tastes [group, K, lane] and keys [tile, lane]."""
        likelihood, tiles, stand_ins, (residuals, shares) = self._likelihood, piece.tiles, piece.stand_ins, held
        picks = picked(np.ascontiguousarray(shares[:, piece.groups]), random.random((tiles.groups, WIDTH)))
        own, keys = taken(piece.draws(residuals)[0], picks), residuals.keys[:, piece.cases]
        keys = piece.by_case(keys, picks) if self._simulated else keys[0]
        # Crank and Nicolson's proposal is as far from a middle point as the draw is, so the two are exchangeable.
        kinds = random.integers(len(_KEPT), size=(len(own), 1, WIDTH))
        kept, wide = _KEPT[kinds], kinds >= _IN_FRAME
        origins = likelihood.origins(stand_ins, self._reference, own)
        own = np.where(wide, origins.as_wide[0], origins.as_own[0])
        noise = random.standard_normal((2, *own.shape), np.float32) * np.sqrt(1 - kept**2)
        noise[1] += kept * (kept * own + noise[0])
        noise[0] = own
        mixed = likelihood.mixed(stand_ins, self._reference, np.concatenate([noise, -noise]), wide[:, 0], wide[:, 0])
        placed, at = likelihood.placed(point, population, stand_ins, (mixed.residuals, mixed.densities))
        logs = likelihood.terms.logs(tiles, at, self._simulator(piece, keys[None].repeat(2 * len(noise), axis=0)))
        shares = normalised(at.log_weights + by_person(logs, tiles.live, tiles.starts))[1]
        tastes = taken(placed.tastes, picks := picked(shares, random.random(shares.shape[1:])))
        if self._simulated:  # given the tastes, each case's key has a Metropolis step of its own
            at = Components(point.indices, population.to_offsets @ tastes[None], point.values, np.zeros((1, 1, 1)))
            others = _keys(random, 1, len(keys))
            gains = likelihood.terms.logs(tiles, at, self._simulator(piece, others))[0] - piece.by_case(logs, picks)
            keys = np.where(gains > -random.standard_exponential(gains.shape), others[0], keys)
        return self._redraw_log(point, population, piece, tastes, keys, random), keys

    def _redraw_log(
        self,
        point: Point,
        population: Population,
        piece: _Piece,
        tastes: Array,
        keys: Array,
        random: np.random.Generator,
    ) -> Array:
        """A large coefficient makes a cliff in every direction but that of its log, so that has a move of its own."""
        terms, tiles, count = self._likelihood.terms, piece.tiles, _LOG_PROPOSALS + 1
        if not len(logged := np.flatnonzero(terms.layout.signs[population.rows])):
            return tastes
        along = np.linalg.inv(population.to_offsets)[:, random.choice(logged), None]
        along /= np.sqrt(along.T @ population.precision @ along)
        moves = random.standard_normal((count, len(tastes), 1, WIDTH), np.float32)
        moves -= along.T @ population.precision @ tastes
        moves[0] = 0
        tried = tastes + along * moves
        at = Components(
            point.indices.repeat(count, axis=0), population.to_offsets @ tried, point.values, moves[:, :, 0]
        )
        logs = terms.logs(tiles, at, self._simulator(piece, keys[None].repeat(count, axis=0)))
        shares = normalised(by_person(logs, tiles.live, tiles.starts))[1]
        return taken(tried, picked(shares, random.random(shares.shape[1:])))

    def _surround(self, part: int, own: Array, keys: Array, residuals: Residuals, random: np.random.Generator) -> None:
        """Give each person the lattice that has their `own` residual in a slot that could have drawn it."""
        likelihood, stand_ins, count = self._likelihood, self._stand_ins[part], len(residuals.draws)
        slots, points = np.zeros((len(own), WIDTH), int), lattice(count // 2, likelihood.size)
        own = (found := likelihood.origins(stand_ins, self._reference, own)).as_own[0]
        if count >= 2 * WIDE_EVERY:
            slots = random.integers(1, WIDE_EVERY, slots.shape) * (random.random(slots.shape) >= found.chances[0])
            own = np.where(slots[:, None] == 0, found.as_wide[0], own)
        normals = mirrored_normals(points, np.ascontiguousarray(special.ndtr(own) - points[slots].swapaxes(1, 2)))
        for slot in range(min(WIDE_EVERY, count // 2)):  # float32 would round a tail off
            np.copyto(normals[2 * slot], own, where=slots[:, None] == slot)
        groups, cases = slice(*self._groups[part : part + 2]), slice(*self._tiles[part : part + 2])
        residuals.draws[:, groups], residuals.densities[:, groups] = likelihood.defended(
            stand_ins, self._reference, normals
        )
        if self._simulated:
            mine = np.arange(count)[:, None, None] == 2 * slots.repeat(self._lengths[part], axis=0)
            residuals.keys[:, cases] = np.where(mine, keys, _keys(random, count, len(keys)))

    def refresh(self, theta: Array, residuals: Residuals, shares: Array, key: int, into: Self | None = None) -> Array:
        """Each person's tastes, and then the population's means and Omega given those."""
        likelihood, point, new = self._likelihood, self._likelihood.at(theta), into or self
        before, streams = likelihood.population(point, self._reference), [generator(key, part) for part in self._parts]

        def move(part: int) -> tuple[Array, Array, Array]:
            pieces, held = self._pieces(part, len(shares)), (residuals, shares)
            moved = [self._move(point, before, piece, held, streams[part]) for piece in pieces]
            tastes, keys = map(np.concatenate, zip(*moved))
            rows = np.column_stack([np.ones(self._people[part]), in_rows(tastes, self._people[part])])
            return tastes, keys, rows.T @ rows

        tastes, keys, sums = zip(*parallel_map(move, self._parts))
        unit = likelihood.reference(self._reference)[0].root
        theta, shift = self._step.draw(point, unit, np.sum(sums, axis=0), streams[0])
        after = likelihood.population(likelihood.at(theta), new._reference)
        recast = (likelihood.reference(new._reference)[0].inverse @ unit).astype(np.float32) if into else None

        def surround(part: int) -> None:
            own, centred = np.empty_like(tastes[part]), tastes[part] - shift.astype(np.float32)[:, None]
            set_residuals(new._stand_ins[part], after, centred if recast is None else recast @ centred, own)
            new._surround(part, own, keys[part], residuals, streams[part])

        parallel_map(surround, self._parts)
        return theta
