"""Finds covariates that sort the rows into their levels perfectly, so that only the prior bounds their coefficients."""

import numpy as np
from scipy import optimize

from hulacli.data.store.arrays import Block, Store
from hulacli.numerics.arrays import Array

_MOST_UNKNOWNS, _FIRST_ROWS, _ADDED_ROWS, _MOST_ROUNDS = 150, 300, 50, 40
_TIE = 1e-6


def _margins(block: Block, to_plain: Array, levels: int) -> Array:
    """[margin, unknown]: how far each row lies above its lower cut and below its upper one."""
    covariates, level, cuts = block["design"] @ to_plain, block["level"].astype(int), np.eye(levels - 1)
    above, below = level > 0, level < levels - 1
    return np.block([[covariates[above], -cuts[level[above] - 1]], [-covariates[below], cuts[level[below]]]])


def _total(block: Block, first: int, to_plain: Array, levels: int) -> Array:
    return _margins(block, to_plain, levels).sum(axis=0)


def _contradictions(block: Block, first: int, to_plain: Array, levels: int, direction: Array) -> Array:
    margins = _margins(block, to_plain, levels)
    worst = np.argsort(sizes := margins @ direction)[:_ADDED_ROWS]
    return margins[worst[sizes[worst] < -_TIE]]


def separating(store: Store, to_plain: Array, levels: int) -> Array:
    """Which covariates are in the sparsest direction that leaves no margin negative, and some positive.

    `to_plain` takes the stored design to the standardised covariates. A linear program heeds a sample of the rows, and
    then also those that contradict its answer.
    """
    count, shape = len(to_plain), (to_plain, levels)
    if not count or count + levels > _MOST_UNKNOWNS:
        return np.zeros(count, bool)
    total = np.sum(store.map(_total, *shape), axis=0) / np.sqrt(store.cases)
    heeded = _margins(store.take(np.unique(np.linspace(0, store.cases - 1, _FIRST_ROWS).astype(int))), *shape)
    sizes = np.tile(np.arange(len(total)) < count, 2)
    for _ in range(_MOST_ROUNDS):
        found = optimize.linprog(sizes, np.c_[-heeded, heeded], np.zeros(len(heeded)), [np.r_[total, -total]], [1])
        if not found.success:
            break
        direction = np.subtract(*found.x.reshape(2, -1))
        direction /= abs(direction).max()
        if not len(more := np.vstack(store.map(_contradictions, *shape, direction))):
            return abs(direction[:count]) > _TIE
        heeded = np.vstack([heeded, more])
    return np.zeros(count, bool)
