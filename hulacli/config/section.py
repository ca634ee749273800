"""The base of every block of a config, and the kinds of value that keys hold."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _whole(value: Any) -> Any:
    """Let 2e5 stand for 200000."""
    if isinstance(value, str) and re.fullmatch(r"\d+(\.\d+)?[eE]\+?\d{1,2}", value.strip()):
        return float(value)
    return value


Whole = Annotated[int, BeforeValidator(_whole), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]


class Section(BaseModel):
    """A block of a config: unknown keys are errors, and a number may stand where a label is wanted."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _blank_means_default(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        return {key: value for key, value in given.items() if value is not None or key not in cls.model_fields}


def check_distinct(names: Iterable[object]) -> None:
    if repeated := [name for name, times in Counter(map(str, names)).items() if times > 1]:
        raise ValueError(f"'{repeated[0]}' is listed twice")


def named(entries: Any) -> Any:
    """A list of columns or expressions as a mapping, each named after itself unless it is a `name: value` pair."""
    if isinstance(entries, str):
        entries = [entries]
    if not isinstance(entries, list):
        return entries
    pairs = [pair for entry in entries for pair in (entry.items() if isinstance(entry, dict) else [(None, entry)])]
    names = [str(value).strip("`") if name is None else name for name, value in pairs]
    check_distinct(names)
    return {name: value for name, (_, value) in zip(names, pairs)}
