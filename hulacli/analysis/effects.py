"""Elasticities, average marginal effects and what-if shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hulacli.analysis import long_run
from hulacli.analysis.averaging import Estimates, Measure, estimate
from hulacli.analysis.market import Lever, Market
from hulacli.data.checks.ranges import Extrapolation
from hulacli.errors import InputError, listing
from hulacli.models.choice.demand import ChoiceSets
from hulacli.models.choice.prediction.scenario import Scenario
from hulacli.numerics.arrays import Array

_RANGE_CASES = 1000
# A share of the cases that is only rounding.
_NO_CASES = 1e-9


@dataclass(frozen=True)
class Effects:
    """`table` has a row for each figure. `cases` is how many were averaged over, if any were, out of `population`."""

    kind: str
    title: str
    table: pd.DataFrame
    cases: int | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    population: int | None = field(default=None, kw_only=True)

    def facts(self) -> dict[str, Any]:
        """All but the table, as JSON."""
        words = {"title": self.title, "notes": self.notes, "warnings": self.warnings}
        return {"effect": self.kind, "population": self.population, "cases": self.cases, **words}


@dataclass(frozen=True)
class Segmented(Effects):
    """`parts` has the answer for each value of the column `by`, and the table has all their rows."""

    by: str = ""
    parts: dict[str, Effects] = field(default_factory=dict)

    def facts(self) -> dict[str, Any]:
        segments = [{"value": value} | part.facts() for value, part in self.parts.items()]
        return super().facts() | {"by": self.by, "segments": segments}


def segmented(by: str, parts: dict[str, Effects]) -> Segmented:
    first, table = next(iter(parts.values())), pd.concat([part.table for part in parts.values()], ignore_index=True)
    values = [value for value, part in parts.items() for _ in range(len(part.table))]
    table.insert(0, "segment" if by in table else by, values)

    def merged(key: str) -> list[str]:
        """What does not hold for all says whom it is about."""
        texts = {value: getattr(part, key) for value, part in parts.items()}
        common = [text for text in getattr(first, key) if all(text in own for own in texts.values())]
        return common + [f"{by} = {value}: {x}" for value, own in texts.items() for x in own if x not in common]

    cases, population = (sum(getattr(part, key) or 0 for part in parts.values()) for key in ("cases", "population"))
    words = merged("notes"), merged("warnings")
    return Segmented(
        first.kind, f"{first.title}, by {by}", table, cases or None, *words, by, parts, population=population
    )


def _table(market: Market, key: str, labels: Sequence[str], found: Estimates) -> pd.DataFrame:
    """From estimates [label, alternative]."""
    figures = {"estimate": found.estimate, "lower": found.lower, "upper": found.upper, "sampling_error": found.error}
    index = pd.MultiIndex.from_product([labels, market.demand.listed], names=[key, "alternative"])
    return pd.DataFrame({name: each[:, market.order].ravel() for name, each in figures.items()}, index).reset_index()


def sampling_note(market: Market, found: Estimates) -> str:
    whose = ""
    if market.demand.random:
        own = market.demand.person in market.sets.cases.frame.columns
        whose = " Any training people have their own tastes." if own else " Everyone has the population's tastes."
    whose += " They count by their weights." * (market.sets.cases.weights is not None)
    if lacking := int((np.isnan(found.lower) & ~np.isnan(found.estimate)).sum()):
        whose += f" {lacking:,} of the figures rest on too few cases to have an interval."
    if market.population == 1:
        return f"For the one case there is.{whose}"
    if found.cases >= market.population:
        return f"Averaged over all {market.population:,} {market.origin}.{whose}"
    return (
        f"Averaged over a random {found.cases:,} of the {market.population:,} {market.origin}. That adds a standard "
        f"error of up to {np.nan_to_num(found.error).max():.2g}, which the intervals include; --cases uses more.{whose}"
    )


def probabilities_of(market: Market, every: Sequence[ChoiceSets], points: int) -> Callable[[Any], Array]:
    """A function from a draw to [case, version, alternative], for some versions of the same cases."""
    integrators = [market.demand.integrator(sets, points) for sets in every]
    return lambda draw: special.softmax(np.stack([each.log_probabilities(draw) for each in integrators], 1), axis=2)


def _responses(
    market: Market, levers: Sequence[Lever], sets: ChoiceSets, points: int, relative: bool
) -> Callable[[Any], Array]:
    """A function from a draw to [case, 1 + lever, alternative]: the probabilities, then their derivatives."""
    sizes = [np.nan_to_num(lever.values(sets))[:, None] if relative else 1.0 for lever in levers]
    directions = np.stack([market.slopes(lever, sets) * size for lever, size in zip(levers, sizes)], axis=1)
    integrator = market.demand.integrator(sets, points)

    def at(draw: Any) -> Array:
        probabilities, changes = integrator.responses(draw, directions)
        return np.concatenate([probabilities[:, None], changes], axis=1)

    return at


def measure_size(market: Market, derivatives: int, versions: int) -> tuple[Callable[[int], float], int]:
    """A measure's cost and width."""
    demand, count = market.demand, len(market.names)
    width = (derivatives + versions) * (market.part(0, 1).design().shape[1] + 3 * count) + count**2

    def nanoseconds(points: int) -> float:
        passes = bool(derivatives) * demand.nanoseconds(points, True) + versions * demand.nanoseconds(points, False)
        return passes + width * (1 + bool(derivatives) * count / 20)

    return nanoseconds, width


