"""Which of the candidate terms the data asks for.

Each score is cleared of the fitted parameters' by regression (Neyman's C-alpha test), and its variance is summed by
person. One flaw shows in several tests, so the largest finding joins those parameters before the rest are judged.
"""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hulacli.analysis.misfit.candidates import Candidate, candidates
from hulacli.analysis.misfit.residuals import Residuals, affordable_cases
from hulacli.analysis.misfit.sample import sample_of
from hulacli.data.choices.weights import weights_in
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing
from hulacli.models.choice.model import ChoiceModel
from hulacli.numerics.arrays import Array

KINDS = ("habit", "shape", "tastes", "substitution")
# For each kind, however many terms it tries.
_FALSE_ALARMS = 0.01
# In log-score a case. A term that gains so much moves an even chance by about two points.
_LEAST_GAIN = 0.001
_MOST_ALTERNATIVES, _MOST_IN_PROBIT, _MOST_PARAMETERS, _MOST_FINDINGS = 200, 40, 400, 6
_SPARE_UNITS, _FEW_PEOPLE = 20, 50
# The share of a score's variance that rounding and integration leave, where the model has that term already.
_NOTHING_NEW = 1e-4


@dataclass(frozen=True)
class Finding:
    """`remedy` has config keys and their values. `gain` is roughly what it would add to the log-score of a case.

    The `picture` has a row for each `group` of alternatives, which `across` explains: how often they were chosen.
    """

    kind: str
    coefficient: str | None
    finding: str
    remedy: dict[str, Any]
    z: float
    gain: float
    across: str
    picture: list[dict[str, Any]]


@dataclass(frozen=True)
class ModelCheck:
    """`tested` has the kinds that could be looked for in these `cases`."""

    findings: list[Finding]
    tested: list[str]
    cases: int
    notes: list[str]

    @property
    def verdict(self) -> str:
        looked = f"Checked against {self.cases:,} training cases for: {listing(self.tested) or 'nothing'}."
        if not self.findings:
            return f"Nothing was found that the model fails to explain. {looked}"
        count = f"{len(self.findings)} things, the largest first" if self.findings[1:] else "one thing"
        return f"The model fails to explain {count}. {looked}"

    def as_json(self) -> dict[str, Any]:
        return {"verdict": self.verdict} | asdict(self)


def _picture(found: Residuals, candidate: Candidate) -> list[dict[str, Any]]:
    (labels, groups), sample = candidate.groups(), found.sample
    cells, weights = (groups >= 0) & sample.offered, sample.weights[:, None]
    noise = weights / weights_in(sample.block, "count")[:, None] * found.predicted * (1 - found.predicted)
    total, chosen, predicted, variance = (
        np.bincount(groups[cells], (weights * each)[cells], len(labels))
        for each in (cells, sample.chosen, found.predicted, noise)
    )
    half = 1.96 * np.sqrt(variance)
    table = pd.DataFrame({"observed": chosen, "lower": chosen - half, "upper": chosen + half, "predicted": predicted})
    table = table.div(total, axis=0).clip(0, 1).set_axis(pd.Index(labels, name="group"))[total > 0]
    return [{str(key): value for key, value in row.items()} for row in table.reset_index().to_dict("records")]


def _statistics(found: Residuals, scores: Array, fitted: Array) -> tuple[Array, Array]:
    """[candidate]: z and the gain, from `scores` [unit, candidate] and those of the `fitted` terms."""
    sample = found.sample
    roots, people = np.sqrt(sample.weights[found.units, None]), sample.block["person"][found.units]
    scores, fitted = scores * roots, fitted * roots
    fitted = fitted / np.maximum(np.linalg.norm(fitted, axis=0), 1e-30)
    cleared = scores - fitted @ np.linalg.lstsq(fitted.T @ fitted, fitted.T @ scores, rcond=1e-9)[0]
    information, total = (cleared**2).sum(axis=0), roots[:, 0] @ cleared
    sums = np.add.reduceat(cleared * roots, np.flatnonzero(np.diff(people, prepend=-1)))
    # Without people, a row with a count is so many independent cases.
    times = 1 if sample.person else weights_in(sample.block, "count")[:, None]
    variance = (sums**2 / times).sum(axis=0) / (1 - fitted.shape[1] / len(fitted))
    total = total * (information > _NOTHING_NEW * (scores**2).sum(axis=0))
    return total / np.sqrt(variance + 1e-300), total**2 / (2 * information * sample.weights.sum() + 1e-300)


def _findings(found: Residuals, every: list[Candidate]) -> list[Finding]:
    scores, fitted = np.add.reduceat(np.array([x.scores for x in every]).T, found.units), found.fitted
    tried, findings = Counter(x.kind for x in every), list[Finding]()
    bars = np.array([-special.ndtri(_FALSE_ALARMS / tried[x.kind] / (1 if x.variance else 2)) for x in every])
    signed, merits, evidence = np.transpose([(x.variance, x.merit, x.evidence) for x in every])
    while len(findings) < _MOST_FINDINGS:
        z, gains = _statistics(found, scores, fitted)
        z, gains = z * np.sqrt(evidence), gains * evidence
        worth = merits * gains * (np.where(signed, z, abs(z)) > bars) * (gains >= _LEAST_GAIN)
        if not worth.any():
            break
        best = every[place := int(worth.argmax())]
        figures = float(abs(z[place])), float(gains[place]), best.across, _picture(found, best)
        findings.append(Finding(best.kind, best.coefficient, best.finding, best.remedy, *figures))
        fitted = np.c_[fitted, np.add.reduceat(best.scores if best.added is None else best.added, found.units)]
        merits = merits * [(x.kind, x.coefficient) != (best.kind, best.coefficient) for x in every]
    return findings


def check_model(model: ChoiceModel, draws: Array, table: Table, declared: bool) -> ModelCheck:
    """At the mean of the `draws`, on the training `table`, whose people may not have been `declared` in the config."""
    count, most = len(model.design.listed), _MOST_ALTERNATIVES if "logit" in model.spec.type else _MOST_IN_PROBIT
    if count > most or model.maps.dimension > _MOST_PARAMETERS:
        raise InputError(
            f"A check of a {model.spec.type} allows {most} alternatives and {_MOST_PARAMETERS} parameters, and this "
            f"one has {count:,} and {model.maps.dimension:,}. Check a smaller model first."
        )
    sample = sample_of(model, table, affordable_cases(model))
    if len(sample.starts if model.tastes else sample.offered) < model.maps.dimension + _SPARE_UNITS:
        units = "people" if model.tastes and sample.person else "distinct cases"
        raise InputError(f"There are too few {units} to check a model of {model.maps.dimension} parameters.")
    found = Residuals(model, model.maps.centre(draws), sample)
    every = candidates(model.design, found, list(model.tastes), declared)
    tested, notes = [kind for kind in KINDS if any(x.kind == kind for x in every)], []
    if "habit" in tested and not table.config.order:
        order = f"by '{sample.order}'" if sample.order else "as they are in the file"
        notes.append(f"A person's cases were ordered {order}. If that is not their order in time, set data.order.")
    if not sample.person:
        notes.append("Without data.person a habit cannot be seen, and tastes that vary are hard to see.")
    elif len(sample.starts) < _FEW_PEOPLE:
        notes.append(f"With only {len(sample.starts)} people, the checks can miss a great deal.")
    return ModelCheck(_findings(found, every) if every else [], tested, len(sample.offered), notes)
