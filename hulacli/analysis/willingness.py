"""Willingness to pay: what one more unit of a covariate adds to utility, over the marginal utility of money."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hulacli.analysis.effects import Effects
from hulacli.analysis.market import Lever, Market
from hulacli.analysis.regressors import Regressors
from hulacli.data.choices.people import NOBODY, person_keys
from hulacli.errors import InputError, listing
from hulacli.models.choice.demand import sign_remedy
from hulacli.models.choice.prediction.intervals import QUANTILES
from hulacli.models.choice.prediction.people_draws import PeopleDraws
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced

# The share of draws on the wrong side of zero beyond which a ratio's 95% interval starts to mislead.
_DOUBTFUL = 0.005
_ACROSS_PEOPLE, _DRAWS, _PEOPLE, _MOST_VALUES = (5, 25, 75, 95), 400, 8192, 10_000_000
# Stands for infinity, between which and a number a quantile cannot interpolate.
_UNBOUNDED = 1e300
_MEANS = ["mean", "mean_lower", "mean_upper"]


def _price(market: Market, name: str | None) -> tuple[list[Lever], str | None]:
    """Its columns and, if those hold codes, the attribute that turns them into money."""
    if (name := name or market.price_term() or market.price_term(coded=True)) is None:
        attributes = listing(term.name for term in market.demand.attributes) or "none"
        raise InputError(f"--wtp: name the price with --price. The model's attributes are: {attributes}.")
    if levers := market.own_levers(named := market.levers(name, "--price")):
        return levers, None
    numbers = [x.name for x in market.demand.attributes if not x.levels and set(named) <= set(market.terms[x.name])]
    if not named or any(len(lever.users) > 1 for lever in named):
        raise InputError(f"--price: '{name}' is not a number that belongs to one alternative, as a price does.")
    if name not in numbers and len(numbers) != 1:
        raise InputError(
            f"--price: the model takes '{name}' as a category. Fit the price as one attribute that is a number, and "
            "name that attribute."
        )
    return named, name if name in numbers else numbers[0]


def _money(regressors: Regressors, levers: list[Lever], coded: str | None) -> dict[int, Array]:
    """For each alternative, the moves of its regressors when its price falls by a unit."""
    market, moves = regressors.market, dict[int, Array]()
    for lever in levers:
        (position,), owners = lever.users, list(market.demand.owners.values())
        if coded:
            place = next(place for place in market.demand.places[coded] if position in owners[place])
            move = regressors.of_attribute(coded, position).get(place, np.eye(1, len(owners), place))
        elif not np.nan_to_num(move := regressors.slopes(lever, position)).any():
            continue
        if _common([moves.setdefault(position, -move), -move]) is None:
            own = listing(each.name for each in levers if each.users == lever.users)
            raise InputError(f"--price: {market.names[position]} has several price columns ({own}). Name one of them.")
    if not moves:
        raise InputError(f"--price: {listing(lever.name for lever in levers)} has no effect on the average case.")
    return moves


def _common(moves: list[Array]) -> Array | None:
    """The one move that they all are, in the cases where they are known. It has one row if those are all alike."""
    merged = moves[0]
    for move in moves[1:]:
        if (abs(move - merged) > 1e-5 * abs(merged)).any():
            return None
        merged = np.where(np.isnan(merged), move, merged)
    known = merged[~np.isnan(merged).any(axis=1)]
    return known[:1] if len(known) and np.allclose(known, known[0], rtol=1e-5, atol=0) else merged


def _rows(regressors: Regressors, money: dict[int, Array]) -> Iterator[tuple[str, str, Array, Array]]:
    """A coefficient's name, who pays unless that makes no difference, and the moves for its unit and for money's."""
    market, demand = regressors.market, regressors.market.demand
    common, of_price = _common(list(money.values())), np.any([np.nan_to_num(x).any(0) for x in money.values()], 0)
    terms = [term for term in demand.attributes if not of_price[demand.places[term.name]].all()]
    moves = {
        (place, k): move for x in terms for k in x.columns for place, move in regressors.of_attribute(x.name, k).items()
    }
    for place, (name, owners) in enumerate(demand.owners.items()):
        values = {k: moves.get((place, k), np.eye(1, len(of_price), place)) for k in market.order if k in owners}
        if of_price[place] or not values:
            continue
        if (demand.characteristics or demand.habit) and name.startswith("intercept["):
            values = {k: regressors.of_intercept(place, k) for k in values}
        if common is not None and (value := _common(list(values.values()))) is not None:
            yield name, "", value, common
            continue
        for k, value in values.items():
            if (own := money.get(k, common)) is not None:
                yield name, market.names[k], value, own


def _ratios(values: Array, money: Array) -> Array:
    """No rise in price offsets a gain for someone who does not mind paying, so they rank beyond everyone who does."""
    return np.divide(values, money, out=np.sign(values) * _UNBOUNDED, where=money > 0)


def _shares_of_people(market: Market, count: int) -> Array:
    """[case]: someone with many cases is still one person."""
    cases, person = market.part(0, count).cases, market.demand.person
    if not person or person not in cases.frame.columns:
        return cases.factors
    _, whose, sizes = np.unique(keys := person_keys(cases, person), return_inverse=True, return_counts=True)
    return cases.factors / np.where(keys == NOBODY, 1, sizes[whose])


def _figures(
    market: Market, shares: Array, value: Array, money: Array, most: int, size: int, own: PeopleDraws | None
) -> tuple[Array, Array]:
    """The median person's figure and its interval, the quantiles across people, and their mean and its interval.

    Also [draw] the wrong signs. Where people differ, it takes at `most` so many draws of `size` people: from the
    population, or with the `own` tastes of the cases' people.
    """
    demand, each_case = market.demand, np.zeros((len(shares) if own or market.sets.modifiers.size else 1, 1))
    value, money, _ = np.broadcast_arrays(value, money, each_case)
    shares = shares[: len(value)] * (known := ~np.isnan(value + money).any(axis=1))
    used, names = np.flatnonzero((abs(value) + abs(money))[known].any(axis=0)), list(demand.owners)
    value, money = value[:, used], money[:, used]
    if (
        (value == value[0]).all()
        and (money == money[0]).all()
        and not any(names[place] in demand.varying for place in used)
    ):
        marginal = demand.coefficients[:, used] @ money[0]
        quantiles = np.tile(_ratios(demand.coefficients[:, used] @ value[0], marginal), (2 + len(_ACROSS_PEOPLE), 1))
        wrong = (marginal <= 0) * 1.0
    else:
        # Each case stands for pairs of people in proportion to its share. Sorted, like cases cover all the tastes.
        mean = demand.coefficients[:, used].mean(axis=0)
        order = np.argsort(np.arctan2(value @ mean, money @ mean), kind="stable")
        places = (np.arange(size) // 2 + 0.5) * 2 / size * shares.sum()
        cases = order[np.cumsum(shares[order]).searchsorted(places)]
        value, money, count, found = value[cases], money[cases], len(demand.coefficients), []
        ranks = np.array([50, *_ACROSS_PEOPLE]) * size // 100
        draws = evenly_spaced(count, min(count, most))
        tastes = demand.tastes(draws, size, used, market.sets.modifiers[cases])
        for people in (own.coefficients(k)[:, used][cases] for k in range(len(draws))) if own else tastes:
            values, marginal = (np.einsum("pc,pc->p", people, each) for each in (value, money))
            ratios = np.sort(_ratios(values, marginal))
            found.append([*(ratios[ranks - 1] + ratios[ranks]) / 2, (ratios / size).sum(), np.mean(marginal <= 0)])
        quantiles, wrong = np.transpose(found)[:-1], np.transpose(found)[-1]
        over = used[money.any(axis=0).argmax()]
        if demand.random and demand.classes == 1 and not own and names[over] in demand.signed:
            for turn, people in enumerate(demand.ratio_tastes(draws, used, market.sets.modifiers[cases], over)):
                quantiles[-1, turn] = (
                    _ratios(*(np.einsum("pc,pc->p", people, x) for x in (value, money))) / size
                ).sum()
    median, mean = np.quantile(quantiles[[0, -1]], [0.5, *QUANTILES], axis=1).T
    figures: Array = np.r_[median, np.median(quantiles[1:-1], axis=1), mean]
    return np.where(abs(figures) > _UNBOUNDED**0.5, np.copysign(np.inf, figures), figures), wrong


def willingness_to_pay(
    market: Market, price: str | None = None, draws: int = _DRAWS, people: int = _PEOPLE, own: bool = False
) -> Effects:
    """Posterior medians, since a ratio has no mean. For their `own` tastes, the market has a case for each person."""
    (levers, coded), demand = _price(market, price), market.demand
    count = min(len(market), people // 2, max(_MOST_VALUES // len(market.names) // len(demand.owners), 500))
    regressors, shares = Regressors(market, count, [] if coded else levers), _shares_of_people(market, count)
    rows, doubts, own_cases = [], [], False
    moves, tastes = _money(regressors, levers, coded), demand.people(market.part(0, count)) if own else None
    of_price = np.array(list(demand.owners))[
        np.any([np.nan_to_num(x).any(axis=0) for x in moves.values()], axis=0)
    ].tolist()
    for name, payer, value, money in _rows(regressors, moves):
        if np.isnan(value + money).any(axis=1).all():  # on offer in none of these cases
            continue
        figures, wrong = _figures(market, shares, value, money, draws, people, tastes)
        rows.append((name, payer, *figures[:-3], wrong.mean(), *figures[-3:]))
        doubts.append(np.mean(wrong >= 0.5))
        own_cases |= max(len(value), len(money)) > 1
    if not rows:
        raise InputError("--wtp: the model has nothing but the price to put a value on.")
    prices = coded or listing(dict.fromkeys(lever.column for lever in levers), 3)
    if min(doubts) > QUANTILES[1]:
        raise InputError(
            f"--wtp: utility rises with {prices} for most people, so no rise in price offsets anything. Prices may "
            "have been high when demand was, or the model may lack a measure of quality. --price names another price."
        )

    columns = ["coefficient", "alternative", "estimate", "lower", "upper"]
    table = pd.DataFrame(rows, columns=[*columns, *(f"q{q}" for q in _ACROSS_PEOPLE), "wrong_sign", *_MEANS])
    # Where the marginal utility of money can be as near 0 as one likes, the ratio has no mean across people.
    alone = all(np.nan_to_num(x).any(axis=0).sum() == 1 for x in moves.values()) or not demand.random
    if not (has_mean := demand.classes > 1 or (set(of_price) <= set(demand.signed) and alone)):
        table = table.drop(columns=_MEANS)
    notes = [
        "A negative figure is a cost: people would pay that much for one unit less. The estimates are medians.",
        f"The figures are in the units of {prices}. Where utility is not linear in price, they hold for small changes "
        "at the mean price.",
    ]
    notes += ["These are the people of the fit, each with their own tastes."] * own
    if own_cases:
        notes.append(
            f"People have their own characteristics, from {count:,} cases. A covariate's figure includes its "
            "interactions, and an intercept's the characteristics. The rows of those say what a unit of them adds. "
            "A level's figure is over the cases that can have both it and the first."
        )
    if differ := own_cases or bool(demand.varying):
        notes.append(
            "People differ, so the estimate and its interval are the median person's, and q5 to q95 are percentiles "
            f"across people. wrong_sign is the share of people whose utility rises with {prices}: up to "
            f"{table['wrong_sign'].max():.1%}."
        )
        notes += [
            "`mean` is the mean across people, on which those who hardly mind the price weigh heavily."
        ] * has_mean
        if table["wrong_sign"].max() > _DOUBTFUL and demand.classes == 1 and set(of_price) & set(demand.random):
            notes.append(f"To rule that out, and to get a mean across people, {sign_remedy(demand, of_price)}.")
    if np.isinf(table[table.columns[2:]].to_numpy()).any():
        notes.append("Where utility rises with price no finite price offsets a change, so the figure is inf or -inf.")
    warnings = [
        f"The effect of {prices} may be zero: it is positive in {max(doubts):.1%} of the draws. Willingness to pay "
        "divides by it, so it may be of any size."
    ] * bool(max(doubts) > _DOUBTFUL)
    title = "Willingness to pay: the rise in price that offsets one more unit of each covariate"
    return Effects("willingness_to_pay", title, table if differ else table[columns], notes=notes, warnings=warnings)
