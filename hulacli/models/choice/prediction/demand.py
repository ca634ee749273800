"""The probit as a `Demand`: probabilities and their derivatives, one draw at a time."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from hulacli.data.choices.layouts import Cases
from hulacli.data.store.arrays import Block
from hulacli.data.tables.table import Table
from hulacli.models.choice.demand import Term
from hulacli.models.choice.inputs.design import Design, Values, subset
from hulacli.models.choice.prediction.people import PeoplePredictor
from hulacli.models.choice.probit.covariance.angles import Independent
from hulacli.models.choice.probit.likelihood.integrator import Entries, Integrator, Point
from hulacli.models.choice.tastes.known import unpacked
from hulacli.numerics.arrays import Array
from hulacli.numerics.lattice import lattice
from hulacli.numerics.random import generator, stream_key

_CORRELATION_DRAWS = 200
# GHK's kernel fills a K x K array for each entry whose slopes are wanted, and these should stay in the cache.
_PIECE_VALUES = 100_000


class ProbitProbabilities:
    def __init__(
        self, block: Block, wanted: Array, numbers: Array, rule: Integrator, sloped: Integrator | None = None
    ) -> None:
        """`sloped` stands in for the rule where derivatives are wanted."""
        self._block, self._numbers, self._rule, self._sloped = block, numbers, rule, sloped or rule
        self._shape, self._cells = wanted.shape, np.nonzero(wanted)
        self._whole = self._entries(slice(None))

    def _entries(self, span: slice) -> Entries:
        rows, alternatives = (index[span] for index in self._cells)
        return replace(Entries.of(self._block, rows, alternatives), numbers=self._numbers[rows])

    @cached_property
    def _pieces(self) -> list[Entries]:
        width = self._shape[1] ** (2 if self._sloped.name == "ghk" else 1)
        size = max(64, _PIECE_VALUES // width // 64 * 64)
        return [self._entries(slice(start, start + size)) for start in range(0, len(self._cells[0]), size)]

    def _table(self, logs: Array) -> Array:
        table = np.full(self._shape, -np.inf)
        table[self._cells] = logs
        return table

    def log_probabilities(self, draw: Point) -> Array:
        return self._table(self._rule.log_probabilities(self._whole, draw))

    def _derivatives(self, piece: Entries, draw: Point) -> tuple[Array, Array, Array | None]:
        """Also the gradient [entry, A J] in the attributes, as far as they move the mean and the spread of tastes."""
        logs, slopes, in_sigma = self._sloped.derivatives(piece, draw)
        if "tastes" not in piece.block:
            return logs, slopes, None
        (on_attributes, on_intercepts), others = draw.loadings, draw.size
        mean, root = unpacked(piece.block["tastes"][piece.rows], len(on_attributes))
        attributes = piece.block["design"][piece.rows, : on_attributes.shape[1] * others].reshape(len(logs), -1, others)
        utilities = root.mT @ (on_attributes @ attributes + on_intercepts)
        in_utilities = mean[:, :, None] * slopes[:, None, 1:] + 2 * root @ utilities @ in_sigma
        return logs, slopes, (on_attributes.T @ in_utilities).reshape(len(logs), -1)

    def responses(self, draw: Point, directions: Array) -> tuple[Array, Array]:
        logs, slopes, of_tastes = zip(*(self._derivatives(piece, draw) for piece in self._pieces))
        table, jacobian = self._table(np.concatenate(logs)), np.zeros((*self._shape, self._shape[1]))
        jacobian[self._cells] = np.concatenate(slopes)
        probabilities = np.exp(table - table.max(axis=1, keepdims=True))
        probabilities /= probabilities.sum(axis=1, keepdims=True)

        attributes, others = len(draw.attribute), draw.size
        of_attributes = np.kron(draw.coefficients[:attributes, None], np.eye(others))
        to_utilities = np.vstack([of_attributes, draw.coefficients[attributes:].reshape(-1, others)])
        relative = directions @ to_utilities @ jacobian[:, :, 1:].transpose(0, 2, 1)
        if "tastes" in self._block:
            in_attributes = np.zeros((*self._shape, attributes * others))
            in_attributes[self._cells] = np.concatenate(of_tastes)
            relative += directions[:, :, : attributes * others] @ in_attributes.mT
        # The derivative of the division by the total, so that the changes sum to 0 exactly.
        relative -= relative @ probabilities[:, :, None]
        return probabilities, relative * probabilities[:, None, :]


class _OwnProbabilities:
    """Takes a known person's tastes as drawn with the parameters, so that an interval holds the doubt about them."""

    def __init__(self, people: PeoplePredictor, block: Block, wanted: Array, rule: Integrator) -> None:
        self._predictor, self._block, self._wanted, self._rule = people.predictor, block, wanted, rule
        self._numbers, self._known = np.zeros(len(wanted), np.int64), block["known"][:, None]
        self._strangers = ProbitProbabilities(block, wanted & ~self._known, self._numbers, rule)
        self._mean, self._root = unpacked(block["tastes"], people.predictor.centre.tastes.shape[1])
        self.responses = self._strangers.responses

    def log_probabilities(self, draw: Point) -> Array:
        size = int(self._mean.shape[1])
        noise = generator("tastes", zlib.crc32(draw.coefficients.tobytes())).standard_normal(size)
        tastes = np.zeros_like(self._block["tastes"])
        tastes[:, :size] = self._mean + self._root @ noise
        known = ProbitProbabilities(
            {**self._block, "tastes": tastes}, self._wanted & self._known, self._numbers, self._rule
        )
        own = known.log_probabilities(self._predictor.parameters.held(draw, self._predictor.centre))
        return np.where(self._known, own, self._strangers.log_probabilities(draw))


