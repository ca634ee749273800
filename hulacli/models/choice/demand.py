"""A fitted choice model, as effects, prices and reports see it.

Alternatives are in the model's own order throughout, `Demand.alternatives`; `Demand.listed` is the user's.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hulacli.data.choices.layouts import Cases
from hulacli.data.tables.table import Table
from hulacli.models.choice.inputs.design import ChoiceSets, Design, Term, subset
from hulacli.models.choice.kernel import Predictor, Probabilities
from hulacli.models.choice.parameters import Parameters
from hulacli.numerics.arrays import Array
from hulacli.numerics.lattice import lattice


class Demand:
    """A fitted choice model.

    aliases       the name by which a raw column is known, for its other spellings
    centre        the draw at the posterior mean
    compared      the raw columns of expressions that may jump
    coefficients  [draw, coefficient] in the user's units
    owners        for each coefficient by name, the alternatives in whose utilities it appears
    places        for each attribute and characteristic by name, the positions of its coefficients
    random        the coefficients of which each person has their own
    person        the column that names a training person, if cases that have it get that person's own tastes
    """

    def __init__(self, design: Design, maps: Parameters, predictor: Predictor, draws: Array) -> None:
        self._design, self._maps, self.predictor, self._draws = design, maps, predictor, draws
        self.person = predictor.known.column if predictor.known else None
        self.random = maps.tastes.names if maps.tastes else []
        self.alternatives, self.listed, self.centre = design.alternatives, design.listed, predictor.centre
        self.aliases, self.coefficients = design.aliases, draws[:, : maps.count] @ maps.to_user.T
        self.attributes = design.terms(design.spec.attributes)
        self.characteristics = design.terms(design.spec.characteristics)
        self.availability = Term("available", {k: each.columns for k, each in design.available.items()})
        self.compared = {column for each in design.expressions if not each.continuous for column in each.columns}
        self.owners, place = design.owners, {name: k for k, name in enumerate(design.coefficient_names)}
        self.places = {each.name: [place[name] for name in each.names] for each, _ in design.attributes}
        for each, _ in design.characteristics:
            self.places[each.name] = [place[f"{name}[{other}]"] for name in each.names for other in design.others]

    def representatives(self, count: int) -> Sequence[Any]:
        """Draws that stand for the posterior."""
        return self.predictor.representatives(min(count, len(self.coefficients)))

    def choice_sets(
        self, cases: Cases, table: Table, withdrawn: Sequence[int] = (), offered: Array | None = None
    ) -> ChoiceSets:
        """Evaluate and check. `table` says whether a case with a missing value is an error or is dropped.

        `offered` [case, alternative] stands in for the availability in the data.
        """
        values = self._design.values(cases, table, offered)
        return replace(values, offered=values.offered & ~np.isin(range(len(self.listed)), withdrawn))

    def subset(self, sets: ChoiceSets, positions: Array) -> ChoiceSets:
        return subset(sets, positions)

    def block(self, sets: ChoiceSets) -> dict[str, Array]:
        known = self.predictor.known
        return sets.block(self._maps.shift) | (known.keys(sets.cases) if known else {})

    def integrator(
        self, sets: ChoiceSets, points: int, alike: bool = False, only: Array | None = None
    ) -> Probabilities:
        """With `alike` every case has the same points; otherwise their errors cancel in a sum.

        With `alike`, a known person's tastes are also drawn anew with each draw, and not averaged over.
        `only` is a mask [case, alternative] of the probabilities that are wanted.
        """
        wanted, numbers = None if only is None else sets.offered & only, sets.cases.numbers.astype(np.int64)
        return self.predictor.probabilities(self.block(sets), wanted, None if alike else numbers, points)

    def individuals(self, sets: ChoiceSets, points: int, only: Array) -> Callable[[Any, int], tuple[Array, Array]]:
        """From a draw and a key, which picks one person's tastes at random for each case, to what that person has.

        That is their coefficients [case, coefficient], and the log probabilities of the alternatives in `only`.
        """
        numbers = sets.cases.numbers.astype(np.int64)
        return self.predictor.individuals(self.block(sets), sets.offered & only, numbers, points)

    def doubts(self, sets: ChoiceSets, name: str) -> list[str]:
        """Warnings about the ids of the people in the new data called `name`."""
        if self.predictor.known is None:
            return []
        (recognition := self.predictor.known.recognition()).add(sets.cases)
        return recognition.warnings(name)

    def population(self) -> "Demand":
        """The same, with everyone a stranger."""
        (strangers := copy.copy(self.predictor)).known = None
        return Demand(self._design, self._maps, strangers, self._draws) if self.person else self

    def tastes(self, draws: Array, count: int, places: Array) -> Iterator[Array]:
        """At each of these positions among the draws: some coefficients [person, place] of `count` people.

        They come in mirrored pairs and keep their places in the population, over which any stretch of them is spread.
        """
        tastes, size = self._maps.tastes, max(len(self.random), 1)
        # The lattice's first coordinate is the place in the list.
        half = special.ndtri(lattice(count // 2, size + 1)[:, 1:].astype(float) + 1 / count)
        normals = np.stack([half, -half], axis=1).reshape(count, size)
        for population, own in zip(self.coefficients[draws], self._draws[draws, self._maps.of_tastes]):
            yield (
                tastes.coefficients(population, own, normals, places)
                if tastes
                else np.tile(population[places], (count, 1))
            )

    def nanoseconds(self, points: int, slopes: bool) -> float:
        """The rough cost of one case at one draw. It is a formula, so that results do not depend on the machine."""
        return self.predictor.nanoseconds(points, slopes)

    def regressors(self, design: Array, positions: Array) -> Array:
        """[case, coefficient] for one alternative of each case, up to a vector common to all its alternatives."""
        size, attributes = self._maps.size, self._maps.attributes
        own, (differences, traits) = np.eye(size + 1)[positions, 1:], np.hsplit(design, [attributes * size])
        of_attributes = np.einsum("caj,cj->ca", differences.reshape(len(design), attributes, size), own)
        stored = np.hstack([of_attributes, (traits[:, :, None] * own[:, None]).reshape(len(design), -1)])
        return stored[:, self._maps.order]

    def correlations(self) -> tuple[list[str], Array]:
        """The alternatives but the base, and the mean correlations of their errors less the base's; none if fixed."""
        matrix = self.predictor.correlations()
        return self._design.others[: len(matrix)], matrix


def readers(demand: Demand) -> dict[str, list[int]]:
    """Each raw column that the model needs, and the alternatives that it bears on."""
    found: dict[str, set[int]] = {}
    for term in (*demand.attributes, *demand.characteristics, demand.availability):
        for position, columns in term.columns.items():
            for column in columns:
                found.setdefault(column, set()).add(position)
    return {column: sorted(positions) for column, positions in found.items()}


def categorical_columns(demand: Demand) -> set[str]:
    return {column for term in (*demand.attributes, *demand.characteristics) for column in term.categories}
