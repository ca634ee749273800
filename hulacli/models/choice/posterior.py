"""Any tastes and any kernel, bound to the training cases. Its units are people, or cases if everyone is alike."""

import threading
import weakref
from collections.abc import Callable
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from hulacli.data.choices.weights import split_by_weight
from hulacli.data.store.arrays import Block, Store
from hulacli.data.store.cluster import on_cluster
from hulacli.models.base import Rule
from hulacli.models.choice.likelihood.people import Likelihood, Point
from hulacli.models.choice.likelihood.sums import empty_lanes, weighted_totals
from hulacli.models.choice.likelihood.tiles import Tiles, in_lanes, in_rows
from hulacli.models.choice.packing import in_small_parts
from hulacli.models.choice.prior import ChoicePrior
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.quasi_newton import Density
from hulacli.numerics.threads import parallel_map

# Data whose tiles take fewer bytes than this is laid out once.
_KEPT_BYTES = 40e6
# A subsample is laid out in batches of about so many values, which threads share. It keeps so many in all.
_BATCH_VALUES, _SUBSAMPLE_VALUES = 1_000_000, 50_000_000
# Each region has its own reference, and small data keeps the stand-ins of the latest few.
_MOST_REFERENCES, _SPARE_VALUES = 8, 4_000_000
_on_worker: dict[int, tuple[bytes, "Batch"]] = {}


class Batch(NamedTuple):
    """Some units: their tiles, their `weights` [group, lane], and their `stand_ins` under a rule."""

    tiles: Tiles
    weights: Array
    stand_ins: Array

    @classmethod
    def of(cls, likelihood: Likelihood, block: Block, numbers: Array, weights: Array | None = None) -> "Batch":
        """Without stand-ins. The `weights` [unit] multiply the data's own."""
        tiles = Tiles.of(block, likelihood.maps, numbers, likelihood.maps.tastes is not None)
        own = tiles.live[firsts := tiles.starts[:-1]]
        if "weight" in block:
            own *= block["weight"][tiles.rows[firsts]]
        if weights is not None:
            own.reshape(-1)[: len(weights)] *= weights
        return cls(tiles, own, empty_lanes(tiles.groups, 0))

    def pieces(self, likelihood: Likelihood, draws: int) -> list["Batch"]:
        spans = self.tiles.pieces(likelihood.terms.piece_tiles(draws))
        return [Batch(tiles, self.weights[span], self.stand_ins[span]) for span, tiles in spans]

    def totals(self, likelihood: Likelihood, point: Point, rule: Rule) -> Array:
        """The weighted sum of the log-likelihoods, and then those of the gradients' rows."""
        pieces = self.pieces(likelihood, likelihood.draws(rule))
        return reduce(
            add, (weighted_totals(*likelihood.people(point, x.tiles, x.stand_ins, rule), x.weights) for x in pieces)
        )


def _part_totals(block: Block, first: int, likelihood: Likelihood, point: Point, rule: Rule) -> Array:
    """On a worker, which keeps the batch for as long as it keeps the part that it has read."""
    design, name = block["design"], rule.reference.tobytes()
    if id(design) not in _on_worker:
        weakref.finalize(design, _on_worker.pop, id(design), None)
    if (kept := _on_worker.get(id(design))) is None or kept[0] != name:
        batch = Batch.of(likelihood, block, np.arange(first, first + len(design)))
        kept = _on_worker[id(design)] = (
            name,
            batch._replace(stand_ins=likelihood.stand_ins(batch.tiles, rule.reference)),
        )
    return kept[1].totals(likelihood, point, rule)


