"""Predicted against observed choices: by alternative, and by the size of the probability."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hulacli.analysis.market import Market
from hulacli.data.choices.ranks import places
from hulacli.numerics.arrays import Array

_POINTS, _NANOSECONDS, _FEWEST_CASES = 16, 3e8, 2000
_BINS = 10


@dataclass(frozen=True)
class Calibration:
    """Both tables have `predicted`, `observed`, and the 95% interval of the observed share, `lower` and `upper`."""

    cases: int
    shares: pd.DataFrame
    bins: pd.DataFrame


def _compared(expected: Array, chosen: Array, count: Array | float) -> pd.DataFrame:
    """With Wilson's interval, which stays sensible for an alternative that is hardly ever chosen."""
    middle, half = chosen + 1.96**2 / 2, 1.96 * np.sqrt(chosen * (1 - chosen / count) + 1.96**2 / 4)
    ends = {"lower": (middle - half) / (count + 1.96**2), "upper": (middle + half) / (count + 1.96**2)}
    return pd.DataFrame({"predicted": expected / count, "observed": chosen / count, **ends})


def calibration(market: Market) -> Calibration:
    """At the posterior mean of the parameters. Each bin holds about the same total of probability.

    Everyone is a stranger, since their own tastes have seen these very choices.
    """
    demand = market.demand.population()
    sets = market.part(0, max(round(int(_NANOSECONDS / demand.nanoseconds(_POINTS, False)), -2), _FEWEST_CASES))
    probabilities = special.softmax(demand.integrator(sets, _POINTS).log_probabilities(demand.centre), axis=1)
    # Those that are tied for first place share it as the model would.
    first = np.eye(len(market.names))[sets.cases.choice] if sets.cases.quantities is None else sets.cases.quantities
    if sets.cases.ranks is not None:
        first = (places(sets.cases.ranks, sets.offered) == 0) * (probabilities + 1e-300)
    # Scaled to add up to as many independent cases as they are worth.
    factors, counts = sets.cases.factors, 1 if sets.cases.weights is None else sets.cases.weights[:, 1]
    factors = factors * factors.sum() / np.sum(factors**2 / counts)
    chosen = first / first.sum(axis=1, keepdims=True) * factors[:, None]
    shares = _compared(factors @ probabilities, chosen.sum(axis=0), factors.sum()).set_axis(market.names)

    predicted, observed = probabilities[sets.offered], chosen[sets.offered]
    factors = np.repeat(factors, sets.offered.sum(axis=1))
    rising = np.sort(predicted)
    edges = rising[np.searchsorted(rising.cumsum(), np.arange(1, _BINS) / _BINS * rising.sum())]
    # Cut by value, not by rank, so that equal probabilities share a bin.
    _, member = np.unique(np.searchsorted(edges, predicted), return_inverse=True)
    bins = _compared(*(np.bincount(member, each) for each in (predicted * factors, observed, factors)))
    return Calibration(len(chosen), shares.loc[demand.listed], bins)
