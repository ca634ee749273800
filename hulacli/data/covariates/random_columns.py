"""Raw columns of simulated data, each from a distribution, a list of values, or an expression over earlier columns."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from hulacli.config.simulate import ColumnRule
from hulacli.data.cells.frames import Frame
from hulacli.data.cells.spelling import loose_form, tidy
from hulacli.data.covariates.expressions import Expression
from hulacli.errors import InputError, listing, suggestion
from hulacli.numerics.random import generator

# The arguments of each distribution, and what they have to satisfy.
_DISTRIBUTIONS = {
    "normal": ("mean, deviation", "a deviation of 0 or more", lambda mean, deviation: deviation >= 0),
    "lognormal": ("mean, deviation", "a deviation of 0 or more", lambda mean, deviation: deviation >= 0),
    "uniform": ("low, high", "low at most high", lambda low, high: 0 <= high - low < math.inf),
    "bernoulli": ("probability", "a probability from 0 to 1", lambda probability: 0 <= probability <= 1),
}
_CALL = re.compile(rf"\s*({'|'.join(_DISTRIBUTIONS)})\s*\((.*)")


def _numbers(texts: Sequence[str]) -> list[float] | None:
    try:
        numbers = [float(text) for text in texts]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


class Column:
    """Has a random stream of its own, so that changing one column's rule leaves the others as they were."""

    def __init__(self, name: str, rule: ColumnRule, key: str, alternative: str | None, seed: int) -> None:
        self.name, self.rule, self.key = name, rule, key
        self.expression: Expression | None = None
        self.values: pa.Array | None = None
        self._distribution, self._random = "", generator(seed, "column", name)
        if not isinstance(rule, str):
            self._read_values(dict.fromkeys(rule, 1.0) if isinstance(rule, list) else rule)
        elif call := _CALL.fullmatch(rule):
            self._read_distribution(call[1], call[2].rstrip())
        else:
            self.expression = Expression(rule, key, alternative)

    def _read_values(self, weights: dict[str, float]) -> None:
        labels = [tidy(label) for label, weight in weights.items() if weight]
        if not labels or not all(labels) or len(set(map(loose_form, weights))) < len(self.rule):
            raise InputError(f"{self.key}: list different values, none blank, and at least one with a weight above 0.")
        self.values = pa.array(_numbers(labels) or labels)
        self._weights = np.array([weight for weight in weights.values() if weight])

    def _read_distribution(self, name: str, rest: str) -> None:
        signature, condition, holds = _DISTRIBUTIONS[name]
        arguments = _numbers(rest[:-1].split(",")) if rest.endswith(")") else None
        if not arguments or len(arguments) != len(signature.split(",")) or not holds(*arguments):  # type: ignore[operator]
            raise InputError(
                f"{self.key}: write {name}({signature}) on its own, with numbers and {condition}, not {self.rule!r}. "
                "Inside { }, put it in quotes."
            )
        self._distribution, self._arguments = name, arguments

    @property
    def possible(self) -> pa.Array | None:
        """The values that it can take, if they are few."""
        return pa.array([0, 1]) if self._distribution == "bernoulli" else self.values

    def draw(self, earlier: Frame) -> pa.Array:
        size = len(earlier)
        if self.expression:
            return pa.array(self.expression.numbers(earlier))
        if self.values is not None:
            return self.values.take(self._random.choice(len(self.values), size, p=self._weights / self._weights.sum()))
        if self._distribution == "bernoulli":
            return pa.array((self._random.random(size) < self._arguments[0]).astype(np.int64))
        return pa.array(getattr(self._random, self._distribution)(*self._arguments, size))


def expand(rules: dict[str, ColumnRule], alternatives: Sequence[str], seed: int) -> dict[str, Column]:
    """A column for each name, and one for each alternative where the name has `{alt}`. A name in full prevails."""
    columns: dict[str, Column] = {}
    for pattern, rule in rules.items():
        for alternative in alternatives if "{alt}" in pattern else [None]:
            name = pattern.replace("{alt}", alternative or "")
            if name == pattern or name not in columns:
                columns[name] = Column(name, rule, f"simulate.columns.{pattern}", alternative, seed)
    return columns


def check_order(columns: dict[str, Column], given: Collection[str]) -> None:
    """An expression may use the columns that are `given` and those above it."""
    known = list(given)
    for column in columns.values():
        for name in column.expression.columns if column.expression else []:
            if name not in known:
                hint = suggestion(name, known) or f" The distributions are {listing(_DISTRIBUTIONS)}."
                raise InputError(f"{column.key}: no column '{name}' is listed above this one.{hint}")
        known.append(column.name)
