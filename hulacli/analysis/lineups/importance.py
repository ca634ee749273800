"""Part-worths, and each attribute's share of their summed ranges."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from hulacli.analysis.effects import Effects
from hulacli.analysis.lineups.attributes import GROUPS_ADVICE, Attributes
from hulacli.analysis.lineups.lineup import LineUp, by_person, summary
from hulacli.analysis.market import Market
from hulacli.errors import InputError, listing
from hulacli.numerics.arrays import Array

_MOST_ALTERNATIVES = 12
ALTERNATIVE = "(alternative)"


def _reference(attributes: Attributes, people: Market) -> LineUp:
    """Products as they were shown, from which one attribute is varied at a time."""
    relabelling, counts = attributes.relabelling, np.bincount(attributes.owners)
    if not attributes.labelled:
        rows, demand = attributes.rows_of(None)[[0, 0]], relabelling.among(["a", "b"], "none")
        return LineUp(attributes, people, demand, attributes.shown.take(rows), [0, 1])
    positions = [k for k in people.order if k in attributes.owners]
    positions = sorted(positions, key=lambda k: -counts[k])[:_MOST_ALTERNATIVES]
    rows = np.array([attributes.rows_of(k)[0] for k in positions])
    return LineUp(attributes, people, relabelling.offering(positions), attributes.shown.take(rows), positions)


def _moves(lineup: LineUp, name: str) -> Iterator[tuple[list[str], Array, Array]]:
    """For each product that has an attribute: its levels, the regressors that they move, and how.

    That is [person or 1, level, regressor].
    """
    attributes, kinds = lineup.attributes, lineup.kinds(lineup.attributes.members[name])
    for product, position in enumerate(lineup.positions[: None if attributes.labelled else 1]):
        if len(levels := attributes.levels(name, position)) > 1:
            changes = lineup.changes(product, {name: np.array(list(levels.values()))}, kinds)
            if (known := ~np.isnan(changes).any(axis=(0, 2))).any():
                moved = np.flatnonzero(abs(changes[:, known]).max(axis=(0, 1)) > 1e-9)
                changes = changes[:, known][:, :, moved].astype(float)
                yield np.array(list(levels))[known].tolist(), moved, by_person(changes, kinds) if kinds[1:] else changes


class PartWorths:
    """From so many draws. Where alternatives are labelled, an attribute has its widest range among them."""

    def __init__(self, attributes: Attributes, people: Market, draws: int | None = None) -> None:
        self._lineup = lineup = _reference(attributes, people)
        self._count, self._inside = draws, [k for k in people.order if k != attributes.relabelling.none]
        widest = {x: sorted(_moves(lineup, x), key=lambda move: -np.ptp(move[2])) for x in attributes.members}
        self._moves = {name: moves for name, moves in widest.items() if moves}
        self._firsts = lineup.demand.first_choices(people.sets.cases)
        self._constants = bool(lineup.market.sets.characteristics.size) and len(self._inside) > 1
        self._levels = {ALTERNATIVE: [people.names[k] for k in self._inside]} if self._constants else {}
        self._levels |= {name: each[0][0] for name, each in self._moves.items()}
        if not self._levels:
            raise InputError("--importance: the model has no attribute with more than one level.")

    def _at(self, turn: int, coefficients: Array) -> Array:
        """The importances, then the part-worths."""
        (of_attributes, constants), (places, firsts) = self._lineup.draws.parts(coefficients), self._firsts
        constants += coefficients[:, places].sum(axis=1, keepdims=True) * firsts
        worths = [[constants[:, self._inside].T]] if self._constants else []
        worths += [
            [
                x[0] @ of_attributes[:, own].T if len(x) == 1 else np.einsum("plk,pk->lp", x, of_attributes[:, own])
                for _, own, x in each
            ]
            for each in self._moves.values()
        ]
        ranges, weights = (
            np.array([np.max([np.ptp(x, axis=0) for x in each], axis=0) for each in worths]),
            self._lineup.weights(turn),
        )
        means = [each[0] @ weights for each in worths]
        return np.concatenate(
            [ranges / np.maximum(ranges.sum(axis=0), 1e-300) @ weights, *(x - x.mean() for x in means)]
        )

    @cached_property
    def _figures(self) -> pd.DataFrame:
        return summary(self._lineup.over_draws(self._at, self._count))

    def table(self) -> pd.DataFrame:
        """The mean over people, about the mean of each attribute's levels."""
        names = [(name, level) for name, levels in self._levels.items() for level in levels]
        return pd.DataFrame(names, columns=["attribute", "level"]).join(
            self._figures[len(self._levels) :].reset_index(drop=True)
        )

    def importances(self) -> Effects:
        table = pd.DataFrame({"attribute": list(self._levels)}).join(self._figures)
        attributes, people, notes = self._lineup.attributes, self._lineup.people, [self._lineup.note()]
        notes.append(
            "A range is over the levels that were shown, so an attribute with wider levels looks more important."
        )
        if attributes.labelled and self._moves:
            notes.append("An attribute has its widest range among the alternatives.")
        if attributes.interact:
            notes.append("Where attributes interact, the others are held as in one product that was shown.")
        dummies = {name: "1" for name, levels in self._levels.items() if levels == ["0", "1"] and name in self._moves}
        apart = listing(dict.fromkeys(name for pair in attributes.never_together(dummies, None) for name in pair))
        advice = f"If they are the dummies of one attribute, it counts several times: {GROUPS_ADVICE}"
        warnings = [f"Some of {apart} never go together. {advice}"] * bool(apart)
        title = "Importance: each attribute's share of the summed ranges of a person's part-worths"
        table = table.sort_values("estimate", ascending=False, ignore_index=True)
        return Effects("importance", title, table, len(people), notes, warnings, population=people.population)
