"""Summaries of draws, with rank-normalised R-hat, effective sample sizes and Monte Carlo errors."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from hulacli.numerics.arrays import Array

SMALLEST_ESS = 400
LARGEST_R_HAT = 1.01
FEWEST_DRAWS = 8
COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5", "mcse", "ess_bulk", "ess_tail", "r_hat"]


def _statistic(draws: Array, name: str, **options: object) -> Array:
    """One of arviz's statistics for each parameter of [chain, draw, parameter]; NaN for a constant."""
    from arviz_stats.base import array_stats

    if name == "rhat" and len(draws) == 1 and draws.shape[1] > 1:  # compare the halves of a lone chain
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1, draws.shape[2])
    result, varies = np.full(draws.shape[2], np.nan), np.ptp(draws, axis=(0, 1)) > 0
    if draws.shape[0] * draws.shape[1] >= FEWEST_DRAWS and draws.shape[1] >= 4 and varies.any():
        with warnings.catch_warnings(action="ignore"):
            result[varies] = getattr(array_stats, name)(draws[:, :, varies], chain_axis=0, draw_axis=1, **options)
    return result


def shortfall(blocks: Iterable[Array]) -> float:
    """By what factor draws, in blocks [chain, draw, parameter], have to grow to converge; at most 1 if they have."""
    factors = [0.0]
    for draws in blocks:
        varies = np.ptp(draws, axis=(0, 1)) > 0
        bulk, r_hat = _statistic(draws, "ess", method="bulk")[varies], _statistic(draws, "rhat")[varies]
        factors += [*(SMALLEST_ESS / bulk), *((r_hat - 1) / (LARGEST_R_HAT - 1))]
    return float(np.nan_to_num(factors, nan=np.inf, posinf=np.inf).max())


def summarise(blocks: Iterable[Array], names: list[str]) -> pd.DataFrame:
    """A row for each parameter, from draws in blocks [chain, draw, parameter]."""
    rows = []
    for draws in blocks:
        pooled = draws.reshape(-1, draws.shape[2])
        columns = [
            pooled.mean(axis=0),
            pooled.std(axis=0, ddof=int(len(pooled) > 1)),
            *np.quantile(pooled, [0.025, 0.5, 0.975], axis=0),
            _statistic(draws, "mcse", method="mean"),
            _statistic(draws, "ess", method="bulk"),
            _statistic(draws, "ess", method="tail", prob=(0.05, 0.95)),
            _statistic(draws, "rhat"),
        ]
        rows.append(np.column_stack(columns))
    return pd.DataFrame(np.vstack(rows), pd.Index(names, name="parameter"), COLUMNS)


def robust_summary(own: pd.DataFrame, robust: pd.DataFrame) -> pd.DataFrame:
    """The robust figures, with the diagnostics of the sampler's `own` draws, and the ratio of the deviations."""
    widening = (robust["sd"] / own["sd"]).where(own["sd"] > 1e-12 * own["mean"].abs())
    return robust.assign(**{name: own[name] for name in ("ess_bulk", "ess_tail", "r_hat")}, robust_sd_ratio=widening)


def stuck_chains(theta: Array) -> list[int]:
    """The chains of [chain, draw, dimension] that stand still for a fifth of their draws, and 50 or more."""
    stuck = []
    for chain, draws in enumerate(theta):
        moves = np.flatnonzero((draws[1:] != draws[:-1]).any(axis=1))
        if np.diff(np.r_[-1, moves, len(draws) - 1]).max() > max(50, len(draws) / 5):
            stuck.append(chain)
    return stuck
