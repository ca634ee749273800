"""What one more unit of a covariate does to all the regressors, and so to utility, in each case.

With `time` and `time * income`, a minute moves both, by amounts that depend on the case's income.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hulacli.analysis.market import Lever, Market
from hulacli.errors import InputError
from hulacli.models.choice.demand import ChoiceSets
from hulacli.numerics.arrays import Array


def against_rival(market: Market, sets: ChoiceSets, changes: Array, position: int) -> Array:
    """[case, coefficient]: how changes of the design [case, W] move an alternative's regressors against a rival's.

    It is NaN where the alternative, or any rival, is not on offer.
    """
    rivals, regressors = sets.offered & (np.arange(len(market.names)) != position), market.demand.regressors
    moves = regressors(changes, np.full(len(changes), position)) - regressors(changes, rivals.argmax(axis=1))
    moves[abs(moves) < 1e-5 * abs(moves).max(axis=1, keepdims=True)] = 0  # what rounding leaves of the other terms
    return np.where((sets.offered[:, position] & rivals.any(axis=1))[:, None], moves, np.nan)


class Regressors:
    """For the first `count` cases of a market, with the `held` levers at their means.

    Moves are [case, coefficient], or [1, coefficient] if they cannot differ between cases.
    """

    def __init__(self, market: Market, count: int, held: list[Lever]) -> None:
        self.market, self._count, self._held, self._typical = market, count, held, market.typical(1)
        self._attributes = {term.name: set(market.terms[term.name]) for term in market.demand.attributes}

    @cached_property
    def sets(self) -> ChoiceSets:
        sets = self.market.part(0, self._count)
        for lever in self._held:
            sets = replace(sets, cases=lever.moved(sets, lever.values(self._typical).repeat(len(sets.cases))))
        return self.market.evaluate(sets.cases, sets.offered)

    def _levers(self, term: str, position: int) -> set[Lever]:
        attribute = next(each for each in self.market.demand.attributes if each.name == term)
        columns = attribute.columns.get(position, [])
        return {lever for lever in self._attributes[term] if lever.column in columns and position in lever.users}

    def slopes(self, lever: Lever, position: int) -> Array:
        """For one more unit of a numeric column."""
        beside = (each for term in self._attributes if lever in (each := self._levers(term, position)))
        sets = self._typical if all(levers <= set(self._held) for levers in beside) else self.sets
        return against_rival(self.market, sets, self.market.slopes(lever, sets), position)

    def _steps(self, lever: Lever, position: int, plain: list[int]) -> list[Array]:
        """For a category: to each level, from the one at which the `plain` coefficients' dummies are all 0."""
        market, sets = self.market, self.sets
        versions = (market.switched(lever, sets, level, sets.offered) for level in market.levels(lever) or [])
        moves = [
            np.where(possible[:, None], against_rival(market, sets, each.design() - sets.design(), position), np.nan)
            for each, possible in versions
        ]
        known = ~np.isnan(moves).any(axis=2)
        if known.any() and not known.all(axis=0).any():
            raise InputError(f"--wtp: no case can have every level of {lever.name}. Compare levels with --marginal.")
        dummies = np.array([move[known.all(axis=0)][:, plain].sum(axis=0) for move in moves])
        first = moves[abs(dummies - np.median(dummies, axis=0)).sum(axis=1).argmin()]
        return [move - first for move in moves]

    def of_attribute(self, term: str, position: int) -> dict[int, Array]:
        """For one more unit of each coefficient's regressor, where that moves other attributes' too.

        Those are the ones that read all its columns. An attribute that is itself built on another has none.
        """
        levers, places = {name: self._levers(name, position) for name in self._attributes}, self.market.demand.places
        own = levers[term]
        family, twins = [name for name in levers if own <= levers[name]], [x for x in levers if own == levers[x]]
        if not own or len(family) == 1 or any(other and other < own for other in levers.values()):
            return {}
        lever = min(own, key=lambda lever: (len(lever.users), lever.name))
        if self.market.levels(lever) is None:
            plain = places[term]
            moves = [self.slopes(lever, position)] if term == twins[0] else []
        else:
            moves = self._steps(lever, position, plain := [place for name in twins for place in places[name]])
        related = np.isin(range(len(self.market.demand.owners)), [place for name in family for place in places[name]])
        found = {}
        for move in moves:
            if len(moved := [place for place in plain if np.nan_to_num(move[:, place]).any()]) == 1:
                found[moved[0]] = move * related / np.where(move[:, moved] == 0, np.nan, move[:, moved])
        return {place: move for place, move in found.items() if place in places[term]}

    def of_intercept(self, place: int, position: int) -> Array:
        """An alternative's intercept, with what the case's characteristics and first choice add to it."""
        demand, design = self.market.demand, self.sets.design()
        own, base = (demand.regressors(design, np.full(len(design), k)) for k in (position, int(position == 0)))
        traits = [place for term in demand.characteristics for place in demand.places[term.name]]
        moves = np.isin(columns := np.arange(own.shape[1]), traits) * (own - base) + (columns == place)
        places, firsts = demand.first_choices(self.sets.cases)
        moves[:, places] = firsts[:, [position]] - firsts[:, [int(position == 0)]]
        return moves
