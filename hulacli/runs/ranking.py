"""Ranks runs on the same data by their leave-one-out scores, or says why it cannot."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from hulacli.analysis.leave_one_out import FEWEST_DRAWS, Conditional, LeftOut, leave_one_out, ranking
from hulacli.config.schema import bytes_in
from hulacli.data.choices.people import NOBODY
from hulacli.data.choices.weights import normalise
from hulacli.data.store.arrays import Store, StoreWriter
from hulacli.data.tables.sources import Source, explained
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, indefinite, listing
from hulacli.models.pointwise import CaseLikelihood, Feedback, PanelLikelihood, Pointwise
from hulacli.numerics.arrays import Array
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


class _Entrant(NamedTuple):
    """A run that can be scored, with its training cases. A habit has left out so many `openings`, people's first."""

    likelihood: CaseLikelihood
    store: Store
    person: str | None
    openings: int

    def keys(self, other: "_Entrant") -> Array:
        """[case]: its own people, or else those that the other has for the same cases."""
        if self.person:
            return self.store.arrays["key"]
        order, own = np.argsort(numbers := other.store.arrays["number"]), self.store.arrays["number"]
        places = order.take(numbers[order].searchsorted(own), mode="clip")
        return np.where(numbers[places] == own, other.store.arrays["key"][places], NOBODY + own)


def _entrant(run: Run, runs: Sequence[Run], scratch: Path) -> _Entrant:
    model, config = run.model, run.record["config"]
    if not isinstance(model, Pointwise):
        raise InputError(f"hula has none for {indefinite(config['model']['type'])} model. Use data.holdout.")
    if len(draws := run.posterior_draws) < FEWEST_DRAWS:
        raise InputError(f"it takes {FEWEST_DRAWS} draws, and the run has {len(draws)}.")
    likelihood, source = model.case_likelihood(draws), _source([run, *runs])
    # A panel that the fit found for itself has people too.
    data = run.data_config.model_copy(update={"person": run.data_config.person or run.model.clustered_by})
    writer = StoreWriter(scratch / "cases")
    with explained(source):
        for block in likelihood.training_blocks(Table(source, data, scratch)):
            writer.append(block)
    normalise(writer)
    writer.close()
    if writer.cases != (fitted := run.record["cases"]["in"]):
        raise InputError(f"its data now reads as {writer.cases:,} training cases, not {fitted:,}. Fit it again.")
    person = str(data.person) if writer.has("key") else None
    return _Entrant(
        likelihood, Store(writer.folder, bytes_in(config["memory"])), person, model.state.get("openings", 0)
    )


