"""Which prices are to be set, at what costs, by whom and within what limits, from the options as they were typed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hulacli.analysis.market import Lever, Market
from hulacli.analysis.steps import special_values
from hulacli.data.covariates.expressions import Expression
from hulacli.errors import InputError, listing
from hulacli.models.choice.demand import ChoiceSets
from hulacli.models.choice.prediction.scenario import position_of
from hulacli.numerics.arrays import Array

Range = tuple[float, float]


@dataclass(frozen=True)
class Product:
    """An alternative whose price is to be set. `current` is its mean price, and `observed` its range in training.

    `special` are the observed prices within the limits at which utility jumps.
    """

    name: str
    position: int
    lever: Lever
    cost: Expression
    current: float
    observed: Range
    limits: Range
    special: Array

    @property
    def unit(self) -> float:
        """A large change of price, however wide the limits are."""
        width = self.limits[1] - self.limits[0]
        return min(width, max(abs(self.current), self.observed[1] - self.observed[0]) or width)

    def costs(self, sets: ChoiceSets) -> Array:
        """[case], and 0 where it is not on offer."""
        offered = sets.offered[:, self.position]
        frame = sets.cases.frame.take(np.maximum(sets.cases.rows[:, self.position], 0))
        values = self.cost.numbers(frame, offered)
        if (bad := offered & ~np.isfinite(values)).any():
            cells = frame.cells(self.cost.columns, int(bad.argmax()))
            finding = f"the cost of {self.name}, `{self.cost}`, is missing or not finite"
            raise frame.fault(bad, f"{finding}{f' ({cells})' * bool(cells)}. Correct it, or give another --cost.")
        return np.where(offered, values, 0)


def _named(text: str, market: Market, option: str, example: str) -> tuple[int | None, str]:
    """ALTERNATIVE=VALUE as a position, or None for {alt}, and the value. A name may itself have an equals sign."""
    splits = [(text[: sign.start()].strip(), text[sign.end() :].strip()) for sign in re.finditer("=", text)]
    if not splits or not splits[-1][1]:
        raise InputError(
            f"{option}: cannot read {text!r}. Name the alternative, as in {market.demand.listed[0]}={example}."
        )
    known = {*market.names, *market.demand.alternatives.codes}
    name, value = next((pair for pair in reversed(splits) if pair[0] in known), splits[0])
    return None if name == "{alt}" else position_of(name, market.demand, option), value


def _by_alternative(texts: Sequence[str], market: Market, option: str, example: str) -> dict[int | None, str]:
    found: dict[int | None, str] = {}
    for position, value in (_named(text, market, option, example) for text in texts):
        if position in found:
            raise InputError(f"{option}: {'{alt}' if position is None else market.names[position]} is given twice.")
        found[position] = value
    return found


def price_levers(market: Market, price: str | None) -> dict[int, list[Lever]]:
    """For each alternative that has any, the columns that `price` names and that are its own."""
    if (name := price or market.price_term()) is None:
        raise InputError('No attribute looks like a price. Name its columns, as in --price "price_{alt}".')
    levers, found = market.levers(name, "--price"), dict[int, list[Lever]]()
    for position in market.order:
        column = name.strip("`").replace("{alt}", market.names[position])
        # By name, a price is its alternative's own even if it enters the utilities of others too.
        named = market.demand.aliases.get(column, column) if "{alt}" in name else None
        if own := [x for x in levers if x.users == (position,) or (x.alternative is None and x.column == named)]:
            found[position] = own
    if not found:
        raise InputError(f"--price: '{name}' is not a number that belongs to one alternative, as a price is.")
    return found


def unit_costs(market: Market, texts: Sequence[str], priced: Sequence[int]) -> dict[int, Expression]:
    """By position, in the user's order. {alt} stands for every alternative in `priced` that is not named."""
    if not texts:
        raise InputError(f"Give a cost for each price to set, as in --cost {market.names[priced[0]]}=0.5.")
    given = _by_alternative(texts, market, "--cost", "0.5")
    given = (dict.fromkeys(priced, given[None]) if None in given else {}) | given
    aliases = market.demand.aliases
    return {k: Expression(given[k], "--cost", market.names[k], aliases) for k in market.order if k in given}


