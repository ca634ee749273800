"""From blocks of cases to the arrays that the kernels read (see blocks.py), and the names of the coefficients."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hulacli.data.cells.frames import MISSING
from hulacli.data.choices.layouts import Cases
from hulacli.data.choices.ranks import places
from hulacli.data.choices.weights import stored_weights
from hulacli.data.covariates.crossings import crossed_levels, shown_cells
from hulacli.data.covariates.expressions import Expression
from hulacli.data.covariates.terms import MOST_LEVELS, Covariate, Read, in_order
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.choice.blocks import offer_bits
from hulacli.models.choice.inputs.alternatives import AlternativeNames
from hulacli.models.choice.inputs.derived import derived_names, derived_values
from hulacli.models.choice.inputs.evaluation import Evaluator
from hulacli.models.choice.spec import ChoiceSpec, PerAlternative
from hulacli.numerics.arrays import Array

FindLevels = Callable[[list[str]], dict[str, list[str]]]


@dataclass(frozen=True)
class Term:
    """A covariate of the config, and the raw columns that it reads for each alternative that has it.

    If it has `levels`, then `categories` are the columns that hold them; any others make a number that multiplies them.
    """

    name: str
    columns: dict[int, list[str]]
    levels: list[str] | None = None
    categories: Sequence[str] = ()


@dataclass(frozen=True)
class ChoiceSets:
    """The covariates of some cases, in float64 and the user's units, with the base alternative first.

    attributes       [case, A, alternative], less their mean over the available alternatives; 0 for the others
    characteristics  [case, C], the first being 1 if there are intercepts
    modifiers        [case, Z]: the variables of `shifts`, `scale` and `membership`
    offered          [case, alternative]
    levels           for each category, by name, [case, alternative or 1]: the position of its level, or -1
    """

    cases: Cases
    attributes: Array
    characteristics: Array
    modifiers: Array
    offered: Array
    levels: dict[str, Array] = field(default_factory=dict)

    def design(self) -> Array:
        """[case, W + Z]: the rows as they are stored, and then the modifiers."""
        cases, count, alternatives = self.attributes.shape
        split, by_case = count * (alternatives - 1), self.attributes.transpose(1, 2, 0)
        columns = np.empty((split + self.characteristics.shape[1] + self.modifiers.shape[1], cases))
        np.subtract(by_case[:, 1:], by_case[:, :1], out=columns[:split].reshape(count, alternatives - 1, cases))
        columns[split:] = np.hstack([self.characteristics, self.modifiers]).T
        return columns.T

    def block(self, shift: Array) -> dict[str, Array]:
        """What is stored. `shift` [W] is taken off the design first, so that float32 holds uncentred values well."""
        (cases, count, alternatives), complete = self.attributes.shape, self.offered.all()
        design = self.design()[:, : len(shift)]
        design -= shift
        if count and not complete:
            # Differences with an unavailable alternative are arbitrary. They must not pass for variation.
            others = self.offered[:, None, 1:]
            differences = design[:, : count * (alternatives - 1)].reshape(cases, count, -1) * others
            means = differences.sum(axis=2, keepdims=True) / np.maximum(others.sum(axis=2, keepdims=True), 1)
            differences -= means * (others & ~self.offered[:, None, :1])
            design[:, : differences[0].size] = differences.reshape(cases, -1)
        bits = offer_bits(self.offered[:1]).repeat(cases, axis=0) if complete else offer_bits(self.offered)
        block = {"design": design.astype(np.float32, order="C"), "available": bits}
        block |= stored_weights(self.cases.weights)
        if self.modifiers.shape[1]:
            block["modifiers"] = self.modifiers
        if self.cases.ranks is not None:
            block["rank"] = places(self.cases.ranks, self.offered)
        picks = {"choice": self.cases.choice, "worst": None if self.cases.choice is None else self.cases.worst}
        return block | {
            name: x.astype(np.min_scalar_type(alternatives - 1)) for name, x in picks.items() if x is not None
        }

    def picks(self) -> Iterator[tuple[Array | slice, "ChoiceSets"]]:
        """With one choice in each case, which takes quantities apart; and where in this block each comes from."""
        if self.cases.quantities is None:
            yield slice(None), self
            return
        every = np.nonzero(self.cases.quantities)
        for start in range(0, len(every[0]), len(self.cases)):
            which, chosen = (each[start : start + len(self.cases)] for each in every)
            yield which, replace(subset(self, which), cases=self.cases.picks(which, chosen))


class Design:
    """A spec whose alternatives and base are known. `levels` has those of each categorical covariate, by name.

    `listed` names the alternatives in the user's order, and `alternatives` has the base moved to the front. `aliases`
    are as an `Expression` takes them. `factors` are the columns that are categories where a number multiplies them.

    If the outside alternative alone has an intercept, that is the first attribute, and `lone_intercept` says whose.
    The `derived` attributes are the last. They need the training `shares` of the alternatives, and the first `stage`.
    """

    def __init__(
        self,
        spec: ChoiceSpec,
        levels: dict[str, list[str]],
        aliases: dict[str, str] | None = None,
        factors: Sequence[str] = (),
    ) -> None:
        self.spec, self.aliases, self.factors = spec, aliases or {}, factors
        self._naming = naming = AlternativeNames(spec)
        self.listed, self.alternatives = naming.listed, naming.alternatives
        self.others, outside = self.alternatives.names[1:], self.alternatives.outside

        self.attributes: list[tuple[Covariate, dict[int, Expression]]] = []
        self.lone_intercept = None if spec.intercepts or spec.outside_intercept is False else outside
        if outside is not None and self.lone_intercept is not None:
            intercept = Covariate("intercept", owners=(self.alternatives.names[outside],))
            self.attributes.append((intercept, {outside: Expression("1", "model.outside")}))
        for name, value in spec.attributes.items():
            each = self._expressions(value, f"model.attributes.{name}")
            each.pop(-1 if outside is None else outside, None)
            owners = [
                x for x in self.listed if self.alternatives.names.index(x) in each and name in (spec.specific or [])
            ]
            self.attributes.append((_covariate(name, levels, each.values(), owners), each))
        self.derived, self.shares = derived_names(spec), np.zeros(len(self.listed))
        self.attributes += [(Covariate(name), {}) for name in self.derived]
        self.stage: dict[str, Any] = {}
        self.instruments: dict[str, dict[int, Expression]] = {}
        for attribute, own in (spec.instruments or {}).items():
            owners_of = next(each for covariate, each in self.attributes if covariate.name == attribute)
            for name, value in own.items():
                each = self._expressions(value, f"model.instruments.{attribute}.{name}")
                self.instruments.setdefault(name, {}).update({k: x for k, x in each.items() if k in owners_of})
        traits = {
            name: Expression(text, f"model.characteristics.{name}", None, aliases)
            for name, text in spec.characteristics.items()
        }
        self.characteristics = [(_covariate(name, levels, [each]), each) for name, each in traits.items()]
        modifiers = {
            name: Expression(text, f"model.{key}.{name}", None, aliases)
            for key, variables in spec.modifier_groups.items()
            for name, text in variables.items()
        }
        self.modifiers = [(_covariate(name, levels, [each]), each) for name, each in modifiers.items()]
        self.modifier_names = [name for covariate, _ in self.modifiers for name in covariate.names]
        # What describes a case rather than an alternative. A modifier may be a characteristic too.
        self.traits = self.characteristics + [pair for pair in self.modifiers if pair[0].name not in traits]
        self.available = self._expressions(spec.available or {}, "model.available")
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

    def name_of(self, label: str) -> str:
        """The alternative that the spec means by a name or a code."""
        return self._naming.name(label, "model")

    def with_instruments(self) -> "Design":
        """One whose `values` have the instruments as further attributes."""
        other = copy.copy(self)
        other.attributes = self.attributes + [(Covariate(name), each) for name, each in self.instruments.items()]
        other.attribute_names = self.attribute_names + list(self.instruments)
        return other

    def _expressions(self, value: PerAlternative, key: str) -> dict[int, Expression]:
        """The expression of each alternative that has one, by position."""
        position = self.alternatives.names.index
        texts = self._naming.texts(value, key)
        return {position(name): Expression(text, key, name, self.aliases) for name, text in texts.items()}

    @property
    def covariates(self) -> list[tuple[Covariate, dict[int, Expression]]]:
        """The attributes, then the traits, each of which bears on every alternative."""
        everyone = range(len(self.listed))
        return self.attributes + [(covariate, dict.fromkeys(everyone, each)) for covariate, each in self.traits]

    def modifier_columns(self, variables: Collection[str] | None) -> Array:
        owners = [covariate.name for covariate, _ in self.modifiers for _ in covariate.names]
        return np.flatnonzero([owner in (variables or ()) for owner in owners])

    @property
    def owners(self) -> dict[str, list[int]]:
        """For each coefficient by name, the alternatives in whose utilities it appears."""
        stored = [
            [self.alternatives.names.index(owner)] if owner else list(each)
            for covariate, each in self.attributes
            for owner in covariate.owners or [""]
            for _ in range(covariate.width)
        ]
        stored += [[k + 1] for _ in self.characteristic_names for k in range(len(self.others))]
        return dict(zip(self.coefficient_names, (stored[position] for position in self.reported_order)))

    def terms(self, names: Collection[str]) -> list[Term]:
        """The config's covariates of these names."""
        return [
            Term(
                covariate.name,
                {position: expression.columns for position, expression in each.items()},
                covariate.levels,
                [x for expression in each.values() for x in self.categories_of(expression)] if covariate.levels else [],
            )
            for covariate, each in self.covariates
            if covariate.name in names
        ]

    def categories_of(self, expression: Expression) -> list[str]:
        """The columns that hold the levels, for the expression of a covariate that has some."""
        return _categories(expression, self.factors)

    @property
    def expressions(self) -> list[Expression]:
        """Those of the covariates, the instruments and availability."""
        every = [*(by_position for _, by_position in self.attributes), *self.instruments.values()]
        attributes = [each for by_position in every for each in by_position.values()]
        return [*attributes, *(expression for _, expression in self.traits), *self.available.values()]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for expression in self.expressions for column in expression.columns))

    def levels_from(
        self, of_columns: FindLevels, of_factors: FindLevels, read: Read | None = None
    ) -> tuple[dict[str, list[str]], list[str]]:
        """The `levels` and `factors` for a design, from the levels of bare columns and of columns in products.

        `read` gives the rows that show which levels go together. Without it, all do.
        """
        every = {covariate.name: list(dict.fromkeys(each.values())) for covariate, each in self.covariates}
        factors = of_factors([column for each in every.values() for x in each for column in x.factors])
        columns = {name: [_categories(x, factors) for x in each] for name, each in every.items()}
        every = {
            name: each
            for name, each in every.items()
            if _all_bare(each) or any(own for x, own in zip(each, columns[name]) if not x.bare_column)
        }
        bare = of_columns([x.bare_column for each in every.values() for x in each if x.bare_column])
        levels = {}
        for name, each in every.items():
            found = [[(bare if x.bare_column else factors).get(c) for c in own] for x, own in zip(each, columns[name])]
            fits = [len(some) == max(map(len, found)) and None not in some for some in found]
            if each and all(fits):
                merged = [in_order(level for some in part for level in some or []) for part in zip(*found)]
                levels[name] = merged[0]
                if len(merged) > 1:
                    own = columns[name][0]
                    numbers = set(each[0].columns) - set(own)
                    rivals = (set(x.columns) for others in every.values() for x in others)
                    parts = [part - numbers for part in rivals if numbers < part < set(each[0].columns)]
                    margins = [[own.index(column) for column in part] for part in parts]
                    levels[name] = _crossed(name, merged, columns[name], margins, read)
            elif not _all_bare(each):
                raise InputError(
                    f"{each[0].key}: it is a number times a category for some alternatives, but "
                    f"`{each[fits.index(False)]}` is a plain number. Make them two attributes."
                )
        return levels, list(factors)

    def values(self, cases: Cases, table: Table, offered: Array | None = None) -> ChoiceSets:
        """Evaluate and check. Cases with a missing value are an error, or are dropped and counted in `table`.

        `offered` [case, alternative] stands in for the availability in the data.
        """
        reader, count = Evaluator(cases, table), len(self.listed)
        if offered is None:
            # Cases run along the last axis in memory, which makes sums over alternatives quick.
            offered = np.ones((count, len(cases)), bool).T if cases.wide else np.asfortranarray(cases.rows >= 0)
            for position, expression in self.available.items():
                offered[:, position] &= reader.availability(expression, position, offered[:, position])

        attributes, start = np.zeros((len(self.attribute_names), count, len(cases))).transpose(2, 0, 1), 0
        levels = {}
        for covariate, by_position in self.attributes:
            if covariate.levels:
                levels[covariate.name] = np.full((len(cases), count), MISSING)
            for position, expression in by_position.items():
                read = partial(reader.read, position=position, needed=offered[:, position])
                own = covariate.owners.index(self.alternatives.names[position]) if covariate.owners else 0
                span = slice(start + own * covariate.width, start + (own + 1) * covariate.width)
                attributes[:, span, position], found = self._expanded(covariate, expression, read)
                if covariate.levels:
                    levels[covariate.name][:, position] = found
            start += len(covariate.names)
        for name in self.derived:
            attributes[:, self.attribute_names.index(name)] = derived_values(name, cases, self.shares)
        columns, described = {}, offered
        if (outside := self.alternatives.outside) is not None and not cases.wide and self.traits:
            described = offered & (np.arange(count) != outside)
            # Effects read and move a characteristic in any row of its case.
            sources = np.where(described.any(axis=1), cases.rows[np.arange(len(cases)), described.argmax(1)], -1)
            traits = {column for _, expression in self.traits for column in expression.columns}
            cases = cases.sharing(sorted(traits - {table.config.alternative}), outside, sources)
        for covariate, expression in self.traits:
            read = partial(reader.read_case, offered=described)
            columns[covariate.name], found = self._expanded(covariate, expression, read)
            if covariate.levels:
                levels[covariate.name] = found[:, None]
        characteristics, modifiers = (
            np.hstack([np.ones((len(cases), ones)), *(columns[covariate.name] for covariate, _ in each)])
            for each, ones in ((self.characteristics, int(self.spec.intercepts)), (self.modifiers, 0))
        )

        complete = reader.finish()
        self._check_offers(cases, offered, complete)
        table.dropped += int((~complete).sum())
        _centre(attributes, offered)
        values = ChoiceSets(cases, attributes, characteristics, modifiers, offered, levels)
        return values if complete.all() else subset(values, complete)

    def _expanded(
        self, covariate: Covariate, expression: Expression, read: Callable[..., Array]
    ) -> tuple[Array, Array]:
        """[case, width], and what was read: numbers, or the positions of levels."""
        if not covariate.levels:
            return (found := read(covariate, expression))[:, None], found
        if expression.bare_column:
            return covariate.dummies(found := read(covariate, expression)), found
        category, number = expression.factored(self.categories_of(expression))
        numbers = read(Covariate(covariate.name), number)
        found = read(covariate, category, applies=numbers != 0)
        return covariate.dummies(found) * numbers[:, None], found

    def _check_offers(self, cases: Cases, offered: Array, complete: Array) -> None:
        if (empty := complete & ~offered.any(axis=1)).any():
            advice = "Check model.available, or leave such cases out with data.where."
            raise cases.frame.fault(cases.first_rows[empty], f"no alternative is available. {advice}")
        if cases.choice is None:
            return
        chosen, verb = cases.choice, "chosen"
        if cases.worst is not None:
            chosen = np.where(offered[np.arange(len(cases)), chosen], cases.worst, chosen)
        elif cases.quantities is not None:
            stray = ~offered & (cases.quantities > 0)
            chosen = np.where(stray.any(axis=1), stray.argmax(axis=1), offered.argmax(axis=1))
        elif cases.ranks is not None and not offered.all():  # last place may be a filler for what is not on offer
            last = np.where(offered, cases.ranks, -np.inf).max(axis=1, keepdims=True)
            stray = ~offered & (cases.ranks < last)
            chosen, verb = np.where(stray.any(axis=1), stray.argmax(axis=1), chosen), "ranked"
        wrong = np.flatnonzero(complete & ~offered[np.arange(len(cases)), chosen])
        if len(wrong):
            position = chosen[wrong[0]]
            raise cases.frame.fault(
                cases.rows[wrong[chosen[wrong] == position], position],
                f"'{self.alternatives.names[position]}' is {verb}, but `{self.available[position]}` says that it is "
                "not available. Correct the data, or leave such cases out with data.where.",
            )


