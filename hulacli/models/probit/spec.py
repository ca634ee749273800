"""The `model` block of a multinomial probit."""

from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from hulacli.config.section import Count, Positive, Section
from hulacli.data.layouts import MOST_ALTERNATIVES

PerAlternative = str | dict[str, str]


class Factors(Section):
    factors: Count


class Prior(Section):
    coefficient_variance: Positive | None = None


def named(entries: Any) -> Any:
    """A list of columns or expressions as a mapping, each named after itself unless it is a `name: value` pair."""
    if isinstance(entries, str):
        entries = [entries]
    if not isinstance(entries, list):
        return entries
    pairs = [pair for entry in entries for pair in (entry.items() if isinstance(entry, dict) else [(None, entry)])]
    names = [str(value).strip("`") if name is None else name for name, value in pairs]
    if len(set(names)) < len(names):
        raise ValueError(f"'{next(name for name in names if names.count(name) > 1)}' is listed twice")
    return {name: value for name, (_, value) in zip(names, pairs)}


class ProbitSpec(Section):
    type: Literal["multinomial-probit"] = "multinomial-probit"
    alternatives: list[str] | dict[str, str] | None = None
    base: str | None = None
    intercepts: bool = True
    attributes: dict[str, PerAlternative] = {}
    characteristics: dict[str, str] = {}
    available: PerAlternative | None = None
    covariance: Factors | Literal["full"] | None = None
    prior: Prior = Prior()

    _lists = field_validator("attributes", "characteristics", mode="before")(named)

    @field_validator("covariance", mode="before")
    @classmethod
    def _covariance(cls, value: Any) -> Any:
        if value != "full" and not (isinstance(value, dict) and set(value) == {"factors"}):
            raise ValueError(f"should be full or {{factors: 1}} with any number of factors, not {value!r}")
        return value

    @field_validator("alternatives")
    @classmethod
    def _alternatives(cls, value: list[str] | dict[str, str]) -> Any:
        names = list(value.values() if isinstance(value, dict) else value)
        if not 2 <= len(names) <= MOST_ALTERNATIVES:
            raise ValueError(
                f"there are {len(names)}; there have to be at least 2, and the limit is {MOST_ALTERNATIVES}"
            )
        if len(set(names)) < len(names):
            raise ValueError(f"'{next(name for name in names if names.count(name) > 1)}' is listed twice")
        return value

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.intercepts or self.attributes or self.characteristics):
            raise ValueError("with no intercepts, attributes or characteristics there is nothing to estimate")
        return self
