"""How kernels are compiled and where they are cached."""

import getpass
import hashlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

log = logging.getLogger("hulacli")

_HELPER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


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
def _inlined_files(module: str) -> frozenset[Path]:
    """The files of the compiled helpers that a module has imported, and of those that they have imported."""
    compiled = (each for each in vars(sys.modules[module]).values() if type(each).__module__.startswith("numba."))
    others = {name for each in compiled if (name := getattr(each, "__module__", "")).startswith("hulacli.")} - {module}
    return frozenset(Path(str(sys.modules[name].__file__)) for name in others).union(*map(_inlined_files, others))


@cache
def cache_folder(module: str) -> Path | None:
    """Numba notices a change only in a kernel's own file, so the folder is named after the others that it inlines."""
    files = sorted(_inlined_files(module) | {Path(__file__).with_name("lanes.py")})
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    return (home := _cache_home()) and home / digest.hexdigest()[:16]


def kernel(function: Callable[..., Any], nogil: bool = True, **options: Any) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    folder, before = cache_folder(function.__module__), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        return numba.njit(nogil=nogil, error_model="numpy", cache=folder is not None, **options)(function)
    finally:
        numba.config.CACHE_DIR = before


def brief(function: Callable[..., Any]) -> Any:
    """A kernel that keeps the GIL, because it is over sooner than another thread could take that and hand it back."""
    return kernel(function, nogil=False)


def summing(function: Callable[..., Any]) -> Any:
    """A brief kernel whose sums may be taken in another order, which lets its loops use vector instructions."""
    return kernel(function, nogil=False, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call. It counts no references, so it must not create or return an array."""
    return numba.njit(**_HELPER, forceinline=True, _nrt=False)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """The same for a helper that is too large to compile again at each call."""
    return numba.njit(**_HELPER, _nrt=False)(function)


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call, and that returns a new array."""
    return numba.njit(**_HELPER)(function)


class _CompileNotice(event.Listener):
    """Explains the pause the first time one of our kernels is not in the cache."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("hulacli."):
            self.said = True
            log.info("Compiling the kernels for this machine. They are cached, so later runs start at once.")

    def on_end(self, happening: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _CompileNotice())
