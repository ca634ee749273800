"""Can these draws be trusted, and if not, what to change."""

import shlex
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from hulacli.analysis.convergence import LARGEST_R_HAT, SMALLEST_ESS
from hulacli.errors import listing
from hulacli.samplers.base import Check

_SMALLEST_TAIL_ESS = 100
_LARGEST_R_HAT_FROM_CHANCE = 1.1


@dataclass(frozen=True)
class Diagnosis:
    """`verdict` is in plain words and ends with the next step. `warnings` are about the data and the model."""

    trusted: bool
    verdict: str
    checks: list[Check]
    warnings: list[str]

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


def _longer_run(record: dict[str, Any], factor: float) -> str:
    settings = record["settings"]
    done = record["iterations"] - settings["burn_in"]
    wanted = settings["burn_in"] + int(float(f"{max(done, 100) * min(max(1.5 * factor, 2), 100):.2g}"))
    config = shlex.quote(f"{record['path']}/config.yaml")
    advice = f"Extend the run: `hula fit {config} --set sampler.iterations={wanted}`."
    if record["requested"]["sampler"]["method"] != "auto" and factor > 10:
        advice += " The default method (remove the sampler block) usually gets there far sooner."
    return advice


def convergence_checks(summary: pd.DataFrame, stuck: list[int], record: dict[str, Any]) -> list[Check]:
    free = summary[summary["sd"] > 0]
    if free.empty or free[["r_hat", "ess_bulk"]].isna().any(axis=None):
        finding = "There are too few distinct draws to judge."
        return [Check("draws", False, finding, _longer_run(record, 10))]
    r_hat, bulk = free["r_hat"].max(), free["ess_bulk"].min()
    longer = _longer_run(record, max(SMALLEST_ESS / bulk, 1))
    apart = "If the chains are still drifting, also raise sampler.burn_in (with --overwrite)."
    relative = free["mcse"] / free["sd"]
    mixing = f"The largest R-hat is {r_hat:.3f}, for {free['r_hat'].idxmax()}; it should be at most {LARGEST_R_HAT}."
    drifting = r_hat > _LARGEST_R_HAT_FROM_CHANCE and bulk < SMALLEST_ESS
    checks = [Check.of("r_hat", r_hat <= LARGEST_R_HAT, mixing, apart if drifting else longer, r_hat)]
    for part, least in (("bulk", SMALLEST_ESS), ("tail", _SMALLEST_TAIL_ESS)):
        ess = free[f"ess_{part}"].fillna(0)
        finding = f"The smallest {part} ESS is {np.floor(ess.min()):,.0f}, for {ess.idxmin()}; it should be at least"
        checks.append(Check.of(f"ess_{part}", ess.min() >= least, f"{finding} {least}.", longer, ess.min()))
    precision = f"The Monte Carlo error of a mean is at most {relative.max():.0%} of its deviation."
    moving = f"Chain {listing(stuck)} stood still for a long stretch." if stuck else "No chain is stuck."
    remedy = "Fit again with a longer sampler.burn_in or smaller steps."
    checks.append(Check.of("mcse", True, precision, "", relative.max()))
    return [*checks, Check.of("stuck_chains", not stuck, moving, remedy, len(stuck))]


def diagnose(summary: pd.DataFrame | None, stuck: list[int], record: dict[str, Any]) -> Diagnosis:
    """Judge a run from its run.json, with its `path`, and the summary of its draws so far (None if it has none)."""
    warnings, finished = record.get("warnings", []), record["status"] == "finished"
    checks = [Check(**check) for check in record.get("checks", []) + record.get("findings", []) * finished]
    if summary is not None and record.get("markov", True):
        checks = convergence_checks(summary, stuck, record) + checks
    failed = [check for check in checks if not check.passed]
    if not finished:
        state, next_step = {
            "running": ("is still in progress", "Let it go on."),
            "failed": ("failed", record.get("error", "")),
        }.get(record["status"], ("was interrupted", "Repeat `hula fit`, without --overwrite, to resume it."))
        so_far = ["It has no draws past burn-in yet."] if summary is None else [check.finding for check in failed[:2]]
        verdict = " ".join([f"Do not use these draws yet: the run {state}.", *so_far, next_step])
        return Diagnosis(False, verdict.strip(), checks, warnings)
    if failed:
        cap = [f"The run stopped at its cap of {record['iterations']:,} iterations."] * bool(record.get("reached_cap"))
        words = [*cap, *(check.finding for check in failed), *dict.fromkeys(check.advice for check in failed[::-1])]
        return Diagnosis(False, " ".join(["Do not trust these draws.", *words]), checks, warnings)
    caveats = [f"{check.finding} {check.advice}" for check in checks if check.advice]
    if caveats:
        return Diagnosis(True, "These draws have converged, with a caveat. " + " ".join(caveats), checks, warnings)
    verdict = "These draws can be trusted to be this model's posterior: every check of the sampling passed."
    robust = [check.finding for check in checks if check.name == "robust_intervals"]
    choices = "alternatives" in record.get("config", {}).get("model", {})
    verdict = " ".join([verdict, *robust, "Whether the model suits the data was not checked."])
    verdict += " `hula check` does that." * choices
    return Diagnosis(True, verdict, checks, warnings)
