"""From blocks of cases to the arrays that the kernels read (see blocks.py), and the names of the coefficients."""

from dataclasses import dataclass

import numpy as np

from hulacli.data.covariates import Covariate
from hulacli.data.expressions import Expression
from hulacli.data.layouts import Alternatives, Cases
from hulacli.data.tables import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.probit.spec import PerAlternative, ProbitSpec
from hulacli.numerics.arrays import Array


@dataclass(frozen=True)
class Values:
    """The covariates of some cases, in float64 and the user's units, with the base alternative first.

    attributes       [case, A, alternative], less their mean over the available alternatives; 0 for the others
    characteristics  [case, C], the first being 1 if there are intercepts
    offered          [case, alternative]
    """

    cases: Cases
    attributes: Array
    characteristics: Array
    offered: Array

    def design(self) -> Array:
        differences = self.attributes[:, :, 1:] - self.attributes[:, :, :1]
        return np.hstack([differences.reshape(len(differences), -1), self.characteristics])

    def block(self, shift: Array) -> dict[str, Array]:
        """What is stored. `shift` [W] is taken off the design first, so that float32 holds uncentred values well."""
        bits = np.zeros((len(self.offered), 64), bool)
        bits[:, : self.offered.shape[1]] = self.offered
        block = {
            "design": (self.design() - shift).astype(np.float32),
            "available": np.packbits(bits, axis=1, bitorder="little").view("<u8").ravel(),
        }
        return block if self.cases.choice is None else block | {"choice": self.cases.choice.astype(np.uint8)}


class Design:
    """A spec whose alternatives and base are known. `levels` has those of each categorical covariate, by name.

    `listed` names the alternatives in the user's order, and `alternatives` has the base moved to the front.
    """

    def __init__(self, spec: ProbitSpec, levels: dict[str, list[str]]) -> None:
        given = spec.alternatives or []
        names = dict(given) if isinstance(given, dict) else dict(zip(given, given))
        self.spec, self.listed = spec, list(names.values())
        base = self._name(spec.base or self.listed[0], names, "model.base")
        codes = sorted(names, key=lambda code: names[code] != base)
        self.alternatives = Alternatives([names[code] for code in codes], codes)
        self.others = self.alternatives.names[1:]

        self.attributes = [
            (Covariate(name, levels.get(name)), self._expressions(value, f"model.attributes.{name}", names))
            for name, value in spec.attributes.items()
        ]
        self.characteristics = [
            (Covariate(name, levels.get(name)), Expression(text, f"model.characteristics.{name}"))
            for name, text in spec.characteristics.items()
        ]
        self.available = self._expressions(spec.available or {}, "model.available", names)
        self.attribute_names = [name for covariate, _ in self.attributes for name in covariate.names]
        self.characteristic_names = ["intercept"] * spec.intercepts
        self.characteristic_names += [name for covariate, _ in self.characteristics for name in covariate.names]

        stored = self.attribute_names + [
            f"{name}[{other}]" for name in self.characteristic_names for other in self.others
        ]
        count, intercepts = len(self.attribute_names), len(self.others) * spec.intercepts
        # The kernels hold the attributes' coefficients first, and users see the intercepts first.
        self.reported_order = np.r_[count : count + intercepts, :count, count + intercepts : len(stored)].astype(int)
        self.coefficient_names = [stored[position] for position in self.reported_order]

    def _name(self, label: str, names: dict[str, str], key: str) -> str:
        if label not in self.listed and label not in names:
            hint = suggestion(label, self.listed) or f" They are {listing(self.listed, 12)}."
            raise InputError(f"{key}: '{label}' is not one of the alternatives.{hint}")
        return label if label in self.listed else names[label]

    def _expressions(self, value: PerAlternative, key: str, names: dict[str, str]) -> dict[int, Expression]:
        """The expression of each alternative that has one, by position."""
        texts = dict.fromkeys(self.listed, value) if isinstance(value, str) else value
        by_name = {self._name(label, names, key): text for label, text in texts.items()}
        return {self.alternatives.names.index(name): Expression(text, key, name) for name, text in by_name.items()}

    @property
    def columns(self) -> list[str]:
        """The raw columns that the covariates and availability need."""
        expressions = [each for _, by_position in self.attributes for each in by_position.values()]
        expressions += [expression for _, expression in self.characteristics] + list(self.available.values())
        return list(dict.fromkeys(column for expression in expressions for column in expression.columns))

    def values(self, cases: Cases, table: Table) -> Values:
        """Evaluate and check. Cases with a missing value are an error, or are dropped and counted in `table`."""
        reader = _Reader(cases, table)
        offered = cases.rows >= 0
        for position, expression in self.available.items():
            flag = reader.read(Covariate("availability"), expression, position, offered[:, position])
            offered[:, position] &= flag[:, 0] != 0

        attributes, start = np.zeros((len(cases), len(self.attribute_names), offered.shape[1])), 0
        for covariate, by_position in self.attributes:
            span = slice(start, start := start + len(covariate.names))
            for position, expression in by_position.items():
                attributes[:, span, position] = reader.read(covariate, expression, position, offered[:, position])
        characteristics = [np.ones((len(cases), int(self.spec.intercepts)))]
        characteristics += [reader.read_case(*pair) for pair in self.characteristics]

        complete = ~reader.incomplete
        self._check_offers(cases, offered, complete)
        table.dropped += int(reader.incomplete.sum())
        attributes -= attributes.sum(axis=2, keepdims=True) / np.maximum(offered.sum(axis=1), 1)[:, None, None]
        attributes *= offered[:, None, :]
        values = Values(cases, attributes, np.hstack(characteristics), offered)
        return values if complete.all() else subset(values, complete)

    def _check_offers(self, cases: Cases, offered: Array, complete: Array) -> None:
        if (empty := complete & ~offered.any(axis=1)).any():
            advice = "Check model.available, or leave such cases out with data.where."
            raise cases.frame.fault(cases.first_rows[empty], f"no alternative is available. {advice}")
        if cases.choice is None:
            return
        wrong = np.flatnonzero(complete & ~offered[np.arange(len(cases)), cases.choice])
        if len(wrong):
            position = cases.choice[wrong[0]]
            raise cases.frame.fault(
                cases.rows[wrong[cases.choice[wrong] == position], position],
                f"'{self.alternatives.names[position]}' is chosen, but `{self.available[position]}` says that it is "
                "not available. Correct the data, or leave such cases out with data.where.",
            )


