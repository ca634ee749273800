"""Numba's compiler, without the work whose result no kernel uses.

Numba optimises every function and makes machine code of it. But a kernel links in its own copy of each helper's LLVM
code and does both again, so a helper that is three calls deep would pay four times.
"""

import gc
import logging
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from hulacli.numerics.rehearsals import rehearsing


class _LinkedCode(JITCodeLibrary):
    """LLVM code that is only ever linked into a kernel. It is not loaded, so it has no address for an environment."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _UnoptimisedCode(_LinkedCode):
    def _optimize_final_module(self) -> None:
        """The kernel does that."""


class HelperCompiler(Compiler):
    def define_pipelines(self) -> Any:
        """What is copied to each of its calls is optimised first, so that the copies are small."""
        library = _LinkedCode if self.state.flags.forceinline else _UnoptimisedCode
        self.state.library = library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


@cache
def _explain_pause() -> None:
    logging.getLogger("hulacli").info(
        "Compiling the kernels for this machine. They are cached, so later runs start at once."
    )


class KernelCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compiling makes so many objects that garbage is best collected once, afterwards."""
        _explain_pause()
        collecting = gc.isenabled()
        gc.disable()
        try:
            with rehearsing() if self.state.flags.release_gil else nullcontext():
                return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()
