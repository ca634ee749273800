"""The probit as a `CaseLikelihood`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hulacli.data.layouts import Layout
from hulacli.data.people import Split, person_keys
from hulacli.data.store import Block
from hulacli.data.tables import Table
from hulacli.models.pointwise import CaseTerms
from hulacli.models.probit.inputs.design import Design, subset
from hulacli.models.probit.inputs.reading import blocks
from hulacli.models.probit.likelihood.integrator import Entries, Point
from hulacli.models.probit.likelihood.panel.people import Histories
from hulacli.models.probit.prediction.audience import Audience
from hulacli.models.probit.prediction.demand import ProbitDemand
from hulacli.models.probit.prediction.predictor import Predictor
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key


class ProbitLikelihood:
    """`state` is the model's."""

    scored = "the choice"

    def __init__(self, design: Design, predictor: Predictor, draws: Array, state: dict[str, Any]) -> None:
        self._design, self._predictor, self._units = design, predictor, state["holdout"][2]
        self._demand = ProbitDemand(design, Audience(predictor), draws)
        self.centre, self.by_person = predictor.centre, bool(self._demand.random) and "person" in state

    def representatives(self, count: int) -> list[Point]:
        return self._demand.representatives(count)

    def training_blocks(self, table: Table) -> Iterator[Block]:
        layout, person = Layout(table), table.config.person
        split = Split(layout, self._units)
        for values in blocks(self._design, layout, True, [person] if person else [], input_order=False):
            if (held := split.held(values.cases)).all():
                continue
            values = subset(values, ~held) if held.any() else values
            keys = {"key": person_keys(values.cases, person)} if person else {}
            yield values.block(self._predictor.parameters.shift) | keys | {"number": values.cases.numbers}

    def terms(self, block: Block) -> CaseTerms:
        """A person's other cases give the tastes, through EP's sites as they are at the centre."""
        numbers = block["number"].astype(np.int64)
        histories = Histories(block, numbers) if self.by_person else None
        sites = histories.sites(self.centre) if histories else np.empty(0)
        strangers = block if histories else self._demand.audience.with_tastes(block)

        def logs(draw: Point, points: int, key: int) -> Array:
            own = {**block, "tastes": histories.cavities(draw, sites)} if histories else strangers
            rule = self._predictor.integrator.of(points, stream_key("left out", key), self.centre)
            return rule.log_probabilities(Entries.chosen(own, numbers), draw)

        return logs

    def nanoseconds(self, points: int) -> float:
        others, size = len(self._design.others), self.centre.tastes.shape[1]
        cavity = self.by_person * others * (others + size) ** 2 / 2
        return self._demand.nanoseconds(points, slopes=False) / (others + 1) + cavity
