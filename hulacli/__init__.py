"""Bayesian estimation of latent variable models on big data.

The names in `__all__` are the public API. Everything in the subpackages is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hulacli.errors import HulaError, InputError, RunError

if TYPE_CHECKING:
    from hulacli.api import fit
    from hulacli.runs.finding import load
    from hulacli.runs.run import Run

__version__ = "0.1.0"
__all__ = ["HulaError", "InputError", "Run", "RunError", "fit", "load"]

# Imported on first use, so that `hula --help` does not wait for NumPy.
_HOMES = {"fit": "hulacli.api", "load": "hulacli.runs.finding", "Run": "hulacli.runs.run"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hulacli' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