class ChoicePosterior:
    """`modes` are those that a search for latent classes has found, the best first."""

    approximate = False

    def __init__(self, likelihood: Likelihood, store: Store, state: dict[str, Any]) -> None:
        self.likelihood, self.maps = likelihood, likelihood.maps
        self.store = in_small_parts(store, self.maps.case_values)
        self.prior, self._modes = ChoicePrior(self.maps, likelihood.kernel, state), np.array(state.get("modes", []))
        self.log_prior, self.dimension = self.prior.log_density, self.maps.dimension
        self.exact = not (likelihood.stand_in_width or likelihood.kernel.simulated("rank" in store.arrays))
        self.integrators = ["importance" if likelihood.stand_in_width else "ghk"]
        self.size, self.weights, strata = store.cases, store.arrays.get("weight"), store.arrays["choice"]
        if self.maps.tastes:
            self.size, self.weights = (
                len(store.starts) - 1,
                None if self.weights is None else self.weights[store.starts[:-1]],
            )
            strata = (2 * np.log2(np.diff(store.starts))).astype(np.uint8) if self.size < store.cases else strata
        self.strata = split_by_weight(strata, self.weights)
        reason = "it draws latent variables, and this model has none to draw"
        self.obstacles = dict.fromkeys(("hula", "mcmc", "vb", "ula", "mala"), reason)
        self._tables, self._lock = dict[bytes, tuple[Array, Array]](), threading.Lock()

    def initial(self) -> Array:
        return self._modes[0] if len(self._modes) else self.prior.initial()

    def rival_starts(self, theta: Array) -> list[Array]:
        own, starts = self.maps.of_kernel, list(self._modes[1:])
        return starts + [
            np.r_[theta[: own.start], x, theta[own.stop :]] for x in self.prior.of_kernel.rivals(theta[own])
        ]

    def points(self, rule: Rule) -> int:
        return rule.points

    def nanoseconds(self, rule: Rule) -> float:
        return float(rule.points)

    def _with_stand_ins(self, batch: Batch, people: Array, reference: Array) -> Batch:
        """They are fitted when they are first needed, and kept for the latest references."""
        if not (width := self.likelihood.stand_in_width):
            return batch
        with self._lock:
            kept = self._tables.pop(name := reference.tobytes(), None)
            table, fitted = kept or (self.store.scratch((self.size, width), np.float32), np.zeros(self.size, bool))
            spare = min(_MOST_REFERENCES, _SPARE_VALUES // table.size)
            self._tables = dict([*self._tables.items(), (name, (table, fitted))][-1 - spare :])
        if len(missing := np.unique(people[~fitted[people]])):
            found = self.likelihood.stand_ins(self.batch(missing).tiles, reference)
            table[missing], fitted[missing] = in_rows(found, len(missing)), True
        return batch._replace(stand_ins=in_lanes(self.store.take_from(table, people)))

    def batch(self, units: Array, weights: Array | None = None) -> Batch:
        if not self.maps.tastes:
            return Batch.of(self.likelihood, self.store.take(units), units, weights)
        rows, person = self.store.rows_of(units)
        return Batch.of(self.likelihood, {**self.store.take(rows), "person": person}, rows, weights)

    def _people_of(self, part: slice) -> Array:
        return np.arange(*self.store.starts.searchsorted([part.start, part.stop]))

    def _read(self, part: slice) -> Batch:
        block = {name: array[part] for name, array in self.store.arrays.items()}
        batch = Batch.of(self.likelihood, block, np.arange(part.start, part.stop))
        self.store.rest()
        return batch

    @cached_property
    def _kept(self) -> dict[int, Batch]:
        small = 4 * self.store.cases * self.maps.case_values < _KEPT_BYTES
        return {part.start: self._read(part) for part in self.store.parts} if small else {}

    def part(self, part: slice) -> Batch:
        """One of the store's, without stand-ins."""
        return self._kept.get(part.start) or self._read(part)

    def log_likelihood(self, theta: Array, rule: Rule) -> tuple[float, Array]:
        likelihood, point = self.likelihood, self.likelihood.at(theta)

        def visit(part: slice) -> Array:
            people = self._people_of(part) if likelihood.stand_in_width else np.zeros(0)
            return self._with_stand_ins(self.part(part), people, rule.reference).totals(likelihood, point, rule)

        parts = (
            self.store.map(_part_totals, likelihood, point, rule)
            if on_cluster()
            else parallel_map(visit, self.store.parts)
        )
        totals = np.sum(parts, axis=0)
        return float(totals[0]), likelihood.pull_back(point, totals[None, 1:], rule.reference)[0]

    def density(self, sample: "ChoiceSubsample") -> Density:
        """The log posterior, were that all the data."""

        def at(theta: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                (value, gradient), (prior, slope) = sample.log_likelihood(theta), self.log_prior(theta)
            return value + prior, gradient + slope

        return at

    def subsample(self, cases: Array, weights: Array, rule: Rule) -> "ChoiceSubsample":
        # The store has the longest histories first, and in that order they keep the lanes full.
        order = np.argsort(cases, kind="stable") if self.size < self.store.cases else np.arange(len(cases))
        each = self.maps.case_values * self.store.cases / self.size
        size = max(WIDTH, int(_BATCH_VALUES / each / self.likelihood.draws(rule) ** 0.5) // WIDTH * WIDTH)

        def batch(start: int) -> Batch:
            units = cases[members := order[start : start + size]]
            return self._with_stand_ins(self.batch(units, weights[members]), units, rule.reference)

        own = None if self.weights is None else self.store.take_from(self.weights, cases)
        starts = range(0, len(cases), size)
        kept = dict(zip(starts, parallel_map(batch, starts[: int(_SUBSAMPLE_VALUES / each / size)])))
        return ChoiceSubsample(self.likelihood, lambda start: kept.get(start) or batch(start), starts, rule, order, own)


class ChoiceSubsample(NamedTuple):
    """The units are in `order`, with a `batch` from each of the `starts`. `own` has any weights of the data's."""

    likelihood: Likelihood
    batch: Callable[[int], Batch]
    starts: range
    rule: Rule
    order: Array
    own: Array | None

    def log_likelihood(self, theta: Array) -> tuple[float, Array]:
        likelihood, point = self.likelihood, self.likelihood.at(theta)
        totals = reduce(add, parallel_map(lambda x: self.batch(x).totals(likelihood, point, self.rule), self.starts))
        return float(totals[0]), likelihood.pull_back(point, totals[None, 1:], self.rule.reference)[0]

    def score_factors(self, theta: Array) -> tuple[Array, Array]:
        likelihood, point, rule = self.likelihood, self.likelihood.at(theta), self.rule

        def of_batch(start: int) -> Array:
            pieces = self.batch(start).pieces(likelihood, likelihood.draws(rule))
            return np.concatenate([likelihood.people(point, x.tiles, x.stand_ins, rule)[1] for x in pieces])

        found = in_rows(np.concatenate(parallel_map(of_batch, self.starts)), len(self.order))
        rows = np.empty_like(found, order="C")
        rows[self.order] = found
        rows = rows if self.own is None else rows * self.own[:, None]
        return rows, likelihood.pull_back(point, np.eye(rows.shape[1]), rule.reference)

    def scores(self, theta: Array) -> Array:
        rows, matrix = self.score_factors(theta)
        return rows @ matrix
