"""Posteriors whose people have tastes of their own. For the paper's algorithm, those are the latents."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from hulacli.data.store.arrays import Store
from hulacli.models.base import Rule
from hulacli.models.choice.likelihood.gibbs import PopulationStep
from hulacli.models.choice.likelihood.mixed import MixedLikelihood
from hulacli.models.choice.likelihood.people import ClassLikelihood, Point
from hulacli.models.choice.likelihood.residuals import ResidualTarget
from hulacli.models.choice.likelihood.sums import by_person, normalised, picked, taken
from hulacli.models.choice.likelihood.terms import Components, stream_keys
from hulacli.models.choice.likelihood.tiles import Tiles, in_lanes, in_rows
from hulacli.models.choice.posterior import ChoicePosterior
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.random import generator

_BATCH_CASES, _GHK_POINTS, _SETTLING_SWEEPS, _PROPOSALS, _CARE = 8192, 32, 20, 8, 8
# How much of a person's tastes their proposals keep, at random. The longer the history, the more they have to.
_KEPT = np.array([0.5, 0.9, 0.97, 0.995], np.float32)
# With few people the posterior reaches far larger deviations than its centre's, and a rule has to hold there too.
_FEW_PEOPLE, _MOST_WIDENING = 600, 3


class _TastePosterior(ChoicePosterior, ABC):
    """The capability `Augmented`. The latents are [person, value]."""

    subsampling_obstacle: str | None = None

    def __init__(self, likelihood: Any, store: Store, state: dict[str, Any]) -> None:
        super().__init__(likelihood, store, state)
        reason = "with these keys, the only method that draws latent variables is `hula`"
        self.obstacles = dict.fromkeys(("mcmc", "vb", "ula", "mala"), reason)

    @abstractmethod
    def _scores(self, point: Point, tiles: Tiles, latents: Array, random: np.random.Generator, sweeps: int) -> Array:
        """Redraw some people's latents in place, and return their gradients of log p(y, z) [person, dimension]."""

    def _each(self, theta: Array, latents: Array, key: int, people: Array | None, sweeps: int) -> Iterator[Array]:
        people, point = np.arange(self.size) if people is None else people, self.likelihood.at(theta)
        size = max(WIDTH, _BATCH_CASES * self.size // self.store.cases)
        for start in range(0, len(people), size):
            own = latents[some := people[start : start + size]]
            yield self._scores(point, self.batch(some).tiles, own, generator(key, start), sweeps)
            latents[some] = own

    def initial_latents(self, theta: Array, key: int) -> Array:
        latents = self.store.scratch((self.size, len(self.maps.links.random)), np.float32)
        self.draw_gradient(theta, latents, key, None, _SETTLING_SWEEPS)
        return latents

    def draw_gradient(self, theta: Array, latents: Array, key: int, cases: Array | None, sweeps: int) -> Array:
        return np.sum([scores.sum(axis=0) for scores in self._each(theta, latents, key, cases, sweeps)], axis=0)

    def complete_information(self, theta: Array, latents: Array) -> Array:
        return np.sum([scores.T @ scores for scores in self._each(theta, latents, 0, None, 0)], axis=0)


class ClassPosterior(_TastePosterior):
    """A class is drawn exactly, so none has to be kept."""

    likelihood: ClassLikelihood

    def _scores(self, point: Point, tiles: Tiles, latents: Array, random: np.random.Generator, sweeps: int) -> Array:
        rule, uniforms = Rule(_GHK_POINTS, 0, point.theta), random.random((tiles.groups, WIDTH))
        rows = self.likelihood.people(point, tiles, np.zeros(0), rule, uniforms)[1]
        return self.likelihood.pull_back(point, in_rows(rows, len(latents)), point.theta)


class MixedPosterior(_TastePosterior):
    """Also `PseudoMarginal`. A person's latents are their random indices, standardised."""

    likelihood: MixedLikelihood

    def __init__(self, likelihood: MixedLikelihood, store: Store, state: dict[str, Any]) -> None:
        widening = 1 + min(_FEW_PEOPLE / (len(store.starts) - 1), _MOST_WIDENING)
        super().__init__(MixedLikelihood(likelihood.terms, likelihood.tastes, widening), store, state)
        self._plain = likelihood
        if self.weights is not None and (self.weights != 1).any():  # a power of an estimate is biased
            self.obstacles["pm-hmc"] = "it does not handle data.weight, or data.count without data.person"
        self._step, self.centre = PopulationStep(likelihood, self.prior), self.maps.centre
        self._to_means = likelihood.terms.to_indices[likelihood.terms.layout.tastes] * likelihood.tastes.scale[:, None]
        self._target: tuple[Array, ResidualTarget] | None = None

    def residual_target(self, reference: Array, lasting: bool) -> ResidualTarget:
        def tiles(part: slice) -> Tiles:
            return self.part(part).tiles

        with self._lock:
            if self._target is None or self._target[0] is not reference:
                care = _CARE if lasting else 1
                self._target = reference, ResidualTarget(self._plain, self.store, tiles, reference, self._step, care)
            return self._target[1]

    def _scores(self, point: Point, tiles: Tiles, latents: Array, random: np.random.Generator, sweeps: int) -> Array:
        """Crank and Nicolson's proposals, several at a time, keep the population's distribution."""
        terms, tastes, own = self.likelihood.terms, self.likelihood.tastes, self.likelihood.terms.own[0]
        means, to_offsets = self._to_means @ point.theta[own], (point.root / tastes.scale[:, None]).astype(np.float32)
        normals, simulator = in_lanes((latents - means) @ point.inverse.T), None
        if self.likelihood.kernel.simulated(tiles.ranked):
            keys = stream_keys(tiles.numbers, 0, 1).repeat(_PROPOSALS + 1, axis=0)
            simulator = terms.simulator(tiles, point.theta, to_offsets @ normals[None], _GHK_POINTS, keys)

        def at(some: Array) -> Components:
            return Components(point.indices.repeat(len(some), axis=0), to_offsets @ some, point.values, some[:, :, 0])

        for _ in range(sweeps):
            kept = _KEPT[random.integers(len(_KEPT), size=(tiles.groups, 1, WIDTH))]
            noise = random.standard_normal((_PROPOSALS + 1, *normals.shape), np.float32) * np.sqrt(1 - kept**2)
            noise[1:] += kept * (kept * normals + noise[0])
            noise[0] = normals
            shares = normalised(by_person(terms.logs(tiles, at(noise), simulator), tiles.live, tiles.starts))[1]
            normals = taken(noise, picked(shares, random.random(shares.shape[1:])))
        rows = in_rows(terms.scores(tiles, at(normals[None]), simulator)[1][0], len(latents)).astype(float)
        normals, rows[:, terms.layout.tastes] = in_rows(normals, len(latents)).astype(float), 0
        latents[:], pulls = means + normals @ point.root.T, normals @ point.inverse
        scores, places = terms.pull_back(point.theta, rows[:, None]), self.maps.of_tastes
        in_root = pulls[:, :, None] * normals[:, None] - point.inverse.T
        scores[:, own] += pulls @ self._to_means
        scores[:, places] = tastes.omega.pull_back(point.theta[places], point.root, in_root)
        return scores

    def complete_information(self, theta: Array, latents: Array) -> Array:
        """The scores' products, but for Omega, of which so few people would give a poor estimate."""
        information, places = super().complete_information(theta, latents), self.maps.of_tastes
        information[places], information[:, places] = 0, 0
        information[places, places] = self.size * self.likelihood.tastes.omega.information(theta[places])
        return information
