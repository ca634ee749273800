"""The `data` block of a config."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hulacli.config.section import Section, Whole


class DataConfig(Section):
    path: str | None = None
    choice: str | None = None
    case: str | None = None
    alternative: str | None = None
    where: str | None = None
    holdout: Annotated[float, Field(ge=0, lt=1)] | None = None
    holdout_seed: Whole = 0
    test: str | None = None
    missing: Literal["error", "drop"] = "error"
    missing_codes: list[str] | None = None
    categorical: list[str] | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None

    @field_validator("categorical", "missing_codes", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int | float) else value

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
    def _one_source_of_test_cases(self) -> Self:
        if self.holdout and self.test:
            raise ValueError("give either `holdout` or `test`, not both")
        if self.path == self.test == "-":
            raise ValueError("only one of `path` and `test` can be standard input")
        return self
