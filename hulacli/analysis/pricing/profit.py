"""Profit for each case, and its derivatives, as functions of the prices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hulacli.analysis.market import Market
from hulacli.analysis.pricing.products import Product
from hulacli.analysis.steps import has_step
from hulacli.errors import InputError
from hulacli.models.choice.demand import ChoiceSets
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

_PIECE_VALUES = 4_000_000


@dataclass(frozen=True)
class Game:
    """`firms` has each seller's places among the `products`. Prices are arrays [product]."""

    market: Market
    products: list[Product]
    firms: list[list[int]]

    @cached_property
    def limits(self) -> Array:
        """[2, product]."""
        return np.array([product.limits for product in self.products]).T

    @cached_property
    def units(self) -> Array:
        return np.array([product.unit for product in self.products])

    @cached_property
    def start(self) -> Array:
        return np.clip([product.current for product in self.products], *self.limits)

    @cached_property
    def positions(self) -> Array:
        return np.array([product.position for product in self.products])

    @cached_property
    def ownership(self) -> Array:
        """[firm, product]."""
        return np.array([np.isin(range(len(self.products)), firm) for firm in self.firms])

    @property
    def captive(self) -> bool:
        """Whether one seller has every alternative."""
        return len(self.firms) == 1 and len(self.products) == self.market.sets.offered.any(axis=0).sum()

    @property
    def closed(self) -> bool:
        """Whether every alternative has a price, so that none of them is buying nothing."""
        market, column = self.market, self.products[0].lever.column
        levers = next(market.own_levers(x) for x in market.terms.values() if any(y.column == column for y in x))
        priced = {lever.users[0] for lever in levers if np.nan_to_num(lever.values(market.sets)).any()}
        return priced >= set(np.flatnonzero(market.sets.offered.any(axis=0)).tolist())

    def costs(self, sets: ChoiceSets) -> Array:
        """[case, product]."""
        return np.column_stack([product.costs(sets) for product in self.products])

    def priced(self, sets: ChoiceSets, prices: Array) -> ChoiceSets:
        for product, price in zip(self.products, prices):
            sets = replace(sets, cases=product.lever.moved(sets, np.full(len(sets.cases), price)))
        try:
            return self.market.evaluate(sets.cases)
        except InputError as error:
            finding = str(error).partition(". Correct the data")[0].removesuffix(".")
            raise InputError(
                f"At a price within the limits, {finding}. Narrow them with --between or --limit."
            ) from None

    def has_steps(self) -> bool:
        """Whether a utility jumps at some price, or an alternative comes or goes."""

        def moved(place: int, sets: ChoiceSets, price: float) -> ChoiceSets:
            return self.priced(sets, np.where(np.arange(len(self.start)) == place, price, self.start))

        return any(
            len(product.special) or has_step(self.market, product.lever, product.limits, partial(moved, place))
            for place, product in enumerate(self.products)
        )


class Rates(NamedTuple):
    """Each is [..., product]. `gains` is the derivative of its seller's profit in its price, `slopes` of its share."""

    profits: Array
    shares: Array
    gains: Array
    slopes: Array

    @property
    def pulls(self) -> Array:
        """The gains for each unit sold. Like 1 - margin x semi-elasticity, they are nearly linear in the prices."""
        return self.gains / np.maximum(self.shares, 1e-300)


class Sales:
    """Means over some cases, by their `weights`, each integrated with so many `points`."""

    def __init__(self, game: Game, sets: ChoiceSets, weights: Array, points: int) -> None:
        weights = weights / weights.sum()
        self._game, self._demand, self._points, self.weights = game, game.market.demand, points, weights
        self.sets = sets
        count, width = sets.offered.shape[1], game.market.part(0, 1).design().shape[1]
        size = int(np.clip(_PIECE_VALUES // (len(game.products) * (width + count) + count**2), 8, 5000))
        spans = np.array_split(np.arange(len(weights)), -(-len(weights) // size))
        parts = [self._demand.subset(sets, span) for span in spans]
        self._pieces = [(part, game.costs(part), weights[span]) for part, span in zip(parts, spans)]

    def profits(self, prices: Array, firm: Sequence[int], draws: Sequence[Any]) -> Array:
        """[draw]: one firm's. Only its own products are integrated."""
        positions = self._game.positions[firm]
        only = np.isin(range(len(self._game.market.names)), positions)

        def total(piece: tuple[ChoiceSets, Array, Array]) -> list[float]:
            sets, costs, weights = piece
            integrator = self._demand.integrator(self._game.priced(sets, prices), self._points, only=only)
            margins = (prices - costs)[:, firm] * weights[:, None]
            return [np.vdot(margins, np.exp(integrator.log_probabilities(draw)[:, positions])) for draw in draws]

        return np.sum(parallel_map(total, self._pieces), axis=0)

    def _by_case(self, sets: ChoiceSets, costs: Array, prices: Array, places: Sequence[int]) -> Any:
        """A function from a draw to the rates [rate, case, place]."""
        game, positions = self._game, self._game.positions[places]
        priced, margins = game.priced(sets, prices), (prices - costs)[:, places]
        directions = np.stack([game.market.slopes(game.products[place].lever, priced) for place in places], axis=1)
        integrator, owners = self._demand.integrator(priced, self._points), game.ownership[:, places]
        together = owners.T @ owners

        def at(draw: Any) -> Array:
            shares, changes = (each[..., positions] for each in integrator.responses(draw, directions))
            gains = shares + np.einsum("cjk,ck->cj", changes * together, margins)
            return np.array([margins * shares, shares, gains, changes.diagonal(axis1=1, axis2=2)])

        return at

    def rates(self, prices: Array, draws: Sequence[Any], places: Sequence[int] | None = None) -> Array:
        """[rate, draw, place], for the products of whole firms; by default, for all."""
        places = list(range(len(prices))) if places is None else places

        def total(piece: tuple[ChoiceSets, Array, Array]) -> Array:
            at = self._by_case(*piece[:2], prices, places)
            return np.stack(parallel_map(lambda draw: piece[2] @ at(draw), draws), axis=1)

        return np.sum(parallel_map(total, self._pieces), axis=0)

    def gain_covariance(self, prices: Array) -> Array:
        """[product, product]: across the cases, at the posterior mean."""
        places, centre = list(range(len(prices))), self._demand.centre
        gains = np.vstack([self._by_case(sets, costs, prices, places)(centre)[2] for sets, costs, _ in self._pieces])
        return np.atleast_2d(np.cov(gains.T, aweights=self.weights, ddof=0))


@dataclass(frozen=True)
class Expectation:
    """A signed sum of `terms`, each the mean of some sales over some draws."""

    terms: Sequence[tuple[float, Sales, Sequence[Any]]]

    def profit(self, prices: Array, firm: Sequence[int]) -> float:
        return sum(sign * sales.profits(prices, firm, draws).mean() for sign, sales, draws in self.terms)

    def rates(self, prices: Array, places: Sequence[int] | None = None) -> Rates:
        means = [sign * sales.rates(prices, draws, places).mean(axis=1) for sign, sales, draws in self.terms]
        return Rates(*np.sum(means, axis=0))
