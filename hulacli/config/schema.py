"""The keys of a fit's config. The `model` block is checked by the model it names."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from hulacli.config.data import DataConfig
from hulacli.config.section import Count, Section, Whole

_UNITS = {"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}
SMALLEST_MEMORY = 600e6


def _positive(value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"{value!r} is not a positive number")
    return number


class SamplerConfig(Section):
    """None means that the user left the key to the method."""

    method: Literal["auto", "hula", "hula-cv", "hmc", "pm-hmc", "mcmc", "vb", "ula", "mala"] | None = None
    step_size: float | str | None = None
    preconditioner: str | list[float] | dict[str, float | list[float]] | None = None
    subsample: Annotated[float, Field(gt=0, le=1)] | None = None
    latent_draws: Count | None = None
    sweeps: Count | None = None
    noise: Literal["paper", "corrected"] | None = None
    target_acceptance: Annotated[float, Field(gt=0, lt=1)] | None = None
    iterations: Count | None = None
    burn_in: Whole | None = None
    thin: Count | None = None
    chains: Annotated[Count, Field(le=256)] | None = None
    seed: Whole | None = None
    start: str | None = None
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 60

    @field_validator("step_size", mode="before")
    @classmethod
    def _step_size(cls, value: Any) -> Any:
        text = str(value).replace(" ", "")
        try:
            if text.endswith("/n"):
                return f"{_positive(text[:-2])!r}".removesuffix(".0") + "/n"
            return text if text == "auto" else _positive(value)
        except ValueError:
            raise ValueError(f"{value!r} should be a positive number, a multiple such as 0.5/n, or auto") from None

    @field_validator("preconditioner", mode="before")
    @classmethod
    def _preconditioner(cls, value: Any) -> Any:
        if isinstance(value, list):
            return [_positive(entry) for entry in value]
        if isinstance(value, dict) and value and set(value) <= {"coefficients", "angles"}:
            return {
                key: [_positive(entry) for entry in part] if isinstance(part, list) else _positive(part)
                for key, part in value.items()
            }
        if value in ("paper", "fisher") or (isinstance(value, str) and value.lower().endswith((".npy", ".csv"))):
            return value
        raise ValueError("should be paper, fisher, a list, {coefficients: ..., angles: ...}, or a .npy or .csv file")

    def resolved(self, noise: str | None = "corrected") -> "SamplerConfig":
        """With a method. Langevin's keys alone imply `hula`, with this `noise` in place of the paper's."""
        if self.method or (self.step_size, self.preconditioner, self.subsample) == (None, None, None):
            return self.model_copy(update={"method": self.method or "auto"})
        return self.model_copy(update={"method": "hula", "noise": self.noise or noise})


def bytes_in(size: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt]i?)b?", size.strip().lower())
    if not match:
        raise ValueError(f"{size!r} should be a size with a unit, such as 2GB or 800MB")
    return int(float(match[1]) * _UNITS[match[2] + "b"])


class Config(Section):
    data: DataConfig = DataConfig()
    model: dict[str, Any] = {}
    sampler: SamplerConfig = SamplerConfig()
    output: str | None = None
    memory: str = "2GB"
    simulate: dict[str, Any] | None = None

    @field_validator("memory")
    @classmethod
    def _memory(cls, value: str) -> str:
        if bytes_in(value) < SMALLEST_MEMORY:
            raise ValueError(f"Python and its libraries alone need about {SMALLEST_MEMORY / 1e6:.0f}MB; allow more")
        return value
