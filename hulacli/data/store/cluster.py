"""Runs full passes and predictions on a dask.distributed cluster, when one has been asked for."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from hulacli.errors import InputError, RunError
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