def elasticities(market: Market, levers: Sequence[Lever], every_case: bool = False) -> Effects:
    """d log(share) / d log(column), when the column moves by the same factor in every case."""
    numeric = [lever for lever in levers if market.levels(lever) is None]
    categories = listing(dict.fromkeys(lever.column for lever in levers if lever not in numeric))
    if not numeric:
        raise InputError(f"A category has no elasticity ({categories}). Use --marginal.")
    measure = Measure(
        lambda sets, points: _responses(market, numeric, sets, points, relative=True),
        lambda means: means[..., 1:, :] / means[..., :1, :],
        *measure_size(market, len(numeric), 0),
    )
    found = estimate(market, measure, every_case)
    return Effects(
        "elasticities",
        "Elasticities: the % change in each alternative's share when a column rises by 1%",
        _table(market, "column", [lever.name for lever in numeric], found),
        found.cases,
        [sampling_note(market, found)] + [f"For categories ({categories}), see --marginal."] * bool(categories),
    )


def _switch_notes(labels: list[str], shares: Array) -> list[str]:
    """For the effects that are possible in only these `shares` of the cases."""
    partly = [f"{label} ({100 * x:.3g}%)" for label, x in zip(labels, shares) if _NO_CASES < x < 1 - _NO_CASES]
    never = [label for label, share in zip(labels, shares) if share <= _NO_CASES]
    reason = "would make a combination that the training data did not have, or need a value that is missing"
    some = f"In some cases a switch of level {reason}. These effects are over the share of cases where it is possible"
    none = f"There is no effect of {listing(never, 20)}: in every case, the switch of level {reason}."
    return [f"{some}: {listing(partly, 20)}."] * bool(partly) + [none] * bool(never)


def marginal_effects(market: Market, levers: Sequence[Lever], every_case: bool = False) -> Effects:
    """The mean derivative of each probability; for a category, the mean change from its first level to each other.

    That change is averaged over the cases that can have both levels.
    """
    levels = {lever: market.levels(lever) or [] for lever in levers}
    numeric = [lever for lever in levers if not levels[lever]]
    settings = [(lever, level) for lever in levers for level in levels[lever]]
    others = [place for place, (lever, level) in enumerate(settings) if level != levels[lever][0]]
    firsts = [settings.index((lever, levels[lever][0])) for lever in levers for _ in levels[lever][1:]]
    if not numeric and not others:
        raise InputError(f"These cases have only one level of {listing(lever.name for lever in levers)}.")

    def prepare(sets: ChoiceSets, points: int) -> Callable[[Any], Array]:
        """Its values are [case, effect, alternative + 1]. The last is 1 where the effect is impossible."""
        slopes = _responses(market, numeric, sets, points, relative=False) if numeric else None
        switched = [market.switched(lever, sets, level) for lever, level in settings]
        versions = probabilities_of(market, [each for each, _ in switched], points)
        both = [switched[first][1] & switched[other][1] for first, other in zip(firsts, others)]
        possible = np.column_stack([np.ones((len(sets.cases), len(numeric)), bool), *both])[:, :, None]

        def at(draw: Any) -> Array:
            parts = [slopes(draw)[:, 1:]] if slopes else []
            if settings:
                probabilities = versions(draw)
                parts.append(probabilities[:, others] - probabilities[:, firsts])
            return np.concatenate([np.concatenate(parts, axis=1) * possible, ~possible], axis=2)

        return at

    def statistic(means: Array) -> Array:
        """The effects where they are possible, then that share of the cases."""
        share = 1 - means[..., -1:]
        return np.concatenate([means[..., :-1] / np.maximum(share, _NO_CASES), share], axis=-1)

    measure = Measure(prepare, statistic, *measure_size(market, len(numeric), len(settings)))
    found = estimate(market, measure, every_case)
    labels = [lever.name for lever in numeric] + [f"{x.name}={level}" for x in levers for level in levels[x][1:]]
    shares, table = found.estimate[:, -1], _table(market, "column", labels, found)
    if (shares <= _NO_CASES).all():
        raise InputError(f"{_switch_notes(labels, shares)[0]} Use --change to move several columns at once.")
    references = dict.fromkeys(f"{lever.column}={levels[lever][0]}" for lever, _ in settings)
    notes = [sampling_note(market, replace(found, error=found.error[:, :-1]))]
    notes += [f"Categories are against {listing(references, 20)}."] * bool(references)
    return Effects(
        "marginal_effects",
        "Average marginal effects: the change in each alternative's probability for one more unit of a column",
        table[np.repeat(shares > _NO_CASES, len(market.names))].reset_index(drop=True),
        found.cases,
        notes + _switch_notes(labels, shares),
    )


