"""The `data` block of a config."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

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

    @model_validator(mode="after")
    def _one_source_of_test_cases(self) -> Self:
        if self.holdout and self.test:
            raise ValueError("give either `holdout` or `test`, not both")
        return self
