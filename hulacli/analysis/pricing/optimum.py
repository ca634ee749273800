"""The best prices with their posterior, and the shares and profits that they bring.

As in averaging.py, expected profit is computed on many cases at the posterior mean, and the draws' departures from that
on a few. The search runs on the few alone, and Newton's steps then carry its answer over to the whole.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hulacli.analysis.averaging import Estimates, Measure, estimate, importance_of, picked
from hulacli.analysis.effects import Effects, measure_size, probabilities_of, sampling_note
from hulacli.analysis.pricing.profit import Expectation, Game, Rates, Sales
from hulacli.analysis.pricing.search import Search, jacobian_of, settle
from hulacli.analysis.pricing.wrong_sign import check_buyers
from hulacli.errors import InputError, RunError, listing
from hulacli.models.choice.demand import ChoiceSets
from hulacli.models.choice.prediction.intervals import QUANTILES
from hulacli.numerics.arrays import Array

# Rough budgets, which set the numbers of cases, points and steps: for one pass, and for one round of best replies.
_PASS_NANOSECONDS, _ROUND_NANOSECONDS = 1e9, 2e9
_POINTS, _FEWEST_CASES, _FEW_CASES, _DRAWS, _SEARCH_DRAWS = (16, 32, 64, 128), 500, (100, 400), (200, 400), 16
_STEPS = (7, 21)
_CURVE_STEPS, _CURVE_CASES, _CURVE_DRAWS, _MOST_CURVES = 60, 20_000, 100, 12
# In a product's `unit`. A draw's last step is left to a linear rule, whose error is a small part of that step.
_TOLERANCE, _DRAW_TOLERANCE = 5e-4, 0.02
# The search needs no draws if they change no profit by more than this share.
_NEGLIGIBLE = 0.005
_CAPTIVE = (
    "One seller has every alternative, and nobody in this model can buy nothing. So only the range bounds the prices"
)
GAINS = ("gain", "gain_lower", "gain_upper")


@dataclass(frozen=True)
class Optimum(Effects):
    """`firms` has each seller's totals. `curves` makes the table of its profit against each of its prices."""

    firms: list[dict[str, Any]] = field(default_factory=list)
    curves: Callable[[], pd.DataFrame] = pd.DataFrame

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"firms": self.firms}


