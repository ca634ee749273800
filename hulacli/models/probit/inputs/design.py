"""From blocks of cases to the arrays that the kernels read (see blocks.py), and the names of the coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hulacli.data.covariates import Covariate, in_order
from hulacli.data.expressions import Expression
from hulacli.data.frames import MISSING, UNKNOWN, Frame
from hulacli.data.layouts import Alternatives, Cases
from hulacli.data.spelling import loose_form
from hulacli.data.tables import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.probit.spec import PerAlternative, ProbitSpec
from hulacli.numerics.arrays import Array

# The store is float32, and has to hold differences of these.
LARGEST_VALUE = 1e30


@dataclass(frozen=True)
class Values:
    """The covariates of some cases, in float64 and the user's units, with the base alternative first.

    attributes       [case, A, alternative], less their mean over the available alternatives; 0 for the others
    characteristics  [case, C], the first being 1 if there are intercepts
    offered          [case, alternative]
    levels           for each category, by name, [case, alternative or 1]: the position of its level, or -1
    """

    cases: Cases
    attributes: Array
    characteristics: Array
    offered: Array
    levels: dict[str, Array] = field(default_factory=dict)

    def design(self) -> Array:
        differences = self.attributes[:, :, 1:] - self.attributes[:, :, :1]
        cases, count, others = differences.shape
        return np.hstack([differences.reshape(cases, count * others), self.characteristics])

    def block(self, shift: Array) -> dict[str, Array]:
        """What is stored. `shift` [W] is taken off the design first, so that float32 holds uncentred values well."""
        design, (cases, count, alternatives) = self.design() - shift, self.attributes.shape
        if count and not self.offered.all():
            # Differences with an unavailable alternative are arbitrary. They must not pass for variation.
            others = self.offered[:, None, 1:]
            differences = design[:, : count * (alternatives - 1)].reshape(cases, count, -1) * others
            means = differences.sum(axis=2, keepdims=True) / np.maximum(others.sum(axis=2, keepdims=True), 1)
            differences -= means * (others & ~self.offered[:, None, :1])
            design[:, : differences[0].size] = differences.reshape(cases, -1)
        bits = np.zeros(cases, "<u8")
        for position in range(alternatives):
            bits |= self.offered[:, position].astype("<u8") << np.uint64(position)
        block = {"design": design.astype(np.float32, order="C"), "available": bits}
        return block if self.cases.choice is None else block | {"choice": self.cases.choice.astype(np.uint8)}


class Design:
    """A spec whose alternatives and base are known. `levels` has those of each categorical covariate, by name.

    `listed` names the alternatives in the user's order, and `alternatives` has the base moved to the front. `aliases`
    are as an `Expression` takes them.
    """

    def __init__(self, spec: ProbitSpec, levels: dict[str, list[str]], aliases: dict[str, str] | None = None) -> None:
        given = spec.alternatives or []
        names = dict(given) if isinstance(given, dict) else dict(zip(given, given))
        self.spec, self.listed, self.aliases = spec, list(names.values()), aliases or {}
        base = self._name(spec.base or self.listed[0], names, "model.base")
        codes = sorted(names, key=lambda code: names[code] != base)
        self.alternatives = Alternatives([names[code] for code in codes], codes)
        self.others = self.alternatives.names[1:]

        self.attributes = [
            (Covariate(name, levels.get(name)), self._expressions(value, f"model.attributes.{name}", names))
            for name, value in spec.attributes.items()
        ]
        self.characteristics = [
            (Covariate(name, levels.get(name)), Expression(text, f"model.characteristics.{name}", None, aliases))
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
        for form in (str, loose_form):
            for spellings in (zip(self.listed, self.listed), names.items()):
                if len(found := [name for spelling, name in spellings if form(spelling) == form(label)]) == 1:
                    return found[0]
        hint = suggestion(label, self.listed) or f" They are {listing(self.listed, 12)}."
        raise InputError(f"{key}: '{label}' is not one of the alternatives.{hint}")

    def _expressions(self, value: PerAlternative, key: str, names: dict[str, str]) -> dict[int, Expression]:
        """The expression of each alternative that has one, by position."""
        texts = dict.fromkeys(self.listed, value) if isinstance(value, str) else value
        by_name: dict[str, str] = {}
        for label, text in texts.items():
            if (name := label if label in self.listed else self._name(label, names, key)) in by_name:
                raise InputError(f"{key}: the alternative '{name}' is given twice. Keep one of the two.")
            by_name[name] = text
        position = self.alternatives.names.index
        return {position(name): Expression(text, key, name, self.aliases) for name, text in by_name.items()}

    @property
    def expressions(self) -> list[Expression]:
        """Those of the covariates and of availability."""
        attributes = [each for _, by_position in self.attributes for each in by_position.values()]
        return [*attributes, *(expression for _, expression in self.characteristics), *self.available.values()]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for expression in self.expressions for column in expression.columns))

    def levels_from(self, find: Callable[[list[str]], dict[str, list[str]]]) -> dict[str, list[str]]:
        """The levels of each covariate that is made of categorical columns alone. `find` gives those of columns."""
        expressions = {covariate.name: list(each.values()) for covariate, each in self.attributes}
        expressions |= {covariate.name: [expression] for covariate, expression in self.characteristics}
        bare = {name: [expression.bare_column or "" for expression in each] for name, each in expressions.items()}
        found = find([column for columns in bare.values() if all(columns) for column in columns])
        return {
            name: in_order(level for column in columns for level in found[column])
            for name, columns in bare.items()
            if columns and all(column in found for column in columns)
        }

    def values(self, cases: Cases, table: Table, offered: Array | None = None) -> Values:
        """Evaluate and check. Cases with a missing value are an error, or are dropped and counted in `table`.

        `offered` [case, alternative] stands in for the availability in the data.
        """
        reader, count = _Reader(cases, table), len(self.listed)
        if offered is None:
            # Cases run along the last axis in memory, which makes sums over alternatives quick.
            offered = np.ones((count, len(cases)), bool).T if cases.wide else np.asfortranarray(cases.rows >= 0)
            for position, expression in self.available.items():
                offered[:, position] &= reader.availability(expression, position, offered[:, position])

        attributes, start = np.zeros((len(self.attribute_names), count, len(cases))).transpose(2, 0, 1), 0
        levels = {}
        for covariate, by_position in self.attributes:
            span = slice(start, start := start + len(covariate.names))
            if covariate.levels:
                levels[covariate.name] = np.full((len(cases), count), MISSING)
            for position, expression in by_position.items():
                found = reader.read(covariate, expression, position, offered[:, position])
                attributes[:, span, position] = covariate.dummies(found) if covariate.levels else found[:, None]
                if covariate.levels:
                    levels[covariate.name][:, position] = found
        characteristics = [np.ones((len(cases), int(self.spec.intercepts)))]
        for covariate, expression in self.characteristics:
            found = reader.read_case(covariate, expression, offered)
            characteristics.append(covariate.dummies(found) if covariate.levels else found[:, None])
            if covariate.levels:
                levels[covariate.name] = found[:, None]

        complete = reader.finish()
        self._check_offers(cases, offered, complete)
        table.dropped += int((~complete).sum())
        _centre(attributes, offered)
        values = Values(cases, attributes, np.hstack(characteristics), offered, levels)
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


def _centre(attributes: Array, offered: Array) -> None:
    """In place. One of a case's own values comes off first, so that equal values become exactly 0."""
    if offered.all():
        attributes -= attributes[:, :, :1].copy()
        attributes -= attributes.sum(axis=2, keepdims=True) / offered.shape[1]
        return
    attributes -= np.take_along_axis(attributes, offered.argmax(axis=1)[:, None, None], axis=2)
    attributes *= offered[:, None, :]
    attributes -= attributes.sum(axis=2, keepdims=True) / np.maximum(offered.sum(axis=1), 1)[:, None, None]
    attributes *= offered[:, None, :]


