"""Keeps track of who made each training case while the stores are written."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hulacli.config.data import DataConfig
from hulacli.data.cells.frames import joined
from hulacli.data.choices.layouts import Cases
from hulacli.data.choices.people import People, Recognition, group_store, person_keys, unpadded_keys
from hulacli.data.choices.person_columns import groupings
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing
from hulacli.models.choice.inputs.design import ChoiceSets, Design
from hulacli.models.choice.inputs.switching import Switching
from hulacli.models.choice.tastes.links import random_names
from hulacli.numerics.arrays import Array

_NEARLY_ALL = 0.9


class Persons:
    """With random coefficients or classes and no `people`, each case is its own person.

    `columns` have to be read with the training cases, and `known_by` with those that are to be predicted.
    """

    def __init__(self, design: Design, config: DataConfig, people: People | None) -> None:
        self._design, self._config, self._people, self._tastes = design, config, people, design.spec.has_tastes
        self._random = random = random_names(design)
        self.columns = [people.column] if people else config.case_columns if self._tastes else []
        self.known_by = self.columns if people and self._tastes else []
        self.recognition: Recognition | None = None
        self._switching = Switching(design, random * (not config.ranked_by), len(people.keys) if people else 0)
        self._count, self._ids, self._rows = 0, list[dict[str, pa.Array]](), list[Array]()
        names = [
            *(self.columns or ["row"]),
            "cases",
            *(design.coefficient_names if design.spec.has_classes else random),
        ]
        if self._tastes and (clashes := {name for name in names if names.count(name) > 1}):
            raise InputError(f"people.parquet would have two columns named {listing(clashes)}. Rename one of them.")

    def add(self, values: ChoiceSets) -> dict[str, Array]:
        """What to store with the next training cases."""
        cases = values.cases
        positions, self._count = np.arange(self._count, self._count + len(cases)), self._count + len(cases)
        if self._people:
            self._switching.add(values, numbers := self._people.numbers(cases))
            return {"person": numbers.astype(np.int32)}
        rows = cases.frame.rows[[cases.first_rows] if cases.wide else [cases.first_rows, cases.rows.max(axis=1)],]
        self._rows.append(rows.astype(np.min_scalar_type(rows.max())))
        if not self._tastes:
            return {}
        self._ids.append(cases.ids(self.columns))
        return {"person": positions.astype(np.int32)}

    def to_predict(self, cases: Cases) -> dict[str, Array]:
        """What to store with cases that are to be scored. Those of test data, which come last, are counted."""
        if self.recognition:
            self.recognition.add(cases)
        return {"key": person_keys(cases, self.known_by[0])} if self.known_by else {}

    def groupings(self, table: Table) -> dict[str, Array]:
        """If the config says nothing of people: constants for the store, with the columns that might name them."""
        if (config := self._config).person is not None:
            return {}
        choices = [text.replace("{alt}", name) for text in config.answers for name in self._design.listed]
        used = [*choices, config.would_buy, config.alternative, config.weight, config.count, *self._design.columns]
        return groupings(table.source, list(filter(None, used)), np.hstack(self._rows))

    def finish(self, folder: Path, warnings: list[str]) -> dict[str, Any]:
        """Group the store `folder`/in by person. Returns entries for the model's state, and adds any warnings."""
        if (people := self._people) is None:
            if not self._tastes:
                return {}
            ids = pa.table({name: joined([each[name] for each in self._ids]) for name in self._ids[0]})
            group_store(folder / "in", ids, np.hstack(self._rows)[0])
            if any(name.startswith("intercept[") for name in self._random):
                warnings.append(
                    "Without data.person each case is its own person, so random intercepts are just more error. Their "
                    "sd and cor rest largely on the prior."
                )
            return {"people": self._count}
        self._switching.check()
        ids = pa.table({people.column: people.ids})
        order = group_store(folder / "in", ids, people.first_rows, whole_people=self._tastes)
        if self._tastes:
            keys, unpadded = people.keys[order], unpadded_keys(people.ids.take(order))
            np.savez(folder / "model.npz", people=keys, unpadded=unpadded)
            self.recognition = Recognition(people.column, keys, unpadded)
        if (single := np.mean(np.diff(np.load(folder / "in" / "starts.npy")) == 1)) >= _NEARLY_ALL:
            effect = "their tastes are hard to tell from chance" if self._tastes else "there is little to cluster"
            warnings.append(
                f"{single:.0%} of the people in column '{people.column}' have a single case, so {effect}. Check that "
                "data.person names who chose, and not the case."
            )
        return {"person": people.column, "people": len(order)}
