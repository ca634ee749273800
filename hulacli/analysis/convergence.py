"""Summaries of draws, with rank-normalised R-hat, effective sample sizes and Monte Carlo errors."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from hulacli.analysis.mixing import effective_size, halves, normal_scores, r_hat
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

SMALLEST_ESS = 400
LARGEST_R_HAT = 1.01
FEWEST_DRAWS = 8
COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5", "mcse", "ess_bulk", "ess_tail", "r_hat"]
_PIECE_VALUES = 200_000


def _by_parameter(statistics: Callable[[Array], list[Array]], count: int, draws: Array) -> Array:
    """[parameter, count] from [chain, draw, parameter]; NaN for a constant, or with too few draws."""
    result, varying = np.full((draws.shape[2], count), np.nan), np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)

    def fill(some: Array) -> None:
        with np.errstate(all="ignore"):
            result[some] = np.transpose(statistics(np.ascontiguousarray(draws[:, :, some].transpose(2, 0, 1))))

    if (size := draws.shape[0] * draws.shape[1]) >= FEWEST_DRAWS and draws.shape[1] >= 4 and len(varying):
        parallel_map(fill, np.array_split(varying, min(len(varying), len(varying) * size // _PIECE_VALUES + 1)))
    return result


def _bulk_and_r_hat(draws: Array) -> list[Array]:
    """For R-hat, a lone chain is taken as two."""
    scores = normal_scores(split := halves(draws))
    bulk = effective_size(scores)
    if draws.shape[1] == 1:
        scores = normal_scores(split := halves(draws[:, 0, draws.shape[2] % 2 :].reshape(len(draws), 2, -1)))
    folded = normal_scores(abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    return [bulk, np.fmax(r_hat(scores), r_hat(folded))]


def _diagnostics(draws: Array) -> list[Array]:
    split, (bulk, largest) = halves(draws), _bulk_and_r_hat(draws)
    tails = [effective_size(1.0 * (split <= edge)) for edge in np.quantile(draws, [0.05, 0.95], (1, 2), keepdims=True)]
    return [draws.std(axis=(1, 2), ddof=1) / np.sqrt(effective_size(split)), bulk, np.minimum(*tails), largest]


def shortfall(blocks: Iterable[Array]) -> float:
    """By what factor draws, in blocks [chain, draw, parameter], have to grow to converge; at most 1 if they have."""
    factors = [0.0]
    for draws in blocks:
        bulk, largest = _by_parameter(_bulk_and_r_hat, 2, draws)[np.ptp(draws, axis=(0, 1)) > 0].T
        factors += [*(SMALLEST_ESS / bulk), *((largest - 1) / (LARGEST_R_HAT - 1))]
    return float(np.nan_to_num(factors, nan=np.inf, posinf=np.inf).max())


def summarise(blocks: Iterable[Array], names: list[str]) -> pd.DataFrame:
    """A row for each parameter, from draws in blocks [chain, draw, parameter]."""
    rows = []
    for draws in blocks:
        pooled = draws.reshape(-1, draws.shape[2])
        quantiles = np.quantile(np.sort(pooled.T.copy()), [0.025, 0.5, 0.975], axis=1)
        moments = pooled.mean(axis=0), pooled.std(axis=0, ddof=int(len(pooled) > 1))
        rows.append(np.column_stack([*moments, *quantiles, _by_parameter(_diagnostics, 4, draws)]))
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
