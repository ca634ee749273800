"""Calls the panel kernel on blocks of people."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.choice.probit.likelihood.integrator import Point
from hulacli.models.choice.probit.likelihood.panel.kernel import BY_SAMPLING, CAVITIES, SITES, people_kernel
from hulacli.numerics.arrays import Array
from hulacli.numerics.lattice import lattice
from hulacli.numerics.random import generator

_SETTLING_SWEEPS, _FEWEST_DRAWS, _SHUFFLES = 6, 32, 64
_NO_TABLE, _NO_SHUFFLES, _NO_WEIGHTS = np.zeros((0, 0), np.float32), np.zeros((0, 0), np.int64), np.zeros(0)


@dataclass(frozen=True)
class Effort:
    """One of the kernel's estimates, after so many `sweeps`, with so many GHK `points` a case from the stream `key`.

    `gradients` are the lengths of those that are wanted in the coefficients and in Sigma.
    """

    task: int
    sweeps: int
    points: int = 1
    key: int = 0
    gradients: tuple[int, int] = (0, 0)


@cache
def _shuffles(draws: int) -> Array:
    return generator("shuffles").permuted(np.tile(np.arange(draws), (_SHUFFLES, 1)), axis=1)


def inequalities(block: Block, others: int) -> int:
    """The most that a case has. Each member of a tied group but its first adds one for each of the group below."""
    if "rank" not in block:
        return others
    places = block["rank"].T.astype(np.int16)
    sizes, more = (places[:, None] == places).sum(axis=0), np.zeros(places.shape[1])
    for place, size in zip(places, sizes):
        more += (size - 1) / size * (place + size == places).sum(axis=0)
    return others + round(more.max())


@dataclass(frozen=True)
class Histories:
    """Stored cases, each person's together. `numbers` [case] key their random shifts."""

    block: Block
    numbers: Array

    @cached_property
    def starts(self) -> Array:
        """Each person's first row, and then the number of rows."""
        return np.flatnonzero(np.diff(self.block["person"], prepend=-1, append=-1))

    def _run(self, point: Point, sites: Array, effort: Effort, results: tuple[Array, Array], **options: Array) -> None:
        block, span = self.block, slice(*options.get("span", [None]))
        for_cases = lattice(effort.points if len(point.sigma) > 1 else 1, len(point.sigma))
        tables = options.get("for_tastes", _NO_TABLE), options.get("for_cases", for_cases)
        # A ranking's inequalities share their own errors, so all of those count as factors.
        ranked = "rank" in block
        errors = (Point(point.coefficients, point.sigma, len(point.attribute)) if ranked else point).errors
        people_kernel(
            effort.task,
            (block["design"][span], block["available"][span], block["choice"][span]),
            block["person"][span],
            block["rank"][span] if ranked else None,
            (point.attribute, point.characteristic, *errors, *point.loadings),
            sites[span],
            (effort.sweeps, *tables, options.get("shuffles", _NO_SHUFFLES), effort.key, self.numbers[span]),
            effort.gradients,
            results,
            options.get("by_row", _NO_TABLE),
        )

    def sites(self, point: Point, count: int | None = None) -> Array:
        """[case, 2 count]: EP's fixed point, with room for so many inequalities."""
        sites = np.zeros((len(self.numbers), 2 * (count or inequalities(self.block, point.size))), np.float32)
        self._run(point, sites, Effort(SITES, _SETTLING_SWEEPS), (_NO_WEIGHTS, np.zeros((0, 0))), by_row=sites)
        return sites

    def cavities(self, point: Point, sites: Array) -> Array:
        """[case, value]: the mean and the packed root of the whitened tastes, given the person's other cases."""
        size = point.tastes.shape[1]
        tastes = np.empty((len(sites), size * (size + 3) // 2), np.float32)
        self._run(point, sites, Effort(CAVITIES, 0), (_NO_WEIGHTS, np.zeros((0, 0))), by_row=tastes)
        return tastes

    def estimates(self, point: Point, sites: Array, effort: Effort, weights: Array | None = None) -> Array:
        """The kernel's row for each person, or with `weights` the one row of their sum."""
        size, people = point.tastes.shape[1], len(self.starts) - 1
        rows = np.zeros((people if weights is None else 1, 1 + size * (size + 3) // 2 + sum(effort.gradients)))
        if effort.task != BY_SAMPLING:
            self._run(point, sites, effort, (_NO_WEIGHTS if weights is None else weights, rows))
            return rows
        # The noise of a person's cases multiplies, so a long history has more of the points spent on each draw.
        others = len(point.sigma)
        each = 2 ** np.ceil(np.log2(np.maximum(np.diff(self.starts) * others / 64, 4)) / 2).astype(int)
        each = each if others > 1 else np.ones_like(each)
        edges = np.flatnonzero(np.diff(each, prepend=0, append=0))
        for first, stop in zip(edges, edges[1:]):
            draws = max(effort.points // int(each[first]), _FEWEST_DRAWS)
            self._run(
                point,
                sites,
                effort,
                (_NO_WEIGHTS, rows[first:stop]) if weights is None else (weights[first:stop], rows),
                span=self.starts[[first, stop]],
                for_tastes=lattice(draws // 2, size),
                for_cases=lattice(draws * int(each[first]), others),
                shuffles=_shuffles(draws),
            )
        return rows
