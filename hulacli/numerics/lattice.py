"""Rank-1 lattices for quasi-Monte Carlo integration."""

from functools import cache

import numpy as np

from hulacli.numerics.arrays import Array

_MOST_CANDIDATES = 256


@cache
def lattice(points: int, dimensions: int) -> Array:
    """A [points, dimensions] lattice in the unit cube; `points` is a power of two.

    The generating vector is chosen one component at a time to minimise the worst-case error for smooth periodic
    integrands, with more weight on the early dimensions, where GHK puts the tightest inequalities.
    """
    index = np.arange(points)
    candidates = np.arange(1, max(points // 2, 2), 2)
    if len(candidates) > _MOST_CANDIDATES:
        candidates = np.append(1, np.random.default_rng(0).choice(candidates, _MOST_CANDIDATES, replace=False))
    columns = np.outer(candidates, index) % points / points
    bernoulli = 2 * np.pi**2 * (columns**2 - columns + 1 / 6)
    product, chosen = np.ones(points), []
    for dimension in range(dimensions):
        # Rounded, so that exact ties fall the same way on every machine.
        best = int(np.argmin(np.round(bernoulli @ product / product.sum(), 11)))
        product *= 1 + 0.2 / (1 + dimension) * bernoulli[best]
        chosen.append(best)
    return np.ascontiguousarray(columns[chosen].T, dtype=np.float32)


@cache
def fibonacci_lattice(index: int) -> Array:
    """The best lattice in two dimensions, of 1, 2, 3, 5, 8, ... points for an index of 1, 2, 3, 4, 5, ..."""
    before, points = 0, 1
    for _ in range(index):
        before, points = points, before + points
    return (np.outer(np.arange(points), [1, before]) % points / points).astype(np.float32)
