"""The probit as a `CaseLikelihood`."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from hulacli.data.choices.layouts import Layout
from hulacli.data.choices.people import Split, person_keys
from hulacli.data.store.arrays import Block, Store
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.choice.inputs.design import Design, subset
from hulacli.models.choice.inputs.reading import weighing_blocks
from hulacli.models.choice.prediction.demand import ProbitDemand
from hulacli.models.choice.prediction.feedback import feedback_in
from hulacli.models.choice.prediction.people import PeoplePredictor
from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from hulacli.models.choice.probit.likelihood.panel.kernel import BY_CASE, BY_SAMPLING
from hulacli.models.choice.probit.likelihood.panel.people import Histories
from hulacli.models.choice.probit.people.left_out import person_logs, some_cases, turns
from hulacli.models.choice.probit.predictor import Predictor
from hulacli.models.pointwise import CaseTerms, Feedback
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.numerics.threads import parallel_map

_POINTS, _EXACT_POINTS, _MOST_LEFT_OUT = 128, 1024, 16


class ProbitLikelihood:
    """`state` is the model's."""

    scored, _forward = "the choice", False

    def __init__(self, design: Design, predictor: Predictor, draws: Array, state: dict[str, Any]) -> None:
        self._design, self._predictor, self._units = design, predictor, state["holdout"][2]
        self._demand = ProbitDemand(design, PeoplePredictor(predictor), draws)
        self.centre, self.by_person = predictor.centre, bool(self._demand.random) and "person" in state

    def representatives(self, count: int) -> list[Point]:
        return self._demand.representatives(count)

    def training_blocks(self, table: Table) -> Iterator[Block]:
        layout, person = Layout(table), table.config.person
        if self.by_person and table.config.count:
            raise InputError("hula has none for data.count with data.person and model.random. Use data.holdout.")
        split = Split(layout, self._units)
        for values in weighing_blocks(self._design, layout, [person] if person else []):
            if (held := split.held(values.cases)).all():
                continue
            values = subset(values, ~held) if held.any() else values
            keys = {"key": person_keys(values.cases, person)} if person else {}
            yield values.block(self._predictor.parameters.shift) | keys | {"number": values.cases.numbers}

    def feedback(self, store: Store, keys: Array) -> Feedback:
        return feedback_in(self._design, store, keys)

    def forward(self) -> "ProbitLikelihood":
        other = copy.copy(self)
        other._forward = self.by_person
        return other

    def terms(self, block: Block) -> CaseTerms:
        numbers = block["number"].astype(np.int64)
        if self._forward:
            histories = Histories(block, numbers)
            sizes = np.diff(histories.starts)
            return lambda draw, points, key: np.repeat(
                person_logs(histories, draw, BY_CASE, points, key) / sizes, sizes
            )

        def with_tastes(draw: Point) -> Block:
            """Those that the person's other cases suggest. EP's sites at the centre would flatter the other draws."""
            if not self.by_person:
                return self._demand.people.with_tastes(block)
            histories = Histories(block, numbers)
            return {**block, "tastes": histories.cavities(draw, histories.sites(draw))}

        at_centre = with_tastes(self.centre)

        def logs(draw: Point, points: int, key: int) -> Array:
            own = with_tastes(draw) if self.by_person and draw is not self.centre else at_centre
            rule = (Ghk if "rank" in block else self._predictor.integrator).of(
                points, stream_key("left out", key), self.centre
            )
            return rule.log_probabilities(Entries.chosen(own, numbers), draw)

        return logs

    def _exact(self, block: Block) -> Array:
        histories = Histories(block, block["number"].astype(np.int64))
        return person_logs(histories, self.centre, BY_SAMPLING, _EXACT_POINTS)

    def corrections(self, block: Block) -> Array | float:
        """EP fits the other cases' sites in the presence of the one that is left out, which flatters its prediction.

        The exact one is the person's likelihood over that without the case. A long history has that done for some of
        its cases, and the others get their mean.
        """
        if not self.by_person:
            return 0.0
        person, whole, rough = block["person"], self._exact(block), self.terms(block)(self.centre, _POINTS, 1)
        sizes, found = np.bincount(person), np.full(len(person), np.nan)
        if self._forward:
            return (whole / sizes)[person] - rough

        def leave_out(turn: tuple[Array, Array, Array]) -> None:
            people, cases, kept = turn
            found[cases] = whole[people] - self._exact(some_cases(block, kept)) - rough[cases]

        parallel_map(leave_out, list(turns(np.r_[0, np.cumsum(sizes)], _MOST_LEFT_OUT)))
        means = np.bincount(person, np.nan_to_num(found)) / np.minimum(sizes, _MOST_LEFT_OUT)
        return np.where(np.isnan(found), means[person], found)

    def nanoseconds(self, points: int) -> float:
        others, size = len(self._design.others), self.centre.tastes.shape[1]
        if (integrator := self._predictor.integrator).name != "ghk":
            return integrator.nanoseconds(points, self.centre)
        cavity = self.by_person * (500 + 2 * others * (others + size) ** 2)
        return self._demand.nanoseconds(points, slopes=False) / (others + 1) + cavity
