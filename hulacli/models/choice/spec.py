"""The `model` block of a choice model, but for its kernel's own keys."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from hulacli.config.section import Count, Positive, Section, check_distinct, named
from hulacli.data.choices.layouts import MOST_ALTERNATIVES
from hulacli.errors import suggestion

if TYPE_CHECKING:
    from hulacli.models.choice.kernel import Kernel

MOST_PARAMETERS, _MOST_CLASSES = 4000, 20
# Beyond so many alternatives, rankings are refused and a store may be packed.
FEW_ALTERNATIVES = 64
_OWN_KEYS = ("alternatives", "intercepts", "attributes", "characteristics", "available", "covariance")

HABIT, FIRST_CHOICE = "habit", "first_choice"

PerAlternative = str | dict[str, str]
Variables = Annotated[dict[str, str], BeforeValidator(named)]


class Prior(Section):
    coefficient_variance: Positive | None = None


class ChoiceSpec(Section):
    type: str
    alternatives: list[str] | dict[str, str] | None = None
    base: str | None = None
    outside: str | None = None
    intercepts: bool = True
    outside_intercept: bool | None = None
    attributes: dict[str, PerAlternative] = {}
    specific: list[str] | None = None
    characteristics: dict[str, str] = {}
    available: PerAlternative | None = None
    random: list[str] | Literal["all"] | None = None
    correlated: bool | None = None
    sign: dict[str, Literal["negative", "positive"]] | None = None
    wtp_space: str | None = None
    shifts: dict[str, Variables] | None = None
    scale: Variables | None = None
    classes: Annotated[Count, Field(le=_MOST_CLASSES)] | None = None
    membership: Variables | None = None
    groups: dict[str, list[str]] | None = None
    habit: bool | None = None
    instruments: dict[str, Annotated[dict[str, PerAlternative], BeforeValidator(named), Field(min_length=1)]] | None = (
        None
    )
    prior: Prior = Prior()

    _lists = field_validator("attributes", "characteristics", mode="before")(named)

    @property
    def has_classes(self) -> bool:
        return (self.classes or 1) > 1

    @property
    def has_tastes(self) -> bool:
        """Whether each person has coefficients of their own."""
        return bool(self.random) or self.has_classes

    @property
    def nonlinear_key(self) -> str | None:
        """The first key that takes the model beyond `linear`."""
        keys = [key for key in ("sign", "wtp_space", "shifts", "scale") if getattr(self, key)]
        return next(iter(keys), "classes" if self.has_classes else None)

    @property
    def linear(self) -> bool:
        """Whether utility is linear in coefficients that are fixed or normal."""
        return not self.nonlinear_key

    @property
    def modifier_groups(self) -> dict[str, dict[str, str]]:
        """The variables that act on coefficients rather than on utility, by key."""
        groups = {f"shifts.{name}": each for name, each in (self.shifts or {}).items()}
        groups |= {"scale": self.scale or {}, "membership": (self.has_classes and self.membership) or {}}
        return {key: each for key, each in groups.items() if each}

    @abstractmethod
    def filled(self) -> Self:
        """With the kernel's defaults for the `alternatives`, which are listed by now."""

    @abstractmethod
    def check_limits(self) -> None:
        """Refuse a filled spec that the kernel cannot fit."""

    @abstractmethod
    def kernel(self, others: list[str]) -> "Kernel":
        """Of a filled spec, whose alternatives but the base are these."""

    @abstractmethod
    def doubts(self) -> list[str]:
        """Warnings about a filled spec."""

    @model_validator(mode="before")
    @classmethod
    def _no_nests(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("nests") and "nests" not in cls.model_fields:
            raise ValueError("`nests` is the logit's. Add `type: multinomial-logit`, or use a probit's `covariance`")
        return given

    @field_validator("sign", "shifts", mode="before")
    @classmethod
    def _by_coefficient(cls, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, dict):
            example = "negative" if info.field_name == "sign" else "[income]"
            raise ValueError(f"should name each attribute, as in {{price: {example}}}")
        return value

    @field_validator("random", mode="before")
    @classmethod
    def _random(cls, value: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        if not isinstance(names, list) or any(isinstance(name, dict | list) for name in names):
            raise ValueError(
                "should be `all`, or a list of names such as [intercept, price]. For log-normal, add `sign`"
            )
        check_distinct(names)
        return value if value == "all" else [str(name).strip("`") for name in names] or None

    @field_validator("specific", mode="before")
    @classmethod
    def _specific(cls, value: Any) -> Any:
        names = value if isinstance(value, list) else [value]
        if any(isinstance(name, dict | list | bool) for name in names):
            raise ValueError("should be a list of the names of attributes, such as [time]")
        check_distinct(names)
        return [str(name).strip("`") for name in names] or None

    @field_validator("classes", mode="before")
    @classmethod
    def _a_number(cls, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("should be the number of classes, such as 3")
        return value

    @field_validator("outside", mode="before")
    @classmethod
    def _one_label(cls, value: Any) -> Any:
        if isinstance(value, dict | list | bool) or not str(value).strip():
            raise ValueError('should name the one alternative that is "none of these", such as none or 4')
        return value

    @field_validator("alternatives", mode="before")
    @classmethod
    def _not_one_text(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError(f"should be a list in brackets, as in [A, B, C], not {value!r:.60}")
        return value

    @field_validator("attributes", "available", mode="before")
    @classmethod
    def _quoted_pattern(cls, value: Any) -> Any:
        if {"alt": None} in (value, *(value.values() if isinstance(value, dict) else [])):
            raise ValueError('put the expression in quotes, as in "{alt}"')
        return value

    @field_validator("alternatives")
    @classmethod
    def _alternatives(cls, value: list[str] | dict[str, str]) -> Any:
        names = list(value.values() if isinstance(value, dict) else value)
        if not 2 <= len(names) <= MOST_ALTERNATIVES:
            raise ValueError(
                f"there are {len(names):,}; there have to be at least 2, and the limit is {MOST_ALTERNATIVES:,}"
            )
        check_distinct(names)
        if not all(name.strip() for name in names):
            raise ValueError("an alternative has no name")
        return value

    @model_validator(mode="after")
    def _tastes(self) -> Self:
        if self.has_classes and self.random:
            raise ValueError("`classes` cannot go with `random`. Fit each, and rank them with `hula compare`")
        if self.membership and not self.classes:
            raise ValueError("`membership` is about latent classes. Give their number in `classes`, or remove it")
        seen = dict(self.characteristics)
        for key, variables in self.modifier_groups.items():
            for name, text in variables.items():
                if "{alt}" in text or name in self.attributes:
                    raise ValueError(
                        f"{key}: '{name}' varies by alternative, or has an attribute's name. It has to describe the "
                        "case or the person. For a product of two attributes, add that to model.attributes"
                    )
                if seen.setdefault(name, text) != text:
                    raise ValueError(f"{key}: '{name}' stands for `{seen[name]}` elsewhere. Give it another name")
        twins = {"intercept": ("characteristics", self.characteristics), self.wtp_space: ("scale", self.scale or {})}
        for shifted, variables in (self.shifts or {}).items():
            key, others = twins.get(shifted, ("", {}))
            for name in (name for name, text in variables.items() if text in others.values()):
                raise ValueError(f"shifts.{shifted}: '{name}' has the same effect in `{key}`. Keep one of the two")
        return self

    @model_validator(mode="after")
    def _groups(self) -> Self:
        check_distinct([name for members in (self.groups or {}).values() for name in members])
        for group, members in (self.groups or {}).items():
            if group in self.attributes or not members:
                raise ValueError(f"groups: '{group}' needs some attributes, and a name that none of them has")
            for name in (name for name in members if name not in self.attributes):
                hint = suggestion(name, self.attributes)
                raise ValueError(f"groups: '{name}' is not one of model.attributes.{hint}")
        return self

    @model_validator(mode="after")
    def _instruments(self) -> Self:
        seen: dict[str, PerAlternative] = {}
        for name, own in (self.instruments or {}).items():
            if name not in self.attributes:
                hint = suggestion(name, self.attributes)
                raise ValueError(f"instruments: '{name}' is not one of model.attributes.{hint}")
            if clashes := [key for key, text in own.items() if seen.setdefault(key, text) != text]:
                raise ValueError(f"instruments: '{clashes[0]}' stands for two things. Give each its own name")
        if len(seen) < len(self.instruments or {}):
            raise ValueError("instruments: there have to be as many of them as attributes that they are for")
        return self

    @model_validator(mode="after")
    def _covariates(self) -> Self:
        if not (self.intercepts or self.outside or self.attributes or self.characteristics):
            raise ValueError("with no intercepts, attributes or characteristics there is nothing to estimate")
        if self.outside_intercept is not None and (self.intercepts or not self.outside):
            raise ValueError("`outside_intercept` goes with `outside` and `intercepts: false`")
        if self.correlated is not None and not self.random:
            raise ValueError("`correlated` is about random coefficients. List them in `random`, or remove it")
        if (count := len(self.attributes) + len(self.characteristics)) > MOST_PARAMETERS:
            raise ValueError(f"there are {count:,} covariates; the limit is {MOST_PARAMETERS:,} parameters in all")
        for block in ("attributes", "characteristics"):
            if stray := [name for name in getattr(self, block) if name in _OWN_KEYS]:
                raise ValueError(
                    f"'{stray[0]}' stands under {block}, so it would get a coefficient. If it is model.{stray[0]}, "
                    f"indent it as far as `{block}`; if not, give the covariate another name"
                )
        for name in self.specific or []:
            if name in self.characteristics:
                raise ValueError(
                    f"specific: '{name}' is a characteristic, so each alternative has a coefficient already"
                )
            if name not in self.attributes:
                hint = suggestion(name, self.attributes) or " List it there too."
                raise ValueError(f"specific: '{name}' is not one of model.attributes.{hint}")
        if self.outside and not self.intercepts and "intercept" in (*self.attributes, *self.characteristics):
            raise ValueError("`outside` has an intercept already. Remove or rename the covariate called intercept")
        if both := [name for name in self.attributes if name in self.characteristics]:
            raise ValueError(
                f"'{both[0]}' is both an attribute and a characteristic. Rename one, as in {{name: column}}"
            )
        return self
