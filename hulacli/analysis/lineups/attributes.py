"""Which raw columns describe a product rather than a person, and the levels of them that were shown."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from hulacli.analysis.market import MONEY, Lever, Market
from hulacli.data.cells.frames import Frame, joined
from hulacli.data.covariates.terms import in_order
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.prediction.scenario import holds_words
from hulacli.models.choice.relabelling import Relabelling
from hulacli.numerics.arrays import Array

_MOST_ROWS, _OFTEN = 400_000, 10
# A number with more values than the first is continuous, and so many of its quantiles stand for it.
_MOST_VALUES, _QUANTILES = 50, 21
OTHER = "(other)"
GROUPS_ADVICE = "say so in model.groups and repeat `hula fit`, which keeps the draws."


def _joined(parts: Iterable[str]) -> str:
    return "_".join(filter(None, (part.strip("_.- ") for part in parts)))


class Attributes:
    """A *field* is a column of a line-up: one of long data, or those of wide data without the alternative's name.

    One that is an attribute as it stands takes the attribute's name, and `spellings` has both.

    fields    for each, its raw column for each alternative that has it, by position
    members   the fields of each attribute: one, or those of a group
    shown     a row of fields for each product of the training cases, and `owners` [row] its alternative
    crossed   whether a product's column bears on another's utility, and `interact` whether a covariate reads two fields
    """

    def __init__(self, market: Market, relabelling: Relabelling) -> None:
        self.market, self.relabelling, self.labelled = market, relabelling, bool(relabelling.remedies)
        self.fields, self.crossed, demand, sets = dict[str, dict[int, str]](), False, market.demand, market.sets
        traits = {lever for term in demand.characteristics for lever in market.terms[term.name]}
        self._of_term: dict[str, list[str]] = {}
        for term in demand.attributes:
            found = [(x, *owner) for x in market.terms[term.name] if x not in traits for owner in self._owners(x)]
            for lever, position, field in found:
                self.fields.setdefault(field, {})[position] = lever.column
                self.crossed |= sets.cases.wide and len(lever.users) > 1
            self._of_term[term.name] = list(dict.fromkeys(field for *_, field in found))
        self.spellings = {field: [field] for field in self.fields}
        for name in relabelling.bare:
            own = self._of_term[name]
            if (
                len(own) == 1
                and name not in self.fields
                and sum(own == self._of_term[x] for x in relabelling.bare) == 1
            ):
                self.fields = {name if x in own else x: each for x, each in self.fields.items()}
                self._of_term = {term: [name if x in own else x for x in each] for term, each in self._of_term.items()}
                self.spellings[name] = [*own, name]
        self.interact = any(len(fields) > 1 for fields in self._of_term.values())
        groups = {
            name: [x for term in terms for x in self._of_term[term]] for name, terms in relabelling.groups.items()
        }
        homes = {field: name for name, fields in groups.items() for field in fields}
        self.members = {homes.get(x, x): list(dict.fromkeys(groups.get(homes.get(x, ""), [x]))) for x in self.fields}

        offered, frame = sets.offered[: _MOST_ROWS // len(market.names)], sets.cases.frame
        rows = {k: sets.cases.rows[: len(offered), k][offered[:, k]] for k in relabelling.inside}
        self.owners = np.repeat(list(rows), [len(each) for each in rows.values()])

        def cells(columns: dict[int, str]) -> pa.Array:
            kind = frame.columns[next(iter(columns.values()))].type
            return joined(
                [frame.columns[columns[k]].take(x) if k in columns else pa.nulls(len(x), kind) for k, x in rows.items()]
            )

        columns = {field: cells(each) for field, each in self.fields.items()}
        self.shown = replace(frame, columns=columns, rows=frame.rows[np.concatenate(list(rows.values()))], watcher=None)

    def _owners(self, lever: Lever) -> list[tuple[int, str]]:
        """The alternative that a column describes, if there is one, and its field."""
        market, column, alone = self.market, lever.column, len(lever.users) == 1
        if column in self.relabelling.patterns:
            k, pattern = self.relabelling.patterns[column]
            return [(k, _joined(pattern.split("{alt}")) or column)]
        if not market.sets.cases.wide:
            return [(lever.users[0], column)] * alone
        for k in lever.users:
            name = re.escape(market.names[k])
            if parts := re.fullmatch(f"(.*){name}(.*)" if alone else f"(.*[\\W_]|){name}(?![a-z\\d])(.*)", column):
                return [(k, _joined(parts.groups()) or column)]
        terms = [term.name for term in market.demand.attributes if term.columns.get(lever.users[0]) == [column]]
        return [(lever.users[0], name) for name in terms[:alone]]

    def named(self, name: str, option: str) -> str:
        """The attribute that has this name, or that a covariate of this name reads."""
        fields = self._of_term.get(name) or [x for x in self.fields if name in self.spellings[x]]
        homes = [home for home, own in self.members.items() if home == name or set(own) & set(fields)]
        if name in self.members or (len(homes) == 1 and homes[0] not in self.relabelling.groups):
            return name if name in self.members else homes[0]
        hint = f" It is part of {listing(homes)}." if homes else suggestion(name, self.members)
        raise InputError(f"{option}: '{name}' is not an attribute.{hint or f' They are {listing(self.members, 20)}.'}")

    def rows_of(self, position: int | None) -> Array:
        """Those of `shown` that stand for a product: its own if it is labelled, and else all but "none of these"."""
        own = self.owners != self.relabelling.none if position is None or not self.labelled else self.owners == position
        return np.flatnonzero(own)

    def labels(self, name: str, frame: Frame) -> Array:
        """[row]: an attribute's level, or "" if it has none. That of a group is the dummy which is set."""
        if name not in self.relabelling.groups:
            return (labels := frame.labels(name)).by_row(labels.levels, "")
        fields = np.array(self.members[name])
        flags = abs(np.nan_to_num(np.column_stack([frame.numbers(field) for field in fields])))
        if not np.isin(flags, (0, 1)).all():
            raise InputError(f"model.groups.{name}: a group is made of dummies, and some of its values are not 0 or 1.")
        patterns, which = np.unique(flags > 0, axis=0, return_inverse=True)
        return np.array(["+".join(fields[each]) or OTHER for each in patterns])[which.ravel()]

    def values(self, name: str, rows: Array) -> Any:
        """An attribute's levels in these rows of `shown`, as numbers if they are."""
        frame = self.shown.take(rows)
        return self.labels(name, frame) if name in self.relabelling.groups else frame.columns[name].to_pylist()

    def price(self, name: str | None) -> str:
        """The field with this name, or else the first that is named like a price."""
        names = (
            [self.named(name, "--price")]
            if name
            else [x for words in MONEY for x in self.members if re.search(words, x, re.IGNORECASE)]
        )
        names += [] if name else self._of_term.get(self.market.price_term() or "", [])
        if not (names := [x for x in names if x in self.fields and self.shown.holds_numbers(x)]):
            raise InputError("--cost needs a price that is a number. Name that attribute with --price.")
        return names[0]

    def levels(self, name: str, position: int | None) -> dict[str, int]:
        """In order, each with a row of `shown` that has it."""
        rows = self.rows_of(position)
        labels, firsts = np.unique(self.labels(name, self.shown.take(rows)), return_index=True)
        found = {label: row for label, row in zip(labels.tolist(), rows[firsts].tolist()) if label}
        if name in self.relabelling.groups:
            return {label: found[label] for label in [*self.members[name], *found] if label in found}
        if len(found) > _MOST_VALUES and not holds_words(self.shown, name):
            values, known = self.shown.numbers(name), np.array(list(found.values()))
            ends = np.nanquantile(values[rows], np.linspace(0, 1, _QUANTILES), method="nearest")
            found = {label: row for label, row, kept in zip(found, known, np.isin(values[known], ends)) if kept}
        return {label: found[label] for label in in_order(found)}

    def never_together(self, levels: dict[str, str], position: int | None) -> list[tuple[str, str]]:
        """The pairs of attributes whose given levels were never in one product, though chance would often have it."""
        shown = self.shown.take(self.rows_of(position))
        has = {name: self.labels(name, shown) == level for name, level in levels.items()}
        apart = ((x, y) for x, y in combinations(has, 2) if not (has[x] & has[y]).any())
        return [(x, y) for x, y in apart if has[x].sum() * has[y].mean() > _OFTEN]

    def options(self, name: str, position: int | None) -> dict[str, int]:
        """Its levels, and "" if it did not always apply."""
        rows, levels = self.rows_of(position), self.levels(name, position)
        empty = rows[self.labels(name, self.shown.take(rows)) == ""]
        return levels | {"": int(empty[0])} if levels and len(empty) else levels

    def misapplied(self, products: Frame, varied: Collection[str], position: int | None) -> Array:
        """[product]: whether it has an attribute where that never applied, or lacks it where it always did.

        A fee applies only with its add-on. One of the two has to be `varied`.
        """
        shown, wrong = self.shown.take(self.rows_of(position)), np.zeros(len(products), bool)
        for name in (name for name in self.members if "" in self.options(name, position)):
            empty, lacking = (self.labels(name, each) == "" for each in (shown, products))
            for other in (x for x in self.members if x != name and (x in varied or name in varied)):
                levels, which = np.unique(self.labels(other, shown), return_inverse=True)
                for state in (True, False):
                    expected = np.bincount(which) * (empty == state).mean()
                    never = levels[(np.bincount(which, empty == state) == 0) & (expected > _OFTEN)]
                    wrong |= (lacking == state) & np.isin(self.labels(other, products), never)
        return wrong

    def at_levels(self, frame: Frame, chosen: dict[str, Array]) -> Frame:
        """With some attributes as they are in these rows of `shown`."""
        columns = {x: self.shown.columns[x].take(rows) for name, rows in chosen.items() for x in self.members[name]}
        return replace(frame, columns=frame.columns | columns)
