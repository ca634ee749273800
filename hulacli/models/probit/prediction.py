"""Posterior predictive probabilities: GHK averaged over draws, each paired with a share of one lattice's points.

Every case uses the same points, and how many depends only on its own probabilities and on the run. So a case's
prediction does not depend on its position or on the other rows.
"""

import numpy as np

from hulacli.data.store import Block
from hulacli.models.probit.likelihood import Entries, Integration, Point
from hulacli.models.probit.parameters import Parameters
from hulacli.numerics.arrays import Array
from hulacli.numerics.lattice import lattice
from hulacli.numerics.random import generator

_FEWEST_POINTS, _MOST_POINTS = 32, 4096
_POINTS_PER_UNIT_OF_PROBABILITY = 1024
_POINTS_PER_DRAW = 16


def offers(block: Block, count: int) -> Array:
    """[case, alternative]: which are available."""
    bits = np.unpackbits(block["available"].view(np.uint8).reshape(-1, 8), axis=1, count=count, bitorder="little")
    return bits.astype(bool)


class Predictor:
    """Predicts from theta [draw, dimension]. `cases` is the size of the training data."""

    def __init__(self, parameters: Parameters, draws: Array, cases: int) -> None:
        self._parameters, self.count = parameters, parameters.sphere.size + 1
        self._coefficients, self._angles = (
            draws[:, : parameters.count] @ parameters.to_stored.T,
            draws[:, parameters.count :],
        )
        pieces = np.array_split(self._angles, -(-len(draws) // 512))
        sigma = np.sum([parameters.sphere.sigmas(piece).sum(axis=0) for piece in pieces], axis=0) / len(draws)
        self.centre = Point(self._coefficients.mean(axis=0), sigma, parameters.attributes)
        # Few cases leave a wide posterior, which takes more draws to average over.
        points = 2 ** np.ceil(np.log2(np.clip(2e6 / cases, _FEWEST_POINTS, _MOST_POINTS)))
        self.draws = int(points) // _POINTS_PER_DRAW
        # Among many alternatives most are improbable, and need few points for the same absolute error.
        self.fewest = int(max(_FEWEST_POINTS, min(points, 2 ** np.floor(np.log2(4 * _MOST_POINTS / self.count)))))
        self._rules: dict[int, list[tuple[Point, Integration]]] = {}

    def representatives(self, count: int) -> list[Point]:
        """Evenly spaced draws, moved so that their mean is that of all the draws: that removes most of their error."""
        chosen = ((np.arange(count) + 0.5) * len(self._angles) / count).astype(int)
        coefficients, sigmas = self._coefficients[chosen], self._parameters.sphere.sigmas(self._angles[chosen])
        coefficients = coefficients + self.centre.coefficients - coefficients.mean(axis=0)
        # A congruence, unlike a shift, keeps every Sigma positive definite.
        move = np.linalg.cholesky(self.centre.sigma) @ np.linalg.inv(np.linalg.cholesky(sigmas.mean(axis=0)))
        return [Point(*pair, self._parameters.attributes) for pair in zip(coefficients, move @ sigmas @ move.T)]

    def _rule(self, points: int) -> list[tuple[Point, Integration]]:
        if points not in self._rules:
            size, draws = self.count - 1, max(min(self.draws, points // 8), points // 128)
            shifted = (lattice(points, size) + generator("prediction").random(size, np.float32)) % 1
            self._rules[points] = [
                (point, Integration(shifted[index :: draws if size > 1 else points].copy(), 0, self.centre))
                for index, point in enumerate(self.representatives(draws))
            ]
        return self._rules[points]

    def _log_mean(self, block: Block, rows: Array, alternatives: Array, points: int) -> Array:
        entries, rule = Entries.of(block, rows, alternatives), self._rule(points)
        peak, total = np.full(len(rows), -np.inf), np.zeros(len(rows))
        for pair in rule:
            logs = entries.log_probabilities(*pair)
            higher = np.maximum(peak, logs)
            peak, total = higher, total * np.exp(peak - higher) + np.exp(logs - higher)
        return peak + np.log(total / len(rule))

    def log_probabilities(self, block: Block) -> Array:
        """[case, alternative], with the base first, and minus infinity for an unavailable alternative."""
        rows, alternatives = np.nonzero(offers(block, self.count))
        logs = self._log_mean(block, rows, alternatives, self.fewest)
        # GHK's error is roughly in proportion to the probability, so the likely alternatives get more points.
        wanted = np.exp(logs) * (
            _POINTS_PER_UNIT_OF_PROBABILITY if self.count > 4 else _POINTS_PER_UNIT_OF_PROBABILITY / 4
        )
        points = 2 * self.fewest
        while self.count > 2 and (wanted > points / 2).any():
            tier = (wanted > points / 2) & (wanted <= points)
            logs[tier] = self._log_mean(block, rows[tier], alternatives[tier], points)
            points *= 2
        table = np.full((len(block["available"]), self.count), -np.inf)
        table[rows, alternatives] = logs
        table -= table.max(axis=1, keepdims=True)
        return table - np.log(np.exp(table).sum(axis=1, keepdims=True))


def probabilities_of(logs: Array) -> Array:
    """Never 0 for an available alternative, however far in the tail."""
    return np.where(np.isneginf(logs), 0.0, np.maximum(np.exp(logs), 1e-300))
