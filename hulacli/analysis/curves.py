"""Choice probabilities against one raw column, with the others at their mean."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hulacli.analysis.effects import Effects
from hulacli.analysis.market import Lever, Market
from hulacli.errors import InputError
from hulacli.models.choice.prediction.intervals import QUANTILES
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

_STEPS = 21
_CENTRE_POINTS, _SPREAD_POINTS = 1024, 32
_DRAWS = (100, 2000)
_CALL_NANOSECONDS = 3e5


def _grid(market: Market, lever: Lever, between: tuple[float, float] | None) -> Array:
    if market.levels(lever) is not None:
        raise InputError(f"'{lever.name}' is a category, so it has no curve. Use --marginal.")
    values = lever.values(market.sets)
    if between is None and np.isnan(values).all():
        raise InputError(f"'{lever.name}' has no values in these cases. Give a range with --between.")
    low, high = between or np.nanquantile(values, [0.01, 0.99])
    return np.linspace(low, high, _STEPS)


def probability_curves(
    market: Market,
    levers: Sequence[Lever],
    between: tuple[float, float] | None = None,
    own: bool = False,
    seconds: float = 2.0,
) -> pd.DataFrame:
    """`column, value, alternative, estimate, lower, upper`: the posterior mean and the 95% interval.

    Each lever runs over `between`, or from its 1st to its 99th percentile. `own` keeps only the curve of the
    alternative that a lever belongs to, which costs far less. `seconds` is a rough budget, which sets how many
    draws are used.
    """
    demand, grids = market.demand, [_grid(market, lever, between) for lever in levers]
    sets, curve = market.typical(_STEPS * len(levers)), np.repeat(np.arange(len(levers)), _STEPS)
    for index, lever in enumerate(levers):
        cases, offered = lever.moved(sets, np.where(curve == index, np.concatenate(grids), np.nan)), sets.offered
        # An alternative whose availability depends on this very column comes and goes along the curve.
        ruled = np.array([lever.column in demand.availability.columns.get(k, []) for k in range(len(market.names))])
        if ruled.any():
            offered = offered & (market.evaluate(cases).offered | ~np.outer(curve == index, ruled))
        sets = market.evaluate(cases, offered)
    only = np.eye(len(market.names), dtype=bool)[[lever.users[0] for lever in levers]][curve] if own else None

    # Few points are enough for how a draw differs from the centre, since the two share most of their error.
    precise, rough = (demand.integrator(sets, points, True, only) for points in (_CENTRE_POINTS, _SPREAD_POINTS))
    correction = precise.log_probabilities(demand.centre)
    correction -= np.nan_to_num(rough.log_probabilities(demand.centre), neginf=0)
    cost = len(curve) * demand.nanoseconds(_SPREAD_POINTS, slopes=False) / (len(market.names) if own else 1)
    draws = demand.representatives(int(np.clip(seconds * 1e9 / (cost + _CALL_NANOSECONDS), *_DRAWS)))
    kept = slice(None) if only is None else tuple(index[:, None] for index in np.nonzero(only))
    logs = np.array(parallel_map(lambda draw: rough.log_probabilities(draw)[kept], draws)) + correction[kept]
    probabilities = np.exp(np.minimum(logs, 0))
    if only is None:
        probabilities /= probabilities.sum(axis=2, keepdims=True)

    mean, (lower, upper) = probabilities.mean(axis=0), np.quantile(probabilities, QUANTILES, axis=0)
    rows = [
        (lever.name, value, market.names[k], *(each[row, 0 if own else k] for each in (mean, lower, upper)))
        for index, lever in enumerate(levers)
        for k in (lever.users[:1] if own else market.order)
        for row, value in enumerate(grids[index], index * _STEPS)
    ]
    return pd.DataFrame(rows, columns=["column", "value", "alternative", "estimate", "lower", "upper"])


def curves(market: Market, name: str, between: tuple[float, float] | None = None) -> Effects:
    """For one column every alternative's curve; for a column of each alternative, such as prices, its own curve."""
    levers = market.levers(name, "--curve")
    own = market.own_levers(levers) if len(levers) > 1 else []
    return Effects(
        "curves",
        "Choice probabilities against a column, with the other columns at their mean",
        probability_curves(market, own or levers, between, own=bool(own)),
        notes=["Categories are at their commonest level."] * any(market.levels(lever) for lever in market.levers())
        + ["They are averaged over the population's tastes."] * bool(market.demand.random),
    )
