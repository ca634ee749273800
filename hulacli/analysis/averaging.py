"""The posterior of a statistic of averages over cases, at a bounded cost.

Cases x draws x integration points would be too many. So the statistic is computed precisely once, at the posterior mean
with many cases and points. How each draw departs from that is computed with few of both, the same ones at the draw
and at the mean, whose errors cancel in the difference. Those few cases are picked by how much they matter, so that a
figure that rests on a rare kind of case is covered too. Very few would set the scale of every departure, so the draws
are dealt over several picks of them, and a pick's means are scaled to the sizes that they have in all the cases.
So few cases also add noise, which two halves of a pick measure, and that is taken off.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hulacli.analysis.market import Market
from hulacli.models.choice.demand import ChoiceSets
from hulacli.models.choice.prediction.intervals import QUANTILES
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import capped_shares
from hulacli.numerics.threads import parallel_map

_CENTRE_NANOSECONDS, _SPREAD_NANOSECONDS = 4e9, 2e9
_CENTRE_POINTS, _SPREAD_POINTS = (32, 64, 128, 256), 8
_FEWEST_CASES, _SPREAD_CASES = 500, (48, 1000)
_DRAWS, _MOST_PICKS = (400, 1000), 20
_GROUPS, _MOST_NOISE = 50, 0.75
# A pick offers an average pair of alternatives together in about so many cases, if it can.
_PAIR_CASES = 5
_PIECE_VALUES = 30_000_000


@dataclass(frozen=True)
class Measure:
    """Something that is averaged over cases.

    prepare      from choice sets and a number of points, to a function from a draw to values [case, ...]
    statistic    from their means, with any axes in front, to what is reported
    nanoseconds  the rough cost of a case at a draw, for a number of points
    width        how many numbers a prepared case takes
    """

    prepare: Callable[[ChoiceSets, int], Callable[[Any], Array]]
    statistic: Callable[[Array], Array]
    nanoseconds: Callable[[int], float]
    width: int


@dataclass(frozen=True)
class Estimates:
    """`error` is the standard error from using only `cases` of the cases. The 95% interval includes it."""

    estimate: Array
    lower: Array
    upper: Array
    error: Array
    cases: int


def importance_of(values: Array) -> Array:
    """[case]: the root mean square of its values, each over the mean size of that value."""
    sizes = abs(values).reshape(len(values), -1)
    return np.sqrt(np.mean((sizes / np.maximum(sizes.mean(axis=0), 1e-100)) ** 2, axis=1)) + 0.01


def picked(importance: Array, count: int, factors: Array | None = None, start: float = 0.5) -> tuple[Array, Array]:
    """About `count` cases, with chances in proportion to their importance, and the weights of an unbiased mean.

    `factors` are what the cases count for in the mean of them all. Another `start` below 1 gives other cases.
    """
    factors = np.ones(len(importance)) if factors is None else factors
    chances = capped_shares(count, importance * factors, 1.0)
    # Evenly spaced picks along the order of importance stratify by it.
    order = np.argsort(-chances, kind="stable")
    cases = np.sort(order[np.diff(np.floor(np.cumsum(chances[order]) + start), prepend=0) > 0])
    return cases, (weights := factors[cases] / chances[cases]) / weights.sum()


def _at_centre(market: Market, measure: Measure, cases: int) -> tuple[Array, Array, Array, Array]:
    """The statistic, its standard error by the jackknife, each case's importance, and each value's mean size."""
    affordable = [points for points in _CENTRE_POINTS if cases * measure.nanoseconds(points) < _CENTRE_NANOSECONDS / 2]
    points, groups = max(affordable, default=_CENTRE_POINTS[0]), min(_GROUPS, cases)
    size = int(np.clip(_PIECE_VALUES // measure.width, 64, 5000))
    factors = market.sets.cases.factors[:cases]

    def piece(start: int) -> tuple[Array, Array, Array]:
        stop = min(start + size, cases)
        values = measure.prepare(market.part(start, stop), points)(market.demand.centre)
        members, own = np.arange(start, stop) % groups == np.arange(groups)[:, None], factors[start:stop]
        return np.tensordot(members * own, values, 1), importance_of(values), np.tensordot(own, abs(values), 1)

    sums, importances, masses = zip(*parallel_map(piece, range(0, cases, size)))
    totals, importance, sizes = np.sum(sums, axis=0), np.concatenate(importances), sum(masses) / factors.sum()
    value = measure.statistic(totals.sum(axis=0) / factors.sum())
    if cases >= market.population:
        return value, np.zeros_like(value), importance, sizes
    others = factors.sum() - np.bincount(np.arange(cases) % groups, factors)
    left_out = measure.statistic(((totals.sum(axis=0) - totals).T / others).T)
    error = np.sqrt((groups - 1) * left_out.var(axis=0) * (1 - cases / market.population))
    return value, error, importance, sizes


def _departures(market: Market, measure: Measure, importance: Array, sizes: Array) -> tuple[Array, Array]:
    """[draw, ...]: the statistic at each draw, less that at the centre. NaN where a draw's pick does not show it.

    The first has the right spread. The second is unscaled, so that shares moved by its mean still add up to 1.
    """
    affordable = _SPREAD_NANOSECONDS / measure.nanoseconds(_SPREAD_POINTS)
    count = int(np.clip(max(affordable / 400, _PAIR_CASES / market.sets.offered.mean() ** 2), *_SPREAD_CASES))
    draws = market.demand.representatives(int(np.clip(affordable / count, *_DRAWS)))
    picks = max(1, min(min(_SPREAD_CASES[1], len(importance)) // count, _MOST_PICKS, len(draws)))

    factors = market.sets.cases.factors[: len(importance)]
    chances = capped_shares(count, importance * factors, 1.0)

    def departures(pick: int) -> Array:
        """[draw, 4, ...]: on the cases picked, leaning to either half of those picked by chance, and unscaled."""
        cases, weights = picked(importance, count, factors, (pick + 0.5) / picks)
        lean = (-1.0) ** chances[cases].argsort(kind="stable").argsort() * np.sqrt(np.maximum(1 - chances[cases], 0))
        weights = weights * (1 + np.outer([0, 1, -1], lean))
        weights /= weights.sum(axis=1, keepdims=True)
        at = measure.prepare(market.demand.subset(market.sets, cases), _SPREAD_POINTS)
        some = [market.demand.centre, *draws[pick::picks]]
        scales = np.where(sizes > 0, sizes / np.tensordot(weights, abs(at(some[0])), 1), 1)
        means = np.array(parallel_map(lambda draw: np.tensordot(weights, at(draw), 1), some))
        values = measure.statistic(np.concatenate([means * scales, means[:, :1]], axis=1))
        return values[1:] - values[0]

    found, noise = [], np.zeros(())
    for own in map(departures, range(picks)):
        found.append(own[:, [0, 3]])
        noise = noise + np.nansum(((own[:, 1] - own[:, 2]) / 2) ** 2, axis=0)
    every, unscaled = np.concatenate(found).swapaxes(0, 1)
    kept = 1 - np.minimum(np.nan_to_num(noise / np.nansum(every**2, axis=0)), _MOST_NOISE)
    return every * np.sqrt(kept), unscaled


def estimate(market: Market, measure: Measure, every_case: bool = False) -> Estimates:
    """Posterior means and 95% intervals. Without `every_case`, a costly measure uses only some of the cases."""
    affordable = int(_CENTRE_NANOSECONDS / measure.nanoseconds(_CENTRE_POINTS[0]))
    cases = len(market) if every_case else min(len(market), max(round(affordable, -2), _FEWEST_CASES))
    with np.errstate(invalid="ignore", divide="ignore"):  # an alternative that is never available has no elasticity
        centre, error, importance, sizes = _at_centre(market, measure, cases)
        both = _departures(market, measure, importance, sizes)
    spread, unscaled = (pd.DataFrame(each.reshape(-1, centre.size)) for each in both)
    figures = np.vstack([unscaled.mean(), spread.mean(), spread.quantile(QUANTILES)])
    shift, middle, low, high = figures.reshape(4, *centre.shape)
    mean = centre + np.nan_to_num(shift)
    below, above = (np.hypot(side, 1.96 * error) for side in (middle - low, high - middle))
    below, above = (np.where(side < 1e-9 * abs(mean), 0, side) for side in (below, above))  # rounding alone
    return Estimates(mean, mean - below, mean + above, error, cases)
