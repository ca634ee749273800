"""Writes the results of a finished run, and reads its draws back."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import linalg

from hulacli.analysis.clustering import robust_draws
from hulacli.analysis.convergence import robust_summary, summarise
from hulacli.analysis.information import information_checks
from hulacli.analysis.instruments import instrument_checks, with_first_stage_error
from hulacli.analysis.panels import undeclared_panel
from hulacli.analysis.signs import sign_checks
from hulacli.data.store.arrays import Store
from hulacli.errors import InputError
from hulacli.models.base import Integrated, Model
from hulacli.models.choice.model import ChoiceModel
from hulacli.numerics.arrays import Array
from hulacli.runs.chains import ChainFiles
from hulacli.runs.files import remove, replacing, write_json
from hulacli.runs.folder import OWN_DRAWS, PEOPLE, lost
from hulacli.runs.record import Record
from hulacli.runs.writing import spreadsheet_text
from hulacli.samplers.base import Check

log = logging.getLogger("hulacli")

_BLOCK_VALUES = 8_000_000
# The entries of Sigma with 256 alternatives.
_MOST_DERIVED = 32_640
_MOST_EXPANDED = 1_000_000_000


def reported_blocks(model: Model, theta: Array) -> Iterator[Array]:
    """The reported parameters of [chain, draw, dimension], a few at a time, as [chain, draw, parameter]."""
    pooled = theta.reshape(-1, theta.shape[2])
    size, rows = max(1, _BLOCK_VALUES // len(pooled)), max(1, _BLOCK_VALUES // 4 // len(model.parameters))
    for start in range(0, len(model.parameters), size):
        pieces = [
            model.report(pooled[row : row + rows])[:, start : start + size].copy()
            for row in range(0, len(pooled), rows)
        ]
        yield np.vstack(pieces).reshape(*theta.shape[:2], -1)


def summarised_names(model: Model) -> list[str]:
    """The rows of summary.csv."""
    return model.parameters + (derived if len(derived := model.derived()) <= _MOST_DERIVED else [])


def summary_of(model: Model, theta: Array) -> pd.DataFrame:
    pooled, names = theta.reshape(-1, theta.shape[2]), summarised_names(model)
    size = max(1, _BLOCK_VALUES // 2 // len(pooled))
    derived = model.derive(pooled, size) if len(names) > len(model.parameters) else []
    blocks = itertools.chain(reported_blocks(model, theta), (block.reshape(*theta.shape[:2], -1) for block in derived))
    return summarise(blocks, names)


def _write_chains(path: Path, names: list[str], pieces: Iterator[tuple[int, int, Array]]) -> None:
    schema = pa.schema([("chain", pa.int64()), ("draw", pa.int64()), *((name, pa.float64()) for name in names)])
    with replacing(path) as partial, pq.ParquetWriter(partial, schema, use_dictionary=False) as writer:
        for chain, first, values in pieces:
            columns = [np.full(len(values), chain), np.arange(first, first + len(values)), *values.T]
            writer.write_table(pa.Table.from_arrays(columns, schema=schema))


def write_draws(path: Path, model: Model, theta: Array) -> None:
    """The reported parameters, then the coordinates that are not among them."""
    reported = set(model.parameters)
    extra = [position for position, name in enumerate(model.coordinates) if name not in reported]
    rows = max(1, _BLOCK_VALUES // 4 // len(model.parameters))

    def pieces() -> Iterator[tuple[int, int, Array]]:
        for chain, draws in enumerate(theta):
            for first in range(0, len(draws), rows):
                piece = draws[first : first + rows]
                yield chain, first, np.hstack([model.report(piece), piece @ model.to_user[extra].T])

    _write_chains(path, model.parameters + [model.coordinates[position] for position in extra], pieces())


def expanded_draws(path: Path, model: Model) -> Iterator[pa.Table]:
    """A file of draws, a few rows at a time, with the derived quantities as further columns."""
    table, names = read_table(path), model.derived()
    if len(table) * len(names) > _MOST_EXPANDED:
        raise InputError(
            f"--expand would give {len(table):,} draws of {len(names):,} entries of Sigma; the limit is "
            f"{_MOST_EXPANDED:,} numbers. Build those that you need from the loadings and the variances."
        )
    pooled, rows = read_theta(path, model).reshape(len(table), -1), max(1, _BLOCK_VALUES // max(len(names), 1))
    for start in range(0, len(table), rows):
        columns = [each for block in model.derive(pooled[start : start + rows], len(names) or 1) for each in block.T]
        yield pa.table([*table[start : start + rows].columns, *columns], [*table.column_names, *names])


def read_table(path: Path, columns: list[str] | None = None) -> pa.Table:
    try:
        with pq.ParquetFile(path) as file:
            return file.read(columns)
    except (OSError, pa.ArrowException) as error:
        raise lost(path, error) from None


def read_theta(path: Path, model: Model) -> Array:
    """[chain, draw, dimension] from a file of draws."""
    table = read_table(path, ["chain", *model.coordinates])
    coordinates = np.array([table[name].to_numpy() for name in model.coordinates])
    chains = len(np.unique(table["chain"].to_numpy()))
    return linalg.solve_triangular(model.to_user, coordinates).T.reshape(max(chains, 1), -1, len(coordinates))


def finish(record: Record, model: Model, files: ChainFiles, stores: dict[str, Store]) -> None:
    """The draws first, then the summary and the scores."""
    folder, dimension, seed = record.folder, len(model.coordinates), record["config"]["sampler"]["seed"]
    with record.timed("summary"):
        for name in ("summary.csv", "scores.json", "report.html", *PEOPLE):  # from before the run was extended
            remove(folder / name)
        rows = files.read()
        theta, posterior = rows[:, :, :dimension], cast(Integrated, model.posterior(stores["in"]))
        summary, findings = summary_of(model, theta), information_checks(posterior, theta, model.coefficients)
        findings += sign_checks(posterior, theta, model.signed, seed)
        if stores["in"].has("groupings"):
            panel = undeclared_panel(posterior, theta.mean(axis=(0, 1)), model.coefficients, seed)
            findings += [panel.check()] if panel else []
            model.state["panel"] = model.clustered_by = panel.column if panel and panel.certain else None
            write_json(folder / "model.json", model.state)
        if model.robust_to:
            write_draws(folder / OWN_DRAWS, model, theta)
            checks: list[Check] = []
            if model.clustered_by or model.weighted_by:
                theta, checks = robust_draws(model, posterior, theta, seed, record["modes"])
            if isinstance(model, ChoiceModel) and model.spec.instruments:
                theta, checks = with_first_stage_error(model, theta, seed), checks + instrument_checks(model)
            summary, findings = robust_summary(summary, summary_of(model, theta)), findings + checks
        write_draws(folder / "draws.parquet", model, theta)
        statistics = ((chain, 0, each[:, dimension:]) for chain, each in enumerate(rows))
        _write_chains(folder / "sample_stats.parquet", record["statistics"], statistics)
        write_draws(folder / "burn_in.parquet", model, files.read(burn_in=True)[:, :, :dimension])
        with replacing(folder / "summary.csv") as partial:
            summary.rename(index=spreadsheet_text).to_csv(partial)
    draws = read_theta(folder / (OWN_DRAWS if model.robust_to else "draws.parquet"), model).reshape(-1, dimension)
    if model.tastes:
        with record.timed("people"), replacing(folder / PEOPLE[0]) as people, replacing(folder / PEOPLE[1]) as tastes:
            model.write_people(stores["in"], draws, people, tastes)
    with record.timed("scores"):
        log.info("Scoring.")
        write_json(folder / "scores.json", {part: model.score(store, draws) for part, store in stores.items()})
    others = [*PEOPLE] * bool(model.tastes) + [OWN_DRAWS] * bool(model.robust_to)
    record.update(status="finished", other_results=others, findings=[asdict(finding) for finding in findings])
    files.remove_other_attempts()
