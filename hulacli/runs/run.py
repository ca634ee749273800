"""A run folder, opened for reading."""

import logging
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from hulacli.analysis.convergence import stuck_chains, summarise
from hulacli.analysis.diagnosis import Diagnosis, diagnose
from hulacli.config.data import TASK, DataConfig
from hulacli.config.loading import load_tree
from hulacli.config.messages import validate
from hulacli.data.checks.ranges import Extrapolation
from hulacli.data.tables.sources import Source, explained, open_source
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, indefinite
from hulacli.models.base import ROW, Model
from hulacli.models.choice.model import ChoiceModel
from hulacli.models.choice.prediction.scenario import ChoicePredictOptions
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import using_threads
from hulacli.runs.chains import ChainFiles
from hulacli.runs.folder import OWN_DRAWS, RunFolder
from hulacli.runs.inputs import COPIES
from hulacli.runs.results import read_table, read_theta, reported_blocks, summarised_names, summary_of
from hulacli.runs.writing import with_probabilities

log = logging.getLogger("hulacli")

# The keys of `data` that may differ for new data.
_READING_KEYS: tuple[str, ...] = (
    "where",
    "missing",
    "missing_codes",
    "as_is",
    "encoding",
    "decimal",
    "sheet",
    "keep_totals",
)
_READING_KEYS += ("design.path", "design.sheet", "tasks")


def as_texts(given: Any) -> list[str]:
    """One value or several."""
    return [str(each) for each in (given if isinstance(given, Iterable) and not isinstance(given, str) else [given])]


