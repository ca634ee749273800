"""What a run knows of each training person's tastes: people.parquet for users, and tastes.npy for predictions.

A row of tastes.npy is a person's posterior, in the predictor's own form. model.npz has the people's keys in that order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hulacli.data.choices.layouts import Cases
from hulacli.data.choices.people import Recognition, person_keys
from hulacli.data.store.arrays import Store, release
from hulacli.data.store.cluster import spread
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import thread_count

_WORK, _DRAWS = 1e6, (2, 128)
_PIECE_CASES, _USUAL_WIDTH = 31_250, 256

Summarise = Callable[..., tuple[Array, dict[str, Array]]]


def write_people(store: Store, summarise: Summarise, size: int, width: int, people: Path, tastes: Path) -> None:
    """`summarise` is a predictor's `people`, for `size` coefficients. A case takes `width` values.

    Each draw costs a pass, and on more data they differ less.
    """
    ids, counts = pq.read_table(store.folder / "ids.parquet"), np.diff(store.starts)
    draws = int(np.clip(_WORK / store.cases, *_DRAWS))
    costs = counts * (1 + width // _USUAL_WIDTH) + size * size // 8
    cuts = np.flatnonzero(np.diff(np.cumsum(costs) // _PIECE_CASES, prepend=-1, append=-1))
    spans = list(zip(cuts, cuts[1:]))
    with tastes.open("wb") as file:
        for start in range(0, len(spans), step := 2 * thread_count()):
            some = spans[start : start + step]
            tasks = [store.take(np.arange(*store.starts[list(span)])) for span in some]
            for span, (rows, named) in zip(some, spread(partial(summarise, draws=draws), tasks)):
                if not file.tell():
                    header = {"descr": rows.dtype.str, "fortran_order": False, "shape": (len(counts), rows.shape[1])}
                    np.lib.format.write_array_header_1_0(file, header)
                    summary = store.scratch((len(counts), len(named)), float)
                file.write(rows.data)
                summary[slice(*span)] = np.column_stack(list(named.values()))
    schema = pa.schema([*ids.schema, pa.field("cases", pa.int64()), *(pa.field(name, pa.float64()) for name in named)])
    order = store.constant("appearance")
    with pq.ParquetWriter(people, schema, use_dictionary=False) as writer:
        for start in range(0, len(order), 65_536):
            chosen = order[start : start + 65_536]
            columns = [*ids.take(chosen).columns, counts[chosen], *store.take_from(summary, chosen).T]
            writer.write_table(pa.Table.from_arrays(columns, schema=schema))


@dataclass(frozen=True)
class Known:
    """The training people of the run in `folder`, whom data names in the `column`."""

    folder: Path
    column: str

    def __getstate__(self) -> dict[str, object]:
        """A worker opens the files for itself."""
        return {"folder": self.folder.resolve(), "column": self.column}

    @cached_property
    def _index(self) -> tuple[Array, Array, Array, Array]:
        try:
            with np.load(self.folder / "model.npz") as arrays:
                keys, unpadded = arrays["people"], arrays["unpadded"]
            table = np.load(self.folder / "tastes.npy", mmap_mode="r")
        except Exception as error:  # NumPy has many ways to say that a file is damaged
            raise InputError(
                f"{self.folder}: tastes.npy or model.npz is missing or damaged ({error}). If it is tastes.npy, remove "
                "what is left of it and repeat `hula fit` without --overwrite, which keeps the draws. Else restore it."
            ) from None
        order = np.argsort(keys)
        return keys[order], order, table, unpadded

    def recognition(self) -> Recognition:
        return Recognition(self.column, self._index[0], self._index[3])

    def keys(self, cases: Cases) -> dict[str, Array]:
        """What to add to the block of these cases."""
        return {"key": person_keys(cases, self.column)} if self.column in cases.frame.columns else {}

    def rows(self, keys: Array) -> tuple[Array, Array]:
        """Which of these people are known, and the rows of those who are."""
        sorted_keys, order, table, _ = self._index
        places = np.minimum(sorted_keys.searchsorted(keys), len(order) - 1)
        rows = table[order[places[known := sorted_keys[places] == keys]]]
        release(table)
        return known, rows
