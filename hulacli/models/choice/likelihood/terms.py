"""A kernel's terms for the utilities that some tastes give."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hulacli.models.choice.kernel import Kernel, Simulator
from hulacli.models.choice.likelihood.sums import add_logs, by_person, empty_lanes
from hulacli.models.choice.likelihood.tiles import Tiles
from hulacli.models.choice.likelihood.utilities import Layout, set_scores, set_utilities
from hulacli.models.choice.parameters import Parameters
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.random import stream_key

# So many utilities stay in the cache between the steps that read them.
CACHED_VALUES = 200_000
# Of a central difference in the utilities, or in standardised modifiers. In float32 it is good to about 0.00003.
_STEP = 0.01
NO_OFFSETS = np.zeros((1, 1, 0, WIDTH), np.float32)


class Components(NamedTuple):
    """Tastes that the people of some tiles might have. All but the `indices` may have axes of length 1.

    indices      [component, index], and `offsets` [component, group, K, lane], as in utilities.py
    values       [component, E]: the kernel's
    log_weights  [component, group, lane]
    """

    indices: Array
    offsets: Array
    values: Array
    log_weights: Array

    def some(self, span: slice) -> "Components":
        return Components(*(each[span] if len(each) > 1 else each for each in self))


def stream_keys(numbers: Array, key: int, draws: int) -> Array:
    """[draw, ...]: a key for each of some cases or people at each draw."""
    counters = (np.arange(draws) * 0x9E3779B1 + key % 2**32).astype(np.uint32)
    return numbers * np.uint32(0x85EBCA77) + counters[:, None, None]


class Terms:
    """A class's indices are `to_indices` times its `own` part of theta, plus `origin`."""

    def __init__(self, maps: Parameters, kernel: Kernel) -> None:
        self.maps, self.kernel, links, count = maps, kernel, maps.links, maps.count
        scale = np.arange(maps.of_scale.start, maps.of_scale.stop)
        self.own = np.array([np.r_[each, scale] for each in maps.of_classes])
        rows, slopes = maps.order.copy(), np.r_[maps.shift_units, np.ones(len(scale))]
        self.to_indices = np.zeros((count + 1 + len(slopes), self.own.shape[1]))
        self.to_indices[:count, :count], self.to_indices[count + 1 :, count:] = maps.to_stored, np.diag(slopes)
        self.origin, signs = np.zeros(len(self.to_indices)), np.zeros(count + 1, np.float32)
        signs[rows], signs[count] = links.signs, links.price is not None or len(scale) > 0
        self.origin[count] = 1 - signs[count]
        if links.price is not None:
            price, rows[links.price] = rows[links.price], count
            if maps.in_money:
                self.to_indices[[price, count]] = self.to_indices[[count, price]]
                self.origin[price], signs[price] = -1, 0
        targets, sources = (
            np.r_[rows[links.shifts[:, 0]], np.full(len(scale), count)],
            np.r_[links.shifts[:, 1], links.scale],
        )
        self.layout = Layout(maps.attributes, signs, rows[links.random], targets, sources)

    def indices(self, draws: Array) -> Array:
        """[..., class, index] from theta [..., dimension]."""
        return (draws[..., self.own] @ self.to_indices.T + self.origin).astype(np.float32)

    def pull_back(self, theta: Array, scores: Array) -> Array:
        """Gradients in theta [row, dimension] from those in [row, class, index + E]."""
        gradients, split = np.zeros((len(scores), self.maps.dimension)), len(self.origin)
        for own, each in zip(self.own, scores.swapaxes(0, 1)):
            gradients[:, own] += each[:, :split] @ self.to_indices
        if self.kernel.coordinates:
            gradients[:, self.maps.of_kernel] = scores[:, :, split:].sum(axis=1) @ self.kernel.jacobian(
                theta[self.maps.of_kernel]
            )
        return gradients

    def piece_tiles(self, draws: int) -> int:
        """How many tiles to take at a time."""
        return CACHED_VALUES // (WIDTH * draws * (self.maps.size + 1))

    def nanoseconds(self, points: int, whole: bool) -> float:
        """As on `Kernel`, with the utilities."""
        return self.kernel.nanoseconds(points, whole) + 0.1 * (len(self.maps.shift) + self.maps.count)

    def utilities(self, tiles: Tiles, indices: Array, offsets: Array) -> Array:
        found = empty_lanes(len(indices), *tiles.offered.shape[:2])
        set_utilities((tiles.starts, tiles.design, tiles.modifiers), indices, offsets, self.layout, found)
        return found

    def simulator(self, tiles: Tiles, theta: Array, offsets: Array, points: int, keys: Array) -> Simulator:
        """Whose discrete choices suit the first class at theta, with these `offsets`."""
        utilities = self.utilities(tiles, self.indices(theta)[:1], offsets)[0]
        return Simulator(points, keys, utilities, self.kernel.values(theta[None, self.maps.of_kernel]))

    def any_simulator(self, tiles: Tiles, theta: Array, draws: int, points: int) -> Simulator | None:
        """For the probabilities of all the alternatives, if they need one."""
        if not self.kernel.simulated(ranked=False):
            return None
        return self.simulator(tiles, theta, NO_OFFSETS, points, stream_keys(tiles.numbers, stream_key("rows"), draws))

    def _spans(
        self, tiles: Tiles, tastes: Components, simulator: Simulator | None
    ) -> Iterator[tuple[slice, Components, Simulator | None, Array]]:
        """A few components at a time, with their utilities."""
        size = max(1, 2 * self.piece_tiles(1) // len(tiles.live))
        for start in range(0, len(tastes.indices), size):
            some = tastes.some(span := slice(start, start + size))
            own = simulator._replace(keys=simulator.keys[span]) if simulator and simulator.points else simulator
            yield span, some, own, self.utilities(tiles, some.indices, some.offsets)

    def logs(self, tiles: Tiles, tastes: Components, simulator: Simulator | None) -> Array:
        """The outcomes' log probabilities [component, tile, lane]."""
        spans = self._spans(tiles, tastes, simulator)
        return np.concatenate([self.kernel.terms(mean, tiles, x.values, own, False)[0] for _, x, own, mean in spans])

    def scores(self, tiles: Tiles, tastes: Components, simulator: Simulator | None) -> tuple[Array, Array]:
        """People's log-likelihoods [component, group, lane], and gradients [component, group, index + E, lane]."""
        shape = len(tastes.indices), tiles.groups, len(self.origin) + tastes.values.shape[1]
        logs, scores = [], empty_lanes(*shape)
        cases = tiles.starts, tiles.design, tiles.modifiers, tiles.live
        for span, some, own, utilities in self._spans(tiles, tastes, simulator):
            found, slopes, in_values = self.kernel.terms(utilities, tiles, some.values, own, True)
            set_scores(cases, some.indices, some.offsets, self.layout, (utilities, slopes, in_values), scores[span])
            logs.append(by_person(found, tiles.live, tiles.starts))
        return np.concatenate(logs) if logs[1:] else logs[0], scores

    def log_probabilities(self, tiles: Tiles, tastes: Components, simulator: Simulator | None) -> Array:
        """[tile, alternative, lane], mixed by weights that are given for each tile rather than each group."""
        totals = np.full(tiles.offered.shape, -1e30, np.float32)
        for _, some, own, utilities in self._spans(tiles, tastes, simulator):
            weights = np.empty((len(utilities), some.log_weights.shape[1], WIDTH), np.float32)
            weights[:] = some.log_weights
            add_logs(self.kernel.log_probabilities(utilities, tiles, some.values, own), weights, totals)
        return np.where(tiles.offered > 0, totals, -np.inf)

    def responses(
        self, tiles: Tiles, tastes: Components, simulator: Simulator | None, design: Array, modifiers: Array
    ) -> Array:
        """The derivative of those probabilities as the tiles' `design` and `modifiers` move at these rates."""
        total = np.zeros(tiles.offered.shape)
        for _, some, own, utilities in self._spans(tiles, tastes, simulator):
            rates = self.utilities(replace(tiles, design=design), some.indices, some.offsets)
            if modifiers.any():
                step = _STEP / np.maximum(abs(modifiers).max(axis=1, keepdims=True), 1e-20)
                sides = (replace(tiles, modifiers=tiles.modifiers + sign * step * modifiers) for sign in (1, -1))
                rates += np.subtract(*(self.utilities(x, some.indices, some.offsets) for x in sides)) / (2 * step)
            step = _STEP / np.maximum(abs(rates * tiles.offered).max(axis=2, keepdims=True), 1e-20)
            ahead, behind = (
                np.exp(np.minimum(self.kernel.log_probabilities(utilities + move, tiles, some.values, own), 1))
                for move in (step * rates * tiles.offered, -step * rates * tiles.offered)
            )
            total += (np.exp(some.log_weights)[:, :, None] * (ahead - behind) / (2 * step)).sum(axis=0)
        return total * tiles.offered
