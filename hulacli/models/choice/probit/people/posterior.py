"""The random-coefficient probit bound to its training cases. Its units are people."""

import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hulacli.data.choices.weights import split_by_weight, weights_in
from hulacli.data.store.arrays import Block, Store
from hulacli.data.store.cluster import on_cluster
from hulacli.models.base import Rule
from hulacli.models.choice.latents import MixedPosterior
from hulacli.models.choice.likelihood.mixed import MixedLikelihood
from hulacli.models.choice.probit.covariance.reparameterisation import PartialReparam
from hulacli.models.choice.probit.likelihood.integrator import Point
from hulacli.models.choice.probit.likelihood.panel.kernel import BY_CASE, BY_INEQUALITY, BY_SAMPLING
from hulacli.models.choice.probit.likelihood.panel.people import Effort, Histories, inequalities
from hulacli.models.choice.probit.parameters import ProbitParameters
from hulacli.models.choice.probit.people.latents import PanelLatents
from hulacli.models.choice.probit.posterior import ProbitPosterior
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

# How many GHK points a case gets in the exact likelihood, over all its draws, for each point of the rule.
_WALKS_PER_POINT = 8
_PIECE_CASES, _MANY_PEOPLE = 16_384, 2000
# Each region has its own start, and small data keeps the latest few.
_MOST_STARTS, _CASES_OF_STARTS = 10, 200_000
_OBSTACLES = dict.fromkeys(("vb", "ula", "mala"), "it does not handle model.random")
_on_worker: dict[int, tuple[bytes, Array]] = {}


@dataclass
class _Start:
    """Where EP starts under a rule: its fixed point at the rule's reference.

    Sites are worked out whenever they are needed until that has cost about a pass. From then on they are in `table`.
    """

    point: Point
    table: Array | None = None
    spent: int = 0


def _sites_of_part(histories: Histories, point: Point) -> Array:
    """A worker keeps them for as long as it keeps the part that it has read."""
    name = b"".join(each.tobytes() for each in (point.coefficients, point.sigma, point.tastes))
    design = histories.block["design"]
    if id(design) not in _on_worker:
        weakref.finalize(design, _on_worker.pop, id(design), None)
    if (kept := _on_worker.get(id(design))) is None or kept[0] != name:
        kept = _on_worker[id(design)] = name, histories.sites(point)
    return kept[1]


def part_inequalities(block: Block, first: int, others: int) -> int:
    return inequalities(block, others)


def part_estimates(block: Block, first: int, point: Point, start: Point | Array, effort: Effort) -> Array:
    histories = Histories(block, np.arange(first, first + len(block["choice"])))
    sites = (
        _sites_of_part(histories, start) if isinstance(start, Point) else start[first : first + len(block["choice"])]
    )
    return histories.estimates(point, sites, effort, weights_in(block)[histories.starts[:-1]])


class ExactPanelPosterior(PanelLatents, MixedPosterior):
    """Its latents are the utilities too, which makes their steps conjugate."""

    def __init__(self, likelihood: MixedLikelihood, store: Store, state: dict[str, Any], maps: ProbitParameters):
        MixedPosterior.__init__(self, likelihood, store, state)
        PanelLatents.__init__(self, maps, store)
        self.obstacles |= _OBSTACLES
        del self.obstacles["mcmc"]


