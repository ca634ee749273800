"""A fitted choice model, as effects, prices and reports see it.

Alternatives are in the model's own order throughout, `Demand.alternatives`; `Demand.listed` is the user's.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hulacli.data.choices.layouts import Cases, Layout
from hulacli.data.tables.table import Table
from hulacli.models.choice.inputs.derived import derived_values, earlier_choice
from hulacli.models.choice.inputs.design import ChoiceSets, Design, Term, subset
from hulacli.models.choice.inputs.reading import cases_of
from hulacli.models.choice.kernel import Kernel
from hulacli.models.choice.likelihood.sums import picked
from hulacli.models.choice.parameters import Parameters
from hulacli.models.choice.prediction.base import Predictor, Probabilities
from hulacli.models.choice.prediction.people_draws import PeopleDraws
from hulacli.models.choice.spec import FIRST_CHOICE
from hulacli.models.choice.tastes.normal import NormalTastes
from hulacli.numerics.arrays import Array
from hulacli.numerics.lattice import lattice


class Demand:
    """A fitted choice model.

    aliases       the name by which a raw column is known, for its other spellings
    centre        the draw at the posterior mean
    compared      the raw columns of expressions that may jump
    coefficients  [draw, coefficient] in the user's units; those that vary are a middling person's, of the first class
    derived       the attributes that hula makes itself, and `habit` whether the last choice is one
    owners        for each coefficient by name, the alternatives in whose utilities it appears
    places        for each attribute and characteristic by name, the positions of its coefficients
    random        the coefficients of which each person has their own, and `varying` those that shifters move too
    signed        those that cannot change their sign
    classes       how many latent classes there are, or 1
    person        the column that names a training person, if cases that have it get that person's own tastes
    """

    def __init__(self, design: Design, maps: Parameters, kernel: Kernel, predictor: Predictor, draws: Array) -> None:
        self._design, self._maps, self._kernel, self.predictor, self._draws = design, maps, kernel, predictor, draws
        self.person = predictor.known.column if predictor.known else None
        self.random = maps.tastes.names if maps.tastes else []
        self.alternatives, self.listed, self.centre = design.alternatives, design.listed, predictor.centre
        self.aliases, names, links = design.aliases, np.array(design.coefficient_names), maps.links
        self.varying = list(dict.fromkeys([*self.random, *names[links.reached(links.shifts[:, 0])].tolist()]))
        self.classes, self.derived, self.habit = len(maps.of_classes), design.derived, bool(design.spec.habit)
        self.signed = names[links.signs != 0].tolist()
        middling = np.zeros(1, int), np.zeros((1, len(links.random))), maps.typical.mean(axis=0, keepdims=True)
        self.coefficients = maps.coefficients(draws, *middling, np.arange(maps.count))
        self.attributes = design.terms(design.spec.attributes)
        self.characteristics = design.terms([covariate.name for covariate, _ in design.traits])
        self.availability = Term("available", {k: each.columns for k, each in design.available.items()})
        self.compared = {column for each in design.expressions if not each.continuous for column in each.columns}
        self.owners, place = design.owners, {name: k for k, name in enumerate(design.coefficient_names)}
        self.places = {each.name: [place[name] for name in each.names] for each, _ in design.attributes}
        self.places |= {each.name: [] for each, _ in design.modifiers}
        for each, _ in design.characteristics:
            self.places[each.name] = [place[f"{name}[{other}]"] for name in each.names for other in design.others]

    def first_choices(self, cases: Cases) -> tuple[list[int], Array]:
        """The place of any coefficient of the first choice, which is part of a person's intercepts, and its values."""
        places = self.places[FIRST_CHOICE] if FIRST_CHOICE in self.derived else []
        return places, derived_values(FIRST_CHOICE, cases, self._design.shares)

    @property
    def held_fixed(self) -> list[str]:
        """Notes on what does not respond when a column changes."""
        notes = ["The figures are for the next purchase: each case keeps its last choice."] * self.habit
        return notes + [f"The control of {name} is held fixed." for name in self._design.spec.instruments or {}]

    def cases(self, layout: Layout, columns: list[str], choices: bool) -> Iterator[Cases]:
        """With their weights, and the values of any derived attributes. With `choices`, none that opens a habit."""
        for cases in cases_of(self._design, layout, columns, choices, weights=True):
            yield cases.take(np.flatnonzero(earlier_choice(cases) >= 0)) if choices and self.habit else cases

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

    def people(self, sets: ChoiceSets) -> PeopleDraws:
        """For sets that have one case for each person."""
        return PeopleDraws(self._maps, self._kernel, self.predictor, self._draws, sets, self.block(sets))

    def doubts(self, sets: ChoiceSets, name: str) -> list[str]:
        """Warnings about the ids of the people in the new data called `name`."""
        if self.predictor.known is None:
            return []
        (recognition := self.predictor.known.recognition()).add(sets.cases)
        return recognition.warnings(name)

    def population(self) -> "Demand":
        """The same, with everyone a stranger."""
        (strangers := copy.copy(self.predictor)).known = None
        return Demand(self._design, self._maps, self._kernel, strangers, self._draws) if self.person else self

    def tastes(self, draws: Array, count: int, places: Array, modifiers: Array | None = None) -> Iterator[Array]:
        """At each of these positions among the draws: some coefficients [person, place] of `count` people.

        They come in mirrored pairs and keep their places in the population, over which any stretch of them is spread.
        They have these `modifiers` [person, Z], or else typical ones.
        """
        maps, size = self._maps, max(len(self._maps.links.random), 1)
        # The lattice's first coordinate is the place in the list.
        half = lattice(count // 2, size + 1)[:, 1:].astype(float) + 1 / count
        uniforms = np.stack([half, 1 - half], axis=1).reshape(count, size).T
        modifiers = maps.typical[np.arange(count) * len(maps.typical) // count] if modifiers is None else modifiers
        people = special.ndtri(uniforms)[None, None, None], maps.standardised(modifiers).T[None]
        for draw in self._draws[draws, None]:
            classes, offsets = np.zeros(1, int), np.zeros((0, 1))
            if maps.tastes:
                mixture = maps.tastes.mixture(draw[:, maps.of_tastes], *people)
                classes, offsets = picked(np.exp(mixture.log_weights[0, :, 0]), uniforms[0]), mixture.offsets[0, 0, 0]
            yield maps.coefficients(draw, classes, offsets.T, modifiers, places)

    def ratio_tastes(self, draws: Array, places: Array, modifiers: Array, over: int) -> Iterator[Array]:
        """Like `tastes`, for the one person whose ratios to the signed coefficient `over` are the population's means.

        Those of a log-normal rest on a tail that no sample of people gets right.
        """
        maps, links, tastes = self._maps, self._maps.links, self._maps.tastes
        assert isinstance(tastes, NormalTastes)
        divisor = (links.random == over) * (links.price is None)
        for draw in self._draws[draws, None]:
            root = tastes.omega.roots(draw[:, maps.of_tastes])[0] / tastes.scale[:, None]
            offsets = abs(links.signs[links.random]) * (root**2).sum(axis=1) / 2 - root @ (divisor @ root)
            yield maps.coefficients(draw, np.zeros(1, int), offsets[None], modifiers, places)

    def nanoseconds(self, points: int, slopes: bool) -> float:
        """The rough cost of one case at one draw. It is a formula, so that results do not depend on the machine."""
        return self.predictor.nanoseconds(points, slopes)

    def regressors(self, design: Array, positions: Array) -> Array:
        """[case, coefficient] for one alternative of each case, up to a vector common to all its alternatives."""
        size, attributes = self._maps.size, self._maps.attributes
        own, (differences, traits) = (
            np.eye(size + 1)[positions, 1:],
            np.hsplit(design[:, : len(self._maps.shift)], [attributes * size]),
        )
        of_attributes = np.einsum("caj,cj->ca", differences.reshape(len(design), attributes, size), own)
        stored = np.hstack([of_attributes, (traits[:, :, None] * own[:, None]).reshape(len(design), -1)])
        return stored[:, self._maps.order]

    def correlations(self) -> tuple[list[str], Array]:
        """The alternatives but the base, and the mean correlations of their errors less the base's; none if fixed."""
        matrix = self._kernel.correlations(self._draws[:, self._maps.of_kernel])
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


def sign_remedy(demand: Demand, coefficients: Sequence[str]) -> str:
    """What keeps these coefficients of a price below 0."""
    names = [
        x.name for x in demand.attributes if {list(demand.owners)[k] for k in demand.places[x.name]} & {*coefficients}
    ]
    return f"fit again with `model.sign: {{{', '.join(f'{name}: negative' for name in names)}}}`"