class _Solution:
    """`prices` are the best. `rates` [draw, product] are at them."""

    def __init__(self, game: Game, every_case: bool) -> None:
        self.game, market, demand = game, game.market, game.market.demand
        cost = demand.nanoseconds(_POINTS[0], slopes=True)
        affordable = max(int(round(_PASS_NANOSECONDS / cost, -2)), _FEWEST_CASES)
        self.cases = len(market) if every_case else min(len(market), affordable)
        points = max((x for x in _POINTS if self.cases * demand.nanoseconds(x, True) < _PASS_NANOSECONDS), default=0)
        sets, self._centre = market.part(0, self.cases), [demand.centre]
        self.many = Sales(game, sets, sets.cases.factors, points or _POINTS[0])

        only = np.isin(range(len(market.names)), game.positions)
        shares = np.exp(demand.integrator(sets, 4, only=only).log_probabilities(demand.centre)[:, only])
        # A case that buys little now may matter at other prices.
        importance = importance_of(shares) + importance_of(sets.offered[:, only] * 1.0)
        count = int(np.clip(_PASS_NANOSECONDS / cost / _DRAWS[0], *_FEW_CASES))
        cases, weights = picked(importance, count, sets.cases.factors)
        self.few = Sales(game, demand.subset(sets, cases), weights, _POINTS[0])
        self.draws = demand.representatives(int(np.clip(_PASS_NANOSECONDS / cost / len(cases), *_DRAWS)))
        try:
            self.smooth = not game.has_steps() and self._follow_derivatives()
            if not self.smooth:
                expectation = self._expectation(demand.representatives(_SEARCH_DRAWS))
                self.prices = Search(game, expectation, _STEPS[1], smooth=False).equilibrium(game.start)
        except RunError:  # sellers may take turns to leave for the buyers who like paying more
            check_buyers(game, self.few, game.limits[1])
            raise
        self.wrong_signs = check_buyers(game, self.few, self.prices)
        self.rates = Rates(*self.few.rates(self.prices, self.draws))

    def _expectation(self, draws: Any, many: Sales | None = None) -> Expectation:
        return Expectation([(1, many or self.many, self._centre), (1, self.few, draws), (-1, self.few, self._centre)])

    def _search(self) -> Search:
        game, demand, draws = self.game, self.game.market.demand, self.game.market.demand.representatives(_SEARCH_DRAWS)
        every = list(range(len(game.products)))
        profits = np.array([self.few.profits(x, every, [*self._centre, *draws]) for x in (game.start, *game.limits)])
        if abs(profits[:, 1:].mean(axis=1) - profits[:, 0]).max() < _NEGLIGIBLE * abs(profits[:, 0]).max():
            draws = self._centre
        integrals = len(self.few.weights) * len(draws) * sum(len(firm) ** 2 for firm in game.firms)
        cost = integrals * demand.nanoseconds(_POINTS[0], slopes=False) / len(game.market.names)
        return Search(game, Expectation([(1, self.few, draws)]), int(np.clip(_ROUND_NANOSECONDS / cost, *_STEPS)), True)

    def _follow_derivatives(self) -> bool:
        """False if Newton's steps do not settle, as at a kink."""
        search, expectation = self._search(), self._expectation(self.draws)
        start = search.equilibrium(self.game.start)
        self._jacobian = jacobian_of(self.game, search.pulls, start)
        root = settle(self.game, lambda prices: expectation.rates(prices).pulls, start, self._jacobian, _TOLERANCE)
        self.prices, self._pulls = root.prices, root.pulls
        return root.settled

    def _own_roots(self) -> Iterator[Array]:
        offset = self._pulls - Rates(*np.mean(self.rates, axis=1)).pulls
        for draw, here in zip(self.draws, self.rates.pulls + offset):

            def pulls(prices: Array, draw: Any = draw) -> Array:
                return Rates(*self.few.rates(prices, [draw])[:, 0]).pulls + offset

            yield settle(self.game, pulls, self.prices, self._jacobian, _DRAW_TOLERANCE, here).prices

    def _along(self, place: int, values: Array, expectation: Expectation) -> Array:
        """[value, draw]: a seller's profit as one of its prices moves."""
        firm, trials = next(firm for firm in self.game.firms if place in firm), np.tile(self.prices, (len(values), 1))
        trials[:, place] = values
        return np.array(
            [sum(sign * x.profits(trial, firm, at) for sign, x, at in expectation.terms) for trial in trials]
        )

    def _own_peaks(self, place: int) -> Array:
        """[draw], on a grid that is finest near the answer."""
        low, high = self.game.limits[:, place]
        near = np.outer([-1, 1], np.geomspace(0.002, 0.25, 14)).ravel() * self.game.units[place]
        grid = np.unique(np.r_[np.linspace(low, high, _STEPS[1]), self.prices[place] + np.r_[0, near]].clip(low, high))
        return grid[self._along(place, grid, self._expectation(self.draws)).argmax(axis=0)]

    def _sampling_errors(self) -> Array:
        errors, inside = np.zeros(len(self.prices)), (self.prices != self.game.limits).all(axis=0)
        if self.smooth and (left_out := 1 - self.cases / self.game.market.population) > 0:
            of_gains = np.linalg.pinv(self._jacobian[np.ix_(inside, inside)]) / self.rates.shares.mean(axis=0)[inside]
            covariance = of_gains @ self.few.gain_covariance(self.prices)[np.ix_(inside, inside)] @ of_gains.T
            errors[inside] = np.sqrt(covariance.diagonal() * left_out * np.sum(self.many.weights**2))
        return errors

    def estimates(self) -> Estimates:
        """The interval is that of the price which would be best if the parameters were known."""
        prices, errors = self.prices, self._sampling_errors()
        own = list(self._own_roots()) if self.smooth else np.transpose([self._own_peaks(k) for k in range(len(prices))])
        low, high = np.quantile(own, QUANTILES, axis=0)
        below, above = (np.hypot(np.maximum(side, 0), 1.96 * errors) for side in (prices - low, high - prices))
        lower, upper = np.clip([prices - below, prices + above], *self.game.limits)
        return Estimates(prices, lower, upper, errors, self.cases)

    def curves(self) -> pd.DataFrame:
        """`alternative, value, estimate, lower, upper`: its seller's profit, with the other prices at their best."""
        market, tables = self.game.market, []
        count = min(len(self.prices), _MOST_CURVES)
        steps, cases = max(_CURVE_STEPS // count, 13), min(self.cases, max(_CURVE_CASES // count**2, _FEWEST_CASES))
        some = Sales(self.game, market.part(0, cases), market.sets.cases.factors[:cases], _POINTS[1])
        expectation = self._expectation(market.demand.representatives(_CURVE_DRAWS), some)
        for place, product in enumerate(self.game.products[:count]):
            grid = np.unique(np.r_[np.linspace(*product.limits, steps), self.prices[place]])
            profits = self._along(place, grid, expectation)
            bands = dict(zip(("lower", "upper"), np.quantile(profits, QUANTILES, axis=1)))
            tables.append(
                pd.DataFrame({"alternative": product.name, "value": grid, "estimate": profits.mean(1)} | bands)
            )
        return pd.concat(tables, ignore_index=True)


def _outcomes(game: Game, prices: Array, every_case: bool) -> Estimates:
    """Every share, each product's profit and each firm's: [now, at these prices, the change]."""

    def prepare(sets: ChoiceSets, points: int) -> Callable[[Any], Array]:
        versions = probabilities_of(game.market, [sets, game.priced(sets, prices)], points)
        now = np.nan_to_num(np.column_stack([product.lever.values(sets) for product in game.products]))
        margins = np.stack(np.broadcast_arrays(now, prices), axis=1) - game.costs(sets)[:, None]

        def at(draw: Any) -> Array:
            profits = margins * (shares := versions(draw))[:, :, game.positions]
            both = np.concatenate([shares, profits, profits @ game.ownership.T], axis=2)
            return np.concatenate([both, np.diff(both, axis=1)], axis=1)

        return at

    return estimate(game.market, Measure(prepare, lambda means: means, *measure_size(game.market, 0, 2)), every_case)


def _warnings(solution: _Solution) -> Iterator[str]:
    game, prices, centre = solution.game, solution.prices, [solution.game.market.demand.centre]
    at_ends = np.array([Rates(*solution.few.rates(end, centre)[:, 0]).slopes for end in game.limits])
    if partly := [x.name for x, ends in zip(game.products, at_ends.T) if (ends > 0).any()]:
        yield (
            f"Demand does not fall with price for {listing(partly)} at one end of the range, where the buyers who are "
            "left like paying more. Near the answer they are too few to matter."
        )
    edges = [
        f"{x.name} at its {'lowest' if price == x.limits[0] else 'highest'} "
        f"{'observed' if price in x.observed else 'allowed'} price, {price:.4g}"
        for x, price in zip(game.products, prices)
        if price in x.limits
    ]
    if edges:
        yield (
            f"The answer lies on the edge of the range: {listing(edges)}. Profit may be higher beyond it. --between or "
            "--limit sets another range; outside the observed prices the model only extrapolates."
        )
    losing = [x.name for x, profit in zip(game.products, solution.rates.profits.mean(axis=0)) if profit < 0]
    if losing:
        yield f"At these prices {listing(losing)} would sell at a loss. Check that the costs are in the prices' units."
    beyond = [
        f"{x.name} was seen from {x.observed[0]:.4g} to {x.observed[1]:.4g}"
        for x, price in zip(game.products, prices)
        if not x.observed[0] <= price <= x.observed[1]
    ]
    if beyond:
        yield f"The answer is outside the observed prices, where the model only extrapolates: {listing(beyond)}."
    if game.captive:
        yield f"{_CAPTIVE}."


def _notes(solution: _Solution, prices: Estimates) -> Iterator[str]:
    game, columns = solution.game, {product.lever.column for product in solution.game.products}
    yield (
        "Profit is for each case: the price less the cost, times the probability. A current price is the mean, and the "
        "current shares and profits are at each case's own prices."
    )
    ends = zip(game.products, prices.estimate, prices.lower, prices.upper)
    if cut := [x.name for x, best, low, high in ends if best not in x.limits and {low, high} & set(x.limits)]:
        yield f"The range cuts off the interval of the price of {listing(cut)}."
    if (most := solution.wrong_signs.max()) >= 0.0005:
        yield f"Up to {most:.1%} of the buyers like paying more. Far higher prices would profit from them alone."
    if game.closed and not game.captive:
        yield (
            "The model has no outside alternative, so total demand cannot fall: a higher price only moves buyers to "
            "other products. If people can buy nothing, the best prices are probably lower."
        )
    if not solution.smooth:
        yield "Profit has a step or a kink, so the search used grids. Each price's interval holds the others fixed."
    if any(columns.intersection(product.cost.columns) for product in game.products):
        yield "A cost that reads a price takes the price in the data, not the new one."
    if any(columns.intersection(each) for each in game.market.demand.availability.columns.values()):
        yield "Availability depends on a price. A case that does not offer an alternative now gets it at no price."


def optimal_prices(game: Game, every_case: bool = False) -> Optimum:
    if game.captive and all(product.limits == product.observed for product in game.products):
        raise InputError(f'{_CAPTIVE}. Set one with --between or --limit, or give the data an alternative "none".')
    market, solution = game.market, _Solution(game, every_case)
    prices, found = solution.estimates(), _outcomes(game, solution.prices, every_case)
    count, names = len(market.names), [product.name for product in game.products]

    def figures(column: int) -> dict[str, float]:
        ends = {key: float(getattr(found, key)[1, column]) for key in ("estimate", "lower", "upper")}
        return {"current": float(found.estimate[0, column]), **ends, "sampling_error": float(found.error[1, column])}

    ends = zip(names, game.products, prices.estimate, prices.lower, prices.upper, prices.error)
    rows = [("price", name, product.current, *rest) for name, product, *rest in ends]
    rows += [("share", market.names[k], *np.clip(list(figures(k).values()), 0, 1)) for k in market.order]
    rows += [("profit", name, *figures(count + place).values()) for place, name in enumerate(names)]
    firms = [
        {"alternatives": [names[place] for place in firm], **figures(column)}
        | {key: float(each[2, column]) for key, each in zip(GAINS, (found.estimate, found.lower, found.upper))}
        for column, firm in enumerate(game.firms, count + len(names))
    ]
    sellers = [listing((names[place] for place in firm), 4) for firm in game.firms]
    title = f"The prices that maximise the expected profit from {sellers[0]}"
    if len(sellers) > 1:
        title = f"Nash prices of {len(sellers)} sellers, from which none gains by moving"
    table = pd.DataFrame(rows, columns=["quantity", "alternative", *figures(0)])
    notes = [*_notes(solution, prices), sampling_note(market, found)]
    if solution.cases < found.cases:
        notes.append(f"The prices are from {solution.cases:,} of those cases.")
    return Optimum("optimal_prices", title, table, found.cases, notes, [*_warnings(solution)], firms, solution.curves)
