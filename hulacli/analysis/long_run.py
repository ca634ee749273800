"""The shares at which a habit settles.

For given tastes and covariates, a person's choices are a Markov chain. Its stationary distribution is averaged over
the cases, each with its own covariates held for good, and over draws of each person's tastes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from hulacli.analysis.averaging import Estimates, Measure, estimate
from hulacli.analysis.market import Market
from hulacli.models.choice.demand import ChoiceSets
from hulacli.models.choice.inputs.derived import with_derived
from hulacli.models.choice.prediction.scenario import Scenario
from hulacli.models.choice.spec import HABIT
from hulacli.numerics.arrays import Array

QUANTITIES = ("long_run_before", "long_run_after", "long_run_change")
NOTE = "The long-run shares are those at which habits would settle, if each case's columns stayed so for good."
# A chain takes a prediction for each last choice, so its cost grows with the square of the alternatives.
MOST_ALTERNATIVES = 20
# With tastes, so many of a measure's points go to each draw of them.
_POINTS_EACH = 8


def _stationary(market: Market, sets: ChoiceSets, points: int) -> Callable[[Any], Array]:
    """A function from a draw to [case, alternative]."""
    count, demand = len(market.names), market.demand
    keys = max(points // _POINTS_EACH, 1) if demand.random else 1
    lasts = (with_derived(sets.cases, HABIT, np.full(len(sets.cases), k)) for k in range(count))
    rows = [demand.individuals(market.evaluate(x, sets.offered), points // keys, sets.offered) for x in lasts]

    def settled(draw: Any, key: int) -> Array:
        transitions = special.softmax(np.stack([row(draw, key)[1] for row in rows], axis=2), axis=1)
        return np.linalg.solve(np.eye(count) - transitions + 1, np.ones(count)) * sets.offered

    return lambda draw: np.mean([settled(draw, key) for key in range(keys)], axis=0)


def long_run_shares(
    market: Market, scenario: Scenario, size: tuple[Callable[[int], float], int], every_case: bool
) -> Estimates:
    """[3, alternative]: before, after and the change. `size` is the cost and the width of the measure."""

    def prepare(sets: ChoiceSets, points: int) -> Callable[[Any], Array]:
        versions = [_stationary(market, x, points) for x in (sets, scenario.choice_sets(sets, market.table))]

        def at(draw: Any) -> Array:
            before, after = (version(draw) for version in versions)
            return np.stack([before, after, after - before], axis=1)

        return at

    return estimate(market, Measure(prepare, np.asarray, *size), every_case)
