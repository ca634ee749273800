"""Shelf prices, inferred from what other shoppers paid.

No price of a purchase may depend on that purchase, or a model would learn to spot the bought brand by its price. So the
shopper's own rows are taken out of the totals of every brand before a level is picked or a mean is taken. The mean is
of logs: the log of a mean rises with the number of sales, and would mark the brands that sell well in a store.
"""

import numpy as np
import pandas as pd

from hulacli.numerics.arrays import Array


class Level:
    """The sum and the number [cell, brand] of the log prices paid in each cell, such as a store in a week."""

    def __init__(self, brands: int, fewest: int) -> None:
        self._fewest = fewest
        self._cells = pd.Index(np.empty(0, np.int64))
        self._sums: Array = np.zeros((0, brands))
        self._counts: Array = np.zeros((0, brands), np.int64)

    def add(self, cells: Array, brand: Array, log_price: Array) -> None:
        """A cell of 0 and a log price that is not finite are unknown, and count for nothing."""
        new = np.unique(cells[self._cells.get_indexer(cells) < 0])
        if len(new):
            self._cells = self._cells.append(pd.Index(new))
            self._sums, self._counts = (np.pad(each, ((0, len(new)), (0, 0))) for each in (self._sums, self._counts))
        known = (cells != 0) & np.isfinite(log_price)
        where = self._cells.get_indexer(cells[known]), brand[known]
        np.add.at(self._sums, where, log_price[known])
        np.add.at(self._counts, where, 1)

    def fill(self, logs: Array, shopper: Array, cells: Array, brand: Array, log_price: Array) -> Array:
        """Put the others' mean in the gaps (NaN) of `logs` [brand, row], and mark them. Takes whole shoppers."""
        cell = self._cells.get_indexer(cells)
        visit = pd.factorize(shopper * len(self._cells) + cell)[0]
        known, filled = (cells != 0) & np.isfinite(log_price), np.zeros(logs.shape, bool)
        for k in range(len(logs)):
            own = known & (brand == k)
            counts = self._counts[cell, k] - np.bincount(visit[own], minlength=len(visit))[visit]
            sums = self._sums[cell, k] - np.bincount(visit[own], log_price[own], len(visit))[visit]
            filled[k] = np.isnan(logs[k]) & (counts >= self._fewest)
            logs[k, filled[k]] = sums[filled[k]] / counts[filled[k]]
        return filled
