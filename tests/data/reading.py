"""Reads data as a fit does, without fitting, so that two ways of storing it can be compared bit for bit."""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hulacli.config.data import DataConfig
from hulacli.config.messages import validate
from hulacli.data.choices.weights import Weighing
from hulacli.data.store.arrays import Store
from hulacli.data.tables.sources import open_source
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.inputs.reading import read_state
from hulacli.models.choice.probit.model import ProbitSpec
from tests.support import simulate_choices

MODEL = {"attributes": {"price": "price_{alt}"}, "characteristics": ["income", "region"]}
LONG = {"case": "id", "alternative": "alt", "choice": "chosen", "model": {"attributes": ["price"]}}


@dataclass
class Reading:
    state: dict
    arrays: dict
    names: list
    warnings: str = field(compare=False)
    dropped: int = field(compare=False)

    def array(self, name, dtype):
        return np.frombuffer(self.arrays["in", name], dtype)

    @property
    def cases(self):
        return round(sum(self.state["chosen"]))


def read(data, model=None, test=None, **keys):
    config = validate(DataConfig, {"choice": "brand"} | keys, "config", "data")
    spec = validate(ProbitSpec, MODEL | (model or {}), "config", "model")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        table = Table(open_source(data, folder / "data"), config, folder)
        Weighing(table, required=True)
        other = None if test is None else Table(open_source(test, folder / "test"), config, folder)
        state = read_state(spec, table, other, folder)
        table.check()
        stores = {part: Store(folder / part) for part in ("in", "out")}
        arrays = {(part, name): each.tobytes() for part in stores for name, each in stores[part].arrays.items()}
        warnings = "\n".join(table.warnings() + state.pop("warnings"))
    del state["aliases"]  # how the file spells its headings
    filled = ProbitSpec.model_validate(state.pop("spec"))
    return Reading(state, arrays, Design(filled, state["levels"]).coefficient_names, warnings, table.dropped)


def refusal(data, model=None, **keys):
    with pytest.raises(InputError) as caught:
        read(data, model, **keys)
    return str(caught.value)


def purchases(cases=240, seed=0):
    """Simulated wide data with an id and a category."""
    table = simulate_choices(cases, seed=seed).astype({"brand": object})
    regions = np.random.default_rng(seed).choice(["East", "Nörth West", "South"], cases)
    return table.assign(region=pd.Series(regions, dtype=object), id=np.arange(cases) + 1)


def lengthened(wide):
    names = [column.removeprefix("price_") for column in wide if column.startswith("price_")]
    rest = wide.drop(columns=["brand", *(f"price_{name}" for name in names)])
    pieces = [rest.assign(alt=name, price=wide[f"price_{name}"], chosen=(wide.brand == name) * 1) for name in names]
    return pd.concat(pieces).sort_index(kind="stable").reset_index(drop=True)


def changed(table, column, rows, value):
    """A copy with some cells replaced, whatever their type."""
    table = table.astype({column: object})
    table.loc[rows, column] = value
    return table


def as_csv(folder, table):
    table.to_csv(folder / "data.csv", index=False)
    return folder / "data.csv"
