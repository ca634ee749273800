"""Which of a person's cases are left out in turn, and what their other cases say of their tastes."""

from collections.abc import Iterator

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.choice.probit.likelihood.integrator import Point
from hulacli.models.choice.probit.likelihood.panel.people import Effort, Histories
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key


def turns(starts: Array, most: int) -> Iterator[tuple[Array, Array, Array]]:
    """Some people, the case that each leaves out, and a mask of their other cases.

    A history of over `most` cases has that many turns, evenly spaced. One of a single case has none.
    """
    sizes = np.diff(starts)
    counts = np.minimum(sizes, most) * (sizes > 1)
    for turn in range(counts.max()):
        people, kept = np.flatnonzero(counts > turn), np.repeat(counts > turn, sizes)
        cases = starts[people] + (2 * turn + 1) * sizes[people] // (2 * counts[people])
        kept[cases] = False
        yield people, cases, kept


def some_cases(block: Block, chosen: Array) -> Block:
    return {name: array[chosen] for name, array in block.items()}


def person_logs(histories: Histories, point: Point, task: int, points: int, key: int = 0) -> Array:
    """[person]: the log-likelihood of all their cases, by one of the panel kernel's estimates."""
    effort = Effort(task, 2, points, stream_key("left out", key))
    return histories.estimates(point, histories.sites(point), effort)[:, 0]


def refitted_tastes(histories: Histories, point: Point, most: int) -> tuple[Array, Array, Array]:
    """Which cases had a turn; their cavities [case, value]; and those again, from sites that are fitted without them.

    A cavity is not enough: the other cases' sites were fitted beside the one that it removes, and recall its choice.
    """
    cavities = histories.cavities(point, sites := histories.sites(point))
    found, tastes = np.zeros(len(sites), bool), cavities.copy()
    for _, cases, kept in turns(histories.starts, most):
        others, own = Histories(some_cases(histories.block, kept), histories.numbers[kept]), np.zeros_like(sites)
        own[kept] = others.sites(point, sites.shape[1] // 2)
        found[cases], tastes[cases] = True, histories.cavities(point, own)[cases]
    return found, cavities, tastes
