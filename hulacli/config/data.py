"""The `data` block of a config."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hulacli.config.section import Section, Whole, check_distinct

# The column that long data is given if it has none for the alternative: each row's number within its case.
NUMBER_IN_CASE = "(number in case)"


class DataConfig(Section):
    path: str | None = None
    choice: str | None = None
    rank: str | list[str] | None = None
    case: str | list[str] | None = None
    person: str | Literal[False] | None = None
    alternative: str | None = None
    weight: str | None = None
    count: str | None = None
    layout: Literal["long", "wide"] | None = None
    where: str | None = None
    holdout: Annotated[float, Field(ge=0, lt=1)] | Literal["last"] | None = None
    holdout_by: Literal["case", "person"] | None = None
    holdout_seed: Whole = 0
    test: str | None = None
    missing: Literal["error", "drop"] = "error"
    missing_codes: list[str] | None = None
    categorical: list[str] | None = None
    as_is: list[str] | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    keep_totals: bool | None = None

    @field_validator("categorical", "missing_codes", "as_is", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int | float) else value

    @field_validator("case", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        if isinstance(value, list):
            check_distinct(value)
        return (value[0] if value else None) if isinstance(value, list) and len(value) < 2 else value

    @field_validator("choice", "rank", mode="before")
    @classmethod
    def _quoted_pattern(cls, value: Any) -> Any:
        if value == {"alt": None}:
            raise ValueError('put the pattern in quotes, as in "{alt}"')
        return value

    @field_validator("person", mode="before")
    @classmethod
    def _column_or_false(cls, value: Any) -> Any:
        if (word := str(value).lower()) == "true" or isinstance(value, list | dict):
            raise ValueError("should name the one column that says who chose, or be false if the cases are independent")
        return word != "false" and str(value)

    @field_validator("holdout", mode="before")
    @classmethod
    def _share_or_last(cls, value: Any) -> Any:
        with suppress(TypeError, ValueError):
            if value == "last" or 0 <= float(value) < 1:
                return value
        raise ValueError(f"should be a share that is at least 0 and less than 1, or `last`, not {value!r:.40}")

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str) -> str:
        try:
            "a".encode(value)
        except (LookupError, ValueError):
            raise ValueError(
                f"there is no encoding '{value}'. Examples are cp1250, cp1251, gbk and shift_jis"
            ) from None
        return value

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.holdout and self.test:
            raise ValueError("give either `holdout` or `test`, not both")
        if self.path == self.test == "-":
            raise ValueError("only one of `path` and `test` can be standard input")
        if not self.person and (self.holdout == "last" or self.holdout_by == "person"):
            key = "holdout: last" if self.holdout == "last" else "holdout_by: person"
            raise ValueError(f"`{key}` needs data.person, the column that says who chose")
        if self.holdout == "last" and self.holdout_by == "person":
            raise ValueError(
                "`holdout: last` holds out one case of each person. `holdout_by: person` goes with a share"
            )
        if self.person and self.person in (self.choice, self.alternative):
            raise ValueError(f"'{self.person}' cannot be both the person and the choice or the alternative")
        if self.layout == "wide" and self.alternative:
            raise ValueError("`alternative` is for long data. Remove it, or `layout: wide`")
        if self.choice and self.rank:
            raise ValueError("give either `choice` or `rank`, not both")
        if isinstance(self.rank, list):
            check_distinct(self.rank)
            if self.long or not self.rank:
                raise ValueError("a list in `rank` is for wide data, and has the column of each place, the best first")
        elif self.rank and self.long == ("{alt}" in self.rank):
            raise ValueError(
                'in wide data `rank` has {alt}, as in "rank_{alt}". Long data has one column for it, and needs `case` '
                "and `alternative`"
            )
        if self.long and self.choice_pattern:
            raise ValueError("a `choice` with {alt} is for wide data. In long data, name the one column")
        return self

    @property
    def long(self) -> bool:
        return bool(self.alternative) or self.layout == "long"

    @property
    def alternative_column(self) -> str:
        """For long data."""
        return self.alternative or NUMBER_IN_CASE

    @property
    def choice_pattern(self) -> bool:
        """Whether `choice` stands for a column of each alternative."""
        return "{alt}" in (self.choice or "")

    @property
    def case_columns(self) -> list[str]:
        return [self.case] if isinstance(self.case, str) else self.case or []

    @property
    def holdout_share(self) -> float:
        return self.holdout if isinstance(self.holdout, float) else 0