def _all_bare(expressions: Iterable[Expression]) -> bool:
    return all(expression.bare_column for expression in expressions)


def _covariate(
    name: str, levels: dict[str, list[str]], expressions: Iterable[Expression], owners: Sequence[str] = ()
) -> Covariate:
    return Covariate(name, levels.get(name), name in levels and not _all_bare(expressions), tuple(owners))


def _categories(expression: Expression, factors: Collection[str]) -> list[str]:
    """Its bare column, or the categories that it multiplies."""
    return [x for x in expression.columns if expression.bare_column or (x in factors and x in expression.factors)]


def _crossed(
    name: str, levels: list[list[str]], columns: list[list[str]], margins: list[list[int]], read: Read | None
) -> list[str]:
    """The levels of a product of categories. `columns` are those of each alternative."""
    if math.prod(map(len, levels)) > 4 * MOST_LEVELS:
        raise InputError(f"{name}: more than {4 * MOST_LEVELS:,} combinations of levels, the limit. Merge some.")
    cells = shown_cells(read, levels, columns) if read else set(np.ndindex(*map(len, levels)))
    if len(crossed := crossed_levels(cells, levels, margins) if cells else []) < 2:
        raise InputError(f"{name}: the data has too few of its combinations for an interaction. Take it out.")
    return crossed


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


def subset(values: ChoiceSets, chosen: Array) -> ChoiceSets:
    arrays = (
        values.attributes[chosen],
        values.characteristics[chosen],
        values.modifiers[chosen],
        values.offered[chosen],
    )
    return ChoiceSets(values.cases.take(chosen), *arrays, {name: each[chosen] for name, each in values.levels.items()})
