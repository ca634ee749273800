"""A fitted choice model among other alternatives: the products of a line-up."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hulacli.data.covariates.expressions import Expression
from hulacli.models.choice.demand import Demand
from hulacli.models.choice.model import ChoiceModel
from hulacli.numerics.arrays import Array


class Relabelling:
    """Of a model with theta [draw, dimension], whose long data names the alternative in a `column`.

    inside     the positions of the alternatives but the outside one
    none       the position of "none of these", whether it is declared or only looks like it
    bare       the attributes that are a column as it stands
    patterns   for each column that the config names with {alt}: whose it is, and that name
    remedies   what has to change in the config before the alternatives are mere places, that any product can take
    """

    def __init__(self, model: ChoiceModel, draws: Array, column: str | None) -> None:
        self._model, self._draws, spec, design = model, draws, model.spec, model.design
        self._given, self._outside = spec.model_dump(), design.alternatives.outside
        self.inside = [k for k in range(len(design.listed)) if k != self._outside]
        self.none = model.state["blank"] if self._outside is None else self._outside
        self.groups, nests = spec.groups or {}, self._given.get("nests") or {}
        self.bare = [x.name for x, each in design.attributes if each and all(y.bare_column for y in each.values())]
        texts = [x for x in spec.attributes.values() if isinstance(x, str) and not re.search(r"['\"]\{alt}", x)]
        self.patterns = {
            column: (k, pattern)
            for text in texts
            for k, name in enumerate(design.alternatives.names)
            for column, pattern in zip(*(Expression(text, "", x, design.aliases).columns for x in (name, "{alt}")))
            if "{alt}" in pattern
        }
        places = {x for k in self.inside for x in (design.alternatives.names[k], design.alternatives.codes[k])}
        faults = {
            "set `intercepts: false`": spec.intercepts,
            **{
                f"remove `{key}`": getattr(spec, key) for key in ("characteristics", "specific", "habit", "instruments")
            },
            "give each attribute one expression for all": len(texts) < len(spec.attributes) or column in design.columns,
            "set `covariance: independent`": len(design.listed) > 2
            and self._given.get("covariance", "independent") != "independent",
            "remove `nests`": any(len(x) < len(self.inside) or not places.issuperset(x) for x in nests.values()),
        }
        self.remedies = [remedy for remedy, found in faults.items() if found]

    def _demand(self, keys: dict[str, Any], **state: Any) -> Demand:
        old = self._model
        new = type(old)(old.state | state | {"spec": self._given | keys})
        new.folder, draws = old.folder, np.zeros((len(self._draws), new.maps.dimension))
        draws[:, np.delete(range(draws.shape[1]), new.maps.of_kernel)] = np.delete(self._draws, old.maps.of_kernel, 1)
        # They differ only by those of a prior that is pooled over many alternatives, on which no probability depends.
        if new.kernel.coordinates == old.kernel.coordinates:
            draws[:, new.maps.of_kernel] = self._draws[:, old.maps.of_kernel]
        return new.demand(draws)

    def offering(self, positions: Sequence[int]) -> Demand:
        """With only these alternatives and any outside one, which are on offer to everyone."""
        names, absent = self._model.design.alternatives.names, set(self.inside) - set(positions)
        return self._demand({"available": {name: "0" for k, name in enumerate(names) if k in absent}})

    def among(self, products: list[str], none: str) -> Demand:
        """For a model without `remedies`. Every product reads the first inside alternative's columns, in long data."""
        design, state, declared = self._model.design, self._model.state, self._outside is not None
        keys: dict[str, Any] = {"alternatives": products + [none] * declared, "base": products[0], "available": None}
        keys |= {"outside": none} if declared else {}
        keys |= {"nests": dict.fromkeys(self._given["nests"], products)} if self._given.get("nests") else {}
        keys |= {"covariance": "independent"} if "covariance" in self._given else {}
        first = [(column, pattern) for column, (k, pattern) in self.patterns.items() if k == self.inside[0]]
        aliases = design.aliases | {x.replace("{alt}", name): column for column, x in first for name in products}

        def origin(key: str) -> list[float]:
            """Only an intercept can absorb one, and only the outside alternative has that."""
            values = np.zeros((len(design.attribute_names), len(products) + declared - 1))
            if design.lone_intercept:
                values[:, -1] = np.reshape(state[key], (len(values), -1))[:, design.lone_intercept - 1]
            return values.ravel().tolist()

        return self._demand(keys, aliases=aliases, shift=origin("shift"), centre=origin("centre"))