class PanelPosterior(PanelLatents):
    """Its likelihood is that of expectation propagation. `fixed` is the posterior with no random coefficient."""

    exact, approximate = False, True

    def __init__(self, fixed: ProbitPosterior) -> None:
        super().__init__(fixed.parameters, fixed.store)
        self._fixed, self.hyper_widths, self._lock = fixed, fixed.hyper_widths, threading.Lock()
        self.obstacles = fixed.obstacles | _OBSTACLES
        self._starts: dict[bytes, _Start] = {}
        self.weights = None if fixed.weights is None else fixed.weights[self.store.starts[:-1]]
        self.strata = split_by_weight((2 * np.log2(np.diff(self.store.starts))).astype(np.uint8), self.weights)
        size, parameters = fixed.parameters.sphere.size, fixed.parameters
        # The gradient in a random coefficient's mean comes from the tastes, where it is the more accurate.
        some_fixed = parameters.count > self.tastes.omega.size
        self._gradients = parameters.count * some_fixed, size * (size + 1) // 2 * bool(parameters.sphere.angles)
        self._pairs, self._sigma_places = np.tril_indices(self.tastes.omega.size), np.zeros((size, size), int)
        self._sigma_places[np.tril_indices(size)] = self._sigma_places.T[np.tril_indices(size)] = range(
            size * (size + 1) // 2
        )

    def _joined(self, own: Array, of_omega: Array) -> Array:
        """In theta's order, from values [..., place] for the `own` places and for Omega's."""
        return np.concatenate([own[..., : self.omega.start], of_omega, own[..., self.omega.start :]], axis=-1)

    def initial(self) -> Array:
        return self._joined(self._fixed.initial(), self.tastes.omega.initial())

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        """Under a pooled prior, Omega too is in units of the errors' own deviations."""
        (value, gradient), (unit, of_unit) = (
            each(theta[self.own]) for each in (self._fixed.log_prior, self._fixed.unit)
        )
        added, slopes, in_log_unit = self.tastes.omega.log_prior(theta[self.omega], unit)
        return value + added, self._joined(gradient + in_log_unit * of_unit, slopes)

    def bend(self, thetas: Array) -> float:
        """Tastes blur the competition between alternatives, so the usual one will do."""
        return 1.0

    def reparam(self, bend: float = 1.0) -> PartialReparam | None:
        """The tastes' deviations are on the coefficients' scale."""
        parameters, size = self.parameters, self.tastes.omega.size
        reparam = self._fixed.reparam(bend, size)
        places = np.r_[: parameters.count, self.omega.start : self.omega.start + size, parameters.of_kernel]
        return None if reparam is None else PartialReparam(reparam, places)

    def rival_starts(self, theta: Array) -> list[Array]:
        return [self._joined(start, theta[self.omega]) for start in self._fixed.rival_starts(theta[self.own])]

    def _effort(self, rule: Rule) -> Effort:
        """With a fixed Sigma the first rules need no points at all.

        Few people leave a wide posterior, over which the sites move far from their start. And `hmc` takes long steps
        only if the gradient is the value's, which it is once the sites have settled.
        """
        if rule.exact:
            return Effort(
                BY_SAMPLING,
                3 if rule.roaming else 1 + (rule.points > 8),
                _WALKS_PER_POINT * rule.points,
                rule.key,
                self._gradients,
            )
        sweeps = min(rule.points.bit_length() - 3, 3) + (3 if rule.roaming else 2 * (self.size < _MANY_PEOPLE))
        if not self._gradients[1] and rule.points <= 16:
            return Effort(BY_INEQUALITY, sweeps, 1, rule.key, self._gradients)
        return Effort(BY_CASE, int(np.clip(sweeps, 2, 3 + rule.roaming)), rule.points, rule.key, self._gradients)

    def _start_for(self, rule: Rule, cases: int) -> _Start:
        """For work on so many cases."""
        with self._lock:
            if (start := self._starts.pop(name := rule.reference.tobytes(), None)) is None:
                start = _Start(self.parameters.at(rule.reference)[0])
            spare = min(_MOST_STARTS, _CASES_OF_STARTS // self.store.cases)
            self._starts = dict([*self._starts.items(), (name, start)][-1 - spare :])
            start.spent += cases
            if (
                start.table is None
                and start.spent >= self.store.cases
                and not (on_cluster() and cases >= self.store.cases)
            ):
                start.table = self._all_sites(start.point)
            return start

    def _all_sites(self, point: Point) -> Array:
        count = max(self.store.map(part_inequalities, point.size))
        table = self.store.scratch((self.store.cases, 2 * count), np.float32)

        def visit(part: slice) -> None:
            block = {name: array[part] for name, array in self.store.arrays.items()}
            table[part] = Histories(block, np.arange(part.start, part.stop)).sites(point, count)
            self.store.rest()

        parallel_map(visit, self.store.parts)
        return table

    def evaluate(self, theta: Array, rows_at: Callable[[Point], Any]) -> tuple[Array, Array]:
        """The values [row] and gradients in theta [row, dimension] of the kernel's rows at a point."""
        parameters, tastes, size = self.parameters, self.tastes, self.tastes.omega.size
        (point, covariance), root = parameters.at(theta), parameters.taste_root(theta)
        rows = rows_at(point)
        inverse, split = tastes.omega.inverse(root), 1 + size * (size + 3) // 2
        moments, in_stored = np.zeros((len(rows), size, size)), rows[:, split : split + self._gradients[0]]
        moments[:, *self._pairs] = rows[:, 1 + size : split]
        parts = [rows[:, 1 : 1 + size] @ (inverse @ self.to_mean)]
        if self._gradients[0]:
            parts[0] += in_stored @ self.to_fixed
        if self._gradients[1]:
            parts.append(covariance.pull_back(rows[:, split + self._gradients[0] + self._sigma_places]))
        in_omega = tastes.omega.pull_back(theta[self.omega], root, inverse.T @ moments)
        return rows[:, 0], self._joined(np.hstack(parts), in_omega)

    def log_likelihood(self, theta: Array, rule: Rule) -> tuple[float, Array]:
        start, effort = self._start_for(rule, self.store.cases), self._effort(rule)
        sites = start.point if on_cluster() else start.table
        values, gradients = self.evaluate(
            theta, lambda point: sum(self.store.map(part_estimates, point, sites, effort))
        )
        return float(values[0]), gradients[0]

    def subsample(self, people: Array, weights: Array, rule: Rule) -> "PanelSubsample":
        order = np.argsort(people, kind="stable")  # the store is sorted by length, which keeps the lanes full
        counts = self.store.starts[people[order] + 1] - self.store.starts[people[order]]
        start, sample = self._start_for(rule, int(counts.sum())), PanelSubsample(self, order, self._effort(rule))
        if self.weights is not None:
            sample.own, weights = self.weights[people, None], weights * self.weights[people]

        def piece(members: Array) -> tuple[Histories, Array, Array]:
            rows, person = self.store.rows_of(people[members])
            histories = Histories({**self.store.take(rows), "person": person}, rows)
            sites = histories.sites(start.point) if start.table is None else self.store.take_from(start.table, rows)
            return histories, sites, weights[members].astype(float)

        cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _PIECE_CASES)) + 1
        sample.pieces = parallel_map(piece, np.split(order, cuts))
        return sample


@dataclass
class PanelSubsample:
    """The people are in `order`. A piece has some of their histories, sites and weights.

    `own` [person, 1] has any weights that the data gives them.
    """

    posterior: PanelPosterior
    order: Array
    effort: Effort
    pieces: list[tuple[Histories, Array, Array]] = field(default_factory=list)
    own: Array | float = 1.0

    def _rows(self, point: Point, summed: bool) -> list[Array]:
        return parallel_map(lambda x: x[0].estimates(point, x[1], self.effort, x[2] if summed else None), self.pieces)

    def log_likelihood(self, theta: Array) -> tuple[float, Array]:
        values, gradients = self.posterior.evaluate(theta, lambda point: sum(self._rows(point, True)))
        return float(values[0]), gradients[0]

    def scores(self, theta: Array) -> Array:
        scores = self.posterior.evaluate(theta, lambda point: np.vstack(self._rows(point, False)))[1]
        return scores[np.argsort(self.order)] * self.own