def subset(values: Values, chosen: Array) -> Values:
    arrays = (values.attributes[chosen], values.characteristics[chosen], values.offered[chosen])
    return Values(values.cases.take(chosen), *arrays, {name: each[chosen] for name, each in values.levels.items()})


class _Reader:
    """Evaluates expressions for a block of cases, and marks those that lack something they need."""

    def __init__(self, cases: Cases, table: Table) -> None:
        self.cases, self.table = cases, table
        self.incomplete = np.zeros(len(cases), bool) if cases.choice is None else cases.choice < 0
        self._frames: dict[int, Frame] = {}
        self._unseen: list[tuple[Covariate, Expression, Frame, Array]] = []

    def _frame(self, position: int) -> Frame:
        """A row for each case: the one that describes this alternative, or any if there is none."""
        if self.cases.wide:
            return self.cases.frame
        if position not in self._frames:
            self._frames[position] = self.cases.frame.take(np.maximum(self.cases.rows[:, position], 0))
        return self._frames[position]

    def read(self, covariate: Covariate, expression: Expression, position: int, needed: Array) -> Array:
        """[case] for one alternative: numbers or positions of levels, and 0 or -1 where it is not `needed`."""
        frame = self._frame(position)
        if covariate.levels:
            values = covariate.positions(expression, frame)
            valid = values != MISSING
            if (unseen := needed & (values == UNKNOWN)).any():
                self._unseen.append((covariate, expression, frame, unseen))
        else:
            values = expression.numbers(frame, needed)
            valid = abs(values) < LARGEST_VALUE
        if (bad := needed & ~valid).any():
            first = int(np.flatnonzero(bad)[frame.rows[bad].argmin()])
            state = "too large" if LARGEST_VALUE <= abs(values[first]) < np.inf else "missing or not finite"
            self.table.check_missing(
                frame, bad, f"`{expression}` is {state} ({frame.cells(expression.columns, first)})"
            )
            self.incomplete |= bad
        return (
            values if (needed & valid).all() else np.where(needed & valid, values, MISSING if covariate.levels else 0)
        )

    def availability(self, expression: Expression, position: int, present: Array) -> Array:
        flag = self.read(Covariate("availability"), expression, position, present)
        if (flag < 0).any():
            advice = f"Use 0 for an unavailable alternative, or a test such as `{expression} > 0`."
            raise self._frame(position).fault(flag < 0, f"the availability `{expression}` is negative. {advice}")
        return flag != 0

    def read_case(self, covariate: Covariate, expression: Expression, offered: Array) -> Array:
        """[case] for a characteristic, which in long data has to be the same in the rows of all that is offered."""
        if self.cases.wide:
            return self.read(covariate, expression, 0, np.ones(len(offered), bool))
        each = np.column_stack([self.read(covariate, expression, k, needed) for k, needed in enumerate(offered.T)])
        first = each[np.arange(len(each)), offered.argmax(axis=1)]
        varies = ((each != first[:, None]) & offered).any(axis=1) & ~self.incomplete
        if varies.any():
            case = int(varies.argmax())
            rows = self.cases.rows[case][offered[case]]
            other = rows[(each[case] != first[case])[offered[case]].argmax()]
            cells = (self.cases.frame.cells(expression.columns, int(row)) for row in (rows[0], other))
            raise self.cases.frame.fault(
                rows,
                f"the characteristic `{expression}` differs between the rows of one case ({', then '.join(cells)}). "
                "If it varies by alternative, list it under model.attributes.",
            )
        return first

    def finish(self) -> Array:
        """[case]: which are complete. Only those need levels that the model knows."""
        for covariate, expression, frame, unseen in self._unseen:
            covariate.check_seen(expression, frame, unseen & ~self.incomplete)
        return ~self.incomplete
