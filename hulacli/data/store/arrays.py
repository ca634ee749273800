"""The compact, memory-mapped copy of the cases that every pass after the first works from."""

import hashlib
import json
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hulacli.data.store.cluster import on_cluster, spread
from hulacli.errors import RunError
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

Result = TypeVar("Result")
Block = Mapping[str, Array]

# Python, the libraries and the compiler, before any data.
_OVERHEAD = 450e6
_STRETCH_BYTES, _PIECE_CASES = 1 << 25, 1 << 20


class StoreWriter:
    """Appends blocks of arrays, whose first axis is the case, to a file for each array."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.cases = folder, 0
        self._layout: dict[str, Any] = {}
        folder.mkdir(parents=True, exist_ok=True)

    def append(self, block: Block) -> None:
        for name, array in block.items():
            with (self.folder / f"{name}.bin").open("ab" if name in self._layout else "wb") as file:
                file.write(np.ascontiguousarray(array).reshape(-1).data)
            self._layout[name] = [array.dtype.str, array.shape[1:]]
        self.cases += len(next(iter(block.values())))

    def has(self, name: str) -> bool:
        return name in self._layout

    def pieces(self, name: str) -> Iterator[Array]:
        """What has been written of an array with one value a case."""
        for start in range(0, self.cases, _PIECE_CASES):
            dtype = np.dtype(self._layout[name][0])
            yield np.fromfile(self.folder / f"{name}.bin", dtype, _PIECE_CASES, offset=start * dtype.itemsize)

    def rewrite(self, name: str, change: Callable[[Array], Array]) -> None:
        """Such an array's values, in place."""
        with (self.folder / f"{name}.bin").open("r+b") as file:
            for piece in self.pieces(name):
                file.write(change(piece).astype(piece.dtype).data)

    def close(self, constants: Block | None = None) -> None:
        """Finish the store. `constants` are arrays that belong to the data as a whole."""
        for name, array in (constants or {}).items():
            np.save(self.folder / f"{name}.npy", array)
        digests = {name: _digest(self.folder, name) for name in self._layout}
        layout = {"cases": self.cases, "arrays": self._layout, "sha256": digests}
        (self.folder / "store.json").write_text(json.dumps(layout))


