"""Small kernels are compiled by a second process while this one compiles its first large one.

Numba compiles one function at a time in a process, and only once it has seen the arguments. So a module offers a
rehearsal: a function that calls its kernels with arguments of the usual types, which leaves them in the cache.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from hulacli.numerics.threads import several_threads

_PROGRAM = "import pkgutil, sys\nfor name in sys.argv[1:]: pkgutil.resolve_name(name)()"

_waiting: list[str] = []


def rehearsal(function: Callable[[], None]) -> Callable[[], None]:
    """It may only call `brief` kernels, so that the two processes never write the same file of the cache."""
    _waiting.append(f"{function.__module__}:{function.__name__}")
    return function


def _start() -> subprocess.Popen[bytes] | None:
    command, quiet = [sys.executable, "-P", "-c", _PROGRAM, *_waiting], subprocess.DEVNULL
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    _waiting.clear()
    with suppress(OSError):
        return subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment)
    return None


@contextmanager
def rehearsing() -> Iterator[None]:
    """The process ends with the block. If it fails, its kernels are compiled here when they are called."""
    process = _start() if _waiting and several_threads() and sys.executable else None
    try:
        yield
        if process:
            process.wait()
    finally:
        if process:
            process.kill()
            process.wait()
