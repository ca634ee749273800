"""Bayesian estimation of latent variable models on big data.

The names in `__all__` are the public API. Everything in the subpackages is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hulacli.errors import HulaError, InputError, RunError

if TYPE_CHECKING:
    from hulacli.api import Run, compare, fit, load

__version__ = "0.1.0"
__all__ = ["HulaError", "InputError", "Run", "RunError", "compare", "fit", "load"]


def __getattr__(name: str) -> Any:
    """The API is imported on first use, so that `hula --help` does not wait for NumPy."""
    if name not in __all__:
        raise AttributeError(f"module 'hulacli' has no attribute {name!r}")
    return getattr(import_module("hulacli.api"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