class ProbitDemand:
    def __init__(self, design: Design, people: PeoplePredictor, draws: Array) -> None:
        predictor, maps = people.predictor, people.predictor.parameters
        self._design, self._maps, self._predictor, self.people, self._draws = (
            design,
            maps,
            predictor,
            people,
            draws,
        )
        self.person, self.random = people.person, maps.tastes.names if maps.tastes else []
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

    def representatives(self, count: int) -> list[Point]:
        return self._predictor.representatives(min(count, len(self.coefficients)))

    def choice_sets(
        self, cases: Cases, table: Table, withdrawn: Sequence[int] = (), offered: Array | None = None
    ) -> Values:
        values = self._design.values(cases, table, offered)
        return replace(values, offered=values.offered & ~np.isin(range(len(self.listed)), withdrawn))

    def subset(self, sets: Any, positions: Array) -> Values:
        return subset(sets, positions)

    def integrator(self, sets: Any, points: int, alike: bool = False, only: Array | None = None) -> Any:
        wanted = sets.offered if only is None else sets.offered & only
        numbers = sets.cases.numbers.astype(np.int64) * (not alike)
        kind = self._predictor.whole if only is None else self._predictor.integrator
        rule, own = (each.of(points, stream_key("effects"), self.centre) for each in (kind, self._predictor.integrator))
        block = self.people.with_tastes(sets.block(self._maps.shift) | self.people.keys(sets.cases))
        if alike and np.any(block.get("known")):
            return _OwnProbabilities(self.people, block, wanted, rule)
        return ProbitProbabilities(block, wanted, numbers, rule, own)

    def doubts(self, sets: Any, name: str) -> list[str]:
        if (recognition := self.people.recognition()) is None:
            return []
        recognition.add(sets.cases)
        return recognition.warnings(name)

    def population(self) -> "ProbitDemand":
        return ProbitDemand(self._design, PeoplePredictor(self._predictor), self._draws) if self.person else self

    def tastes(self, draws: Array, count: int, places: Array) -> Iterator[Array]:
        maps, size = self._maps, max(len(self.random), 1)
        # The lattice's first coordinate is the place in the list.
        half = special.ndtri(lattice(count // 2, size + 1)[:, 1:].astype(float) + 1 / count)
        normals, slopes = np.stack([half, -half], axis=1).reshape(count, size), np.zeros((maps.count, size))
        for draw in draws:
            if maps.tastes:
                slopes[maps.tastes.positions] = maps.taste_root(self._draws[draw]) / maps.tastes.scale[:, None]
            yield self.coefficients[draw, places] + normals @ slopes[places].T

    def individuals(self, sets: Any, points: int, only: Array) -> Callable[[Point, int], tuple[Array, Array]]:
        block = self.people.with_tastes(sets.block(self._maps.shift) | self.people.keys(sets.cases))
        rule, size = self._predictor.integrator.of(points, stream_key("effects"), self.centre), len(self.random)
        to_user, numbers = self._maps.to_user @ np.linalg.inv(self._maps.to_stored), sets.cases.numbers.astype(np.int64)

        def at(draw: Point, key: int) -> tuple[Array, Array]:
            own, coefficients = block, draw.coefficients[None] @ to_user.T
            if size:
                (mean, root), rows = unpacked(block["tastes"], size), np.zeros_like(block["tastes"])
                rows[:, :size] = mean + (root @ generator("individuals", key).normal(size=(*mean.shape, 1)))[..., 0]
                own, coefficients = {**block, "tastes": rows}, coefficients + rows[:, :size] @ (to_user @ draw.tastes).T
            return coefficients, ProbitProbabilities(own, sets.offered & only, numbers, rule).log_probabilities(draw)

        return at

    def nanoseconds(self, points: int, slopes: bool) -> float:
        others, predictor = len(self.listed) - 1, self._predictor
        if predictor.integrator.name != "ghk":
            if slopes or predictor.whole is predictor.integrator:
                return (others + 1) * predictor.integrator.nanoseconds(points, self.centre)
            return 2 * predictor.whole.nanoseconds(points, self.centre) + 50 * others
        entry = 100 + (4 + others / 12) * others * (points if others > 1 else 1) + others**3 / 12 + 2 * others**2
        size = self.centre.tastes.shape[1]
        entry += size * others * (size + others) * (1.2 if slopes else 0.15)
        return (others + 1) * (2.5 * entry + 12 * others**2 if slopes else entry)

    def regressors(self, design: Array, positions: Array) -> Array:
        size, attributes = self.centre.size, self._maps.attributes
        own, (differences, traits) = np.eye(size + 1)[positions, 1:], np.hsplit(design, [attributes * size])
        of_attributes = np.einsum("caj,cj->ca", differences.reshape(len(design), attributes, size), own)
        stored = np.hstack([of_attributes, (traits[:, :, None] * own[:, None]).reshape(len(design), -1)])
        return stored[:, self._maps.order]

    def correlations(self) -> tuple[list[str], Array]:
        if isinstance(self._maps.sphere, Independent):
            return [], np.zeros((0, 0))
        draws, total = self.representatives(_CORRELATION_DRAWS), np.zeros((self.centre.size,) * 2)
        while draws:  # each keeps its Sigma, so it is let go
            deviations = np.sqrt((sigma := draws.pop().sigma).diagonal())
            total += sigma / deviations / deviations[:, None]
        return self._design.others, total / total[0, 0]