def _range(text: str) -> Range:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"--limit: cannot read {text!r}. Give two numbers, the lower first, as in 0.5:2.")
    return low, high


def _prices(market: Market, lever: Lever, position: int) -> tuple[Array, Array]:
    """Where it is on offer, and what each of those cases counts for."""
    known = ~np.isnan(values := lever.values(market.sets)) & market.sets.offered[:, position]
    return values[known], market.sets.cases.factors[known]


def products_of(
    market: Market,
    training: Market,
    levers: dict[int, list[Lever]],
    costs: dict[int, Expression],
    between: Range | None,
    limits: Sequence[str],
) -> list[Product]:
    """`training` gives the observed prices, however few or far off the cases of `market` are."""
    ranges = {key: _range(text) for key, text in _by_alternative(limits, market, "--limit", "0.5:2").items()}
    for position in ranges:
        if position is not None and position not in costs:
            raise InputError(f"--limit: {market.names[position]} has no --cost, so its price stays as it is.")
    products = []
    for position, cost in costs.items():
        name, own = market.names[position], levers.get(position, [])
        if not own:
            priced = listing(market.names[k] for k in levers)
            raise InputError(f"--cost: the model has no price of {name} to set. It has those of {priced}.")
        if len(own) > 1:
            raise InputError(f"The price of {name} could be {listing(x.name for x in own)}. Name it with --price.")
        if training.levels(own[0]) is not None:
            raise InputError(
                f"--price: the model takes '{own[0].column}' as a category, so it knows no price between the levels. "
                "Try each with `hula effects --change`, or fit the price as a number."
            )
        (now, factors), (seen, _) = (_prices(each, own[0], position) for each in (market, training))
        if not len(now):
            raise InputError(f"--cost: {name} is on offer in none of these cases.")
        seen = seen if len(seen) else now
        observed = float(seen.min()), float(seen.max())
        low, high = ranges.get(position) or ranges.get(None) or between or observed
        if low == high:
            raise InputError(f"The price of {name} is always {low:g}. Give a range, as in --limit {name}=LOW:HIGH.")
        current, special = float(np.average(now, weights=factors)), special_values(training, own[0])
        special = special[(low <= special) & (special <= high)]
        products.append(Product(name, position, own[0], cost, current, observed, (low, high), special))
    return products


def _members(text: str, known: set[str]) -> list[str]:
    """Names between commas. A name may have commas of its own."""
    names, pieces = [], text.split(",")
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if ",".join(pieces[:n]).strip() in known), 1)
        names.append(",".join(pieces[:count]).strip())
        del pieces[:count]
    return names


def firms_of(market: Market, products: Sequence[Product], texts: Sequence[str]) -> list[list[int]]:
    """Each firm's places among the products. With none named, one seller has them all."""
    places, firms = {product.position: place for place, product in enumerate(products)}, list[list[int]]()
    for text in texts:
        firms.append([])
        for name in _members(text, set(market.names)):
            if (position := position_of(name, market.demand, "--firm")) not in places:
                raise InputError(
                    f"--firm: {name} has no cost. Add --cost {name}=..., or leave it out to hold its price."
                )
            if any(places[position] in firm for firm in firms):
                raise InputError(f"--firm: {name} is named twice. It can have only one seller.")
            firms[-1].append(places[position])
    if firms and (left := [x.name for place, x in enumerate(products) if not any(place in firm for firm in firms)]):
        raise InputError(f"{listing(left)}: a price that has a --cost needs a --firm too. Add one, or remove the cost.")
    return firms or [list(range(len(products)))]
