"""Reads what `hula compare` shows from run folders, once it has checked that they were made on the same data."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hulacli.analysis.comparison import Compared, Comparison, against, efficiency, truncated_ess, usable_lags, with_gaps
from hulacli.analysis.curves import probability_curves
from hulacli.errors import InputError, listing
from hulacli.models.choice.model import ChoiceModel
from hulacli.runs.ranking import rank
from hulacli.runs.results import read_table
from hulacli.runs.run import Run
from hulacli.runs.sample import open_market

_NOT_ESTIMATION = {"reading", "checkpoints", "checks", "summary", "people", "scores", "report"}
_TRACE_POINTS = 300


def _data_facts(run: Run) -> dict[str, Any]:
    """What decides which cases a run saw and what it was to predict."""
    record, data = run.record, run.record["config"]["data"]
    by_person = data["holdout"] == "last" or (data["holdout"] and data["holdout_by"] == "person")
    return {
        "data.where": " ".join(data["where"].split()) if data["where"] else None,
        **{f"data.{key}": data[key] for key in ("choice", "rank", "alternative", "weight", "count")},
        **{f"data.{key}": data.get(key) for key in ("best", "worst", "would_buy", "quantity", "tasks")},
        "data.design.match": (data.get("design") or {}).get("match"),
        "data.case": data["case"] if run.data_config.long else None,
        "data.holdout": data["holdout"] or None,
        "data.holdout_seed": data["holdout_seed"] if data["holdout"] not in (None, 0, "last") else 0,
        "data.holdout_by": (data["holdout_by"] or "case") if data["holdout"] else None,
        "data.person": data["person"] if by_person else None,
        "data.order": run.data_config.order if data["holdout"] == "last" else None,
        "model.outcome": record["config"]["model"].get("outcome"),
        "the number of cases dropped for missing values": record["dropped_cases"],
        "the number of cases": sum(part["cases"] for part in run.scores.values()) + run.model.state.get("openings", 0),
    }


def _data_differences(run: Run, reference: Run) -> Iterator[str]:
    for key, digest in reference.record["data_fingerprint"].items():
        if run.record["data_fingerprint"].get(key) != digest:
            yield f"the contents of data.{key} differ"
    mine, theirs = _data_facts(run), _data_facts(reference)
    for key in mine:
        if mine[key] != theirs[key]:
            one, other = ("not set" if value is None else repr(value) for value in (mine[key], theirs[key]))
            yield f"{key} is {one} in the first and {other} in the second"
    if type(run.model) is type(reference.model) and not any("openings" in x.model.state for x in (run, reference)):
        # The naive forecast depends on the outcomes alone, so it tells apart equally many, but different, cases.
        naive = (each.scores["in"]["naive_log_score"] for each in (run, reference))
        if not math.isclose(*naive, rel_tol=1e-9):
            yield "their outcomes differ"


def _check_comparable(runs: Sequence[Run], reference: Run) -> None:
    for position, run in enumerate(runs):
        if any(run.path.samefile(other.path) for other in runs[:position]):
            raise InputError(f"{run.path} is named twice. Name each run once.")
        if run.record["status"] != "finished":
            raise InputError(f"{run.path} is not finished ({run.record['status']}). Finish it with `hula fit` first.")
    for run in runs:
        if difference := next(_data_differences(run, reference), None):
            raise InputError(
                f"{run.path} and {reference.path} were made on different data: {difference}. Their scores and "
                "estimates cannot be compared. Fit both with the same data block."
            )


def estimation_seconds(run: Run) -> float:
    """Preparation, burn-in and sampling, without reading the data or judging and writing the results."""
    return sum(seconds for phase, seconds in run.record["timings"].items() if phase not in _NOT_ESTIMATION)


def _efficiency(run: Run) -> tuple[pd.DataFrame, int | None]:
    settings, summary = run.record["settings"], run.summary_of_draws
    if not run.record["markov"]:
        return efficiency(summary.assign(ess_bulk=np.nan), np.full(len(summary), np.nan), 1, 1.0), None
    (chains, draws, _), thin = run.theta.shape, settings["thin"]
    lags, table = usable_lags(draws, thin), read_table(run.folder / "draws.parquet", list(summary.index))
    ess = np.array([truncated_ess(column.to_numpy().reshape(chains, draws), lags) for column in table.columns])
    return efficiency(summary, ess, chains * draws * thin, estimation_seconds(run)), lags * thin


def _traced(reference: Run, price: str | None) -> list[str]:
    """The paper's two, the price coefficient and the first angle, and the parameter that mixes worst."""
    model, ess = reference.model, reference.summary_of_draws["ess_bulk"].dropna()
    first = price if price in model.parameters else model.parameters[0]
    unreported = [name for name in model.coordinates if name not in model.parameters]
    return list(dict.fromkeys([first, *unreported[:1], *ess.nsmallest(1).index]))


