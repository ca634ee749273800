"""Qualtrics's conjoint fields, read as a row for each profile with a column for each attribute.

F-1-2 names the second attribute of task 1, and F-1-3-2 is its level in profile 3. The order of the attributes may
differ between respondents and tasks.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from hulacli.config.data import NUMBER_IN_CASE, TASK, DataConfig
from hulacli.data.cells.frames import Frame, as_text, joined
from hulacli.data.cells.spelling import folded, is_missing_mark, merge_spellings, tidy
from hulacli.data.surveys.reshaped import Reshaped
from hulacli.data.surveys.tasks import FIELD
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError, listing
from hulacli.numerics.arrays import Array

# More names than this show that the fields hold something else.
_MOST_ATTRIBUTES = 200


class Profiles(Reshaped):
    """`base` has a row for each task. `_names` are [place], and `_levels` [profile][place]."""

    def __init__(self, base: Source, form: DataConfig) -> None:
        super().__init__(base, form)
        assert isinstance(base, Reshaped)
        fields = [match for column in base.base.columns if (match := FIELD.fullmatch(tidy(column)))]
        self.stride = max((int(match[3]) for match in fields if match[4]), default=1)
        places, dash = sorted({match[4] or match[3] for match in fields}, key=int), fields[0][1]
        self._names = [dash.join(["F", "{task}", place]) for place in places]
        self._levels = [[dash.join(["F", "{task}", str(k + 1), x]) for x in places] for k in range(self.stride)]
        self._fields = [*self._names, *(field for each in self._levels for field in each)]

    @cached_property
    def attributes(self) -> list[str]:
        counts = Counter[str]()
        for frame in self.base.frames(self._names):
            for field in self._names:
                counts.update({x: n for x, n in frame.labels(field).counts().items() if not is_missing_mark(x)})
            if len(counts) > _MOST_ATTRIBUTES:
                raise InputError(f"data.layout: in {self.name}, fields such as F-1-1 should name a few attributes.")
        return sorted(merge_spellings(counts)[0])

    @property
    def columns(self) -> list[str]:
        others = [x for x in self.base.columns if not FIELD.fullmatch(x) and not self._attribute(x)]
        return [*others, NUMBER_IN_CASE, *self.attributes]

    def _attribute(self, name: str) -> str | None:
        """It hides a column of the respondents that has its name, unless letter case tells them apart."""
        found = next((each for each in self.attributes if folded(each) == folded(name)), None)
        if found and (rival := self.base.find(name)) and (name == TASK or tidy(rival) == tidy(name) != found):
            return None
        return found

    def find(self, name: str) -> str | None:
        return name if name == NUMBER_IN_CASE else self._attribute(name) or super().find(name)

    def require(self, name: str, key: str | None = None) -> str:
        if (attribute := self._attribute(name)) and self.base.find(name):
            self._notes[attribute] = f"'{name}' is the attribute. To use the column of that name, rename it."
        try:
            return name if name == NUMBER_IN_CASE else attribute or super().require(name, key)
        except InputError as error:
            raise InputError(f"{error} The profiles' attributes are {listing(self.attributes, 20)}.") from None

    def _origins(self, name: str) -> list[tuple[Source, str]]:
        if self._attribute(name):
            return [(self.base, field) for field in self._levels[0]]
        return [] if name == NUMBER_IN_CASE else super()._origins(name)

    def locate(self, rows: Array) -> str:
        return super().locate(rows) + f", profile {(rows[0] - 1) % self.stride + 1}" * (len(rows) == 1)

    def _places(self, frame: Frame, attribute: str) -> Array:
        """[task]: where it was listed, or -1."""
        listed = np.array([frame.labels(field).positions([attribute]) == 0 for field in self._names])
        if (twice := listed.sum(axis=0) > 1).any():
            raise frame.fault(twice, f"the attribute '{attribute}' is listed twice. Correct the conjoint fields.")
        return np.where(listed.any(axis=0), listed.argmax(axis=0), -1)

    def frames(self, names: Sequence[str]) -> Iterator[Frame]:
        for name in names:
            self.require(name)
        own = {name: attribute for name in names if (attribute := self._attribute(name))}
        others = [name for name in names if name not in own and name != NUMBER_IN_CASE]
        for frame in map(self._with_places, self._pieces([*others, *self._fields, *self._filtered], len(names))):
            filled = [[frame.labels(x).where(lambda x: not is_missing_mark(x)) for x in each] for each in self._levels]
            shown = np.any(filled, axis=1).T
            if (empty := self._unexcused(frame, ~shown.any(axis=1))).any():
                raise frame.fault(empty, "its conjoint fields are empty. Leave the respondent out with data.where.")
            task, profile = np.nonzero(shown)
            columns = frame.only(others).take(task).columns
            columns |= {NUMBER_IN_CASE: pa.array(profile + 1)} if NUMBER_IN_CASE in names else {}
            levels = joined([as_text(frame.columns[field]) for each in self._levels for field in each])
            for name, attribute in own.items():
                place = self._places(frame, attribute)[task]
                cells = (profile * len(self._names) + place) * len(frame) + task
                columns[name] = levels.take(pa.array(cells, mask=place < 0))
            if len(task):
                # A field holds numbers and words in turn, so its being text says nothing of an attribute.
                yield self._frame(columns, frame.rows[task], profile, typed=False)
