"""Ordered parallel maps over threads. Kernels release the GIL, so threads are enough."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import threadpool_limits

from hulacli.numerics.quota import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUICK_STEPS_PER_SECOND = 100

_local = threading.local()
# Threads start on demand. The limit is only there to be out of reach of nested maps.
_pool = ThreadPoolExecutor(max_workers=4096, thread_name_prefix="hula")


@cache
def _quota_cores() -> int | None:
    quota = cpu_quota()
    return None if quota is None else math.ceil(quota)


def usable_cores() -> int:
    """Those that this process may run on, or fewer under a quota, where more threads would only take turns."""
    cores = (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) or 1
    return min(cores, _quota_cores() or cores)


def thread_count() -> int:
    """How many threads the calling thread may keep busy."""
    return getattr(_local, "count", None) or usable_cores()


def several_threads() -> bool:
    """Whether the work that the calling thread is a part of may keep more than one busy."""
    return thread_count() > 1 or getattr(_local, "shared", False)


@contextmanager
def _allowed(count: int | None, shared: bool = False) -> Iterator[None]:
    before = getattr(_local, "count", None), getattr(_local, "shared", False)
    _local.count, _local.shared = count or thread_count(), shared
    try:
        yield
    finally:
        _local.count, _local.shared = before


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Use this many threads (None: every usable core), and hold BLAS to one, so that sums keep their order."""
    import scipy.linalg  # noqa: F401 (its BLAS has to be loaded to be limited)

    with _allowed(count), threadpool_limits(1):
        yield


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`[function(item) for item in items]`. A map inside `function` gets its share of the threads."""
    workers = min(thread_count(), len(items)) if len(items) > 1 else 1
    if workers == 1:
        return [function(item) for item in items]
    share, waiting, results = thread_count() // workers, iter(range(len(items))), {}

    def work() -> None:
        with _allowed(share, shared=True):
            try:
                for position in waiting:
                    results[position] = function(items[position])
            finally:
                list(waiting)  # after a failure, leave nothing for the other workers

    helpers = [_pool.submit(work) for _ in range(workers - 1)]
    try:
        work()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
    return [results[position] for position in range(len(items))]


class Pace:
    """Finds out whether threads help. With very little data they only fight over the GIL, and can halve the speed."""

    def __init__(self) -> None:
        self._rates, self._trials = {True: 0.0, False: 0.0}, 0

    @contextmanager
    def trial(self, steps: Callable[[], int]) -> Iterator[bool]:
        """Gives whether to use threads this time, and afterwards asks how many `steps` were taken."""
        best = self._rates[True] >= self._rates[False]
        exploring = self._trials % 16 == 1 and max(self._rates.values()) > _QUICK_STEPS_PER_SECOND
        threaded, start = best != exploring, time.perf_counter()
        yield threaded
        self._rates[threaded] = steps() / (time.perf_counter() - start)
        self._trials += 1
