"""The leave-one-out log score, by Pareto-smoothed importance sampling (PSIS), and its differences between models.

A case's score is its log-likelihood at the posterior mean, plus what leaving it out and averaging over the posterior
change. The first part is computed precisely for every case. The second is small and costs hundreds of draws, so it has
few integration points and, on large data, a subsample that favours the cases which the draws move most.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hulacli.analysis.averaging import picked
from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block, Store
from hulacli.models.pointwise import CaseLikelihood, CaseTerms
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import capped_shares
from hulacli.numerics.threads import parallel_map

FEWEST_DRAWS = 100
_NANOSECONDS, _PIECE_VALUES = 3e9, 2_000_000
_CENTRE_POINTS, _DRAW_POINTS, _PROBE_POINTS = (32, 64, 128, 256, 512), 16, 4
_DRAWS, _PROBE_DRAWS = (200, 1000), 4
# How many cases have a PSIS of their own, as the cost of one allows.
_SUBSAMPLE, _FEWEST_PEOPLE = (3000, 20_000), 30
# Weights that differ by less than this, in logs, have no tail to speak of, whatever shape is fitted to it.
_FLAT = 0.5
_LARGEST_K = 0.7


@dataclass(frozen=True)
class LeftOut:
    """`scores`, and the store's `weights` and `counts`, are [case], in the order of the data.

    `smoothed` cases had their own PSIS, which leaves the total a `sampling_error`. For the `unreliable` among them,
    Pareto's k is too large.
    """

    scores: Array
    smoothed: int
    sampling_error: float
    unreliable: int
    weights: Array
    counts: Array

    def without(self, given: Array, keys: Array) -> "LeftOut":
        """Without the cases that were `given` [case]. What they hold of their person's score goes to the others."""
        person = np.unique(keys, return_inverse=True)[1]
        held, rest = (np.bincount(person, self.weights * each) for each in (self.scores * given, ~given))
        scores = self.scores[~given] + held[person[~given]] / rest[person[~given]]
        smoothed = round(self.smoothed * len(scores) / len(given))
        return replace(self, scores=scores, smoothed=smoothed, weights=self.weights[~given], counts=self.counts[~given])

    def total(self, values: Array, keys: Array | None) -> tuple[float, float]:
        """The weighted sum of values [case], and its standard error. Cases that share a key need not be independent."""
        total = float(self.weights @ values)
        sums, times = self.weights * (values - total / self.weights.sum()), self.counts
        if keys is not None:
            times = np.ones(len(sums := np.bincount(np.unique(keys, return_inverse=True)[1], sums)))
        count = times.sum()
        return total, float(np.sqrt(sums @ (sums / times) * count / (count - 1))) if count > 1 else np.nan


class Conditional:
    """A `CaseLikelihood` given the cases with some `numbers`. If it goes by person, it has to go forward."""

    def __init__(self, whole: CaseLikelihood, numbers: Array) -> None:
        self._whole, self._numbers = whole, numbers

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    def _given(self, block: Block) -> tuple[Array, Block]:
        given = np.isin(block["number"], self._numbers)
        part = {name: array[given] for name, array in block.items()}
        if "person" in part:
            part["person"] = np.unique(part["person"], return_inverse=True)[1].astype(np.int32)
        return given, part

    def terms(self, block: Block) -> CaseTerms:
        (given, part), whole = self._given(block), self._whole.terms(block)
        if not given.any():
            return whole
        alone = self._whole.terms(part) if self._whole.by_person else None

        def terms(draw: Any, points: int, key: int) -> Array:
            found = whole(draw, points, key).astype(float)
            found[given] -= alone(draw, points, key) if alone else found[given]
            return found

        return terms

    def corrections(self, block: Block) -> Array:
        (given, part), found = self._given(block), np.zeros(len(block["number"])) + self._whole.corrections(block)
        found[given] -= self._whole.corrections(part) if given.any() else 0
        return found


