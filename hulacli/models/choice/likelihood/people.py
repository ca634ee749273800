"""Each person's likelihood, with their tastes summed out: everyone alike, or in latent classes."""

from typing import NamedTuple

import numpy as np

from hulacli.models.base import Rule
from hulacli.models.choice.kernel import Simulator
from hulacli.models.choice.likelihood.sums import normalised, picked
from hulacli.models.choice.likelihood.terms import NO_OFFSETS, Components, Terms, stream_keys
from hulacli.models.choice.likelihood.tiles import Tiles
from hulacli.models.choice.tastes.classes import Classes
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH

_EVEN = np.zeros((1, 1, 1), np.float32)


class Point(NamedTuple):
    """theta, with its `indices` [class, index] and the kernel's `values` [1, E]; and any Omega's `root` L and L^-1."""

    theta: Array
    indices: Array
    values: Array
    root: Array = np.zeros((0, 0))
    inverse: Array = np.zeros((0, 0))


class Likelihood:
    """Everyone alike. Subclasses whose people need `stand_ins` [group, value, lane] say how wide those are.

    They also say into how many `folds` a person's cases are best dealt, to be left out.
    """

    stand_in_width, folds = 0, 1

    def __init__(self, terms: Terms) -> None:
        self.terms, self.maps, self.kernel = terms, terms.maps, terms.kernel

    def draws(self, rule: Rule) -> int:
        """How many components a person has."""
        return len(self.maps.of_classes)

    def at(self, theta: Array) -> Point:
        return Point(theta, self.terms.indices(theta), self.kernel.values(theta[None, self.maps.of_kernel]))

    def stand_ins(self, tiles: Tiles, reference: Array, care: int = 1, start: Array | None = None) -> Array:
        return np.zeros((tiles.groups, 0, WIDTH), np.float32)

    def components(self, point: Point, tiles: Tiles, stand_ins: Array, rule: Rule) -> Components:
        """With the weights that they have before the person's choices count."""
        return Components(point.indices, NO_OFFSETS, point.values, _EVEN)

    def simulator(self, tiles: Tiles, stand_ins: Array, rule: Rule) -> Simulator | None:
        if not self.kernel.simulated(tiles.ranked):
            return None
        keys = stream_keys(tiles.numbers, rule.key, self.draws(rule))
        return self.terms.simulator(tiles, rule.reference, NO_OFFSETS, rule.points, keys)

    def people(self, point: Point, tiles: Tiles, stand_ins: Array, rule: Rule) -> tuple[Array, Array]:
        """Their log-likelihoods [group, lane], and their gradients [group, row, lane] in the form of `pull_back`."""
        tastes = self.components(point, tiles, stand_ins, rule)
        logs, scores = self.terms.scores(tiles, tastes, self.simulator(tiles, stand_ins, rule))
        return logs[0], scores[0]

    def pull_back(self, point: Point, rows: Array, reference: Array) -> Array:
        """Gradients in theta [any, dimension] from [any, row]."""
        return self.terms.pull_back(point.theta, rows.reshape(len(rows), len(point.indices), -1))


class ClassLikelihood(Likelihood):
    """A gradient's rows are those of each class, and then those in the log odds."""

    def __init__(self, terms: Terms, classes: Classes) -> None:
        super().__init__(terms)
        self.classes = classes

    def components(self, point: Point, tiles: Tiles, stand_ins: Array, rule: Rule) -> Components:
        odds, modifiers = point.theta[None, self.maps.of_tastes], tiles.modifiers[tiles.starts[:-1]]
        logs = self.classes.mixture(odds, NO_OFFSETS, modifiers).log_weights[0].astype(np.float32)
        return super().components(point, tiles, stand_ins, rule)._replace(log_weights=logs)

    def people(
        self, point: Point, tiles: Tiles, stand_ins: Array, rule: Rule, uniforms: Array | None = None
    ) -> tuple[Array, Array]:
        """With `uniforms` [group, lane], the gradient is that with each person in a class that they pick."""
        tastes = self.components(point, tiles, stand_ins, rule)
        logs, scores = self.terms.scores(tiles, tastes, self.simulator(tiles, stand_ins, rule))
        logs, shares = normalised(logs + tastes.log_weights)
        if uniforms is not None:
            shares = np.float32(1) * (np.arange(len(shares))[:, None, None] == picked(shares, uniforms))
        variables = tiles.modifiers[tiles.starts[:-1]][:, self.classes.columns]
        variables = np.concatenate([np.ones((tiles.groups, 1, WIDTH), np.float32), variables], axis=1)
        in_odds = (shares - np.exp(tastes.log_weights))[1:, :, None] * variables
        return logs, np.concatenate([*(scores * shares[:, :, None]), *in_odds], axis=1)

    def pull_back(self, point: Point, rows: Array, reference: Array) -> Array:
        gradients = super().pull_back(point, rows[:, : (split := -len(self.classes.coordinates))], reference)
        gradients[:, self.maps.of_tastes] = rows[:, split:]
        return gradients
