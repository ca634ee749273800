"""Finds a model by the name in `model.type`."""

from importlib import import_module
from typing import Any

from hulacli.config.messages import validate
from hulacli.config.section import Section
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.base import Model

DEFAULT_TYPE = "multinomial-probit"
_BUILT_IN = {DEFAULT_TYPE: "hulacli.models.probit.model:Probit"}


def model_class(name: str) -> type[Model]:
    if name not in _BUILT_IN:
        hint = suggestion(name, _BUILT_IN) or f" The models are {listing(_BUILT_IN)}."
        raise InputError(f"model.type: there is no model '{name}'.{hint}")
    module, _, attribute = _BUILT_IN[name].partition(":")
    return getattr(import_module(module), attribute)


def checked_spec(block: dict[str, Any], origin: str) -> tuple[type[Model], Section]:
    """The model that a config's `model` block names, and the block checked against that model's keys."""
    family = model_class(str(block.get("type") or DEFAULT_TYPE))
    return family, validate(family.Spec, block, origin, "model")


def restore_model(state: dict[str, Any]) -> Model:
    return model_class(state["spec"]["type"])(state)