def _obstacle(entrants: dict[str, _Entrant]) -> str | None:
    (first, one), *others = sorted(entrants.items(), key=lambda pair: -pair[1].openings)
    for name, other in others:
        if other.likelihood.scored != one.likelihood.scored:
            return f"{first} scores {one.likelihood.scored}, and {name} scores {other.likelihood.scored}."
        if unshared := len(np.setdiff1d(one.store.arrays["number"], other.store.arrays["number"], assume_unique=True)):
            return (
                f"{first} and {name} were fitted on different cases: {unshared:,} of the first's are not the second's. "
                "Leave out the cases that either drops for missing values, with the same data.where."
                + " Give both the same data.person and data.order."
                * bool(other.openings)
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


def _score(entrant: _Entrant, panel: _Entrant | None, forward: bool, scored: Array) -> LeftOut:
    """Of the cases with the numbers `scored`, given its others."""
    likelihood, people, numbers = entrant.likelihood, None, entrant.store.arrays["number"]
    if forward and panel and isinstance(likelihood, PanelLikelihood):
        likelihood, people = likelihood.forward(), entrant.keys(panel)
    if len(scored) == len(numbers):
        return leave_one_out(likelihood, entrant.store, people)
    given, order = ~np.isin(numbers, scored), np.argsort(numbers)
    found = leave_one_out(cast(CaseLikelihood, Conditional(likelihood, numbers[given])), entrant.store, people)
    return found.without(given[order], (numbers if people is None else people)[order])


def _scores(entrants: dict[str, _Entrant], panel: _Entrant | None) -> tuple[dict[str, LeftOut], list[str]]:
    """`panel` is one that knows the people, and all are scored on its cases.

    If one run has to go forward all do, since that is a harder forecast.
    """
    feedback = {
        name: x.likelihood.feedback(x.store, x.keys(panel))
        if panel and isinstance(x.likelihood, PanelLikelihood)
        else Feedback([], [])
        for name, x in entrants.items()
    }
    notes = [
        f"No leave-one-out score for {name}: {listing(each.whole)} sums up a person's choices, later ones too, so it "
        "gives away the choice that is scored. Build it from earlier choices alone, or use model.random."
        for name, each in feedback.items()
        if each.whole
    ]
    entrants = {name: each for name, each in entrants.items() if not feedback[name].whole}
    lagged = [f"{covariate} in {name}" for name in entrants for covariate in feedback[name].other]
    own_tastes = [name for name, each in entrants.items() if each.likelihood.by_person]
    if own_tastes and lagged:
        notes.append(
            f"A person's choices show in the covariates of their other cases ({listing(lagged)}), as a last choice "
            "does. So elpd leaves out whole people, and forecasts each case from that person's earlier ones alone. "
            "Neither `in` nor a random holdout of cases can rank these runs."
        )
    elif own_tastes:
        notes.append(f"In {listing(own_tastes)}, a known person's case is scored by their other cases.")
    if panel and panel.openings:
        notes.append(
            f"With model.habit each person's first case is given, so elpd is of the {panel.store.cases:,} later ones "
            "in every run. The `in` score of a run without it includes the first."
        )
    found = {}
    for name, each in entrants.items():
        log.info("Scoring %s, leaving out each %s in turn.", name, "person" if own_tastes and lagged else "case")
        found[name] = _score(each, panel, bool(own_tastes and lagged), (panel or each).store.arrays["number"])
        if not np.isfinite(found[name].scores).all():
            notes.append(f"No leave-one-out score for {name}: some draws give a case no probability. Use data.holdout.")
            del found[name]
    return found, notes


def _ranked(entrants: dict[str, _Entrant]) -> tuple[dict[str, dict[str, float]], list[str]]:
    if entrants and (obstacle := _obstacle(entrants)):
        return {}, [f"The runs are not ranked, because {obstacle}"]
    panel, keys = max((x for x in entrants.values() if x.person), key=lambda x: x.openings, default=None), None
    found, notes = _scores(entrants, panel)
    if not found:
        return {}, notes
    if panel:
        keys = panel.keys(panel)[np.argsort(panel.store.arrays["number"])]
        few = " Those are few, so the errors may be too small." * ((people := len(np.unique(keys))) < _FEW_PEOPLE)
        notes.append(f"The leave-one-out errors are clustered by {panel.person}, from {people:,} people.{few}")
    return dict(zip(found, ranking(list(found.values()), keys))), [*notes, *_cautions(found)]


def rank(runs: Sequence[Run], names: Sequence[str]) -> tuple[list[dict[str, Any]], list[str]]:
    """A record for each run, with NaN for what cannot be had, and notes."""
    entrants, lacking = dict[str, _Entrant](), dict[str, list[str]]()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for place, (name, run) in enumerate(zip(names, runs)):
            try:
                entrants[name] = _entrant(run, runs, Path(scratch, str(place)))
            except InputError as error:
                lacking.setdefault(str(error), []).append(name)
        rows, notes = _ranked(entrants)
    notes = [f"No leave-one-out score for {listing(which)}: {why}" for why, which in lacking.items()] + notes
    return [{"run": name} | rows.get(name, dict.fromkeys(_COLUMNS, np.nan)) for name in names], notes
