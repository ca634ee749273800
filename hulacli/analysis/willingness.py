"""Willingness to pay: each coefficient over the marginal utility of money."""

import numpy as np
import pandas as pd
from scipy import special

from hulacli.analysis.effects import Effects
from hulacli.analysis.market import Lever, Market
from hulacli.errors import InputError, listing
from hulacli.models.intervals import QUANTILES
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.lattice import lattice

# The share of draws on the wrong side of zero beyond which a ratio's 95% interval starts to mislead.
_DOUBTFUL = 0.005
_ACROSS_PEOPLE, _DRAWS, _PEOPLE = (5, 25, 75, 95), 400, 4096


def _prices(market: Market, price: str | None) -> list[Lever]:
    name = price or market.price_term()
    if name is None:
        attributes = listing(term.name for term in market.demand.attributes) or "none"
        raise InputError(f"--wtp: name the price with --price. The model's attributes are: {attributes}.")
    levers = market.own_levers(market.levers(name, "--price"))
    if not levers:
        raise InputError(f"--price: '{name}' is not a number that belongs to one alternative, as a price does.")
    return levers


def _price_slopes(market: Market, levers: list[Lever]) -> dict[int, Array]:
    """For each alternative, the weights [coefficient] that give the derivative of its utility in its price."""
    typical = market.typical(1)
    slopes: dict[int, Array] = {}
    for lever in levers:
        (position,) = lever.users
        regressors = market.demand.regressors(market.slopes(lever, typical)[0])
        rival = next((k for k in np.flatnonzero(typical.offered[0]) if k != position), position)
        weights = regressors[position] - regressors[rival]
        weights[abs(weights) < 1e-5 * abs(weights).max()] = 0  # what rounding leaves of the other terms
        if not weights.any():
            continue
        if not np.allclose(slopes.setdefault(position, weights), weights, rtol=1e-5, atol=0):
            own = listing(each.name for each in levers if each.users == lever.users)
            raise InputError(f"--price: {market.names[position]} has several price columns ({own}). Name one of them.")
    if not slopes:
        raise InputError(f"--price: {listing(lever.name for lever in levers)} has no effect on the average case.")
    return slopes


def _doubts(money: Array, prices: str) -> list[str]:
    """`money` [draw, alternative] should be positive."""
    wrong = float((money <= 0).mean(axis=0).max())
    if wrong > 1 - _DOUBTFUL:
        return [f"Utility rises with {prices}, so these ratios are no willingness to pay. Check the model."]
    if wrong > _DOUBTFUL:
        return [
            f"The effect of {prices} may be zero: it is positive in {wrong:.1%} of the draws. Willingness to pay "
            "divides by it, so it may be of any size or sign. Do not rely on these figures."
        ]
    return []


def _across_people(coefficients: Array, roots: Array, index: int, weights: Array) -> list[float]:
    """The median person's figure and its interval, quantiles across people, and the share for whom money is no good.

    `roots` [draw, coefficient, K] are those of the tastes' covariance. The ratio of two normals has no mean.
    """
    value, money = roots[:, index], -weights @ roots
    spread = np.linalg.norm(money, axis=1)
    along = (value * money).sum(axis=1) / np.maximum(spread, 1e-300)
    apart = np.sqrt(np.maximum((value**2).sum(axis=1) - along**2, 0))
    first, second = special.ndtri(lattice(_PEOPLE, 2).T.astype(float) + 0.5 / _PEOPLE)
    ratios = coefficients[:, [index]] + np.outer(along, first) + np.outer(apart, second)
    ratios /= (marginal := -coefficients @ weights)[:, None] + np.outer(spread, first)
    median, *others = np.percentile(ratios, [50, *_ACROSS_PEOPLE], axis=1)
    wrong = special.ndtr(-marginal / np.maximum(spread, 1e-300)).mean()
    return [*np.quantile(median, [0.5, *QUANTILES]), *np.median(others, axis=1), wrong]


def willingness_to_pay(market: Market, price: str | None = None) -> Effects:
    """Posterior medians, since a ratio has no mean, from every draw."""
    levers, demand = _prices(market, price), market.demand
    slopes = _price_slopes(market, levers)
    money = {position: -demand.coefficients @ weights for position, weights in slopes.items()}
    first = next(iter(slopes))
    common = all(np.allclose(weights, slopes[first], rtol=1e-5, atol=0) for weights in slopes.values())
    of_price = np.any(list(slopes.values()), axis=0)

    some = evenly_spaced(len(demand.coefficients), min(len(demand.coefficients), _DRAWS))
    rows, roots = [], demand.taste_roots(some)
    for index, (name, owners) in enumerate(demand.owners.items()):
        payers = [first] if common else [k for k in market.order if k in owners and k in money]
        for k in [] if of_price[index] else payers:
            figures = list(np.quantile(demand.coefficients[:, index] / money[k], [0.5, *QUANTILES]))
            if demand.random:
                figures = _across_people(demand.coefficients[some], roots, index, slopes[k])
            rows.append((name, "" if common else market.names[k], *figures))
    if not rows:
        raise InputError("--wtp: the model has nothing but the price to put a value on.")

    prices = listing(dict.fromkeys(lever.name for lever in levers), 3)
    notes = [
        "A negative figure is a cost: people would pay that much for one unit less. The estimates are medians.",
        f"The figures are in the units of {prices}. Where utility is not linear in price, they hold for small changes "
        "at the mean price.",
    ]
    columns = ["coefficient", "alternative", "estimate", "lower", "upper"]
    table = pd.DataFrame(
        rows, columns=columns + [*(f"q{q}" for q in _ACROSS_PEOPLE), "wrong_sign"] * bool(demand.random)
    )
    warnings = _doubts(np.column_stack(list(money.values())), prices)
    if demand.random:
        notes.append(
            "Tastes differ, so the estimate and its interval are the median person's, and q5 to q95 are percentiles "
            f"across people. wrong_sign is the share of people whose utility rises with {prices}: up to "
            f"{table['wrong_sign'].max():.1%}."
        )
        if table["wrong_sign"].max() > _ACROSS_PEOPLE[0] / 100:
            warnings.append(
                f"Utility rises with {prices} for {table['wrong_sign'].max():.0%} of the people, and hardly moves for "
                "others. Their ratios mean nothing, and they fill the outer percentiles. Rely on the median."
            )
    return Effects(
        "willingness_to_pay",
        "Willingness to pay: the rise in price that offsets one more unit of each covariate",
        table,
        notes=notes,
        warnings=warnings,
    )
