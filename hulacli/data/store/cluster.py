"""Runs full passes and predictions on a dask.distributed cluster, when one has been asked for."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hulacli.errors import InputError, RunError
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map, thread_count, using_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

log = logging.getLogger("hulacli")

_SECONDS_TO_CONNECT = 20
_SECONDS_WITHOUT_WORKERS = 120
# Shared by the threads that run the chains.
_clients: list[Any] = []


@contextmanager
def using_cluster(address: str | None) -> Iterator[None]:
    """`address` is a scheduler's, or "local" for worker processes on this machine. None means no cluster."""
    if address is None:
        yield
        return
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install hula with its [dask] extra.") from None
    with ExitStack() as stack:
        target: Any = address
        if address == "local":
            options = {"threads_per_worker": 1, "dashboard_address": None, "silence_logs": logging.ERROR}
            target = stack.enter_context(distributed.LocalCluster(n_workers=thread_count(), **options))
        try:
            client = stack.enter_context(distributed.Client(target, timeout=_SECONDS_TO_CONNECT, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: cannot reach a Dask scheduler at {address}: {error}") from None
        log.info("Using the Dask cluster at %s, with %d workers.", client.scheduler.address, len(client.nthreads()))
        _clients.append(client)
        stack.callback(_clients.pop)
        yield


def on_cluster() -> bool:
    return bool(_clients)


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    with using_threads(1):
        return function(item)


def spread(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`[function(item) for item in items]`, on the cluster if there is one and otherwise on threads.

    Dask runs the tasks of a lost worker again, and they are deterministic, so losing one does not change the result.
    """
    if not _clients:
        return parallel_map(function, items)
    import distributed

    client = _clients[-1]
    futures = client.map(partial(_on_one_thread, function), list(items), pure=False, key="hula")
    try:
        while True:
            try:
                for future in futures:
                    future.exception(timeout=_SECONDS_WITHOUT_WORKERS)
                return client.gather(futures)
            except TimeoutError:
                if not client.nthreads():
                    raise RunError("The Dask cluster has no workers. Start some, then try again.") from None
    except (distributed.KilledWorker, distributed.CancelledError, distributed.comm.CommClosedError) as error:
        raise RunError(f"The Dask cluster failed ({error}). Restore it, then resume the fit.") from None


def write_part(path: Path, block: Mapping[str, Array]) -> None:
    """Save a block of a store as Parquet, each case's values of an array being one binary cell."""
    cells = {name: np.ascontiguousarray(array).reshape(len(array), -1) for name, array in block.items()}
    columns = {
        name: pa.FixedSizeBinaryArray.from_buffers(
            pa.binary(max(rows[0].nbytes, 0)), len(rows), [None, pa.py_buffer(rows)]
        )
        for name, rows in cells.items()
        if rows.size
    }
    pq.write_table(pa.table(columns), path, compression="none", use_dictionary=False, write_statistics=False)


@lru_cache(maxsize=32)
def read_part(path: str, layout: tuple[tuple[str, str, tuple[int, ...]], ...]) -> dict[str, Array]:
    """What `write_part` saved. `layout` has each array's name, type and shape for one case."""
    try:
        table = pq.read_table(path, partitioning=None)
    except OSError:
        raise RunError(f"A Dask worker cannot read {path}. The run folder has to be on a shared file system.") from None
    block = {name: np.empty((len(table), *shape), dtype) for name, dtype, shape in layout}
    for name in table.column_names:
        block[name].reshape(-1)[:] = np.frombuffer(
            table[name].combine_chunks().buffers()[1], block[name].dtype, block[name].size
        )
    return block
