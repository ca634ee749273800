"""The probit as a `Predictor`, with each case's tastes: a training person's own, or the population's."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.prediction.base import Probabilities
from hulacli.models.choice.prediction.scoring import Scorer
from hulacli.models.choice.probit.likelihood.integrator import Point
from hulacli.models.choice.probit.prediction.averaging import Averager
from hulacli.models.choice.probit.prediction.left_out import case_terms, corrections
from hulacli.models.choice.probit.prediction.own_tastes import population_rows, summarise, unpacked
from hulacli.models.choice.probit.prediction.responses import OwnProbabilities, ProbitProbabilities
from hulacli.models.choice.probit.prediction.scoring import training_totals
from hulacli.models.choice.tastes.known import Known
from hulacli.models.pointwise import CaseTerms
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator, stream_key

_OWN_DRAWS = 128


class ProbitPredictor:
    def __init__(self, averager: Averager, known: Known | None) -> None:
        self.averager, self.known, self.centre = averager, known, averager.centre
        self._size = self.centre.tastes.shape[1]

    @cached_property
    def _for_known(self) -> Averager:
        return self.averager.for_known()

    def representatives(self, count: int) -> list[Point]:
        return self.averager.representatives(count)

    def with_tastes(self, block: Block) -> Block:
        """With random coefficients: each case's `tastes`, and whether they are those of a `known` person."""
        if not self._size or "tastes" in block:
            return block
        known, rows = np.zeros(len(block["available"]), bool), population_rows(len(block["available"]), self._size)
        if self.known and "key" in block:
            known, rows[known] = self.known.rows(block["key"])
        return {**block, "known": known, "tastes": rows}

    def parted(self, block: Block) -> Iterator[tuple[Array | slice, Averager, Block]]:
        """The known people's cases and the strangers', each with their averager."""
        if "known" not in (block := self.with_tastes(block)):
            yield slice(None), self.averager, block
            return
        for mask, averager in ((block["known"], self._for_known), (~block["known"], self.averager)):
            if mask.any():
                yield mask, averager, {name: array[mask] for name, array in block.items()}

    def log_probabilities(self, block: Block) -> Array:
        logs = np.empty((len(block["available"]), self.averager.count))
        for cases, averager, part in self.parted(block):
            logs[cases] = averager.log_probabilities(part)
        return logs

    def probabilities(self, block: Block, wanted: Array | None, numbers: Array | None, points: int) -> Probabilities:
        averager, block = self.averager, self.with_tastes(block)
        kinds = averager.whole if wanted is None else averager.integrator, averager.integrator
        rule, own = (kind.of(points, stream_key("effects"), self.centre) for kind in kinds)
        wanted = offers(block, averager.count) if wanted is None else wanted
        if numbers is None and np.any(block.get("known")):
            return OwnProbabilities(averager, block, wanted, rule)
        return ProbitProbabilities(block, wanted, np.zeros(len(wanted), int) if numbers is None else numbers, rule, own)

    def individuals(
        self, block: Block, wanted: Array, numbers: Array, points: int
    ) -> Callable[[Point, int], tuple[Array, Array]]:
        block, size, maps = self.with_tastes(block), self._size, self.averager.parameters
        rule = self.averager.integrator.of(points, stream_key("effects"), self.centre)
        to_user = maps.to_user @ np.linalg.inv(maps.to_stored)

        def at(draw: Point, key: int) -> tuple[Array, Array]:
            own, coefficients = block, draw.coefficients[None] @ to_user.T
            if size:
                (mean, root), rows = unpacked(block["tastes"], size), np.zeros_like(block["tastes"])
                rows[:, :size] = mean + (root @ generator("individuals", key).normal(size=(*mean.shape, 1)))[..., 0]
                own, coefficients = {**block, "tastes": rows}, coefficients + rows[:, :size] @ (to_user @ draw.tastes).T
            return coefficients, ProbitProbabilities(own, wanted, numbers, rule).log_probabilities(draw)

        return at

    def own_tastes(self, rows: Array) -> Array:
        mean, root = unpacked(rows, self._size)
        normals = generator("own tastes").standard_normal((len(rows), _OWN_DRAWS // 2, self._size)) @ root.mT
        return (mean[:, None] + np.concatenate([normals, -normals], axis=1)).astype(np.float32)

    def nanoseconds(self, points: int, slopes: bool) -> float:
        others, averager = self.centre.size, self.averager
        if averager.integrator.name != "ghk":
            if slopes or averager.whole is averager.integrator:
                return (others + 1) * averager.integrator.nanoseconds(points, self.centre)
            return 2 * averager.whole.nanoseconds(points, self.centre) + 50 * others
        entry = 100 + (4 + others / 12) * others * (points if others > 1 else 1) + others**3 / 12 + 2 * others**2
        size = self._size
        entry += size * others * (size + others) * (1.2 if slopes else 0.15)
        return (others + 1) * (2.5 * entry + 12 * others**2 if slopes else entry)

    def training_totals(self, block: Block, first: int, scorer: Scorer) -> Array:
        return training_totals(block, first, scorer, self)

    def left_out(self, block: Block, by_person: bool, forward: bool) -> tuple[CaseTerms, Callable[[], Array | float]]:
        terms = case_terms(self.averager, block if by_person else self.with_tastes(block), by_person, forward)
        return terms, partial(corrections, self.centre, block, terms, forward)

    def left_out_nanoseconds(self, points: int, by_person: bool) -> float:
        if (integrator := self.averager.integrator).name != "ghk":
            return integrator.nanoseconds(points, self.centre)
        others = self.centre.size
        cavity = by_person * (500 + 2 * others * (others + self._size) ** 2)
        return self.nanoseconds(points, slopes=False) / (others + 1) + cavity

    def people(self, block: Block, draws: int) -> tuple[Array, dict[str, Array]]:
        return summarise(block, self.averager, draws)
