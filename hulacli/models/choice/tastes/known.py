"""What a run knows of each training person's tastes: people.parquet for users, and tastes.npy for predictions.

A row of tastes.npy is the mean and the packed Cholesky factor of a person's posterior, over the draws, in the whitened
tastes of the posterior's centre. model.npz has the people's keys in the same order.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hulacli.data.choices.people import Recognition
from hulacli.data.store.arrays import Block, Store, release
from hulacli.data.store.cluster import spread
from hulacli.errors import InputError
from hulacli.models.choice.probit.likelihood.panel.kernel import BY_INEQUALITY
from hulacli.models.choice.probit.likelihood.panel.people import Effort, Histories
from hulacli.models.choice.probit.predictor import Predictor
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import thread_count

_WORK, _DRAWS = 1e6, (2, 128)
_PIECE_VALUES = 1_000_000


def unpacked(rows: Array, size: int) -> tuple[Array, Array]:
    """Means [row, K] and lower triangles [row, K, K]."""
    triangles = np.zeros((len(rows), size, size))
    triangles[:, *np.tril_indices(size)] = rows[:, size : size * (size + 3) // 2]
    return rows[:, :size], triangles


def population_rows(count: int, size: int) -> Array:
    return np.tile(np.r_[np.zeros(size), np.eye(size)[np.tril_indices(size)]].astype(np.float32), (count, 1))


def _summarise(task: tuple[Block, Predictor, int]) -> tuple[Array, Array, Array]:
    """Some people's rows of tastes.npy, and the means and deviations of their coefficients in the user's units."""
    block, predictor, count = task
    histories, centre, parameters = (
        Histories(block, np.arange(len(block["choice"]))),
        predictor.centre,
        predictor.parameters,
    )
    assert (tastes := parameters.tastes) is not None
    sites, size, draws = histories.sites(centre), len(tastes.names), predictor.best_draws(count)
    whiten = np.linalg.solve(tastes.from_stored @ centre.tastes, tastes.from_stored)
    to_user = (parameters.to_user @ np.linalg.inv(parameters.to_stored))[tastes.positions]
    maps = np.vstack([whiten, to_user])
    means, squares, own = 0.0, 0.0, 0.0
    for draw in draws:
        mean, moments = unpacked(histories.estimates(draw, sites, Effort(BY_INEQUALITY, 2))[:, 1:], size)
        covariance = moments + np.tril(moments, -1).mT + np.eye(size) - mean[:, :, None] * mean[:, None, :]
        slopes = maps @ draw.tastes
        gap = maps @ (draw.coefficients - centre.coefficients) + mean @ slopes.T
        means = means + gap / len(draws)
        squares = squares + slopes[:size] @ covariance @ slopes[:size].T + gap[:, :size, None] * gap[:, None, :size]
        own = own + ((slopes[size:] @ covariance) * slopes[size:]).sum(axis=2) + gap[:, size:] ** 2
    whitened, user = np.hsplit(np.asarray(means), 2)
    covariance = np.divide(squares, len(draws)) - whitened[:, :, None] * whitened[:, None, :] + 1e-6 * np.eye(size)
    rows = np.hstack([whitened, np.linalg.cholesky(covariance)[:, *np.tril_indices(size)]]).astype(np.float32)
    return rows, user + to_user @ centre.coefficients, np.sqrt(np.divide(own, len(draws)) - user**2)


def write_people(store: Store, predictor: Predictor, names: list[str], people: Path, tastes: Path) -> None:
    """Each draw costs a pass, and the more data there is, the less they differ."""
    ids, counts, size = pq.read_table(store.folder / "ids.parquet"), np.diff(store.starts), len(names)
    draws = int(np.clip(_WORK / store.cases, *_DRAWS))
    cuts = np.flatnonzero(np.diff(np.cumsum(counts + size * size // 8) // (_PIECE_VALUES // 32), prepend=-1, append=-1))
    spans = list(zip(cuts, cuts[1:]))
    numbers = [pa.field(name, pa.float64()) for each in names for name in (each, f"sd[{each}]")]
    schema = pa.schema([*ids.schema, pa.field("cases", pa.int64()), *numbers])
    summary = store.scratch((len(counts), 2 * size), float)
    with tastes.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(counts), size * (size + 3) // 2)}
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, len(spans), step := 2 * thread_count()):
            some = spans[start : start + step]
            tasks = [(store.take(np.arange(*store.starts[list(span)])), predictor, draws) for span in some]
            for span, (rows, means, deviations) in zip(some, spread(_summarise, tasks)):
                file.write(rows.data)
                summary[slice(*span), ::2], summary[slice(*span), 1::2] = means, deviations
    order = store.constant("appearance")
    with pq.ParquetWriter(people, schema, use_dictionary=False) as writer:
        for start in range(0, len(order), 65_536):
            chosen = order[start : start + 65_536]
            columns = [*ids.take(chosen).columns, counts[chosen], *store.take_from(summary, chosen).T]
            writer.write_table(pa.Table.from_arrays(columns, schema=schema))


@dataclass(frozen=True)
class Known:
    """The training people of the run in `folder`, who have `size` tastes."""

    folder: Path
    size: int

    def __getstate__(self) -> dict[str, object]:
        """A worker opens the files for itself."""
        return {"folder": self.folder.resolve(), "size": self.size}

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

    def recognition(self, column: str) -> Recognition:
        return Recognition(column, self._index[0], self._index[3])

    def tastes(self, keys: Array) -> tuple[Array, Array]:
        """Which of these people are known, and each one's row of tastes: the population's for a stranger."""
        sorted_keys, order, table, _ = self._index
        places = np.minimum(sorted_keys.searchsorted(keys), len(order) - 1)
        known, rows = sorted_keys[places] == keys, population_rows(len(keys), self.size)
        rows[known] = table[order[places[known]]]
        release(table)
        return known, rows
