"""Buyers whose utility rises with the price. They buy at any price, so the profit from them has no maximum."""

import numpy as np

from hulacli.analysis.pricing.profit import Game, Sales
from hulacli.analysis.regressors import against_rival
from hulacli.errors import InputError, listing
from hulacli.models.choice.demand import sign_remedy
from hulacli.numerics.arrays import Array

# They raise the best margin by about their share of the buyers. The first is well inside a usual interval. The second
# is for a price that the others would hold on the same limit, where they add only to the sales.
_TOLERATED, _TOLERATED_ON_A_LIMIT = 0.03, 0.15
_DRAWS, _POINTS, _STEP = 200, 16, 0.02


class _Buyers:
    """From draws of people's tastes. Each is [product].

    shares   the share of the buyers who like paying more
    people   the same among everyone, buyer or not
    profits  its seller's profit from the other buyers
    random   the names of the random coefficients of either sign that its price acts through
    """

    def __init__(self, game: Game, sales: Sales, prices: Array) -> None:
        market, demand, sets = game.market, game.market.demand, game.priced(sales.sets, prices)
        moves = [against_rival(market, sets, market.slopes(x.lever, sets), x.position) for x in game.products]
        moved = ([list(demand.owners)[k] for k in np.flatnonzero(np.nan_to_num(move).any(axis=0))] for move in moves)
        self.random = [
            [name for name in names if name in demand.random and name not in demand.signed] for names in moved
        ]
        only, margins, found = np.isin(range(len(market.names)), game.positions), prices - game.costs(sets), []
        individuals = demand.individuals(sets, _POINTS, only)
        for key, draw in enumerate(demand.representatives(_DRAWS)):
            coefficients, logs = individuals(draw, key)
            wrong = np.column_stack([(move * coefficients).sum(axis=1) > 0 for move in moves])
            bought = np.exp(logs[:, game.positions])
            found.append([sales.weights @ each for each in (bought, bought * ~wrong, bought * ~wrong * margins, wrong)])
        bought, by_others, profits, self.people = np.mean(found, axis=0)
        # At a price so high that its buyers are too rare to be drawn, they are the tail that does not mind it.
        logs = demand.integrator(sets, _POINTS, only=only).log_probabilities(demand.centre)[:, game.positions]
        bought = np.maximum(bought, sales.weights @ np.exp(logs) / 2 * [bool(names) for names in self.random])
        self.shares = (bought - by_others) / np.maximum(bought, 1e-300)
        self.profits = profits @ game.ownership.T @ game.ownership


def check_buyers(game: Game, sales: Sales, prices: Array) -> Array:
    """[product]: the share of its buyers at these prices who like paying more. It is an error if they matter."""
    found = _Buyers(game, sales, prices)

    def held_by_limit(place: int) -> bool:
        if found.shares[place] > _TOLERATED_ON_A_LIMIT or prices[place] not in game.limits[:, place]:
            return False
        lower = prices - _STEP * game.units * (np.arange(len(prices)) == place)
        return (
            prices[place] == game.limits[0, place] or _Buyers(game, sales, lower).profits[place] < found.profits[place]
        )

    if not (places := [k for k in range(len(prices)) if found.shares[k] > _TOLERATED and not held_by_limit(k)]):
        return found.shares
    buyers = listing(
        (f"{found.shares[k]:.0%} of the buyers of {game.products[k].name} at {prices[k]:.4g}" for k in places), 3
    )
    random = list(dict.fromkeys(name for place in places for name in found.random[place]))
    if random and found.people[places].min() < 0.5:
        raise InputError(
            f"There is no best price: the coefficient of {listing(random)} varies across people, so some like "
            f"paying more, and the profit from them has no bound. They would be {buyers}. To rule them out, "
            f"{sign_remedy(game.market.demand, random)} or without {listing(random)} in model.random. "
            "Or try given prices with `hula effects --change`."
        )
    raise InputError(
        f"There is no best price: demand does not fall with price for {buyers}, over the posterior's draws, and for "
        "them no price is too high. Prices may have been high when demand was or have varied too little, or the model "
        "may lack a measure of quality. If a term such as a square or an interaction turns the price's effect round, "
        "change it in model.attributes, or narrow --between."
    )
