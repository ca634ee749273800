"""Runs side by side: how far each lies from a reference run, and how efficiently it samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

from hulacli.analysis.diagnosis import Diagnosis
from hulacli.numerics.arrays import Array

PAPER_LAGS = 1000


@dataclass(frozen=True)
class Compared:
    """One run of a comparison.

    parameters  the table of `against`
    lags        how many iterations the paper's ESS looks ahead; None if the draws are not a Markov chain
    traces      the first chain, burn-in included: a column for each traced parameter, indexed by iteration
    curves      `column, value, alternative, estimate, lower, upper, gap`; empty if the model has none
    """

    name: str
    path: str
    method: str
    chains: int
    iterations: int
    seconds: float
    diagnosis: Diagnosis
    scores: dict[str, dict[str, Any]]
    parameters: pd.DataFrame
    lags: int | None
    traces: pd.DataFrame
    curves: pd.DataFrame

    @property
    def curve_gap(self) -> float:
        """The largest distance between one of its price curves and the reference's; NaN if there are none."""
        return float(self.curves["gap"].abs().max()) if len(self.curves) else np.nan

    def as_json(self) -> dict[str, Any]:
        facts = ("name", "path", "method", "chains", "iterations", "seconds", "scores", "lags", "curve_gap")
        return {key: getattr(self, key) for key in facts} | {
            "trusted": self.diagnosis.trusted,
            "verdict": self.diagnosis.verdict,
            "parameters": self.parameters.to_dict("index"),
            "curves": self.curves.to_dict("records"),
            "traces": {"iteration": self.traces.index.tolist(), "values": self.traces.to_dict("list")},
        }


@dataclass(frozen=True)
class Comparison:
    """`loo` has a record for each run: `run, elpd, error, difference, difference_error`, NaN if it is not ranked."""

    runs: list[Compared]
    reference: Compared
    notes: list[str]
    loo: list[dict[str, Any]]

    def as_json(self) -> dict[str, Any]:
        runs = [run.as_json() for run in self.runs]
        return {"reference": self.reference.name, "loo": self.loo, "runs": runs, "notes": self.notes}

    def table(self) -> pd.DataFrame:
        """A row for each run."""
        rows = [
            loo
            | {f"{part}_{key}": value for part, scores in run.scores.items() for key, value in scores.items()}
            | {"method": run.method, "seconds": run.seconds, "trusted": run.diagnosis.trusted}
            for loo, run in zip(self.loo, self.runs)
        ]
        return pd.DataFrame(rows)


def usable_lags(draws: int, thin: int) -> int:
    """The paper's lags, in kept draws. A short chain gets fewer, since over all its lags the sum is always -1/2."""
    return min(PAPER_LAGS // thin, draws // 10)


def truncated_ess(draws: Array, lags: int) -> float:
    """The paper's estimator for [chain, draw]: their number over 1 + 2 (the sum of the first `lags` autocorrelations).

    It is NaN for a constant, and where noise in the sum leaves nothing positive to divide by.
    """
    if not np.ptp(draws):
        return np.nan
    length = fft.next_fast_len(draws.shape[1] + lags)
    covariances = fft.irfft(abs(fft.rfft(draws - draws.mean(), length)) ** 2, length).sum(axis=0)
    time = 1 + 2 * covariances[1 : lags + 1].sum() / covariances[0]
    return float(draws.size / time) if time > 0 else np.nan


def efficiency(summary: pd.DataFrame, paper_ess: Array, iterations: int, seconds: float) -> pd.DataFrame:
    """A summary's means and deviations, with its ESS. `iterations` counts those after burn-in, over all chains."""
    return summary[["mean", "sd", "ess_bulk"]].assign(
        ess_per_second=summary["ess_bulk"] / seconds, ess_paper=paper_ess, ess_per_iteration=paper_ess / iterations
    )


def against(table: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """Add to an `efficiency` table what is relative to the reference's, for the parameters that vary in both.

    `shift` is the difference in means over the reference's deviation.
    """
    shared = reference[reference["sd"] > 0].reindex(table.index)
    return table.assign(
        shift=(table["mean"] - shared["mean"]) / shared["sd"],
        sd_ratio=table["sd"] / shared["sd"],
        relative_ess_per_iteration=table["ess_per_iteration"] / shared["ess_per_iteration"],
    )


def with_gaps(curves: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """Add `gap`: the estimate less the reference's at the same point, if it has that point."""
    if curves.empty or reference.empty:
        return curves.assign(gap=np.nan)
    point = ["column", "alternative", "value"]
    theirs = curves[point].merge(reference.drop_duplicates(point), how="left")["estimate"].to_numpy()
    return curves.assign(gap=curves["estimate"] - theirs)
