"""The probit as a `CaseLikelihood`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hulacli.data.layouts import Layout
from hulacli.data.people import Split, person_keys
from hulacli.data.store import Block
from hulacli.data.tables import Table
from hulacli.errors import InputError
from hulacli.models.pointwise import CaseTerms
from hulacli.models.probit.inputs.design import Design, subset
from hulacli.models.probit.inputs.reading import weighing_blocks
from hulacli.models.probit.likelihood.ghk import Ghk
from hulacli.models.probit.likelihood.integrator import Entries, Point
from hulacli.models.probit.likelihood.panel.kernel import BY_SAMPLING
from hulacli.models.probit.likelihood.panel.people import Effort, Histories
from hulacli.models.probit.prediction.audience import Audience
from hulacli.models.probit.prediction.demand import ProbitDemand
from hulacli.models.probit.prediction.predictor import Predictor
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.numerics.threads import parallel_map

_POINTS, _EXACT_POINTS, _MOST_LEFT_OUT = 128, 1024, 16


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
        if self.by_person and table.config.count:
            raise InputError("hula has none for data.count with data.person and model.random. Use data.holdout.")
        split = Split(layout, self._units)
        for values in weighing_blocks(self._design, layout, [person] if person else []):
            if (held := split.held(values.cases)).all():
                continue
            values = subset(values, ~held) if held.any() else values
            keys = {"key": person_keys(values.cases, person)} if person else {}
            yield values.block(self._predictor.parameters.shift) | keys | {"number": values.cases.numbers}

    def terms(self, block: Block) -> CaseTerms:
        numbers = block["number"].astype(np.int64)

        def with_tastes(draw: Point) -> Block:
            """Those that the person's other cases suggest. EP's sites at the centre would flatter the other draws."""
            if not self.by_person:
                return self._demand.audience.with_tastes(block)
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
        """[person]: the log-likelihood at the centre, by importance sampling."""
        histories = Histories(block, block["number"].astype(np.int64))
        effort = Effort(BY_SAMPLING, 2, _EXACT_POINTS, stream_key("left out"))
        return histories.estimates(self.centre, histories.sites(self.centre), effort)[:, 0]

    def corrections(self, block: Block) -> Array | float:
        """EP fits the other cases' sites in the presence of the one that is left out, which flatters its prediction.

        The exact one is the person's likelihood over that without the case. A long history has that done for some of
        its cases, and the others get their mean.
        """
        if not self.by_person:
            return 0.0
        person, whole, rough = block["person"], self._exact(block), self.terms(block)(self.centre, _POINTS, 1)
        sizes, found = np.bincount(person), np.full(len(person), np.nan)
        starts, turns = np.cumsum(sizes) - sizes, np.minimum(sizes, _MOST_LEFT_OUT)

        def leave_out(turn: int) -> None:
            people = np.flatnonzero((turns > turn) & (sizes > 1))
            cases = starts[people] + (2 * turn + 1) * sizes[people] // (2 * turns[people])
            kept = np.isin(person, people)
            kept[cases] = False
            if len(people):
                others = self._exact({name: array[kept] for name, array in block.items()})
                found[cases] = whole[people] - others - rough[cases]

        parallel_map(leave_out, range(turns.max()))
        means = np.bincount(person, np.nan_to_num(found)) / turns
        return np.where(np.isnan(found), means[person], found)

    def nanoseconds(self, points: int) -> float:
        others, size = len(self._design.others), self.centre.tastes.shape[1]
        if (integrator := self._predictor.integrator).name != "ghk":
            return integrator.nanoseconds(points, self.centre)
        cavity = self.by_person * (500 + 2 * others * (others + size) ** 2)
        return self._demand.nanoseconds(points, slopes=False) / (others + 1) + cavity