def _traces(run: Run, names: list[str]) -> pd.DataFrame:
    settings = run.record["settings"]
    names = [name for name in names if name in (*run.model.parameters, *run.model.coordinates)]
    files = (read_table(run.folder / file, ["chain", *names]) for file in ("burn_in.parquet", "draws.parquet"))
    early, late = (table.filter(table["chain"].to_numpy() == 0).to_pandas()[names] for table in files)
    rows = pd.concat([early, late])
    rows.index = settings["burn_in"] + settings["thin"] * np.arange(1 - len(early), len(late) + 1)
    # Spaced for a logarithmic axis, on which runs of very different lengths can all be seen.
    return rows.iloc[np.unique(np.geomspace(1, len(rows), _TRACE_POINTS).round().astype(int)) - 1]


def _curves(run: Run, column: str | None) -> tuple[pd.DataFrame, str | None]:
    """Each alternative's probability against its own value of `column`, by default its price; and that covariate."""
    if column is None and not isinstance(run.model, ChoiceModel):
        return pd.DataFrame(), None
    run.choice_model("--column")
    market = open_market(run)
    name = column or market.price_term()
    levers = market.own_levers(market.levers(name)) if name else []
    if not levers:
        raise InputError(
            f"--column: '{column}' is not a number that belongs to one alternative, as a price is."
            if column
            else "no attribute looks like a price. Name one with --column."
        )
    return probability_curves(market, levers, own=True, seconds=1.0), name


def names_of(runs: Sequence[Run], private: bool) -> list[str]:
    """Their folders' names or, if two are alike, their paths: if `private`, only as much as tells them apart."""
    paths = [run.path.resolve().parts for run in runs]
    depth = next((n for n in range(1, max(map(len, paths))) if len({parts[-n:] for parts in paths}) == len(paths)), 0)
    return [str(Path(*parts[-depth:]) if private or depth == 1 else run.path) for run, parts in zip(runs, paths)]


def compare(runs: Sequence[Run], reference: Run, names: Sequence[str], column: str | None = None) -> Comparison:
    """`reference` is one of `runs`."""
    _check_comparable(runs, reference)
    chosen, notes = runs.index(reference), []
    curves: list[tuple[pd.DataFrame, str | None]] = []
    for name, run in zip(names, runs):
        ours, theirs = (each.record["config"]["model"] for each in (run, reference))
        if keys := [f"model.{key}" for key in ours | theirs if ours.get(key) != theirs.get(key)]:
            notes.append(
                f"{name} differs from the reference in {listing(keys)}, so the two need not agree, and a parameter's "
                "name may not mean the same in both."
            )
        if run.model.robust_to:
            notes.append(f"{name}: {run.model.interval_note}")
        if run.model.tastes and run.record["config"]["data"]["person"]:
            notes.append(f"The curves of {name} are the population's.")
        try:
            curves.append(_curves(run, column))
        except InputError as error:
            if column and run is reference:
                raise
            curves.append((pd.DataFrame(), None))
            notes.append(f"{name} has no price curves: {error}")

    tables, traced = [_efficiency(run) for run in runs], _traced(reference, curves[chosen][1])
    compared = [
        Compared(
            name=name,
            path=str(run.path),
            method=run.record["method"],
            chains=run.record["settings"]["chains"],
            iterations=run.record["iterations"],
            seconds=estimation_seconds(run),
            diagnosis=run.diagnose(),
            scores=run.scores,
            parameters=against(table, tables[chosen][0]),
            lags=lags,
            traces=_traces(run, traced),
            curves=with_gaps(curve, curves[chosen][0]),
        )
        for name, run, (table, lags), (curve, _) in zip(names, runs, tables, curves)
    ]
    loo, remarks = rank(runs, names)
    return Comparison(compared, compared[chosen], notes + remarks, loo)
