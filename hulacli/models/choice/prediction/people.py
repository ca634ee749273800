"""Whose tastes a prediction uses: a training person's own, or the population's."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hulacli.data.choices.layouts import Cases
from hulacli.data.choices.people import Recognition, person_keys
from hulacli.data.store.arrays import Block
from hulacli.models.choice.probit.predictor import Predictor
from hulacli.models.choice.tastes.known import Known, population_rows
from hulacli.numerics.arrays import Array


@dataclass(frozen=True)
class PeoplePredictor:
    """`known` people are named in the column `person`. With neither, everyone is a stranger."""

    predictor: Predictor
    known: Known | None = None
    person: str | None = None

    @cached_property
    def for_known(self) -> Predictor:
        return self.predictor.for_known()

    def recognition(self) -> Recognition | None:
        return self.known.recognition(self.person) if self.known and self.person else None

    def keys(self, cases: Cases) -> dict[str, Array]:
        """What to add to the block of these cases."""
        return {"key": person_keys(cases, self.person)} if self.person in cases.frame.columns and self.person else {}

    def with_tastes(self, block: Block) -> Block:
        """With random coefficients: each case's `tastes`, and whether they are those of a `known` person."""
        size, cases = self.predictor.centre.tastes.shape[1], len(block["available"])
        if not size or "tastes" in block:
            return block
        if self.known is None or "key" not in block:
            return {**block, "known": np.zeros(cases, bool), "tastes": population_rows(cases, size)}
        return {**block, **dict(zip(("known", "tastes"), self.known.tastes(block["key"])))}

    def parted(self, block: Block) -> Iterator[tuple[Array | slice, Predictor, Block]]:
        """The known people's cases and the strangers', each with their predictor."""
        if "known" not in (block := self.with_tastes(block)):
            yield slice(None), self.predictor, block
            return
        for mask, predictor in ((block["known"], self.for_known), (~block["known"], self.predictor)):
            if mask.any():
                yield mask, predictor, {name: array[mask] for name, array in block.items()}

    def log_probabilities(self, block: Block) -> Array:
        logs = np.empty((len(block["available"]), self.predictor.count))
        for cases, predictor, part in self.parted(block):
            logs[cases] = predictor.log_probabilities(part)
        return logs
