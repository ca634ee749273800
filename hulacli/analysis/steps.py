"""Jumps of utility in a numeric column, such as those of `price > 3` or `price == 4.99`. A derivative misses them."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hulacli.analysis.market import Lever, Market
from hulacli.errors import InputError
from hulacli.models.choice.demand import ChoiceSets
from hulacli.numerics.arrays import Array

_PROBE_CASES, _PROBE_VALUES, _NUDGE = 100, 17, 1e-7


def special_values(market: Market, lever: Lever) -> Array:
    """The values in the data at which utility jumps."""
    if lever.column not in market.demand.compared:
        return np.zeros(0)
    sets, values = market.sets, lever.values(market.sets)
    here, *moved = (
        market.evaluate(lever.moved(sets, values * (1 + times * _NUDGE)), sets.offered).design() for times in (0, -1, 1)
    )
    jumps = abs(moved[0] + moved[1] - 2 * here) > 1e-4 * abs(here).max(axis=0)
    return np.unique(values[jumps.any(axis=1)])


def has_step(
    market: Market, lever: Lever, ends: tuple[float, float], moved: Callable[[ChoiceSets, float], ChoiceSets]
) -> bool:
    """Between two values, for cases that are `moved` to each. An alternative that comes or goes is a step too.

    Without a jump, the secant between two nearby values lies between the slopes at them.
    """
    if lever.column not in market.demand.compared:
        return False
    probe = market.demand.subset(market.sets, np.flatnonzero(lever.rows(market.sets) >= 0)[:_PROBE_CASES])
    grid, pair = np.linspace(*ends, _PROBE_VALUES), list[tuple[Array, Array]]()
    for value in grid:
        if ((sets := moved(probe, value)).offered != probe.offered).any():
            return True
        pair = [*pair[-1:], (sets.design(), market.slopes(lever, sets))]
        if len(pair) == 2:
            designs, slopes = map(np.array, zip(*pair))
            secants = (designs[1] - designs[0]) / (grid[1] - grid[0])
            excess = abs(secants - slopes.mean(axis=0)) - np.ptp(slopes, axis=0) / 2
            if (excess > 0.01 * abs(slopes).max(axis=(0, 1)) + 1e-6 * abs(secants).max()).any():
                return True
    return False


def steps_in_data(market: Market, lever: Lever) -> bool:
    """Whether utility jumps within the values that a numeric column has. A term for having none of it is no step."""
    if lever.column not in market.demand.compared or market.levels(lever) is not None:
        return False
    if len(values := np.setdiff1d(np.nan_to_num(lever.values(market.sets)), 0)) < 2:
        return False

    def moved(sets: ChoiceSets, value: float) -> ChoiceSets:
        return market.evaluate(lever.moved(sets, np.full(len(sets.cases), value)), sets.offered)

    with suppress(InputError):  # one case's value may be impossible in another
        return has_step(market, lever, (values[0], values[-1]), moved)
    return False