class Run:
    """The results of a fit. `hulacli.Run` adds to it what needs the reports."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.folder = RunFolder(self.path)
        if not self.folder.exists():
            raise InputError(f"{path} is not a run folder: it has no run.json. Make one with `hula fit CONFIG`.")
        self.record = self.folder.read_record()
        if self.record["status"] == "running" and not self.folder.in_use():
            self.record["status"] = "interrupted"

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @cached_property
    def model(self) -> Model:
        return self.folder.read_model()

    @cached_property
    def data_config(self) -> DataConfig:
        return DataConfig.model_validate(self.record["config"]["data"])

    def own_files(self) -> list[str | None]:
        """The run's data and results, which no output may replace."""
        data = self.record["config"]["data"]
        design = self.data_config.design
        return [
            data["path"],
            data["test"],
            design.path if design else None,
            *(str(path) for path in self.folder.files()),
        ]

    def require_draws(self) -> None:
        if not (self.folder / "draws.parquet").exists():
            raise InputError(
                f"{self.path} has no draws yet ({self.record['status']}). Finish it with `hula fit` first."
            )

    @property
    def draws(self) -> pd.DataFrame:
        """`chain`, `draw`, and a column for each parameter."""
        self.require_draws()
        return read_table(self.folder / "draws.parquet").to_pandas()

    @cached_property
    def theta(self) -> Array:
        """[chain, draw, dimension], in the sampler's units."""
        self.require_draws()
        return read_theta(self.folder / "draws.parquet", self.model)

    @property
    def posterior_draws(self) -> Array:
        """[draw, dimension]. Robust intervals have widened `theta`, which is then no longer the posterior."""
        self.require_draws()
        theta = read_theta(self.folder / OWN_DRAWS, self.model) if self.model.robust_to else self.theta
        return theta.reshape(-1, theta.shape[2])

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Means, deviations, quantiles and diagnostics, indexed by parameter."""
        try:
            # Arrow's parser gives back the very numbers that were written, in every version of pandas.
            summary = pd.read_csv(self.folder / "summary.csv", index_col="parameter", engine="pyarrow").astype(float)
            return summary.set_axis(pd.Index(summarised_names(self.model), name="parameter"))
        except (OSError, ValueError):
            return summary_of(self.model, self.theta)

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """`in`, and `out` if cases were held out."""
        self.require_draws()
        return self.folder.read_json("scores.json")

    @property
    def summary_of_draws(self) -> pd.DataFrame:
        """Without the quantities that only the summary has."""
        return self.summary[: len(self.model.parameters)]

    def diagnose(self) -> Diagnosis:
        """Whether the draws can be trusted (`trusted`), in words (`verdict`), and why. Works on a run in progress."""
        record: dict[str, Any] = self.record | {"path": str(self.path)}
        if record["status"] == "finished":
            return diagnose(self.summary_of_draws, stuck_chains(self.theta), record)
        if "settings" not in record:
            return diagnose(None, [], record)
        settings, dimension = record["settings"], len(self.model.coordinates)
        layout = (settings["chains"], dimension + len(record["statistics"]), settings["burn_in"], settings["thin"])
        theta = ChainFiles(self.folder.checkpoints, record["attempt"], *layout).read()[:, :, :dimension]
        summary = summarise(reported_blocks(self.model, theta), self.model.parameters) if theta.size else None
        return diagnose(summary, stuck_chains(theta), record)

    def choice_model(self, purpose: str) -> ChoiceModel:
        if not isinstance(self.model, ChoiceModel):
            raise InputError(
                f"{purpose} needs a model of choices between alternatives, and {self.path} is "
                f"{indefinite(self.record['config']['model']['type'])} model. Its estimates are in summary.csv."
            )
        return self.model

    def predict(
        self,
        data: Any = None,
        *,
        overrides: str | Sequence[str] = (),
        change: str | Sequence[str] = (),
        withdraw: str | Sequence[str] = (),
        intervals: bool = False,
        population: bool = False,
    ) -> pd.DataFrame:
        """Predictions for a DataFrame, an Arrow table or a path; by default the held-out or else the training data.

        The other arguments work as the options of `hula predict` do; `overrides` is its `--set`. The predictions for a
        DataFrame with a row for each case have that row's index.
        """
        options = ChoicePredictOptions(changes=as_texts(change), withdrawn=as_texts(withdraw), intervals=intervals)
        options.population = population
        with using_threads(None):
            tables = self.predictions(data, options, as_texts(overrides), numbered=True)
            result = pa.concat_tables(tables, promote_options="permissive").to_pandas()
        rows = result.pop(ROW).to_numpy()
        if isinstance(data, pd.DataFrame) and not (self.data_config.long or self.data_config.by_task):
            result.index = data.index if len(result) == len(data) else data.index[rows - 1]
        return result

    def predictions(
        self, data: Any, options: ChoicePredictOptions, overrides: Sequence[str] = (), numbered: bool = False
    ) -> Iterator[pa.Table]:
        """`predict`, a block at a time. `numbered` keeps the column ROW."""
        what_if = options.changes or options.withdrawn
        if what_if or options.intervals:
            self.choice_model("--intervals" if options.intervals else "A what-if")
        if what_if and options.scores is not None:
            raise InputError("--scores cannot go with --change or --withdraw: the choices were made without them.")
        if options.intervals and self.model.robust_to:
            log.info("%s", self.model.interval_note)
            options.robust_draws = self.theta.reshape(-1, self.theta.shape[2])
        draws = self.posterior_draws
        with self.table(data, overrides) as table:
            options.held_out = data is None and "out" in self.record["cases"] and not table.config.test
            own = self.model.tastes and table.config.person and not options.population
            if own and options.scores is not None and data is None and not (options.held_out or table.config.test):
                log.warning(
                    "Warning: these scores flatter, since each person's tastes come from the very choices that are "
                    "scored. The `in` score of scores.json leaves each case out."
                )
            ids = [*table.config.case_columns, table.config.person or None]
            for block in self.model.predict(table, draws, options):
                yield with_probabilities(block if numbered else block.drop_columns(ROW), ids)
        if table.dropped:
            log.warning("%s cases with a missing value were dropped.", f"{table.dropped:,}")

    def source(self, key: str) -> Source:
        """The "path" or "test" data with any design, or the "design" alone, if it is still as it was."""
        copy, path, design = self.folder / COPIES[key], self.record["config"]["data"][key], self.data_config.design
        what, advice = "data", "If it has moved, repeat `hula fit` with its new path. Or name other data to use."
        if key == "design":
            path, what = path["path"], "design"
            advice = "If it has moved, repeat `hula fit` with its new path. New data takes --set data.design.path=FILE."
        try:
            source = Source(str(copy) if copy.exists() else path)
        except InputError:
            raise InputError(f"The run's {what} is no longer at {path}. {advice}") from None
        if source.fingerprint() != self.record["data_fingerprint"][key]:
            raise InputError(f"The run's {what}, {path}, has changed since the fit. {advice}")
        source.design = self.source("design") if design and key != "design" else None
        return source

    @contextmanager
    def table(self, data: Any, overrides: Sequence[str] = ()) -> Iterator[Table]:
        """New data read as the run's was, but for `overrides`; for None, the run's test or else its training data.

        Once it has been read, the user is told what was doubtful, and what the filter left out.
        """
        for setting in overrides:
            if data is None or setting.partition("=")[0].strip() not in [f"data.{key}" for key in _READING_KEYS]:
                raise InputError(f"--set {setting}: only new data takes it, for data.{', data.'.join(_READING_KEYS)}.")
        block = load_tree({"data": self.record["config"]["data"]}, overrides, ())["data"]
        config, own_filter = validate(DataConfig, block, "--set", "data"), self.record["config"]["data"]["where"]
        with tempfile.TemporaryDirectory() as scratch:
            own = "test" if config.test else "path"
            source = self.source(own) if data is None else open_source(data, Path(scratch, "data"))
            if data is not None and config.design and not any("data.design.path" in each for each in overrides):
                source.design = self.source("design")
            if config.by_task and not all(map(source.find, set(config.case_columns) - {TASK})):
                config = config.model_copy(update={"case": None})
            table = Table(source, config, Path(scratch))
            table.earlier = self.folder / "model.npz" if data is not None or config.test else None
            table.extrapolation = Extrapolation(self.model.state["ranges"])
            if table.where and data is not None and config.where == own_filter:
                table.filter_advice = "To predict without the run's filter, add --set data.where=null."
                if absent := [column for column in table.where.columns if not table.source.find(column)]:
                    lack = f"{source.name} has no column '{absent[0]}'"
                    log.warning("The run's filter `%s` is not applied: %s.", table.where, lack)
                    table.where = None
            with explained(source):
                yield table
            for note in table.remarks():
                log.warning("Warning: %s", note)
            if data is not None and table.filtered:
                log.warning("The filter `%s` left out %s rows.", table.where, f"{table.filtered:,}")