def psis(logs: Array, powers: Array | float = 1.0) -> tuple[Array, Array]:
    """From log-likelihoods [draw, case]: each case's score, and whether its weights are too uneven to be trusted.

    The posterior has each likelihood to one of the `powers`.
    """
    from arviz_stats.base import array_stats

    own, logs, shapes = logs, logs * powers, np.zeros(logs.shape[1])
    unsmoothed = np.log(len(logs)) - special.logsumexp(-logs, axis=0)
    plain, scores = special.logsumexp(own - logs, axis=0) - np.log(len(logs)) + unsmoothed, unsmoothed.copy()
    with warnings.catch_warnings(action="ignore"):
        for case in np.flatnonzero(np.ptp(logs, axis=0) > _FLAT):
            # Moved so that the largest weight is 1, and no weight overflows.
            lowest = logs[:, case].min()
            try:
                score, shapes[case], _ = array_stats.loo(logs[None, :, case] - lowest, chain_axis=0, draw_axis=1)
            except ValueError:  # a chain that stood still leaves a tail of equal weights
                score = np.nan
            # Ties in the tail, or one weight that leaves the rest 0, give no score, and a k that is only its prior.
            scores[case], shapes[case] = (
                (score + lowest, shapes[case]) if np.isfinite(score) else (scores[case], np.inf)
            )
    scores = plain + (scores - unsmoothed) / powers
    return scores, ~(np.isfinite(scores) & (shapes <= min(_LARGEST_K, 1 - 1 / np.log10(len(logs)))))


