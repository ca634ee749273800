"""What each case's person had chosen before it."""

import copy
from pathlib import Path

import numpy as np

from hulacli.data.choices.alternatives import Alternatives
from hulacli.data.choices.layouts import Cases, Layout
from hulacli.data.choices.order import times_of
from hulacli.data.choices.people import NOBODY, person_keys
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

_END = np.dtype([("key", "i8"), ("time", "f8"), ("first", "i2"), ("last", "i2")])


def _has_choices(layout: Layout, alternatives: Alternatives) -> bool:
    spellings = [*alternatives.names, *alternatives.codes]
    return any(layout.table.source.find(x.replace("{alt}", name)) for x in layout.config.answers for name in spellings)


def _times(cases: Cases, column: str | None) -> Array:
    times = times_of(cases.frame, column)
    if not cases.wide and (varies := (times[cases.rows] != times[cases.first_rows, None]) & (cases.rows >= 0)).any():
        raise cases.frame.fault(cases.rows[varies], f"data.order: '{column}' differs between the rows of one case.")
    return times[cases.first_rows]


class History:
    """From a pass of its own over a table, which need have neither choices nor people. A missing choice is passed over.

    first, last  [case number]: the person's first choice, and their latest before this case; -1 if there is none
    turns        [case number]: rises with time among a person's cases
    ends         for each person, by key: those two after all their cases, and the time of the last
    chosen       [alternative]: how often it was
    """

    def __init__(self, layout: Layout, alternatives: Alternatives) -> None:
        config, table = layout.config, copy.copy(layout.table)
        table.config = config.model_copy(update={"missing": "drop", "weight": None})
        person, order = (x if x and table.source.find(x) else None for x in (config.person, config.order))
        columns, pieces = list(filter(None, [person, order])), []
        for cases in Layout(table).cases(alternatives, columns, _has_choices(layout, alternatives), False):
            keys = person_keys(cases, person) if person else np.full(len(cases), NOBODY)
            choice = np.full(len(cases), -1) if cases.choice is None else np.maximum(cases.choice, -1)
            rows = cases.frame.rows[cases.first_rows]
            pieces.append((cases.numbers, keys, _times(cases, order), rows, choice.astype(np.int16)))
        numbers, keys, times, rows, choice = map(np.concatenate, zip(*pieces))
        sequence = np.lexsort((rows, times, keys))
        numbers, keys, times, choice = (each[sequence] for each in (numbers, keys, times, choice))

        self.chosen = np.bincount(choice[choice >= 0], minlength=len(alternatives.names))
        known = np.flatnonzero((choice >= 0) & (keys != NOBODY))
        people, opening, sizes = np.unique(keys[known], return_index=True, return_counts=True)
        self.ends, closing = np.empty(len(people), _END), known[opening + sizes - 1]
        for name, values in zip(_END.names or (), (people, times[closing], choice[known[opening]], choice[closing])):
            self.ends[name] = values if order or name != "time" else np.nan
        previous = np.append(known, -1)[known.searchsorted(np.arange(len(keys))) - 1]
        follows = (previous >= 0) & (keys[previous] == keys)
        first, last = np.full(len(keys), -1, np.int16), np.where(follows, choice[previous], -1)
        first[follows] = self.ends["first"][people.searchsorted(keys[follows])]

        # The training data itself, given again, does not come after its own end.
        if table.earlier and (before := saved_ends(table.earlier)).tobytes() != self.ends.tobytes():
            own = before[np.minimum(before["key"].searchsorted(keys), len(before) - 1)]
            # A choice made at the very time of the last known one may be that one.
            sooner = (times < own["time"]) | ((times == own["time"]) & (choice >= 0))
            latest = ~sooner & (~follows | (times[previous] < own["time"])) if order else ~follows
            last = np.where((trained := own["key"] == keys) & latest, own["last"], last)
            first = np.where(trained & (last >= 0), own["first"], first)
        self.first, self.last = np.full((2, numbers.max() + 1), -1, np.int16)
        self.turns = np.zeros(len(self.first), np.int32)
        self.first[numbers], self.last[numbers], self.turns[numbers] = first, last, np.arange(len(numbers))

    def save(self, path: Path) -> None:
        """Beside any arrays that the file has."""
        arrays = {}
        if path.exists():
            with np.load(path) as saved:
                arrays = dict(saved)
        np.savez(path, ends=self.ends, **arrays)


def saved_ends(path: Path) -> Array:
    try:
        with np.load(path) as saved:
            return saved["ends"]
    except Exception as error:  # NumPy has many ways to say that a file is damaged
        raise InputError(
            f"{path} is missing or damaged ({error}). Restore it, or fit again with --overwrite."
        ) from None
