"""How kernels are compiled and where they are cached."""

import getpass
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import numba

from hulacli.numerics import lanes, pipelines

# An option that is left unset is inherited from whichever caller is compiled first, and may change the rounding.
_SHARED = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False, "forceinline": False, "_nrt": True}
_KERNEL = _SHARED | {"pipeline_class": pipelines.KernelCompiler, "nogil": True}
_HELPER = _SHARED | {"pipeline_class": pipelines.HelperCompiler, "no_cpython_wrapper": True}


def _usable(folder: Path) -> bool:
    """Whether the folder can be written and is ours: the cache holds code that will be run."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()


def _cache_homes() -> list[Path]:
    chosen = [Path(os.environ[name]) for name in ("HULA_CACHE_DIR", "NUMBA_CACHE_DIR") if os.environ.get(name)]
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    owner = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    return [*chosen, Path(user, "hula"), Path(tempfile.gettempdir(), f"hula-cache-{owner}")]


@cache
def _cache_home() -> Path | None:
    """A writable folder outside the installation."""
    return next((home for home in _cache_homes() if _usable(home)), None)


@cache
def _digest(module: str) -> str:
    """Of all that a module's kernels may be compiled from: its file, its constants, and the same for its helpers.

    Constants count by value, since they may be imported from a module that has no compiled code.
    """
    names = vars(sys.modules[module])
    constants = [each for name, each in names.items() if name.isupper() and isinstance(each, Real | tuple)]
    compiled = [each for each in names.values() if type(each).__module__.startswith("numba.")]
    records = [each for each in names.values() if isinstance(each, type) and issubclass(each, tuple)]
    others = {each.__module__ for each in compiled + records if each.__module__.startswith("hulacli.")} - {module}
    parts = Path(names["__file__"]).read_bytes(), constants, [_digest(other) for other in sorted(others)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def cache_folder(module: str) -> Path | None:
    """Numba notices a change only in a kernel's own file, so the folder is named after all that goes into it."""
    digests = [_digest(each) for each in (module, lanes.__name__, pipelines.__name__, __name__)]
    return (home := _cache_home()) and home / hashlib.sha256("".join(digests).encode()).hexdigest()[:16]


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    folder, before = cache_folder(function.__module__), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        return numba.njit(**_KERNEL | options, cache=folder is not None)(function)
    finally:
        numba.config.CACHE_DIR = before


def brief(function: Callable[..., Any]) -> Any:
    """A kernel that keeps the GIL, because it is over sooner than another thread could take that and hand it back."""
    return kernel(function, nogil=False)


def summing(function: Callable[..., Any]) -> Any:
    """A brief kernel whose sums may be taken in another order, which lets its loops use vector instructions.

    It has to leave `**` to a helper. Numba compiles that operator once in a process, with the options of its first
    user, so the rounding of other kernels would depend on the order in which they were compiled.
    """
    return kernel(function, nogil=False, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call. It counts no references, so it must not create or return an array."""
    return numba.njit(**_HELPER | {"forceinline": True, "_nrt": False})(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """The same for a helper that is too large to compile again at each call."""
    return numba.njit(**_HELPER | {"_nrt": False})(function)


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call, and that returns a new array."""
    return numba.njit(**_HELPER)(function)
