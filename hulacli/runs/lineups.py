"""A run's attributes and people, and a file of products to offer them."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hulacli.analysis.lineups.attributes import Attributes
from hulacli.analysis.lineups.products import Products
from hulacli.analysis.market import Market
from hulacli.config.data import DataConfig
from hulacli.data.cells.frames import Frame
from hulacli.data.choices.history import saved_ends
from hulacli.data.choices.people import person_keys
from hulacli.data.formats.columnar import plain
from hulacli.data.tables.grouping import id_keys
from hulacli.data.tables.sources import explained, open_source
from hulacli.models.choice.inputs.derived import with_derived
from hulacli.models.choice.relabelling import Relabelling
from hulacli.models.choice.spec import HABIT
from hulacli.runs.files import remove, write_json, write_text
from hulacli.runs.folder import PEOPLE, RunFolder
from hulacli.runs.request import Request
from hulacli.runs.results import read_table
from hulacli.runs.resuming import changed_keys
from hulacli.runs.run import Run

# Beyond so many people, or values of their regressors, a sample stands for them.
_PEOPLE, _MOST_VALUES = (200, 5000), 5_000_000


def regroup(folder: RunFolder, request: Request) -> None:
    """No draw depends on model.groups. So a finished run that differs only in them takes them, and a new report."""
    if (record := folder.read_record()).get("status") != "finished":
        return
    asked = request.as_json(record["implied_noise"])
    if [change.split()[0] for change in changed_keys(record, asked)] != ["model.groups"]:
        return
    with folder.locked():
        state, config = folder.read_json("model.json"), yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
        for block in (state["spec"], config["model"], record["requested"]["model"], record["config"]["model"]):
            block["groups"] = asked["model"]["groups"]
        remove(folder / "report.html")
        write_json(folder / "model.json", state)
        write_text(folder / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        folder.write_record(record)


def relabelling_of(run: Run) -> Relabelling:
    model, draws = run.choice_model("A line-up"), run.theta.reshape(-1, run.theta.shape[2])
    return Relabelling(model, draws, run.data_config.alternative)


def attributes_of(run: Run, market: Market) -> Attributes:
    return Attributes(market, relabelling_of(run))


def read_products(attributes: Attributes, data: Any) -> Products:
    with tempfile.TemporaryDirectory() as scratch, explained(source := open_source(data, Path(scratch, "data"))):
        # A product may be called Total.
        source.configure(DataConfig(missing_codes=attributes.market.table.config.missing_codes, keep_totals=True))
        return Products(attributes, source)


def people_of(run: Run, market: Market, most: int | None = None) -> Market:
    """One of the market's training cases for each person. Where nobody has tastes of their own, each case is one."""
    cases, column = market.sets.cases, market.demand.person
    most = most or int(np.clip(_MOST_VALUES // max(market.sets.attributes[0].size, len(market.names)), *_PEOPLE))
    if not column:
        return market.among(market.part(0, most), market.population, market.origin)
    keys = person_keys(cases, column)
    firsts = np.sort(np.unique(keys, return_index=True)[1])
    share, firsts = (firsts[most] if len(firsts) > most else len(cases)) / market.population, firsts[:most]
    # The cases are a random sample, in which someone with many is the likelier to appear.
    known = read_table(run.folder / PEOPLE[0], [column, "cases"])
    ids = id_keys(
        Frame({column: plain(known[column].combine_chunks(), column)}, np.arange(len(known)), str, True), column
    )
    order = np.argsort(ids)
    # The fit repeats a counted case, and the sample does not.
    sizes = known["cases"].to_numpy() / (1 if cases.weights is None else cases.weights[:, 1].mean())
    chances = 1 - (1 - min(share, 1)) ** sizes[order[ids.searchsorted(keys[firsts], sorter=order)]]
    sets, weights = market.demand.subset(market.sets, firsts), np.ones((len(firsts), 2))
    weights[:, 0] = (1 if cases.weights is None else cases.weights[firsts, 0]) / chances
    sets = replace(sets, cases=replace(sets.cases, weights=None if (weights == 1).all() else weights))
    if market.demand.habit:
        ends = saved_ends(run.folder / "model.npz")
        sets = market.evaluate(with_derived(sets.cases, HABIT, ends["last"][ends["key"].searchsorted(keys[firsts])]))
    return market.among(sets, min(round(np.sum(1 / chances)), len(known)), "people of the fit")