class _Units:
    """The cases of a store, in the groups that have to be computed together: people, or else single cases."""

    def __init__(self, store: Store, keys: Array | None) -> None:
        self._store, self._by_person = store, keys is not None
        self._order, self.sizes = np.arange(store.cases), np.ones(store.cases, int)
        if keys is not None:
            _, person, counts = np.unique(keys, return_inverse=True, return_counts=True)
            # The longest histories come first, so that those side by side in a kernel are of a length.
            self._order, self.sizes = np.lexsort((person, -counts[person])), -np.sort(-counts)
        self._starts = np.cumsum(self.sizes) - self.sizes

    def pieces(self, units: Array, cases: int) -> list[Array]:
        """These units, in pieces of about so many cases."""
        return np.split(units, np.flatnonzero(np.diff((np.cumsum(self.sizes[units]) - 1) // cases)) + 1)

    def take(self, units: Array) -> tuple[Array, Block]:
        """The positions of their cases in the store, and those cases."""
        sizes = self.sizes[units]
        unit = np.repeat(np.arange(len(units), dtype=np.int32), sizes)
        cases = self._order[np.arange(len(unit)) + (self._starts[units] - np.cumsum(sizes) + sizes)[unit]]
        return cases, {**self._store.take(cases), **({"person": unit} if self._by_person else {})}

    def sums(self, values: Array) -> Array:
        """From [case] to [unit]."""
        return np.add.reduceat(values[self._order], self._starts)


def _at_centre(model: CaseLikelihood, store: Store, units: _Units, probes: Sequence[Any]) -> Array:
    """[2, case]: the log-likelihood, and the sum of its squared changes at some draws."""
    affordable = [points for points in _CENTRE_POINTS if 2 * store.cases * model.nanoseconds(points) < _NANOSECONDS]
    points, found = max(affordable, default=_CENTRE_POINTS[0]), np.zeros((2, store.cases))

    def visit(piece: Array) -> None:
        cases, block = units.take(piece)
        terms = model.terms(block)
        # The log of an unbiased integral is too low, which adds up over many cases. Two integrals show by how much.
        one, other = (terms(model.centre, points, key) for key in (1, 2))
        found[0, cases] = 2 * (np.logaddexp(one, other) - np.log(2)) - (one + other) / 2
        if probes:
            rough = np.array([terms(draw, _PROBE_POINTS, 0) for draw in (model.centre, *probes)])
            found[1, cases] = ((rough[1:] - rough[0]) ** 2).sum(axis=0)

    width = sum(array[:1].size for array in store.arrays.values())
    parallel_map(visit, units.pieces(np.arange(len(units.sizes)), int(np.clip(_PIECE_VALUES // width, 64, 16_384))))
    return found


def _changes(model: CaseLikelihood, units: _Units, chosen: Array, whole: bool) -> tuple[Array, Array, Array]:
    """For the cases of some units: their positions, what each adds to its log-likelihood, and where PSIS fails.

    If people are left out `whole`, their cases share the change equally.
    """
    cost = units.sizes[chosen].sum() * model.nanoseconds(_DRAW_POINTS)
    draws, found = model.representatives(int(np.clip(_NANOSECONDS / cost, *_DRAWS))), []
    for piece in units.pieces(chosen, _PIECE_VALUES // len(draws)):
        cases, block = units.take(piece)
        logs = np.array(parallel_map(partial(_rough, model.terms(block)), [model.centre, *draws]))
        sizes = units.sizes[piece] if whole else np.ones(len(cases), int)
        starts, powers = np.cumsum(sizes) - sizes, weights_in(block) / weights_in(block, "count")
        changes, failed = psis(np.add.reduceat(logs[1:] - logs[0], starts, axis=1), powers[starts])
        changes, failed = np.repeat(changes / sizes, sizes), np.repeat(failed, sizes)
        found.append((cases, changes + model.corrections(block), failed))
    cases, changes, failed = map(np.concatenate, zip(*found))
    return cases, changes, failed


def _rough(terms: CaseTerms, draw: Any) -> Array:
    return terms(draw, _DRAW_POINTS, 0)


def leave_one_out(model: CaseLikelihood, store: Store, people: Array | None = None) -> LeftOut:
    """`store` has the model's `training_blocks`. With the keys of `people` [case], each of them is left out whole."""
    units, error = _Units(store, store.arrays["key"] if model.by_person else people), 0.0
    affordable = np.clip(_NANOSECONDS / _DRAWS[0] / model.nanoseconds(_DRAW_POINTS), *_SUBSAMPLE)
    count = max(round(affordable / units.sizes.mean()), _FEWEST_PEOPLE)
    whole = count >= len(units.sizes)
    scores, moved = _at_centre(model, store, units, [] if whole else model.representatives(_PROBE_DRAWS))
    # A few draws can miss the direction that moves a case, so none is left with too small a chance.
    weights, counts = (weights_in(store.arrays, name) for name in ("weight", "count"))
    needs = (moved + (moved.mean() / 2 or 1.0)) * np.maximum(weights / counts, 1)
    sizes = units.sums(needs * weights)
    chosen = np.arange(len(sizes)) if whole else picked(sizes, count)[0]
    cases, own, failed = _changes(model, units, chosen, people is not None)
    changes = np.zeros(store.cases)
    changes[cases] = own
    if not whole:
        # The others change in proportion to their sizes, at the rate that the subsample shows.
        chances, totals = capped_shares(count, sizes, 1.0)[chosen], units.sums(changes * weights)[chosen]
        rate = totals @ (1 / chances - 1) / (sizes[chosen] @ (1 / chances - 1))
        error = float(np.sqrt(((totals - rate * sizes[chosen]) / chances) ** 2 @ (1 - chances)))
        changes = rate * needs
        changes[cases] = own
    order = np.argsort(store.arrays["number"])
    return LeftOut((scores + changes)[order], len(cases), error, int(failed.sum()), weights[order], counts[order])


def ranking(found: Sequence[LeftOut], keys: Array | None) -> list[dict[str, float]]:
    """For scores of the same cases: each total, and its difference from the best."""
    best, rows = max(found, key=lambda each: each.weights @ each.scores), []
    for each in found:
        (total, error), (gap, gap_error) = each.total(each.scores, keys), each.total(each.scores - best.scores, keys)
        sampling = np.hypot(each.sampling_error, best.sampling_error)
        rows.append(
            {
                "elpd": total,
                "error": float(np.hypot(error, each.sampling_error)),
                "difference": gap,
                "difference_error": 0.0 if each is best else float(np.hypot(gap_error, sampling)),
            }
        )
    return rows
