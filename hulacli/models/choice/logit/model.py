"""The multinomial logit's own keys of the `model` block."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from hulacli.data.store.arrays import Store
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.choice.inputs.alternatives import AlternativeNames
from hulacli.models.choice.logit.kernel import LogitKernel
from hulacli.models.choice.model import ChoiceModel
from hulacli.models.choice.spec import ChoiceSpec


class LogitSpec(ChoiceSpec):
    type: Literal["multinomial-logit"] = "multinomial-logit"
    nests: dict[str, list[str]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_covariance(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("covariance"):
            raise ValueError("`covariance` is the probit's. Remove it; a logit's close substitutes go in `nests`")
        return given

    @field_validator("nests", mode="before")
    @classmethod
    def _named_lists(cls, value: Any) -> Any:
        lists = value.values() if isinstance(value, dict) else [None]
        if not all(isinstance(each, list) and not any(isinstance(x, dict | list) for x in each) for each in lists):
            raise ValueError("should name each nest's alternatives, as in {public: [bus, train]}. There is one level")
        return value

    def _members(self) -> dict[str, list[str]]:
        naming = AlternativeNames(self)
        return {
            nest: [naming.name(x, f"model.nests.{nest}") for x in each] for nest, each in (self.nests or {}).items()
        }

    def filled(self) -> Self:
        return self

    def check_limits(self) -> None:
        homes: dict[str, str] = {}
        for nest, members in self._members().items():
            for name in members:
                if name in homes:
                    where = "twice" if homes[name] == nest else f"in '{homes[name]}' too"
                    raise InputError(f"model.nests.{nest}: '{name}' is listed {where}. An alternative has one nest.")
                homes[name] = nest
            if not 1 < len(members) < len(self.alternatives or []):
                size = "every alternative" if members[1:] else "fewer than two alternatives"
                raise InputError(f"model.nests.{nest}: it has {size}, so its lambda cannot be estimated. Remove it.")

    def kernel(self, others: list[str]) -> LogitKernel:
        names = [AlternativeNames(self).base, *others]
        return LogitKernel({nest: list(map(names.index, each)) for nest, each in self._members().items()}, len(names))

    def doubts(self) -> list[str]:
        return [
            "No attribute varies by alternative, so the nests' lambdas rest largely on the prior. Probabilities are "
            "sound; do not interpret the lambdas or the substitution that they imply."
        ] * bool(self.nests and not self.attributes)


class Logit(ChoiceModel):
    Spec = LogitSpec
    kernel: LogitKernel

    @classmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        model = super().learn(spec, train, test, folder)
        model.kernel.check_nests(Store(folder / "in", memory=0))
        return model
