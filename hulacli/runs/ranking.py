"""Ranks runs on the same data by their leave-one-out scores, or says why it cannot."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hulacli.analysis.leave_one_out import FEWEST_DRAWS, LeftOut, leave_one_out, ranking
from hulacli.config.schema import bytes_in
from hulacli.data.sources import Source, explained
from hulacli.data.store import Store, StoreWriter
from hulacli.data.tables import Table
from hulacli.data.weights import normalise
from hulacli.errors import InputError, indefinite, listing
from hulacli.models.pointwise import Pointwise
from hulacli.runs.folder import OWN_DRAWS
from hulacli.runs.results import read_theta
from hulacli.runs.run import Run

log = logging.getLogger("hulacli")

_COLUMNS = ("elpd", "error", "difference", "difference_error")
_FEW_PEOPLE = 30


def _source(runs: Sequence[Run]) -> Source:
    """The runs were made on the same data, so any copy of it serves."""
    for run in runs:
        with suppress(InputError):
            return run.source("path")
    raise InputError(
        f"it needs the training data, and {Path(runs[0].record['config']['data']['path']).name} has gone or changed. "
        "If it has moved, repeat `hula fit` with the new data.path, which only notes the place."
    )


def _left_out(run: Run, runs: Sequence[Run]) -> LeftOut:
    model, config = run.model, run.record["config"]
    if not isinstance(model, Pointwise):
        raise InputError(f"hula has none for {indefinite(config['model']['type'])} model. Use data.holdout.")
    # Robust intervals have widened draws.parquet, which is then no longer the posterior.
    theta = read_theta(run.folder / OWN_DRAWS, run.model) if run.model.robust_to else run.theta
    if len(draws := theta.reshape(-1, theta.shape[2])) < FEWEST_DRAWS:
        raise InputError(f"it takes {FEWEST_DRAWS} draws, and the run has {len(draws)}.")
    likelihood, source = model.case_likelihood(draws), _source([run, *runs])
    log.info("Scoring %s, leaving out each case in turn.", run.path)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, explained(source):
        writer = StoreWriter(Path(scratch, "cases"))
        for block in likelihood.training_blocks(Table(source, run.data_config, Path(scratch))):
            writer.append(block)
        normalise(writer)
        writer.close()
        if writer.cases != (fitted := run.record["cases"]["in"]):
            raise InputError(f"its data now reads as {writer.cases:,} training cases, not {fitted:,}. Fit it again.")
        return leave_one_out(likelihood, Store(writer.folder, bytes_in(config["memory"])))


def _obstacle(found: dict[str, LeftOut]) -> str | None:
    (first, one), *others = found.items()
    for name, other in others:
        if other.scored != one.scored:
            return f"{first} scores {one.scored}, and {name} scores {other.scored}."
        if unshared := len(np.setdiff1d(one.numbers, other.numbers, assume_unique=True)):
            return (
                f"{first} and {name} were fitted on different cases: {unshared:,} of the first's are not the second's. "
                "Leave out the cases that either drops for missing values, with the same data.where."
            )
    return None


def _cautions(found: dict[str, LeftOut]) -> Iterator[str]:
    for name, each in found.items():
        if each.unreliable:
            yield (
                f"{name}: importance sampling is unreliable (Pareto's k is too large) for {each.unreliable:,} of "
                f"{each.smoothed:,} cases, which sway the fit, so its leave-one-out score may be too high. Look for "
                "rare levels and extreme values, or use data.holdout."
            )
    if sampled := [f"{name} {x.sampling_error:.2g}" for name, x in found.items() if x.smoothed < len(x.scores)]:
        yield (
            "The leave-one-out scores cover every case, with the effect of leaving one out from a subsample. That adds "
            f"a standard error ({listing(sampled)}), which the errors include."
        )


def rank(runs: Sequence[Run], names: Sequence[str]) -> tuple[list[dict[str, Any]], list[str]]:
    """A record for each run, with NaN for what cannot be had, and notes."""
    found, lacking = dict[str, LeftOut](), dict[str, list[str]]()
    for name, run in zip(names, runs):
        try:
            found[name] = _left_out(run, runs)
        except InputError as error:
            lacking.setdefault(str(error), []).append(name)
    notes, rows = [f"No leave-one-out score for {listing(which)}: {why}" for why, which in lacking.items()], {}
    if found and (obstacle := _obstacle(found)):
        notes.append(f"The runs are not ranked, because {obstacle}")
    elif found:
        with_people = next((name for name, each in found.items() if each.keys is not None), None)
        keys = found[with_people].keys if with_people else None
        rows = dict(zip(found, ranking(list(found.values()), keys)))
        if with_people and keys is not None:
            person, people = runs[names.index(with_people)].record["config"]["data"]["person"], len(np.unique(keys))
            few = " Those are few, so the errors may be too small." * (people < _FEW_PEOPLE)
            notes.append(f"The leave-one-out errors are clustered by {person}, from {people:,} people.{few}")
        notes += _cautions(found)
    return [{"run": name} | rows.get(name, dict.fromkeys(_COLUMNS, np.nan)) for name in names], notes
