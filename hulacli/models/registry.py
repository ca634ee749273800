"""Finds a model by the name in `model.type`: built in, defined by a plugin that the user named, or installed.

A name is only ever looked up. Neither a config nor a run folder can name a file or a module to import.
"""

import hashlib
import sys
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from hulacli.config.messages import validate
from hulacli.config.section import Section
from hulacli.errors import InputError, listing
from hulacli.models.base import Model
from hulacli.models.own.faults import blamed
from hulacli.plugin import LatentModel

DEFAULT_TYPE = "multinomial-probit"
ENTRY_POINTS = "hulacli.models"
_BUILT_IN = {
    DEFAULT_TYPE: "hulacli.models.choice.probit.model:Probit",
    "multinomial-logit": "hulacli.models.choice.logit.model:Logit",
    "tobit": "hulacli.models.tobit.model:Tobit",
    "ordered-probit": "hulacli.models.ordered.model:OrderedProbit",
    "random-coefficients": "hulacli.models.random_coefficients.model:RandomCoefficients",
    "stochastic-volatility": "hulacli.models.volatility.model:StochasticVolatility",
}


def load_plugin(file: str) -> None:
    """Run a Python file, which makes the models that it defines available."""
    path = Path(file).resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"--plugin: cannot read {file}: {error.strerror}.") from None
    module = ModuleType(f"hula_plugin_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    before = dict(LatentModel._defined)
    with blamed(f"--plugin {file}", str(path)):
        exec(compile(source, path, "exec"), vars(module))
    names = [name for name, each in LatentModel._defined.items() if before.get(name) is not each]
    if not names and not any(each in before.values() for each in vars(module).values() if isinstance(each, type)):
        raise InputError(
            f"--plugin {file} defines no model. It needs a subclass of hulacli.plugin.LatentModel with a `name`."
        )
    if taken := set(names) & set(_BUILT_IN):
        raise InputError(f"--plugin {file}: {listing(taken)} is the name of a built-in model. Choose another `name`.")


def model_class(name: str) -> type[Model]:
    if name in _BUILT_IN:
        module, _, attribute = _BUILT_IN[name].partition(":")
        return getattr(import_module(module), attribute)
    installed = metadata.entry_points(group=ENTRY_POINTS)
    if name not in LatentModel._defined and name in installed.names:
        with blamed(f"model.type: the installed model {installed[name].value}"):
            installed[name].load()
        if name not in LatentModel._defined:
            raise InputError(f"model.type: the entry point {installed[name].value} has no LatentModel named '{name}'.")
    if name not in LatentModel._defined:
        known = list(dict.fromkeys([*_BUILT_IN, *LatentModel._defined, *sorted(installed.names)]))
        raise InputError(
            f"model.type: there is no model '{name}'. The models are {listing(known)}. For a model of your own, add "
            "--plugin FILE."
        )
    from hulacli.models.own.model import adapted

    return adapted(LatentModel._defined[name])


def checked_spec(block: dict[str, Any], origin: str) -> tuple[type[Model], Section]:
    """The model that a config's `model` block names, and the block checked against that model's keys."""
    family = model_class(str(block.get("type") or DEFAULT_TYPE))
    return family, validate(family.Spec, block, origin, "model")


def restore_model(state: dict[str, Any], folder: Path | None = None) -> Model:
    """`folder` is the run folder, where a model may have arrays that are too large for its state."""
    model = model_class(state["spec"]["type"])(state)
    if folder is not None:
        model.folder = folder
    return model
