"""A row for each respondent, read as a row for each task. A name with {task} is one column of the result."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from hulacli.config.data import FILE_ROW, TASK, DataConfig
from hulacli.data.cells.frames import CODES, EMPTIED, Frame, joined
from hulacli.data.cells.spelling import folded, tidy
from hulacli.data.choices.marks import BLANK, REFUSED, read_marks
from hulacli.data.covariates.expressions import Expression
from hulacli.data.surveys.reshaped import Reshaped
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError, listing
from hulacli.numerics.arrays import Array

# A conjoint field of Qualtrics: the task, and then the attribute, or the profile and the attribute. R and SPSS
# rewrite the dashes.
FIELD = re.compile(r"F([-._])(\d+|\{task\})\1(\d+)(?:\1(\d+))?", re.IGNORECASE)
TASK_WORD = r"(?<![a-z])(?:t|task|q|set|s|cs|round|scenario|sit)[\W_]?"
TASKS_ADVICE = "If only some of the numbered columns are tasks, list their numbers in data.tasks."


def matches(pattern: str, columns: Iterable[str]) -> list[re.Match[str]]:
    """The columns that are named like a pattern with {task}, whose number is the first group."""
    first, *rest = (".+".join(map(re.escape, part.split("{alt}"))) for part in tidy(pattern).split("{task}"))
    spelt = re.compile(first + r"(\d+)" + r"\1".join(rest), re.IGNORECASE)
    return [match for column in columns if (match := spelt.fullmatch(tidy(column)))]


def _pattern(match: re.Match[str]) -> str:
    return match.string[: match.start(1)] + "{task}" + match.string[match.end(1) :]


def numbered(columns: Iterable[str]) -> dict[str, dict[int, str]]:
    """For each pattern that has {task} in place of a number in some name: its columns, by that number."""
    found: dict[str, dict[int, str]] = {}
    for column in columns:
        for match in re.finditer(r"(\d+)", column):
            found.setdefault(_pattern(match), {})[int(match[1])] = column
    return found


class Tasks(Reshaped):
    """`_numbers` has what stands for {task} in each task. Those that have no answer are left out, if any has one."""

    def __init__(self, base: Source, form: DataConfig) -> None:
        super().__init__(base, form)
        self._families: dict[str, dict[int, str]] = {}
        answers = [text for text in form.answers if "{task}" in text]
        if form.rank and not any(matches(text, base.columns) for text in answers):
            answers = [x for text in answers for x in Expression(text, "data.rank", "{alt}").columns if "{task}" in x]
        self._matches = [match for pattern in answers for match in matches(pattern, base.columns)]
        self._numbers: dict[int, int] = {}
        answered = sorted({int(match[1]) for match in self._matches})
        if form.layout == "qualtrics":
            self._pair_with_fields(answered)
        else:
            self.set_tasks(answered)

    def set_tasks(self, tasks: Sequence[int]) -> None:
        """Unless they are known. In data to predict there may be no answers to show them."""
        if not self._numbers:
            self._numbers = dict(enumerate(self.form.tasks, 1)) if self.form.tasks else dict(zip(tasks, tasks))
            self.stride = max(len(self._numbers), 1)

    @property
    def tasks(self) -> list[int]:
        return list(self._numbers)

    def _pair_with_fields(self, answered: list[int]) -> None:
        shown = sorted({int(match[2]) for column in self.base.columns if (match := FIELD.fullmatch(tidy(column)))})
        if not shown:
            raise InputError(
                f"data.layout: {self.name} has none of Qualtrics's conjoint fields, such as F-1-1 and F-1-1-1. Export "
                "the survey with its embedded data."
            )
        self.set_tasks(shown)
        if not self.form.tasks and (others := [x.string for x in self._matches if int(x[1]) not in shown]):
            self._notes["others"] = f"no task has the number of {listing(others, 4)}, so it is not read. {TASKS_ADVICE}"

    def _stored(self, name: str) -> list[str]:
        """Its column in each task, as it would be called if there is none."""
        if "{task}" not in name:
            return [name] * self.stride
        if name not in self._families:
            found = sorted(matches(name, self.base.columns), key=lambda match: _pattern(match) == tidy(name))
            self._families[name] = {int(match[1]): match.string for match in found}  # the exact spelling wins
        self.set_tasks(sorted(family := self._families[name]))
        numbers = self._numbers if FIELD.fullmatch(name) else self._numbers.values()
        return [family.get(number) or name.replace("{task}", str(number)) for number in numbers] or [name]

    @cached_property
    def _answers(self) -> list[str]:
        return list(dict.fromkeys(_pattern(x) for x in self._matches if int(x[1]) in self._numbers.values()))

    @property
    def columns(self) -> list[str]:
        """A name with two numbers is taken to have the task in the one that runs through just the tasks' numbers."""
        wanted = set(self._numbers.values())
        names = {match.string: _pattern(match) for match in self._matches if int(match[1]) in wanted}
        families = {pattern: each for pattern, each in numbered(self.base.columns).items() if wanted <= set(each)}

        def doubt(pattern: str) -> tuple[bool, bool, int]:
            worded = re.search(TASK_WORD + r"\{task\}", pattern, re.IGNORECASE)
            return set(families[pattern]) != wanted, not worded, len(re.findall(r"\d+", pattern.split("{task}")[0]))

        for pattern in sorted(families, key=doubt):
            names = {column: pattern for number, column in families[pattern].items() if number in wanted} | names
        own = (names.get(column, column) for column in self.base.columns if folded(column) != TASK)
        return list(dict.fromkeys([*own, TASK, FILE_ROW]))

    def find(self, name: str) -> str | None:
        if "{task}" in name:
            return name if any(map(self.base.find, self._stored(name))) else None
        return TASK if folded(name) == TASK else super().find(name)

    def require(self, name: str, key: str | None = None) -> str:
        if "{task}" not in name:
            return TASK if folded(name) == TASK else super().require(name, key)
        try:
            for column in self._stored(name):
                self.base.require(column, key)
        except InputError as error:
            raise InputError(f"{error} {TASKS_ADVICE}" if self.find(name) else str(error)) from None
        return _pattern(matches(name, [self.base.require(self._stored(name)[0])])[0])

    def _origins(self, name: str) -> list[tuple[Source, str]]:
        return [] if folded(name) in (TASK, FILE_ROW) else [(self.base, x) for x in dict.fromkeys(self._stored(name))]

    def locate(self, rows: Array) -> str:
        task = (rows.min() - 1) % self.stride
        return f"{super().locate(rows[(rows - 1) % self.stride == task])}, task {self.tasks[task]}"

    def _every_task(self, names: Sequence[str]) -> Iterator[Frame]:
        for name in names:
            self.require(name)
        if not self._numbers:
            raise InputError(
                f"No column of {self.name} is named like '{self.form.answers[0]}', with a number for {{task}}. Its "
                f"columns are {listing(self.base.columns, 20)}."
            )
        stored = {name: self._stored(name) for name in names if folded(name) != TASK}
        for frame in self._pieces([column for each in stored.values() for column in each], len(names)):
            row, task = np.divmod(np.arange(len(frame) * self.stride), self.stride)
            columns = {name: pa.array(np.take(self.tasks, task)) for name in names if name not in stored}
            for name, each in stored.items():
                for suffix in (x for x in ("", CODES, EMPTIED) if any(c + x in frame.columns for c in each)):
                    pieces = [frame.columns.get(column + suffix, frame.columns[column]) for column in each]
                    columns[name + suffix] = joined(pieces).take(task * len(frame) + row)
            yield self._frame(columns, frame.rows[row], task, frame.typed)

    def _answered(self, frame: Frame) -> Array:
        return ~np.all([np.isin(read_marks(frame, name), (BLANK, REFUSED)) for name in self._answers], axis=0)

    @cached_property
    def _has_answers(self) -> bool:
        return bool(self._answers) and any(self._answered(frame).any() for frame in self._every_task(self._answers))

    def frames(self, names: Sequence[str]) -> Iterator[Frame]:
        if not self._has_answers:
            yield from self._every_task(names)
            return
        skipped = 0
        for frame in self._every_task(list(dict.fromkeys([*names, *self._answers]))):
            answered = self._answered(frame)
            skipped += int((~answered).sum())
            for name in [name for name in frame.columns if name.partition("\0")[0] not in names]:
                del frame.columns[name]
            if answered.any():
                yield frame.take(np.flatnonzero(answered))
        if skipped:
            self._notes["skipped"] = (
                f'tasks with no answer are left out: {skipped:,}. If an empty answer means "none of these", give it a '
                "code."
            )
