"""Answers joined to the file that says what each task showed."""

from collections.abc import Iterator, Sequence

import numpy as np

from hulacli.config.data import FILE_ROW, TASK, DataConfig
from hulacli.data.cells.frames import Frame, join_frames
from hulacli.data.cells.spelling import folded, loose_form, tidy
from hulacli.data.surveys.reshaped import Reshaped
from hulacli.data.surveys.tasks import TASKS_ADVICE, Tasks
from hulacli.data.tables.grouping import among, joint_keys
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError, listing
from hulacli.numerics.arrays import Array

# The design's columns that are in use are held in memory.
_MOST_CELLS = 20_000_000
# If more of the tasks than this have fewer concepts than usual, that is by design.
_MOST_SHORT = 0.1


class DesignJoin(Reshaped):
    """The design's rows are grouped by their `_keys`: `_order` lists them group by group, from each of `_starts`."""

    def __init__(self, base: Source, form: DataConfig, design: Source) -> None:
        assert form.design is not None
        self._design, self._match, self._sheet = design, form.design.match, form.design.sheet
        super().__init__(base, form)
        for ours, theirs in self._match.items():
            base.require(ours, "data.design.match")
            design.require(theirs, "data.design.match")
            design.take_as_id(theirs)
        if form.alternative and form.by_task:
            design.require(form.alternative, "data.alternative")
        self._concept = [name for name in filter(None, [form.alternative]) if design.find(name)]
        self._ids = ids = self._read([*self._match.values(), *self._concept])
        keys = joint_keys(ids, list(self._match.values()))
        self._order = np.argsort(keys, kind="stable")
        self._keys, self._starts, self._sizes = np.unique(keys[self._order], return_index=True, return_counts=True)
        self.stride, self._groups = int(self._sizes.max()), np.zeros(0, np.int32)
        self._check_repeats()
        concepts = {loose_form(label) for name in self._concept for label in ids.labels(name).levels}
        self._numbered = form.long and concepts <= {str(k + 1) for k in range(self.stride)}
        if isinstance(base, Tasks):
            self._pair_tasks(base)

    def configure(self, config: DataConfig) -> None:
        super().configure(config)
        self._design.configure(config.model_copy(update={"sheet": self._sheet}))

    def reopened(self) -> Source:
        return DesignJoin(self.base.reopened(), self.form, self._design.reopened())

    def notes(self) -> list[str]:
        return super().notes() + self._design.notes()

    def _read(self, names: Sequence[str]) -> Frame:
        frames, rows = [], 0
        for frame in self._design.frames(list(dict.fromkeys(names))):
            frames.append(frame)
            if (rows := rows + len(frame)) * len(names) > _MOST_CELLS:
                raise InputError(
                    f"data.design: {self._design.name} has over {_MOST_CELLS:,} cells in use, the limit. Join it to "
                    "the answers, and give that as long data."
                )
        if not rows:
            raise InputError(f"data.design: there are no rows in {self._design.name}. Export it again.")
        return join_frames(frames)

    def _check_repeats(self) -> None:
        if self.form.long and not self.form.alternative:
            return
        columns = list(dict.fromkeys([*self._match.values(), *self._concept]))
        _, which, times = np.unique(joint_keys(self._ids, columns), return_inverse=True, return_counts=True)
        if (times > 1).any():
            first = int((times[which] > 1).argmax())
            advice = "" if self._concept else " If each row is a concept, name their column in data.alternative."
            raise self._ids.fault(
                which == which[first],
                f"the design has more than one row where {self._ids.cells(columns, first)}. Remove the repeats, or "
                f"add what tells them apart to data.design.match.{advice}",
            )

    def _pair_tasks(self, base: Tasks) -> None:
        column = next((theirs for ours, theirs in self._match.items() if folded(ours) == TASK), None)
        if column is None:
            raise InputError("data.design.match: add the design's column for the task, as in {task: Task}.")
        shown = sorted({int(x) for x in map(loose_form, self._ids.labels(column).levels) if x.isdecimal()})
        base.set_tasks(shown)
        if unasked := [task for task in shown if task not in base.tasks]:
            self._notes["unasked"] = (
                f"it has no answers to task {listing(unasked)} of {self._design.name}. Check that the two number the "
                "other tasks alike."
            )

    def _in_design(self, name: str) -> bool:
        ours, theirs = super().find(name), self._design.find(name)
        if not (ours and theirs):
            return bool(theirs)
        if any(folded(one) == folded(other) == folded(name) for one, other in self._match.items()) or name == TASK:
            return False
        if (tidy(ours) == tidy(name)) == (tidy(theirs) == tidy(name)):
            raise InputError(
                f"Both {self.name} and {self._design.name} have a column '{name}'. Rename one, or pair them in "
                "data.design.match."
            )
        return tidy(theirs) == tidy(name)

    @property
    def columns(self) -> list[str]:
        """Without those that are in both files, and not matched."""
        ours, keys = self.base.columns, set(map(folded, self._match.values()))
        theirs = [name for name in self._design.columns if folded(name) not in keys]
        both = set(map(tidy, ours)) & set(map(tidy, theirs))
        return [name for name in dict.fromkeys([*ours, FILE_ROW, *theirs]) if tidy(name) not in both]

    def find(self, name: str) -> str | None:
        return super().find(name) or self._design.find(name)

    def require(self, name: str, key: str | None = None) -> str:
        if self._in_design(name):
            return self._design.require(name, key)
        try:
            return super().require(name, key)
        except InputError as error:
            raise InputError(f"{error} Those of {self._design.name} are {listing(self._design.columns, 20)}.") from None

    def _origins(self, name: str) -> list[tuple[Source, str]]:
        return [(self._design, name)] if self._in_design(name) else super()._origins(name)

    def locate(self, rows: Array) -> str:
        tasks, places = np.divmod(rows - 1, self.stride)
        own = self._order[self._starts[self._groups[tasks.min()]] + places[tasks == tasks.min()]]
        return f"{super().locate(rows)}, with {self._design.locate(own + 1)}"

    def _odd_groups(self) -> Array:
        """[group]: whether it has probably lost a row, or gained one that no label shows to be a repeat."""
        usual = self.stride - np.bincount(self._sizes)[::-1].argmax()
        odd = self._sizes < usual if self._concept else self._sizes != usual
        meant = set(map(folded, self.form.as_is or [])) & set(map(folded, [*self._concept, *self._match.values()]))
        if odd.any() and (meant or odd.sum() > max(1, _MOST_SHORT * len(odd))):
            self._notes["sizes"] = f"its tasks have from {self._sizes.min()} to {self.stride} concepts in the design."
            return np.zeros_like(odd)
        return odd

    def _matched(self, frame: Frame, odd: Array) -> tuple[Frame, Array]:
        """The rows that are in the design, and the group of each."""
        ours, theirs = list(self._match), list(self._match.values())
        named = np.all([frame.labels(column).codes >= 0 for column in ours], axis=0)
        keys = np.zeros(len(frame), np.int64)
        keys[named] = joint_keys(frame.take(np.flatnonzero(named)), ours)
        found = named & among(keys, self._keys)
        if (absent := self._unexcused(frame, ~found)).any():
            raise frame.fault(
                absent,
                f"{self._design.name} has no row for this ({frame.cells(ours, int(absent.argmax()))}). Add it, or "
                f"check data.design.match.{f' {TASKS_ADVICE}' * self.form.by_task}",
            )
        groups = self._keys.searchsorted(keys[found])
        for group in groups[odd[groups]][:1]:
            rows = self._order[self._starts[group] :][: self._sizes[group]]
            raise self._ids.fault(
                rows,
                f"where {self._ids.cells(theirs, int(rows[0]))}, the design has {len(rows)} rows, and most tasks have "
                f"{np.median(self._sizes):.0f}. Add any that is missing, and remove any repeat. If it is meant as it "
                f"is, set `data.as_is: [{[*self._concept, *theirs][0]}]`.",
            )
        return frame.take(np.flatnonzero(found)), groups

    def frames(self, names: Sequence[str]) -> Iterator[Frame]:
        for name in names:
            self.require(name)
        others, odd = [name for name in names if not self._in_design(name)], self._odd_groups()
        design = self._read([name for name in names if name not in others])
        for piece in self._pieces([*others, *self._match, *self._filtered], len(names)):
            frame, groups = self._matched(self._with_places(piece) if self._numbered else piece, odd)
            if not len(frame):
                continue
            if frame.rows[-1] > len(self._groups):
                self._groups = np.pad(self._groups, (0, frame.rows[-1]))
            self._groups[frame.rows - 1] = groups
            task, place = np.nonzero(np.arange(self.stride) < self._sizes[groups, None])
            columns = frame.only(others).take(task).columns
            columns |= design.take(self._order[self._starts[groups[task]] + place]).columns
            yield self._frame(columns, frame.rows[task], place, frame.typed and design.typed)