def _digest(folder: Path, name: str) -> str:
    with (folder / f"{name}.bin").open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _mapped(file: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """Writable even where nothing writes, because numba would compile a second kernel for read-only arrays."""
    if not np.prod(shape):
        return np.empty(shape, dtype)
    return np.ndarray(shape, dtype, buffer=mmap.mmap(file.fileno(), 0))


def release(array: Array) -> None:
    """Hand a mapped array's pages back to the system. Its contents stay as they are."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


class Store:
    """Cases on disk. `memory` is the process's budget in bytes: what does not fit in it is not kept mapped in."""

    def __init__(self, folder: Path, memory: float = np.inf) -> None:
        layout = json.loads((folder / "store.json").read_text())
        self.folder, self.cases = folder, int(layout["cases"])
        self.digests: dict[str, str] = layout["sha256"]
        self.arrays: dict[str, Array] = {}
        for name, (dtype, shape) in layout["arrays"].items():
            with (folder / f"{name}.bin").open("r+b") as file:
                self.arrays[name] = _mapped(file, (self.cases, *shape), dtype)
        self._room, self._scratch = (memory - _OVERHEAD) / 2, list[weakref.ref[Array]]()
        # Parts depend on the data alone, so that totals are added in the same order whatever the threads or workers.
        case_bytes = max(1, sum(array[:1].nbytes for array in self.arrays.values()))
        size = max(1024, min(max(self.cases // 8, 8192), 65_536, 2**23 // case_bytes))
        size = -(-self.cases // -(-self.cases // size)) if self.cases else 1
        edges = np.append(np.arange(0, self.cases, size), self.cases)
        if self.has("starts"):
            edges = np.unique(self.starts[self.starts.searchsorted(edges)])
        self.parts = [slice(int(start), int(stop)) for start, stop in zip(edges, edges[1:])]

    @cached_property
    def starts(self) -> Array:
        """Where the cases are grouped by person: each one's first, and then the number of cases. No part splits one."""
        return self.constant("starts")

    def rows_of(self, people: Array) -> tuple[Array, Array]:
        """The cases of these people, and for each case its person's position among them."""
        counts = self.starts[people + 1] - (firsts := self.starts[people])
        person = np.repeat(np.arange(len(people), dtype=np.int32), counts)
        return np.arange(len(person)) + np.repeat(firsts - np.cumsum(counts) + counts, counts), person

    def has(self, constant: str) -> bool:
        return (self.folder / f"{constant}.npy").exists()

    def intact(self) -> bool:
        return all(_digest(self.folder, name) == digest for name, digest in self.digests.items())

    def constant(self, name: str) -> Array:
        return np.load(self.folder / f"{name}.npy")

    def scratch(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Zeros, for values that grow with the data such as latents. A large array lives in a nameless file."""
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if size < 2**22:
            return np.zeros(shape, dtype)
        with tempfile.TemporaryFile(dir=self.folder) as file:
            file.truncate(size)
            if hasattr(os, "posix_fallocate"):  # a full disk must show now, not as a crash at the first write
                os.posix_fallocate(file.fileno(), 0, size)
            array = _mapped(file, shape, dtype)
        self._scratch.append(weakref.ref(array))
        return array

    @property
    def _short_of_memory(self) -> bool:
        return sum(array.nbytes for array in self._all_mapped()) > self._room

    def _all_mapped(self) -> list[Array]:
        return [*self.arrays.values(), *(array for each in self._scratch if (array := each()) is not None)]

    def rest(self) -> None:
        """Call after touching the data or scratch arrays, to stay within the budget."""
        for array in self._all_mapped() if self._short_of_memory else []:
            release(array)

    def take_from(self, array: Array, cases: Array) -> Array:
        """A copy of some rows of a stored or scratch array."""
        if not self._short_of_memory:
            return array.take(cases, 0)
        # Touching a page maps its neighbours too, so the rows are read from one stretch of the file at a time.
        order, taken = np.argsort(cases, kind="stable"), np.empty((len(cases), *array.shape[1:]), array.dtype)
        stretches = cases[order] * array[:1].nbytes // _STRETCH_BYTES
        for piece in np.split(order, np.flatnonzero(np.diff(stretches)) + 1):
            taken[piece] = array.take(cases[piece], 0)
            release(array)
        return taken

    def take(self, cases: Array) -> Block:
        """A copy of some cases."""
        return {name: self.take_from(array, cases) for name, array in self.arrays.items()}

    def map(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """A full pass: `function(block, number of its first case, *arguments)` for each part, in order.

        The function and its arguments can be pickled, so that the pass can run on other machines.
        """

        if on_cluster():
            files = tuple((name, self.digests[name], x.dtype.str, x.shape[1:]) for name, x in self.arrays.items())
            spans = [(part.start, part.stop) for part in self.parts]
            return spread(partial(_visit_files, self.folder.resolve(), files, function, arguments), spans)

        def visit(part: slice) -> Result:
            result = function({name: array[part] for name, array in self.arrays.items()}, part.start, *arguments)
            self.rest()
            return result

        return parallel_map(visit, self.parts)


@lru_cache(maxsize=32)
def _read_part(folder: Path, files: Any, start: int, stop: int) -> Block:
    """On a worker. `files` has each array's name, digest, type and shape; the digest keeps a stale part out of use."""
    block = {}
    for name, _, dtype, shape in files:
        case = np.dtype((dtype, shape))
        try:
            block[name] = np.fromfile(folder / f"{name}.bin", case, stop - start, offset=start * case.itemsize)
        except OSError:
            raise RunError(
                f"A Dask worker cannot read {folder}. The run folder has to be on a shared file system."
            ) from None
    return block


def _visit_files(
    folder: Path, files: Any, function: Callable[..., Result], arguments: Any, span: tuple[int, int]
) -> Result:
    return function(_read_part(folder, files, *span), span[0], *arguments)