def _extrapolation(market: Market, scenario: Scenario) -> list[str]:
    """A warning if the changes take a column beyond its values in the sample of training cases."""
    after = scenario.choice_sets(market.part(0, _RANGE_CASES), market.table)
    levers = [x for x in market.levers() if x.column in scenario.changed and market.levels(x) is None]
    known = {lever.name: lever.values(market.training.sets) for lever in levers}
    beyond = Extrapolation({name: (np.nanmin(x), np.nanmax(x)) for name, x in known.items() if np.isfinite(x).any()})
    for lever in levers:
        beyond.look(lever.name, lever.values(after))
    return beyond.warnings("The what-if")


def what_if(market: Market, scenario: Scenario, every_case: bool = False) -> Effects:
    """Shares before and after, their change, and the part of the touched alternatives' change that each other takes."""
    touched = np.isin(range(len(market.names)), scenario.touched)

    def statistic(shares: Array) -> Array:
        before, after, change = np.moveaxis(shares, -2, 0)
        diversion = np.where(touched, np.nan, change / -change[..., touched].sum(axis=-1, keepdims=True))
        return np.stack([before, after, change, diversion], axis=-2)

    def prepare(sets: ChoiceSets, points: int) -> Callable[[Any], Array]:
        versions = probabilities_of(market, [sets, scenario.choice_sets(sets, market.table)], points)

        def at(draw: Any) -> Array:
            both = versions(draw)
            return np.concatenate([both, np.diff(both, axis=1)], axis=1)

        return at

    found = estimate(market, Measure(prepare, statistic, *measure_size(market, 0, 2)), every_case)
    table = _table(market, "quantity", ["before", "after", "change", "diversion"], found)
    notes = [sampling_note(market, found)]
    if market.demand.habit and len(market.names) <= long_run.MOST_ALTERNATIVES:
        settled = long_run.long_run_shares(market, scenario, measure_size(market, 0, 2 * len(market.names)), every_case)
        table = pd.concat([table, _table(market, "quantity", long_run.QUANTITIES, settled)], ignore_index=True)
        notes.append(long_run.NOTE)
    elif market.demand.habit:
        notes.append(f"There are no long-run shares beyond {long_run.MOST_ALTERNATIVES} alternatives.")
    shares = table["quantity"].str.endswith(("before", "after"))
    table.loc[shares, ["lower", "upper"]] = table.loc[shares, ["lower", "upper"]].clip(0, 1)
    moves = found.estimate[2, touched]
    if touched.all() or not ((moves > 0).all() or (moves < 0).all()):
        table = table[table["quantity"] != "diversion"]
    else:
        names = listing((market.names[k] for k in market.order if touched[k]), 4)
        notes.append(
            f"Diversion is the part of the share {'lost' if moves[0] < 0 else 'won'} by {names} that "
            f"{'goes to' if moves[0] < 0 else 'comes from'} each other alternative."
        )
    warnings = _extrapolation(market, scenario)
    warnings += [] if found.estimate[2].any() else ["The what-if changes no probability in these cases."]
    table = table.dropna(subset="estimate").reset_index(drop=True)
    return Effects("what_if", f"Shares if {scenario.description}", table, found.cases, notes, warnings)
