"""What `hula effects`, `hula optimize` and `hula shares` compute, for the commands and for Python alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hulacli.analysis.curves import curves
from hulacli.analysis.effects import Effects, elasticities, marginal_effects, segmented, what_if
from hulacli.analysis.lineups.design_search import Search
from hulacli.analysis.lineups.importance import PartWorths
from hulacli.analysis.lineups.lineup import shares
from hulacli.analysis.lineups.products import Products
from hulacli.analysis.market import Market
from hulacli.analysis.pricing.optimum import optimal_prices
from hulacli.analysis.pricing.products import firms_of, price_levers, products_of, unit_costs
from hulacli.analysis.pricing.profit import Game
from hulacli.analysis.steps import steps_in_data
from hulacli.analysis.willingness import willingness_to_pay
from hulacli.data.cells.spelling import folded
from hulacli.data.covariates.expressions import Expression
from hulacli.errors import InputError, listing
from hulacli.models.choice.demand import readers
from hulacli.models.choice.prediction.scenario import Scenario
from hulacli.runs.lineups import attributes_of, people_of, read_products
from hulacli.runs.progress import Progress
from hulacli.runs.run import Run
from hulacli.runs.sample import demand_of, open_market


@dataclass(frozen=True)
class Question(ABC):
    """The options that the commands share."""

    price: str | None
    between: tuple[float, float] | None
    data: Any
    cases: int | None
    plot: str | Path | None
    by: str | None

    def __post_init__(self) -> None:
        try:
            low, high = (0, 1) if self.between is None else self.between
            ordered = -math.inf < low < high < math.inf
        except (TypeError, ValueError):
            ordered = False
        if not ordered:
            raise InputError("--between takes two numbers, the lower first.")
        if self.cases is not None and not (hasattr(self.cases, "__index__") and self.cases >= 2):
            raise InputError("--cases takes a whole number, from 2 up.")
        if self.by and self.plot:
            raise InputError("--plot cannot go with --by. Draw the segments from the CSV.")

    @abstractmethod
    def _opened(self, run: Run, extra: list[str]) -> tuple[Market, Callable[[Market], Effects]]:
        """The cases, with these columns too, and what answers for any segment of them."""

    def _with_caveats(self, market: Market, by: str, found: Effects) -> Effects:
        """About what the segments can show."""
        person, cases = market.demand.person, market.sets.cases
        if person in cases.frame.columns:
            pairs = np.stack([cases.frame.labels(x).codes for x in (str(person), by)])
            if len(people := np.unique(pairs[:, pairs.min(axis=0) >= 0], axis=1)[0]) > len(set(people)):
                found = replace(
                    found, notes=[*found.notes, f"{by} varies within people, so some are in several segments."]
                )
        pooled = found.kind == "curves" or (found.kind == "willingness_to_pay" and self.data is not None)
        if (person and not pooled) or folded(by) in map(folded, readers(market.demand)):
            return found
        alike = (
            "This uses the population's tastes, so segments differ only in the columns that the model reads. To let "
            f"tastes differ by {by}, put it in model.shifts."
        )
        return replace(found, warnings=[*found.warnings, alike])

    def answer(self, run: Run) -> Effects:
        market, ask = self._opened(run, [self.by] if self.by else [])
        parts = {}
        for value, segment in market.segments(self.by).items() if self.by else [("", market)]:
            try:
                part = ask(segment)
            except InputError as error:
                raise InputError(f"{self.by} = {value}: " * bool(self.by) + str(error)) from None
            parts[value] = replace(part, population=part.population or segment.population)
        found = self._with_caveats(market, self.by, segmented(self.by, parts)) if self.by else parts[""]
        held = market.demand.held_fixed * (found.kind not in ("willingness_to_pay", "importance", "curves"))
        return replace(found, notes=[*found.notes, *held, *filter(None, [run.model.interval_note])])


def _about(lineup: Products, people: Market, found: Effects) -> Effects:
    notes, warnings = found.notes + lineup.notes, lineup.warnings + found.warnings
    return replace(found, notes=notes, warnings=warnings, population=people.population)


@dataclass(frozen=True)
class EffectsQuestion(Question):
    elasticities: bool
    marginal: bool
    columns: Sequence[str]
    wtp: bool
    curve: str | None
    changes: Sequence[str]
    withdrawn: Sequence[str]
    importance: bool

    def __post_init__(self) -> None:
        given = {"--elasticities": self.elasticities, "--marginal": self.marginal, "--wtp": self.wtp}
        given["--importance"] = self.importance
        asked = [name for name in given if given[name]] + ["--curve"] * bool(self.curve)
        asked += ["--change" if self.changes else "--withdraw"] * bool(self.changes or self.withdrawn)
        faults = {
            f"Ask for one thing at a time: {' or '.join(asked)}.": len(asked) > 1,
            "--column goes with --elasticities or --marginal.": self.columns
            and set(asked) - {"--elasticities", "--marginal"},
            "--price goes with --wtp. To limit elasticities to the price, use --column.": self.price and not self.wtp,
            "--importance is about the people of the fit, so it takes no --data.": self.importance
            and self.data is not None,
            "--between goes with --curve.": self.between is not None and not self.curve,
        }
        for message in filter(faults.get, faults):
            raise InputError(message)
        super().__post_init__()

    def _opened(self, run: Run, extra: list[str]) -> tuple[Market, Callable[[Market], Effects]]:
        demand = demand_of(run)
        scenario = Scenario(demand, not run.data_config.long, self.changes, self.withdrawn)
        market = open_market(run, self.data, None if self.importance else self.cases, scenario.columns + extra, demand)
        if self.importance:
            attributes = attributes_of(run, market)
            return market, lambda segment: PartWorths(attributes, people_of(run, segment, self.cases)).importances()
        if self.wtp and self.by and demand.person and self.data is None:
            # In the population's tastes, segments differ only by what the model reads.
            return market, lambda x: replace(
                willingness_to_pay(people := people_of(run, x), self.price, own=True), population=people.population
            )
        return market, lambda segment: self._found(segment, scenario)

    def _found(self, market: Market, scenario: Scenario) -> Effects:
        every_case = bool(self.cases)
        names: Sequence[str | None] = self.columns or [None]
        levers = list(dict.fromkeys(lever for name in names for lever in market.levers(name)))
        if scenario.touched:
            return what_if(market, scenario, every_case)
        if self.curve or self.wtp:
            return curves(market, self.curve, self.between) if self.curve else willingness_to_pay(market, self.price)
        if not levers:
            raise InputError("The model has only intercepts, so no column has an effect. --withdraw still works.")
        stepped = [lever for lever in levers if steps_in_data(market, lever)]
        jumps = f"Utility jumps at some value of {listing(x.name for x in stepped)}, which a derivative would miss"
        if stepped and (self.columns or stepped == levers):
            raise InputError(f'{jumps}. Give the size of the move, as in --change "{stepped[0].name} *= 1.05".')
        levers = [lever for lever in levers if lever not in stepped]
        marginal = self.marginal or (not self.elasticities and all(market.levels(lever) for lever in levers))
        found = (marginal_effects if marginal else elasticities)(market, levers, every_case)
        return replace(found, notes=found.notes + [f"{jumps}. Use --change for those."] * bool(stepped))


@dataclass(frozen=True)
class PriceQuestion(Question):
    costs: Sequence[str]
    firms: Sequence[str]
    limits: Sequence[str]
    lineup: Any

    def _optimum(self, market: Market, training: Market) -> Effects:
        levers = price_levers(market, self.price)
        costs = unit_costs(market, self.costs, [k for k in levers if self.lineup is None or market.sets.offered[0, k]])
        products = products_of(market, training, levers, costs, self.between, self.limits)
        return optimal_prices(Game(market, products, firms_of(market, products, self.firms)), bool(self.cases))

    def _opened(self, run: Run, extra: list[str]) -> tuple[Market, Callable[[Market], Effects]]:
        demand = demand_of(run, "`hula optimize`")
        if self.lineup is not None:
            return self._of_lineup(run, open_market(run, None, self.cases, extra, demand))
        # The training cases show which alternatives have a price, and so which columns of costs have to be read.
        market = training = open_market(run, demand=demand)
        costs = unit_costs(market, self.costs, list(price_levers(market, self.price)))
        extra = extra + [column for cost in costs.values() for column in cost.columns]
        if extra or self.cases or self.data is not None:
            market = open_market(run, self.data, self.cases, extra, demand)
        return market, lambda segment: self._optimum(segment, training)

    def _of_lineup(self, run: Run, market: Market) -> tuple[Market, Callable[[Market], Effects]]:
        if self.data is not None:
            raise InputError("--data cannot go with a line-up, which is offered to the people of the fit.")
        lineup = read_products(attributes_of(run, market), self.lineup)

        def ask(segment: Market) -> Effects:
            offer = lineup.offered_to(people := people_of(run, segment, self.cases))
            costs = unit_costs(offer.market, self.costs, offer.positions)
            offer = lineup.offered_to(people, [column for cost in costs.values() for column in cost.columns])
            return _about(lineup, people, self._optimum(offer.market, offer.market.training))

        return market, ask


@dataclass(frozen=True)
class SharesQuestion(Question):
    lineup: Any
    search: str | None
    varied: Sequence[str]
    cost: str | None

    def __post_init__(self) -> None:
        if not self.search and (self.varied or self.cost is not None):
            raise InputError("--vary and --cost go with --search, which names the product to design.")
        if self.price and self.cost is None:
            raise InputError("--price goes with --cost.")
        super().__post_init__()

    def _opened(self, run: Run, extra: list[str]) -> tuple[Market, Callable[[Market], Effects]]:
        market = open_market(run, None, None, extra, demand_of(run, "`hula shares`"))
        lineup, money = read_products(attributes := attributes_of(run, market), self.lineup), None
        if self.cost is not None:
            money = attributes.price(self.price), Expression(self.cost, "--cost")
        varied = [
            x.strip() for text in self.varied for x in ([text] if text in attributes.members else text.split(","))
        ]

        def ask(segment: Market) -> Effects:
            offer = lineup.offered_to(people := people_of(run, segment, self.cases), money[1].columns if money else [])
            if not self.search:
                return _about(lineup, people, shares(offer))
            with closing(Progress("Searching", 0, 100)) as progress:
                return _about(lineup, people, Search(offer, self.search, varied, money, progress.show).best())

        return market, ask
