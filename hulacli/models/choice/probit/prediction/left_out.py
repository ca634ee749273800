"""Which of a person's cases are left out in turn, and what their other cases say of their tastes."""

from collections.abc import Iterator

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from hulacli.models.choice.probit.likelihood.panel.kernel import BY_CASE, BY_SAMPLING
from hulacli.models.choice.probit.likelihood.panel.people import Effort, Histories
from hulacli.models.choice.probit.prediction.averaging import Averager
from hulacli.models.pointwise import CaseTerms
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.numerics.threads import parallel_map

_POINTS, _EXACT_POINTS, _MOST_LEFT_OUT = 128, 1024, 16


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


def case_terms(averager: Averager, block: Block, by_person: bool, forward: bool) -> CaseTerms:
    """Unless they go `by_person`, the block has any tastes."""
    histories = Histories(block, block["number"].astype(np.int64))
    if forward:
        sizes = np.diff(histories.starts)
        return lambda draw, points, key: np.repeat(person_logs(histories, draw, BY_CASE, points, key) / sizes, sizes)

    def with_tastes(draw: Point) -> Block:
        """Those that the person's other cases suggest. EP's sites at the centre would flatter the other draws."""
        return {**block, "tastes": histories.cavities(draw, histories.sites(draw))} if by_person else block

    at_centre, kind = with_tastes(averager.centre), Ghk if "rank" in block else averager.integrator

    def logs(draw: Point, points: int, key: int) -> Array:
        entries = Entries.chosen(at_centre if draw is averager.centre else with_tastes(draw), histories.numbers)
        return kind.of(points, stream_key("left out", key), averager.centre).log_probabilities(entries, draw)

    return logs


def corrections(centre: Point, block: Block, terms: CaseTerms, forward: bool) -> Array:
    """EP fits the other cases' sites in the presence of the one that is left out, which flatters its prediction.

    The exact one is the person's likelihood over that without the case. A long history has that done for some of its
    cases, and the others get their mean.
    """

    def exact(some: Block) -> Array:
        return person_logs(Histories(some, some["number"].astype(np.int64)), centre, BY_SAMPLING, _EXACT_POINTS)

    person, whole, rough = block["person"], exact(block), terms(centre, _POINTS, 1)
    sizes, found = np.bincount(person), np.full(len(person), np.nan)
    if forward:
        return (whole / sizes)[person] - rough

    def leave_out(turn: tuple[Array, Array, Array]) -> None:
        people, cases, kept = turn
        found[cases] = whole[people] - exact(some_cases(block, kept)) - rough[cases]

    parallel_map(leave_out, list(turns(np.r_[0, np.cumsum(sizes)], _MOST_LEFT_OUT)))
    means = np.bincount(person, np.nan_to_num(found)) / np.minimum(sizes, _MOST_LEFT_OUT)
    return np.where(np.isnan(found), means[person], found)
