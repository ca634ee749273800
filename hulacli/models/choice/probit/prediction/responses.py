"""Probabilities and their derivatives, one draw at a time."""

import zlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.choice.probit.likelihood.integrator import Entries, Integrator, Point
from hulacli.models.choice.probit.prediction.averaging import Averager
from hulacli.models.choice.probit.prediction.own_tastes import unpacked
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

# GHK's kernel fills a K x K array for each entry whose slopes are wanted, and these should stay in the cache.
_PIECE_VALUES = 100_000


class ProbitProbabilities:
    def __init__(
        self, block: Block, wanted: Array, numbers: Array, rule: Integrator, sloped: Integrator | None = None
    ) -> None:
        """`sloped` stands in for the rule where derivatives are wanted."""
        self._block, self._numbers, self._rule, self._sloped = block, numbers, rule, sloped or rule
        self._shape, self._cells = wanted.shape, np.nonzero(wanted)
        self._whole = self._entries(slice(None))

    def _entries(self, span: slice) -> Entries:
        rows, alternatives = (index[span] for index in self._cells)
        return replace(Entries.of(self._block, rows, alternatives), numbers=self._numbers[rows])

    @cached_property
    def _pieces(self) -> list[Entries]:
        width = self._shape[1] ** (2 if self._sloped.name == "ghk" else 1)
        size = max(64, _PIECE_VALUES // width // 64 * 64)
        return [self._entries(slice(start, start + size)) for start in range(0, len(self._cells[0]), size)]

    def _table(self, logs: Array) -> Array:
        table = np.full(self._shape, -np.inf)
        table[self._cells] = logs
        return table

    def log_probabilities(self, draw: Point) -> Array:
        return self._table(self._rule.log_probabilities(self._whole, draw))

    def _derivatives(self, piece: Entries, draw: Point) -> tuple[Array, Array, Array | None]:
        """Also the gradient [entry, A J] in the attributes, as far as they move the mean and the spread of tastes."""
        logs, slopes, in_sigma = self._sloped.derivatives(piece, draw)
        if "tastes" not in piece.block:
            return logs, slopes, None
        (on_attributes, on_intercepts), others = draw.loadings, draw.size
        mean, root = unpacked(piece.block["tastes"][piece.rows], len(on_attributes))
        attributes = piece.block["design"][piece.rows, : on_attributes.shape[1] * others].reshape(len(logs), -1, others)
        utilities = root.mT @ (on_attributes @ attributes + on_intercepts)
        in_utilities = mean[:, :, None] * slopes[:, None, 1:] + 2 * root @ utilities @ in_sigma
        return logs, slopes, (on_attributes.T @ in_utilities).reshape(len(logs), -1)

    def responses(self, draw: Point, directions: Array) -> tuple[Array, Array]:
        logs, slopes, of_tastes = zip(*(self._derivatives(piece, draw) for piece in self._pieces))
        table, jacobian = self._table(np.concatenate(logs)), np.zeros((*self._shape, self._shape[1]))
        jacobian[self._cells] = np.concatenate(slopes)
        probabilities = np.exp(table - table.max(axis=1, keepdims=True))
        probabilities /= probabilities.sum(axis=1, keepdims=True)

        attributes, others = len(draw.attribute), draw.size
        of_attributes = np.kron(draw.coefficients[:attributes, None], np.eye(others))
        to_utilities = np.vstack([of_attributes, draw.coefficients[attributes:].reshape(-1, others)])
        relative = directions @ to_utilities @ jacobian[:, :, 1:].transpose(0, 2, 1)
        if "tastes" in self._block:
            in_attributes = np.zeros((*self._shape, attributes * others))
            in_attributes[self._cells] = np.concatenate(of_tastes)
            relative += directions[:, :, : attributes * others] @ in_attributes.mT
        # The derivative of the division by the total, so that the changes sum to 0 exactly.
        relative -= relative @ probabilities[:, :, None]
        return probabilities, relative * probabilities[:, None, :]


class OwnProbabilities:
    """Takes a known person's tastes as drawn with the parameters, so that an interval holds the doubt about them."""

    def __init__(self, predictor: Averager, block: Block, wanted: Array, rule: Integrator) -> None:
        self._predictor, self._block, self._wanted, self._rule = predictor, block, wanted, rule
        self._numbers, self._known = np.zeros(len(wanted), np.int64), block["known"][:, None]
        self._strangers = ProbitProbabilities(block, wanted & ~self._known, self._numbers, rule)
        self._mean, self._root = unpacked(block["tastes"], predictor.centre.tastes.shape[1])
        self.responses = self._strangers.responses

    def log_probabilities(self, draw: Point) -> Array:
        size = int(self._mean.shape[1])
        noise = generator("tastes", zlib.crc32(draw.coefficients.tobytes())).standard_normal(size)
        tastes = np.zeros_like(self._block["tastes"])
        tastes[:, :size] = self._mean + self._root @ noise
        known = ProbitProbabilities(
            {**self._block, "tastes": tastes}, self._wanted & self._known, self._numbers, self._rule
        )
        own = known.log_probabilities(self._predictor.parameters.held(draw, self._predictor.centre))
        return np.where(self._known, own, self._strangers.log_probabilities(draw))
