"""The training cases that a model is checked against: all of them, or whole people picked at random."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hulacli.data.choices.history import History
from hulacli.data.choices.layouts import Layout
from hulacli.data.choices.people import NOBODY, Split, person_keys
from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.choice.inputs.design import ChoiceSets, Design, subset
from hulacli.models.choice.inputs.reading import history_of, training_blocks
from hulacli.models.choice.model import ChoiceModel
from hulacli.numerics.arrays import Array

# The start of a history has a likelihood of its own, and a very long one would leave the other lanes idle.
_LONGEST_HISTORY = 200
_TIMES = ("date", "(.*_)?date", "timestamp", "day", "week", "period", "occasion", "visit", "trip")


@dataclass(frozen=True)
class Sample:
    """Each person's cases are together and in order, the longest histories first.

    block       as a store has it, with a `person` for each case even if there are none
    attributes  [case, A, alternative], as in `ChoiceSets`
    numbers     for each attribute that is a number, its own values [case, alternative]; NaN where it has none
    last        [case]: the person's last choice, or -1. It is None unless they make one choice after another
    person      the column that names the people, and `order` that which has ordered their cases
    """

    block: Block
    attributes: Array
    offered: Array
    numbers: dict[str, Array]
    last: Array | None
    person: str | None
    order: str | None

    @property
    def chosen(self) -> Array:
        return np.eye(self.offered.shape[1])[self.block["choice"]]

    @property
    def weights(self) -> Array:
        return weights_in(self.block)

    @property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.block["person"], prepend=-1))

    def totals(self, values: Array) -> Array:
        """[case, ...]: the sums over its person's cases."""
        return np.add.reduceat(values, self.starts)[self.block["person"]]

    def earlier(self, values: Array) -> Array:
        """The same over those before it."""
        sums = np.cumsum(values, axis=0, dtype=float) - values
        return sums - sums[self.starts][self.block["person"]]


def _history(design: Design, layout: Layout) -> tuple[History, str | None]:
    """Without data.order, a column that is named like a time is a better guess than the order of the rows."""
    config, table = layout.config, layout.table
    guesses = [x for pattern in _TIMES for x in table.source.columns if re.fullmatch(pattern, x, re.IGNORECASE)]
    for column in [] if config.order or design.spec.habit else guesses[:1]:
        dated = Table(table.source, config.model_copy(update={"order": column}), table.scratch)
        with suppress(InputError):
            return History(Layout(dated), design.alternatives), column
    return history_of(design, layout), config.order


def _numbers(design: Design, values: ChoiceSets) -> dict[str, Array]:
    found, cases = {}, values.cases
    frame = replace(cases.frame, watcher=None)
    for covariate, expressions in design.attributes:
        if covariate.name in design.spec.attributes and not covariate.levels:
            own = found[covariate.name] = np.full(values.offered.shape, np.nan)
            for k, expression in expressions.items():
                there = values.offered[:, k]
                own[there, k] = expression.numbers(frame.only(expression.columns).take(cases.rows[there, k]))
    return found


def sample_of(model: ChoiceModel, table: Table, most: int) -> Sample:
    """About `most` cases of the training data, at most."""
    design, config, layout = model.design, table.config, Layout(table)
    person, repeated = config.person or None, config.count or config.quantity
    if person and repeated and model.tastes:
        raise InputError(f"data.{'count' if config.count else 'quantity'}: with people's own tastes there is no check.")
    history, order = _history(design, layout) if person and not repeated else (None, None)
    blocks, others = [], []
    for values in training_blocks(design, layout, Split(layout, model.state["holdout"][2]), [person] if person else []):
        keys = person_keys(values.cases, person) if person else np.full(len(values.cases), NOBODY)
        keys = keys + (keys == NOBODY) * values.cases.numbers
        if (kept := pd.util.hash_array(keys) / 2.0**64 <= most / model.state["rows"]).any():
            numbers = (values := values if kept.all() else subset(values, kept)).cases.numbers
            turns, last = (history.turns[numbers], history.last[numbers]) if history else (numbers, numbers)
            blocks.append(values.block(model.maps.shift))
            others.append((keys[kept], turns, last, values.attributes, values.offered, _numbers(design, values)))
    if not blocks:
        raise InputError("There are too few people to check the model against.")
    *arrays, numeric = zip(*others)
    keys, turns, last, attributes, offered = map(np.concatenate, arrays)
    _, owner, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    rows = np.lexsort((turns, owner, -sizes[owner]))
    people = np.cumsum(np.diff(owner[rows], prepend=owner[rows[0]]) != 0)
    kept = np.arange(len(rows)) - people.searchsorted(people) < (_LONGEST_HISTORY if model.tastes else np.inf)
    block, numeric = (
        {name: np.concatenate([x[name] for x in each])[rows[kept]] for name in each[0]} for each in (blocks, numeric)
    )
    rows, block["person"] = rows[kept], people[kept]
    if model.tastes:  # a choice that is not in the sample, such as a held-out one, would tell of them as a habit does
        last[rows[np.diff(turns[rows], prepend=-1) != 1]] = -1
    return Sample(block, attributes[rows], offered[rows], numeric, last[rows] if history else None, person, order)
