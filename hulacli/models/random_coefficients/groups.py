"""Reduces the rows to sums for each group, and keeps those of the training groups for predictions."""

import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy import sparse

from hulacli.data.store.arrays import Block
from hulacli.data.tables.grouping import GroupIndex
from hulacli.errors import InputError
from hulacli.models.regression.rows import Reader
from hulacli.models.regression.scaling import Scaling
from hulacli.numerics.arrays import Array

SIDE_FILE = "model.npz"


def group_sums(index: GroupIndex, reader: Reader, scaling: Scaling, basis: Array) -> Iterator[tuple[Array, Block]]:
    """The numbers of the groups that have a complete row, and what is stored of them. Z is X `basis`."""
    width = len(basis) + 1
    for groups in index.groups(reader.columns(outcome=True), input_order=False):
        count = len(groups.numbers)
        sizes, outcomes, products = np.zeros(count), np.zeros(count), np.zeros((count, width, width))
        for rows in reader.pieces(index.table, groups.frame, groups.member):
            values = np.c_[scaling.covariates(rows), scaling.outcome(rows.y)]
            members = sparse.csr_array((np.ones(len(rows)), (rows.numbers, np.arange(len(rows)))), (count, len(rows)))
            sizes += np.bincount(rows.numbers, minlength=count)
            outcomes += members @ values[:, -1]
            for column in range(width):
                products[:, column] += members @ (values * values[:, column, None])
        kept = sizes > 0
        cross = basis.T @ products[kept, :-1]
        sums = {"rows": sizes[kept], "outcomes": outcomes[kept], "products": products[kept], "cross": cross}
        # Groups of like size have scores of like size.
        yield (
            groups.numbers[kept],
            sums | {"gram": cross[:, :, :-1] @ basis, "stratum": np.log2(sizes[kept]).astype(np.uint8)},
        )


@dataclass(frozen=True)
class Known:
    """The training groups: their sorted `keys`, and the sums that the posterior of their coefficients depends on."""

    keys: Array
    gram: Array
    cross: Array

    def save(self, folder: Path) -> None:
        np.savez(folder / SIDE_FILE, keys=self.keys, gram=self.gram, cross=self.cross)

    @classmethod
    def load(cls, folder: Path) -> Self:
        try:
            with (folder / SIDE_FILE).open("rb") as file, np.load(file) as arrays:
                return cls(arrays["keys"], arrays["gram"], arrays["cross"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{folder / SIDE_FILE} is missing or damaged ({error}). Restore it, or fit again with --overwrite."
            ) from None

    def _places(self, keys: Array) -> Array:
        return np.minimum(self.keys.searchsorted(keys), len(self.keys) - 1)

    def holds(self, keys: Array) -> Array:
        return self.keys[self._places(keys)] == keys

    def sums(self, keys: Array) -> tuple[Array, Array]:
        """Each group's `gram` and `cross`, which are 0 for a new one."""
        places, found = self._places(keys), self.holds(keys)[:, None, None]
        return self.gram[places] * found, self.cross[places] * found
