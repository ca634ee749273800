"""The keys that the `model` blocks of all regressions have."""

from typing import Self

from pydantic import field_validator, model_validator

from hulacli.config.section import Section, named


class RegressionSpec(Section):
    type: str
    outcome: str
    covariates: dict[str, str] = {}
    intercept: bool = True

    _lists = field_validator("covariates", mode="before")(named)

    @property
    def constant(self) -> bool:
        """Whether the model has a free level, so that a constant added to a covariate changes nothing."""
        return self.intercept

    @model_validator(mode="after")
    def _has_terms(self) -> Self:
        if not (self.constant or self.covariates):
            raise ValueError("with no intercept and no covariates there is nothing to estimate")
        return self
