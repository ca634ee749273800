"""The cases that effects are averaged over, and sample.parquet, which keeps some training cases with the run."""

import logging
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hulacli.analysis.market import Market
from hulacli.analysis.sampling import sample_cases
from hulacli.data.choices.layouts import Cases, Layout
from hulacli.data.choices.people import Split
from hulacli.data.tables.sources import Source
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.choice.demand import ChoiceSets, Demand, readers
from hulacli.models.choice.prediction.scenario import with_numbers
from hulacli.numerics.arrays import Array
from hulacli.runs.files import replacing
from hulacli.runs.run import Run

log = logging.getLogger("hulacli")

_SAMPLE_CASES, _SAMPLE_CELLS = 20_000, 4_000_000


class _Sample(Source):
    reshaped = True

    def locate(self, rows: Array) -> str:
        """Its row numbers would mean nothing to the user."""
        return "Some of the training cases"


def demand_of(run: Run, purpose: str = "`hula effects`") -> Demand:
    return run.choice_model(purpose).demand(run.theta.reshape(-1, run.theta.shape[2]))


def _usual_cases(demand: Demand) -> int:
    return min(_SAMPLE_CASES, _SAMPLE_CELLS // len(demand.listed))


def _draw(
    demand: Demand, table: Table, extra: Sequence[str], most: int, choices: bool, held: int | None = None
) -> tuple[ChoiceSets, int]:
    """For training cases, `held` is the number of units that the holdout was drawn from."""
    config, layout = table.config, Layout(table)
    split = None if held is None else Split(layout, held)
    person = [demand.person] if demand.person and table.source.find(demand.person) else []
    columns = list(dict.fromkeys([*readers(demand), *extra, *person, *(split.columns if split else [])]))
    cases, seen = sample_cases(demand.cases(layout, columns, choices), most, split)
    if not seen:
        raise InputError(f"{table.source.name}: every case has a weight or a count of 0.")
    sets = demand.choice_sets(cases, table)
    if not len(sets.cases):
        raise InputError(f"{table.source.name}: every case has a missing value.")
    parsed = with_numbers(
        demand,
        sets,
        keep=(*config.picks, config.would_buy, config.alternative, config.person or None, *config.case_columns),
    )
    return demand.choice_sets(parsed, table), round(seen * len(sets.cases) / len(cases))


def _save(cases: Cases, path: Path) -> None:
    rows = np.sort(cases.first_rows) if cases.wide else np.sort(cases.rows[cases.rows >= 0])
    # Only a cache: a run in a folder that cannot be written to still works while its data is there.
    with suppress(OSError), replacing(path) as partial:
        pq.write_table(pa.table(cases.frame.take(rows).columns), partial)


def _training(run: Run, demand: Demand, extra: Sequence[str], most: int, scratch: Path) -> tuple[ChoiceSets, Table]:
    config, path = run.data_config, run.folder / "sample.parquet"
    ordinary = min(most, run.model.state["rows"]) <= _usual_cases(demand) and set(extra) <= set(readers(demand))

    def from_data(count: int) -> tuple[ChoiceSets, Table]:
        table = Table(run.source("path"), config, scratch)
        return _draw(demand, table, extra, count, True, run.model.state["holdout"][2])[0], table

    def from_sample() -> tuple[ChoiceSets, Table]:
        table = Table(_Sample(str(path)), config.model_copy(update={"where": None}), scratch)
        return _draw(demand, table, (), most, True)[0], table

    if not ordinary:
        return from_data(most)
    with suppress(InputError, OSError, pa.ArrowException):  # missing or damaged, so it is made again
        return from_sample()
    sets, table = from_data(_usual_cases(demand))
    _save(sets.cases, path)
    # Read back, so that this answer is the same as later ones.
    with suppress(InputError, OSError, pa.ArrowException):
        return from_sample()
    return demand.subset(sets, np.arange(min(most, len(sets.cases)))), table


def open_market(
    run: Run, data: Any = None, most: int | None = None, extra: Sequence[str] = (), demand: Demand | None = None
) -> Market:
    """The run's model with at most `most` random cases of `data`, or of the training data, and any `extra` columns."""
    demand = demand or demand_of(run)
    most = most or _usual_cases(demand)
    if data is None:
        with tempfile.TemporaryDirectory() as scratch:
            sets, table = _training(run, demand, extra, most, Path(scratch))
        # The fit has a case for each alternative with a quantity.
        picks = len(sets.cases) if sets.cases.quantities is None else np.count_nonzero(sets.cases.quantities)
        return Market(demand, sets, table, round(run.model.state["rows"] * len(sets.cases) / picks), "training cases")
    with run.table(data) as table:
        Layout(table).check_blank(demand.alternatives, run.model.state["blank"])
        sets, population = _draw(demand, table, extra, most, choices=False)
        for note in demand.doubts(sets, table.source.name):
            log.warning("Warning: %s", note)
    if table.dropped:
        log.warning("Cases with a missing value were dropped.")

    def training() -> Market | None:
        with suppress(InputError):  # both the sample and the data may be gone
            return open_market(run, demand=demand)
        return None

    return Market(demand, sets, table, population, f"cases of {table.source.name}", training)
