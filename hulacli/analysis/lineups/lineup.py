"""Some products, offered to each person of a fit."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from hulacli.analysis.averaging import Measure, estimate
from hulacli.analysis.effects import Effects, measure_size, probabilities_of
from hulacli.analysis.lineups.attributes import Attributes
from hulacli.analysis.market import Market
from hulacli.data.cells.frames import CODES, Frame, join_frames
from hulacli.data.choices.layouts import Cases
from hulacli.errors import InputError, listing
from hulacli.models.choice.demand import Demand, readers
from hulacli.models.choice.inputs.derived import with_derived_from
from hulacli.models.choice.prediction.intervals import QUANTILES
from hulacli.models.choice.prediction.people_draws import PeopleDraws
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map

_PIECE_VALUES = 4_000_000


def summary(draws: Array) -> pd.DataFrame:
    """From [draw, row]."""
    lower, upper = np.quantile(draws, QUANTILES, axis=0)
    return pd.DataFrame({"estimate": draws.mean(axis=0), "lower": lower, "upper": upper})


def by_person(values: Array, kinds: list[Array]) -> Array:
    """[person, ...] from [kind, ...]."""
    return values.repeat(list(map(len, kinds)), axis=0)[np.argsort(np.concatenate(kinds))]


class LineUp:
    """`products` has a row of fields for each of the alternatives of `demand` at `positions`, and other columns.

    `people` has a training case for each person, from which they keep whatever else the model reads.
    """

    def __init__(
        self,
        attributes: Attributes,
        people: Market,
        demand: Demand,
        products: Frame,
        positions: list[int],
        extra: Sequence[str] = (),
    ) -> None:
        self.attributes, self.people, self.demand = attributes, people, demand
        self.products, self.positions, self.names = products, positions, demand.alternatives.names
        self.outside = [k for k in [demand.alternatives.outside] if k is not None]
        self._wide, read = attributes.labelled and people.sets.cases.wide, readers(demand)
        self._fields = {
            x: (field, k) for field, each in attributes.fields.items() for k, x in each.items() if x in read
        }
        self.own = [x for x in read if x not in self._fields and x not in products.columns]
        self._set = [x for x in [*read, *extra] if x not in self._fields and x in products.columns]
        # Wide data has one row for all the products, so it cannot hold a column that differs between them.
        self._wide &= all(len(products.labels(x).levels) < 2 for x in self._set)

    def _cases(self, whose: Array, products: Frame, rows: Array) -> Cases:
        """For the people `whose` [case], with these `rows` [case, product] of some products."""
        cases, count = self.people.sets.cases, len(self.names)
        places = np.tile(rows[:, :1], count)
        places[:, self.positions] = rows
        if self._wide:
            slots, grid = [0], np.broadcast_to(np.arange(len(whose))[:, None], places.shape)
        else:
            slots, grid = self.positions + self.outside, np.full(places.shape, -1)
            grid[:, slots] = np.arange(len(whose) * len(slots)).reshape(len(whose), -1)
        every = places[:, slots].ravel()
        columns = {name: products.columns[name].take(every) for name in self._set}
        for column, (field, position) in self._fields.items():
            columns[column] = products.columns[field].take(places[:, position] if self._wide else every)
        users = readers(self.people.demand)
        for column in [*self.own, *filter(cases.frame.columns.__contains__, [self.demand.person or ""])]:
            if column == self.people.table.config.alternative:
                columns[column] = pa.array(self.demand.alternatives.codes).take(np.tile(slots, len(whose)))
                continue
            own = cases.rows[:, users.get(column, [0])].max(axis=1)
            own = np.where(own < 0, cases.first_rows, own)[whose].repeat(len(slots))
            columns |= {
                x: cases.frame.columns[x].take(own) for x in (column, column + CODES) if x in cases.frame.columns
            }
        frame = replace(products, columns=columns, rows=products.rows[every], notations=cases.frame.notations)
        weights = None if cases.weights is None else cases.weights[whose]
        offers = Cases(frame, grid, None, np.arange(len(whose)), self._wide, weights)
        return with_derived_from(offers, self.demand.derived, cases, whose)

    def _training(self) -> Market:
        """Where no product has training cases of its own, each has every level that was shown."""
        attributes, people = self.attributes, self.people
        if attributes.labelled:
            return attributes.market
        shown = np.unique([row for name in attributes.members for row in attributes.levels(name, None).values()])
        turns = np.arange(len(shown))
        rows, given = shown[(turns[:, None] + np.arange(len(self.positions))) % len(shown)], self.products.columns
        firsts = {name: given[name].take(np.zeros(len(attributes.shown), int)) for name in self._set}
        cases = self._cases(
            turns % len(people), replace(attributes.shown, columns=firsts | attributes.shown.columns), rows
        )
        return Market(self.demand, self.demand.choice_sets(cases, people.table), people.table, len(shown), "levels")

    @cached_property
    def market(self) -> Market:
        people, rows = self.people, np.tile(np.arange(len(self.positions)), (len(self.people), 1))
        (table := copy.copy(people.table)).missing_advice = 'Give each product a value. "None" needs no row.'
        sets = self.demand.choice_sets(self._cases(np.arange(len(people)), self.products, rows), table)
        return Market(self.demand, sets, people.table, people.population, people.origin, self._training)

    @cached_property
    def draws(self) -> PeopleDraws:
        return self.demand.people(self.market.sets)

    def weights(self, turn: int) -> Array:
        """[person], adding up to 1. If they are only a sample, these vary with the draw by as much as that matters."""
        factors, unseen = self.people.sets.cases.factors, 1 - len(self.people) / self.people.population
        if unseen > 0:
            factors = factors * generator("people's weights", turn).gamma(1 / unseen, size=len(factors))
        return factors / factors.sum()

    def over_draws(self, function: Callable[[int, Array], Array], count: int | None = None) -> Array:
        """[draw, ...], from a function of the turn and of the people's coefficients."""
        draws = self.draws
        return np.array(parallel_map(lambda turn: function(turn, draws.coefficients(turn)), range(draws.count)[:count]))

    def kinds(self, fields: list[str]) -> list[Array]:
        """The people, in sets to whom these fields mean the same. With price / income, each income is a set."""
        varied, frame = {x for x, (field, _) in self._fields.items() if field in fields}, self.market.sets.cases.frame
        terms = [set(each) for term in self.demand.attributes for each in term.columns.values()]
        shared = [x for x in self.own if any(x in term and term & varied for term in terms)]
        codes = [frame.labels(x).codes[self.market.sets.cases.first_rows] for x in shared]
        which = np.unique(np.c_[np.zeros(len(self.people)), *codes], axis=0, return_inverse=True)[1].ravel()
        return np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])

    def changes(self, product: int, designs: dict[str, Array], kinds: list[Array]) -> Array:
        """[kind, design, A]: how a product's regressors change, if some attributes are as in these rows of `shown`.

        It is NaN for a combination that the model does not know.
        """
        if self.attributes.crossed:
            raise InputError("One alternative's column is in another's utility, so products cannot be varied alone.")
        sets, table, position = self.market.sets, self.people.lenient_table(), self.positions[product]
        rival, count = (
            next(k for k in self.positions + self.outside if k != position),
            len(next(iter(designs.values()))),
        )
        firsts, before = (
            np.array([kind[0] for kind in kinds]),
            sets.attributes[:, :, position] - sets.attributes[:, :, rival],
        )
        found = np.full((len(kinds) * count, before.shape[1]), np.nan, np.float32)
        size, own = max(_PIECE_VALUES // sets.attributes[0].size, 1), len(self.products)
        for start in range(0, len(found), size):
            kind, design = np.divmod(np.arange(start, min(start + size, len(found))), count)
            varied = self.attributes.at_levels(
                self.products.take(np.full(len(design), product)), {name: x[design] for name, x in designs.items()}
            )
            # One rival is enough to undo the centring of the regressors.
            rows, offered = (
                np.tile(np.arange(own), (len(design), 1)),
                np.isin(range(len(self.names)), [position, rival]),
            )
            rows[:, product] = own + np.arange(len(design))
            cases = self._cases(firsts[kind], join_frames([self.products, varied]), rows)
            after = self.demand.choice_sets(cases, table, offered=np.tile(offered, (len(design), 1)))
            kept = after.cases.numbers
            found[start + kept] = (
                after.attributes[:, :, position] - after.attributes[:, :, rival] - before[firsts[kind[kept]]]
            )
        return found.reshape(len(kinds), count, -1)

    def note(self) -> str:
        people, own = self.people, [x for x in self.own if x != self.people.table.config.alternative]
        count = (
            f"all {len(people):,}"
            if len(people) >= people.population
            else f"a random {len(people):,} of the {people.population:,}"
        )
        return (
            f"Averaged over {count} {people.origin}"
            + ", each with their own tastes" * bool(self.demand.person)
            + "."
            + " They count by their weights." * bool(people.table.config.weight)
            + f" They keep their own {listing(own)}." * bool(own)
        )


def shares(lineup: LineUp) -> Effects:
    market, order = lineup.market, lineup.positions + lineup.outside
    if market.demand.person:

        def at(turn: int, coefficients: Array) -> Array:
            return (
                lineup.weights(turn) @ lineup.draws.probabilities(turn, lineup.draws.utilities(coefficients)[None])[0]
            )

        table = summary(lineup.over_draws(at)[:, order])
    else:
        measure = Measure(
            lambda *some: probabilities_of(market, some[:1], some[1]), np.copy, *measure_size(market, 0, 1)
        )
        found = estimate(market, measure, every_case=True)
        table = pd.DataFrame({key: getattr(found, key)[0, order].clip(0, 1) for key in ("estimate", "lower", "upper")})
    table.insert(0, "product", [lineup.names[k] for k in order])
    return Effects("shares", "Shares of the line-up", table, len(market), [lineup.note()])
