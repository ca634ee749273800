"""The `simulate` block of a config."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hulacli.config.section import Count, Positive, Section, Whole

# A distribution or an expression; equally likely values; or values with their weights.
ColumnRule = str | list[str] | dict[str, Annotated[float, Field(ge=0)]]


class SimulateConfig(Section):
    cases: Count
    cases_per_person: Annotated[Count, Field(le=100_000)] | None = None
    seed: Whole | None = None
    columns: dict[str, ColumnRule] = {}
    parameters: dict[str, float] = {}
    loadings: dict[str, float | list[float]] | None = None
    deviations: dict[str, Positive] | None = None

    @model_validator(mode="after")
    def _whole_factor_form(self) -> Self:
        if (self.loadings is None) != (self.deviations is None):
            raise ValueError("give both `loadings` and `deviations`, or neither")
        return self
