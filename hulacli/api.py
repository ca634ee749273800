"""The Python API: the commands, on the same code, giving DataFrames. It is where a run and its reports meet.

What only some calls need is imported when they are made, as the commands do.
"""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hulacli.data.store.cluster import using_cluster
from hulacli.errors import InputError
from hulacli.numerics.threads import using_threads
from hulacli.runs import finding
from hulacli.runs.fitting import fit_into
from hulacli.runs.folder import PEOPLE, RunFolder, default_output
from hulacli.runs.progress import notebook_progress
from hulacli.runs.request import ConfigSource, Request
from hulacli.runs.results import read_table
from hulacli.runs.run import Run as OpenRun
from hulacli.runs.run import as_texts

if TYPE_CHECKING:
    from hulacli.runs.effects import Question

log = logging.getLogger("hulacli")

Texts = str | Sequence[str]


def _assignments(given: Texts | Mapping[Any, Any]) -> list[str]:
    """A mapping as the texts NAME=VALUE that the command takes. A pair of numbers is a range."""
    if not hasattr(given, "items"):
        return as_texts(given)
    return [f"{name}={':'.join(as_texts(value))}" for name, value in given.items()]


class Run(OpenRun):
    """The results of a fit.

    Public: `path`, `draws`, `summary`, `scores`, `people`, `diagnose`, `check`, `predict`, `effects`, `shares`,
    `optimize` and `export`.
    """

    def _repr_html_(self) -> str:
        from hulacli.reports.notebook import run_html

        return run_html(self)

    @property
    def people(self) -> pd.DataFrame:
        """A row for each person: the id, `cases`, and the mean and deviation of each random coefficient."""
        self.require_draws()
        if not self.model.tastes:
            raise InputError(f"{self.path} has no people: that takes a choice model with model.random.")
        return read_table(self.folder / PEOPLE[0]).to_pandas()

    def check(self, *, threads: int | None = None) -> pd.DataFrame:
        """`hula check`: a row for each finding. The table's `attrs` have the verdict, what was tested, and notes."""
        from hulacli.analysis.misfit.findings import Finding
        from hulacli.runs.checking import check_run

        finding.check_usable(self)
        with using_threads(threads):
            facts = check_run(self).as_json()
        table = pd.DataFrame(facts.pop("findings"), columns=list(Finding.__annotations__))
        table.attrs = facts
        return table

    def _answer(self, question: "Question", threads: int | None) -> pd.DataFrame:
        from hulacli.reports.answering import answer

        finding.check_usable(self)
        result = answer(self, question, threads)
        for warning in result.warnings:
            log.warning("Warning: %s", warning)
        result.table.attrs = result.facts()
        return result.table

    def effects(
        self,
        data: Any = None,
        *,
        elasticities: bool = False,
        marginal: bool = False,
        column: Texts = (),
        wtp: bool = False,
        price: str | None = None,
        curve: str | None = None,
        between: tuple[float, float] | None = None,
        change: Texts = (),
        withdraw: Texts = (),
        importance: bool = False,
        by: str | None = None,
        cases: int | None = None,
        plot: str | Path | None = None,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """`hula effects`, with the same options. The table's `attrs` have its title, notes and warnings."""
        from hulacli.runs.effects import EffectsQuestion

        kinds = elasticities, marginal, as_texts(column), wtp, curve, as_texts(change), as_texts(withdraw)
        return self._answer(EffectsQuestion(price, between, data, cases, plot, by, *kinds, importance), threads)

    def shares(
        self,
        lineup: Any,
        *,
        search: str | None = None,
        vary: Texts = (),
        cost: float | str | None = None,
        price: str | None = None,
        by: str | None = None,
        cases: int | None = None,
        plot: str | Path | None = None,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """`hula shares` for a DataFrame or a path, with the same options. `attrs` has the title, notes and warnings."""
        from hulacli.runs.effects import SharesQuestion

        design = None if search is None else str(search), as_texts(vary), None if cost is None else str(cost)
        with notebook_progress():
            return self._answer(SharesQuestion(price, None, None, cases, plot, by, lineup, *design), threads)

    def optimize(
        self,
        data: Any = None,
        *,
        price: str | None = None,
        cost: Texts | Mapping[Any, float | str] = (),
        firm: str | Sequence[Texts] = (),
        between: tuple[float, float] | None = None,
        limit: Texts | Mapping[Any, tuple[float, float]] = (),
        lineup: Any = None,
        by: str | None = None,
        cases: int | None = None,
        plot: str | Path | None = None,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """`hula optimize`, with the same options, as in cost={"A": 0.5, "B": "cost_B"} and firm=[["A", "B"], "C"].

        The table's `attrs` have its title, notes and warnings, and under `firms` each seller's totals.
        """
        from hulacli.runs.effects import PriceQuestion

        firms = [",".join(as_texts(each)) for each in ([firm] if isinstance(firm, str) else firm)]
        own = _assignments(cost), firms, _assignments(limit), lineup
        return self._answer(PriceQuestion(price, between, data, cases, plot, by, *own), threads)

    def export(
        self, output: str | Path | None = None, *, format: str | None = None, expand: bool = False
    ) -> pd.DataFrame:
        """`hula export`: writes any `output`, and returns what it holds.

        That is the draws, or for Markdown and LaTeX the summary, whose `attrs` then have the table's `text`.
        """
        from hulacli.reports.export import TABLES, draw_tables, format_of, table_text, write_export

        kind = format_of(file := None if output is None else str(output), format)
        finding.check_usable(self)
        if file:
            write_export(self, kind, file, expand)
        if kind not in TABLES:
            return pd.concat((piece.to_pandas() for piece in draw_tables(self, expand)), ignore_index=True)
        table = self.summary.copy()
        table.attrs = {"text": table_text(self, kind)}
        return table


def load(run: str | Path | None = None) -> Run:
    """Open a run folder, or that of a config file. By default, the newest run under ./runs."""
    return Run(finding.load(run).path)


def compare(
    *runs: Run | str | Path | Sequence[Run | str | Path],
    reference: Run | str | Path | None = None,
    column: str | None = None,
    output: str | Path | None = None,
    threads: int | None = None,
) -> pd.DataFrame:
    """`hula compare`: a row for each run, with its leave-one-out and other scores. `attrs` has the notes.

    The runs may be given one by one, or as a list.
    """
    from hulacli.reports.comparison import cautions, compare_runs

    def opened(run: Run | str | Path) -> Run:
        return run if isinstance(run, Run) else load(run)

    every = [opened(run) for given in runs for run in ([given] if isinstance(given, Run | str | Path) else given)]
    with notebook_progress():
        comparison = compare_runs(every, None if reference is None else opened(reference), column, output, threads)
    table, notes = comparison.table(), cautions(comparison)
    for note in notes:
        log.warning("Note: %s", note)
    table.attrs = {"reference": comparison.reference.name, "notes": notes}
    return table


def fit(
    config: ConfigSource,
    data: Any = None,
    *,
    test: Any = None,
    design: Any = None,
    output: str | Path | None = None,
    overrides: str | Sequence[str] = (),
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Run:
    """Fit a model, or resume or extend the run already in the output folder.

    `config` is a YAML file, or a dict with the same keys. `data`, `test` and `design` are DataFrames, Arrow tables
    or paths that stand in for `data.path`, `data.test` and `data.design.path`. `overrides` are texts such as
    "sampler.seed=1".
    """
    if not isinstance(config, str | Path | Mapping):
        raise InputError(f"The config comes first, as a file or a dict, not a {type(config).__name__}. Then the data.")
    request = Request.read(config, overrides := as_texts(overrides))
    file = None if isinstance(config, Mapping) else Path(config)
    # A run's own config names that run, even once the folder has been moved.
    own = file and file.name == "config.yaml" and RunFolder(file.parent).exists()
    redirected = any(setting.startswith("output=") for setting in overrides)
    path = output or (file.parent if file and own and not redirected else request.config.output or default_output(file))
    if (folder := RunFolder(Path(path))).exists() and not overwrite:
        from hulacli.runs.lineups import regroup

        regroup(folder, request)
    with using_threads(threads), using_cluster(scheduler), notebook_progress():
        fit_into(folder, request, (data, test, design), overwrite, _write_report)
    return Run(path)


def _write_report(run: OpenRun) -> None:
    from hulacli.reports.page import write_report  # imported late, so that even a failure to import costs only the page

    write_report(run)
