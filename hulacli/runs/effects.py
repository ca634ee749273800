"""What `hula effects` and `hula optimize` compute, for the commands and for Python alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hulacli.analysis.curves import curves
from hulacli.analysis.effects import Effects, elasticities, marginal_effects, what_if
from hulacli.analysis.market import Market
from hulacli.analysis.pricing.optimum import optimal_prices
from hulacli.analysis.pricing.products import firms_of, price_levers, products_of, unit_costs
from hulacli.analysis.pricing.profit import Game
from hulacli.analysis.steps import steps_in_data
from hulacli.analysis.willingness import willingness_to_pay
from hulacli.errors import InputError, listing
from hulacli.models.choice.prediction.scenario import Scenario
from hulacli.runs.run import Run
from hulacli.runs.sample import demand_of, open_market


@dataclass(frozen=True)
class Question(ABC):
    """The options that the two commands share."""

    price: str | None
    between: tuple[float, float] | None
    data: Any
    cases: int | None
    plot: str | Path | None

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

    @abstractmethod
    def _found(self, run: Run) -> tuple[Effects, Market]: ...

    def answer(self, run: Run) -> Effects:
        found, market = self._found(run)
        notes = [*found.notes, *market.demand.held_fixed * (found.kind != "willingness_to_pay")]
        notes += [*filter(None, [run.model.interval_note])]
        return replace(found, notes=notes, population=market.population)


@dataclass(frozen=True)
class EffectsQuestion(Question):
    elasticities: bool
    marginal: bool
    columns: Sequence[str]
    wtp: bool
    curve: str | None
    changes: Sequence[str]
    withdrawn: Sequence[str]

    def __post_init__(self) -> None:
        given = {"--elasticities": self.elasticities, "--marginal": self.marginal, "--wtp": self.wtp}
        asked = [name for name in given if given[name]] + ["--curve"] * bool(self.curve)
        asked += ["--change" if self.changes else "--withdraw"] * bool(self.changes or self.withdrawn)
        faults = {
            f"Ask for one thing at a time: {' or '.join(asked)}.": len(asked) > 1,
            "--column goes with --elasticities or --marginal.": self.columns
            and set(asked) - {"--elasticities", "--marginal"},
            "--price goes with --wtp. To limit elasticities to the price, use --column.": self.price and not self.wtp,
            "--between goes with --curve.": self.between is not None and not self.curve,
        }
        for message in filter(faults.get, faults):
            raise InputError(message)
        super().__post_init__()

    def _found(self, run: Run) -> tuple[Effects, Market]:
        demand, every_case = demand_of(run), bool(self.cases)
        scenario = Scenario(demand, not run.data_config.long, self.changes, self.withdrawn)
        market = open_market(run, self.data, self.cases, scenario.columns, demand)
        names: Sequence[str | None] = self.columns or [None]
        levers = list(dict.fromkeys(lever for name in names for lever in market.levers(name)))
        if scenario.touched:
            return what_if(market, scenario, every_case), market
        if self.curve:
            return curves(market, self.curve, self.between), market
        if self.wtp:
            return willingness_to_pay(market, self.price), market
        if not levers:
            raise InputError("The model has only intercepts, so no column has an effect. --withdraw still works.")
        stepped = [lever for lever in levers if steps_in_data(market, lever)]
        jumps = f"Utility jumps at some value of {listing(x.name for x in stepped)}, which a derivative would miss"
        if stepped and (self.columns or stepped == levers):
            raise InputError(f'{jumps}. Give the size of the move, as in --change "{stepped[0].name} *= 1.05".')
        levers = [lever for lever in levers if lever not in stepped]
        marginal = self.marginal or (not self.elasticities and all(market.levels(lever) for lever in levers))
        found = (marginal_effects if marginal else elasticities)(market, levers, every_case)
        return replace(found, notes=found.notes + [f"{jumps}. Use --change for those."] * bool(stepped)), market


@dataclass(frozen=True)
class PriceQuestion(Question):
    costs: Sequence[str]
    firms: Sequence[str]
    limits: Sequence[str]

    def _found(self, run: Run) -> tuple[Effects, Market]:
        demand = demand_of(run, "`hula optimize`")
        # The training cases show which alternatives have a price, and so which columns of costs have to be read.
        market = training = open_market(run, demand=demand)
        costs = unit_costs(market, self.costs, list(price_levers(market, self.price)))
        extra = [column for cost in costs.values() for column in cost.columns]
        if extra or self.cases or self.data is not None:
            market = open_market(run, self.data, self.cases, extra, demand)
        products = products_of(market, training, price_levers(market, self.price), costs, self.between, self.limits)
        return optimal_prices(Game(market, products, firms_of(market, products, self.firms)), bool(self.cases)), market
