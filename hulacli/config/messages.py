"""Checks a block of a config against its schema, and words the faults for users."""

from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from hulacli.config.data import DataConfig
from hulacli.errors import InputError, listing, suggestion

Schema = TypeVar("Schema", bound=BaseModel)

# What the paper and other tools call our keys.
_OTHER_NAMES = {
    "tau": "step_size",
    "u": "preconditioner",
    "s": "latent_draws",
    "m": "subsample",
    "k": "iterations",
    "draws": "iterations",
    "warmup": "burn_in",
    "tune": "burn_in",
    "filter": "where",
    "file": "path",
    "availability": "available",
    "id": "case",
    "alt": "alternative",
    "choices": "alternatives",
    "reference": "base",
    "subset": "where",
    "dec": "decimal",
    "sheet_name": "sheet",
}


def _blocks(schema: type[BaseModel]) -> dict[str, type[BaseModel]]:
    kinds = {key: (field.annotation, *get_args(field.annotation)) for key, field in schema.model_fields.items()}
    return {key: kind for key in kinds for kind in kinds[key] if isinstance(kind, type) and issubclass(kind, BaseModel)}


def _unknown_key(schema: type[BaseModel], location: tuple[Any, ...]) -> str:
    for step in location[:-1]:
        schema = _blocks(schema).get(step, schema)
    key, known = str(location[-1]), list(schema.model_fields)
    if _OTHER_NAMES.get(key.lower()) in known:
        return f"unknown key. Did you mean '{_OTHER_NAMES[key.lower()]}'?"
    homes = [name for name, block in _blocks(schema).items() if key in block.model_fields]
    if not homes and key in DataConfig.model_fields:
        homes = ["data"]
    if homes:
        return f"unknown key here. It belongs under '{homes[0]}'."
    return "unknown key." + (suggestion(key, known) or f" The keys here are {listing(known, 20)}.")


def _fault(schema: type[BaseModel], error: Any) -> str:
    if error["type"] == "extra_forbidden":
        return _unknown_key(schema, error["loc"])
    if error["type"] == "missing":
        return "this key is required."
    if error["type"] == "value_error":
        return (text := str(error["ctx"]["error"])) + "." * (not text.endswith((".", "?")))
    if error["type"] == "string_type" and error["input"] is None:
        return "the value is missing. Inside [ ] or { }, put quotes around an expression that has a comma."
    if error["type"] in ("model_type", "dict_type"):
        return f"should be a block of `key: value` lines, not {error['input']!r:.60}."
    if error["type"] in ("int_parsing", "float_parsing"):
        example = "whole number such as 10000" if error["type"] == "int_parsing" else "number such as 0.2"
        return f"should be a plain {example}, not {error['input']!r:.60}."
    return f"{error['msg'].removeprefix('Input ')}, not {error['input']!r:.60}."


def _key_path(given: Any, location: tuple[Any, ...]) -> list[str]:
    """The location without the names that pydantic inserts for the branches of a union."""
    path = []
    for position, step in enumerate(location):
        if (isinstance(given, dict) and step in given) or (isinstance(given, list) and isinstance(step, int)):
            given = given[step]
        elif position < len(location) - 1 or not isinstance(given, dict) or not str(step).isidentifier():
            continue
        path.append(str(step))
    return path


def validate(schema: type[Schema], given: Any, origin: str, block: str = "") -> Schema:
    """Check `given`, which is the part `block` of the config called `origin`."""
    try:
        return schema.model_validate(given)
    except ValidationError as failure:
        faults: dict[str, str] = {}
        for error in failure.errors():
            key = ".".join(filter(None, [block, *_key_path(given, error["loc"])]))
            faults.setdefault(key, f"{origin}: {key + ': ' if key else ''}{_fault(schema, error)}")
        raise InputError("\n".join(list(faults.values())[:10])) from None