def subset(values: Values, chosen: Array) -> Values:
    return Values(
        values.cases.take(chosen), values.attributes[chosen], values.characteristics[chosen], values.offered[chosen]
    )


class _Reader:
    """Evaluates expressions for a block of cases, and marks those that lack something they need."""

    def __init__(self, cases: Cases, table: Table) -> None:
        self.cases, self.table = cases, table
        self.incomplete = np.zeros(len(cases), bool) if cases.choice is None else cases.choice < 0
        self._frames = {}  # type: ignore[var-annotated]

    def read(self, covariate: Covariate, expression: Expression, position: int, needed: Array) -> Array:
        """[case, name] for one alternative, and 0 where it is not `needed`."""
        frame = self.cases.frame
        if not self.cases.wide:
            if position not in self._frames:
                self._frames[position] = frame.take(np.maximum(self.cases.rows[:, position], 0))
            frame = self._frames[position]
        values = covariate.values(expression, frame, needed)
        finite = np.isfinite(values).all(axis=1)
        if (bad := needed & ~finite).any():
            raw = ", ".join(
                f"{name} = {frame.columns[name][int(bad.argmax())].as_py()!r}" for name in expression.columns
            )
            self.table.check_missing(frame, bad, f"`{expression}` is missing or not finite ({raw})")
            self.incomplete |= bad
        return values if (needed & finite).all() else np.where((needed & finite)[:, None], values, 0.0)

    def read_case(self, covariate: Covariate, expression: Expression) -> Array:
        """[case, name] for a characteristic, which in long data has to be the same in all of a case's rows."""
        present = self.cases.rows >= 0
        if self.cases.wide:
            return self.read(covariate, expression, 0, present[:, 0])
        each = np.stack([self.read(covariate, expression, k, present[:, k]) for k in range(present.shape[1])], axis=1)
        first = each[np.arange(len(each)), present.argmax(axis=1)]
        varies = ((each != first[:, None]).any(axis=2) & present).any(axis=1) & ~self.incomplete
        if varies.any():
            rows = self.cases.rows[varies.argmax()]
            raise self.cases.frame.fault(
                rows[rows >= 0],
                f"the characteristic `{expression}` differs between the rows of one case. If it varies by "
                "alternative, list it under model.attributes.",
            )
        return first
