"""From a table with a row for each product to a line-up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from hulacli.analysis.lineups.attributes import Attributes
from hulacli.analysis.lineups.lineup import LineUp
from hulacli.analysis.market import Market
from hulacli.data.cells.frames import UNKNOWN, Frame, join_frames
from hulacli.data.cells.spelling import is_number
from hulacli.data.checks.ranges import Extrapolation
from hulacli.data.choices.layouts import MOST_ALTERNATIVES
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.demand import categorical_columns, readers
from hulacli.models.choice.prediction.scenario import holds_words

PRODUCT = "product"


def _positions(frame: Frame, column: str, known: list[str], empty: bool = True) -> np.ndarray:
    labels = frame.labels(column)
    if (unseen := (positions := labels.positions(known)) == UNKNOWN).any():
        label = labels.first(unseen, frame.rows)
        finding = f"column '{column}' holds {label[:60]!r}, a level that the training data did not have."
        raise frame.fault(unseen, f"{finding}{suggestion(label, known)} It had {listing(known, 12)}.")
    if not empty and (positions < 0).any():
        raise frame.fault(positions < 0, f"column '{column}' is empty. Give it one of {listing(known, 12)}.")
    return positions


class Products:
    """`frame` has their fields, and the source's other columns."""

    def __init__(self, attributes: Attributes, source: Source) -> None:
        self.attributes, market, relabelling = attributes, attributes.market, attributes.relabelling
        self.notes, self.warnings, none = list[str](), list[str](), relabelling.none
        key = PRODUCT if source.find(PRODUCT) else market.table.config.alternative or PRODUCT
        if not source.find(key):
            raise InputError(
                f"{source.name} has no column '{PRODUCT}'. A line-up has a row for each, with its name there."
            )
        own = {field: next(filter(source.find, attributes.spellings[field]), "") for field in attributes.fields}
        for both in (
            each for each in attributes.spellings.values() if len(set(filter(None, map(source.find, each)))) > 1
        ):
            raise InputError(f"{source.name} has both {' and '.join(both)}, which are one attribute. Rename one.")
        others = [x for x in [*relabelling.groups, *readers(market.demand)] if source.find(x)]
        others += [
            x for x in source.columns if source.readable(x) and x not in map(source.find, [*own.values(), *others])
        ]
        if not (frames := list(source.frames(list(dict.fromkeys([key, *filter(None, own.values()), *others]))))):
            raise InputError(f"There are no products in {source.name}.")
        frame, self._none = join_frames(frames), "" if none is None else market.names[none]
        if not attributes.labelled and (none is None or is_number(self._none)):
            self._none = "none"
        if none is not None and none == market.demand.alternatives.outside:
            frame = frame.take(np.flatnonzero(frame.labels(key).positions([self._none]) != 0))
        labels = frame.labels(key)
        if (bad := (labels.codes < 0) | (np.bincount(labels.codes + 1)[labels.codes + 1] > 1)).any():
            raise frame.fault(bad, f"each product needs a name of its own ({frame.cells([key], int(bad.argmax()))}).")
        self.names: list[str] = labels.by_row(labels.levels, "").tolist()
        # Standard input is gone by the time that a later error asks where its rows are.
        by_row = dict(zip(frame.rows.tolist(), self.names))
        frame = replace(
            frame, locate=lambda rows: f"{source.name}, product {listing(map(by_row.get, np.unique(rows)))}"
        )
        self._labelled = self._alternatives(frame, key) if attributes.labelled else []
        self.frame = self._fields(frame, own, source.name)
        self._check_groups()
        if none in relabelling.inside:
            self._add_blank(none)
        if not (none is None) < len(self.names) < MOST_ALTERNATIVES:
            raise InputError(
                f"{source.name}: a line-up has from 2 to {MOST_ALTERNATIVES - 1} products, with any 'none'."
            )
        self.demand = (
            relabelling.offering(self._labelled) if self._labelled else relabelling.among(self.names, self._none)
        )
        if market.demand.availability.columns:
            self.notes.append("Every product is on offer to everyone: model.available does not apply.")

    def _alternatives(self, frame: Frame, key: str) -> list[int]:
        demand, remedies = self.attributes.market.demand, " and ".join(self.attributes.relabelling.remedies)
        if (unknown := (positions := demand.alternatives.find(frame, key)) < 0).any():
            raise frame.fault(
                unknown,
                f"'{self.names[unknown.argmax()]}' is not one of the alternatives. This model tells them apart by "
                f"their labels, so its products are {listing(demand.listed, 12)}. If those are only places on a "
                f"screen, any products will do after a new fit. Under `model`, {remedies}.",
            )
        if len(set(positions.tolist())) < len(positions):
            raise InputError(f"Two rows of the line-up name one alternative, among {listing(self.names, 12)}.")
        return positions.tolist()

    def _fields(self, frame: Frame, spelt: dict[str, str], origin: str) -> Frame:
        attributes, market, shown = self.attributes, self.attributes.market, self.attributes.shown
        columns, ranges = {x: frame.columns[x] for x in frame.columns if x != market.table.config.alternative}, {}
        for name in filter(frame.columns.__contains__, attributes.relabelling.groups):
            levels, dummies = attributes.levels(name, None), attributes.members[name]
            whole = all(map(spelt.get, dummies))
            places = (
                frame.labels(name).positions(list(levels)) if whole else _positions(frame, name, list(levels), False)
            )
            named = attributes.at_levels(frame, {name: np.array(list(levels.values()))[places.clip(0)]})
            for field in filter(spelt.get, dummies):
                if (wrong := (places >= 0) & (abs(frame.numbers(spelt[field]) - named.numbers(field)) > 0)).any():
                    raise frame.fault(wrong, f"columns '{name}' and '{spelt[field]}' disagree. Keep one of them.")
            if not whole:
                frame, spelt = named, spelt | {field: field for field in dummies}
        for field, raw in attributes.fields.items():
            if not (name := spelt[field]):
                if not self._labelled or set(raw) & set(self._labelled):
                    raise InputError(f"{origin} has no column '{field}'. It needs {listing(attributes.members, 20)}.")
                columns[field] = pa.nulls(len(frame), shown.columns[field].type)
                continue
            known = [market.levels(x) for x in market.levers() if x.column in raw.values()]
            category = not categorical_columns(market.demand).isdisjoint(raw.values())
            if None not in known and not category:  # the design checks a category itself
                _positions(frame, name, list(dict.fromkeys(x for each in known for x in each or [])))
            columns.pop(name, None)  # under another spelling, it would not follow a search
            columns[field] = frame.columns[name]
            if not (category or holds_words(shown, field)):
                columns[field], seen = pa.array(frame.numbers(name)), shown.numbers(field)[attributes.rows_of(None)]
                ranges[field] = np.nanmin(seen, initial=np.inf), np.nanmax(seen, initial=-np.inf)
        frame, beyond = replace(frame, columns=columns), Extrapolation(ranges)
        for field in ranges:
            beyond.look(field, frame.numbers(field))
        self.warnings += beyond.warnings(origin)
        return frame

    def _blanks(self) -> np.ndarray:
        """[product]: whether it has the attributes of a "none" that was not declared `outside`."""
        attributes = self.attributes
        blank = attributes.shown.take(np.flatnonzero(attributes.owners == attributes.relabelling.none)[:1])
        alike = [self.frame.labels(x).positions(blank.labels(x).levels) != UNKNOWN for x in attributes.fields]
        return np.all(alike, axis=0) & bool(len(blank))

    def _check_groups(self) -> None:
        """Dummies may spell a level that was never shown: two brands at once, or none."""
        for name in self.attributes.relabelling.groups:
            labels, known = self.attributes.labels(name, self.frame), list(self.attributes.levels(name, None))
            if (unseen := ~np.isin(labels, known) & ~self._blanks()).any():
                raise self.frame.fault(
                    unseen,
                    f"the dummies make {name} '{labels[unseen][0]}', a level that the training data did not have. It "
                    f"had {listing(known, 12)}.",
                )

    def _add_blank(self, position: int) -> None:
        """An alternative that was not declared `outside` has attributes, so it is one more product."""
        attributes = self.attributes
        blank = attributes.shown.take(np.flatnonzero(attributes.owners == position)[:1])
        if position in self._labelled or (not self._labelled and (self._none in self.names or self._blanks().any())):
            return
        first = self.frame.take(slice(1))
        self.frame = join_frames([self.frame, replace(first, columns=first.columns | blank.columns)])
        self.names.append(self._none)
        self._labelled += [position] * attributes.labelled
        name = attributes.market.names[position]
        self.notes.append(
            f"In the fit, '{name}' was always on offer with attributes of 0, so it is here too, as '{self._none}'."
        )

    def offered_to(self, people: Market, extra: Sequence[str] = ()) -> LineUp:
        """Its cases have the `extra` columns too, which costs read."""
        known = [*self.frame.columns, *self.attributes.relabelling.groups]
        for name in (name for name in extra if name not in known):
            raise InputError(f"--cost: the line-up has no column '{name}'.{suggestion(name, known)}")
        positions = self._labelled or list(range(len(self.names)))
        return LineUp(self.attributes, people, self.demand, self.frame, positions, extra)
