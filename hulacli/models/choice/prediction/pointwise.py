"""A choice model as a `CaseLikelihood`."""

import copy
from collections.abc import Iterator
from typing import Any

from hulacli.data.choices.layouts import Layout
from hulacli.data.choices.people import NOBODY, Split, person_keys
from hulacli.data.store.arrays import Block, Store
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.choice.demand import Demand
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.inputs.reading import training_blocks
from hulacli.models.choice.prediction.feedback import feedback_in
from hulacli.models.pointwise import CaseTerms, Feedback
from hulacli.numerics.arrays import Array


class ChoiceLikelihood:
    """`state` is the model's."""

    scored, _forward = "the choice", False

    def __init__(self, design: Design, demand: Demand, state: dict[str, Any]) -> None:
        self._design, self._demand, self._predictor, self._units = design, demand, demand.predictor, state["holdout"][2]
        self.centre, self.by_person = demand.centre, design.spec.has_tastes and "person" in state
        self.representatives = demand.representatives

    def training_blocks(self, table: Table) -> Iterator[Block]:
        layout, person = Layout(table), table.config.person
        if self.by_person and (table.config.count or table.config.quantity):
            key = "count" if table.config.count else "quantity"
            raise InputError(
                f"hula has none for data.{key} with data.person and tastes of their own. Use data.holdout."
            )
        for values in training_blocks(self._design, layout, Split(layout, self._units), [person] if person else []):
            keys = {"key": person_keys(values.cases, person)} if person else {}
            if person:  # in a panel that the fit found, a case with no id is a person of its own
                keys["key"] = keys["key"] + (keys["key"] == NOBODY) * values.cases.numbers
            yield self._demand.block(values) | keys | {"number": values.cases.numbers}

    def feedback(self, store: Store, keys: Array) -> Feedback:
        return feedback_in(self._design, store, keys)

    def forward(self) -> "ChoiceLikelihood":
        other = copy.copy(self)
        other._forward = self.by_person
        return other

    def terms(self, block: Block) -> CaseTerms:
        return self._predictor.left_out(block, self.by_person, self._forward)[0]

    def corrections(self, block: Block) -> Array | float:
        return self.by_person and self._predictor.left_out(block, True, self._forward)[1]()

    def nanoseconds(self, points: int) -> float:
        return self._predictor.left_out_nanoseconds(points, self.by_person)
