"""Who made each choice: their keys, the split by person or by last case, and a store with each one's cases together."""

import re
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hulacli.data.cells.frames import Frame, as_text, joined
from hulacli.data.cells.spelling import MISSING_MARKS
from hulacli.data.choices.layouts import Cases, Layout
from hulacli.data.choices.order import times_of
from hulacli.data.store.arrays import Store, StoreWriter
from hulacli.data.tables.grouping import among, doubt_id_code, id_keys
from hulacli.data.tables.holdout import Holdout
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

MOST_CASES_EACH, _MOST_REPEATED = 100_000, 100_000_000
# The key of a case whose person is not given. No id has it but by a chance of 2^-64.
NOBODY = np.iinfo(np.int64).min
_PIECE_BYTES = 1 << 24
_NO_ID = f"(?i)^\\s*({'|'.join(map(re.escape, MISSING_MARKS))})?\\s*$"

# For each person: the key, the number of cases, the first row, the row and the time of the last case, and the id.
_Tally = tuple[Array, Array, Array, Array, Array, pa.Array]


def _row_keys(frame: Frame, column: str, required: bool) -> Array:
    ids = frame.columns[column]
    absent = pc.is_null(ids, nan_is_null=True)
    if pa.types.is_string(ids.type):
        absent = pc.match_substring_regex(ids, _NO_ID).fill_null(True)
    if not (absent := absent.to_numpy(zero_copy_only=False)).any():
        return id_keys(frame, column)
    if required:
        raise frame.fault(
            absent,
            f"the case has no person ({frame.cells([column], int(absent.argmax()))}). Fill it in, or leave such "
            "cases out with data.where.",
        )
    keys = np.full(len(frame), NOBODY)
    keys[~absent] = id_keys(frame.take(np.flatnonzero(~absent)), column)
    return keys


def person_keys(cases: Cases, column: str, required: bool = False) -> Array:
    """[case]. Unless a person is `required`, a case without one gets NOBODY."""
    keys = _row_keys(cases.frame, column, required)
    own = keys[cases.first_rows]
    if cases.wide:
        return own
    if (others := (keys[cases.rows] != own[:, None]) & (keys[cases.rows] != NOBODY) & (cases.rows >= 0)).any():
        case = int(others.any(axis=1).argmax())
        rows = np.array([cases.first_rows[case], cases.rows[case, others[case].argmax()]])
        cells = ", then ".join(cases.frame.cells([column], int(row)) for row in rows)
        raise cases.frame.fault(
            rows,
            f"one case has two persons ({cells}). If its id starts again for each person, name both columns, as in "
            f"data.case: [{column}, task].",
        )
    return own


def unpadded_keys(ids: pa.Array) -> Array:
    """The keys that these ids would have without their leading zeros, which spreadsheets and pandas take off."""
    text = pc.replace_substring_regex(as_text(ids), r"^\s*0+(\d)", r"\1") if pa.types.is_string(ids.type) else ids
    return _row_keys(Frame({"id": text}, np.arange(len(ids)), str, True), "id", required=False)


class Recognition:
    """Counts the cases of new data that are by training people, so that a slip in the ids does not pass unseen.

    `keys` and `unpadded` are those of the training people.
    """

    def __init__(self, column: str, keys: Array, unpadded: Array) -> None:
        self.column, self._keys, self._unpadded = column, np.sort(keys), np.sort(unpadded)
        self.cases = self.known = self._nearly = 0

    def add(self, cases: Cases) -> None:
        self.cases += len(cases)
        if self.column in cases.frame.columns:
            known = among(person_keys(cases, self.column), self._keys)
            others = cases.frame.columns[self.column].take(cases.first_rows[~known])
            self.known += int(known.sum())
            self._nearly += int(among(unpadded_keys(others), self._unpadded).sum()) if len(others) else 0

    def warnings(self, name: str) -> list[str]:
        """`name` is the data's."""
        if self._nearly:
            return [
                f"In {name}, the {self.column} of {self._nearly:,} cases is a training person's but for leading zeros. "
                "They get the population's tastes, since 007 is not 7. If they are the same, write the ids alike."
            ]
        nobody = f"{name} has no {self.column} of the training data, so everyone gets the population's tastes."
        return [nobody] * bool(self.cases and not self.known)


class People:
    """A table's people, from a pass of its own: their sorted `keys`, `ids`, `cases`, and where those begin and end."""

    def __init__(self, layout: Layout, column: str) -> None:
        self.column, opening = column, np.sort(layout.index.first_rows) if layout.config.long else None
        pieces: list[_Tally] = []
        order = layout.config.order if layout.config.holdout == "last" else None
        for frame in layout.table.frames([column, *filter(None, [order])]):
            keys, kept = _row_keys(frame, column, required=True), np.arange(len(frame))
            if opening is not None:  # a case of long data stands where its first row does
                kept = kept[among(frame.rows, opening)]
            rows, times = frame.rows[kept], times_of(frame, order)[kept]
            pieces.append((keys[kept], np.ones(len(kept), int), rows, rows, times, frame.columns[column].take(kept)))
            if sum(len(piece[0]) for piece in pieces[1:]) > max(len(pieces[0][0]), 1 << 18):
                pieces = [self._merged(pieces)]
        self.keys, self.cases, self.first_rows, self.last_rows, _, self.ids = self._merged(pieces)
        doubt_id_code(layout.table, column, self.keys)

    @staticmethod
    def _merged(pieces: list[_Tally]) -> _Tally:
        *arrays, ids = zip(*pieces)
        keys, cases, firsts, lasts, times = map(np.concatenate, arrays)
        order = np.lexsort((lasts, times, keys))
        starts = np.flatnonzero(np.r_[True, keys[order[1:]] != keys[order[:-1]]])
        counts, earliest = np.add.reduceat(cases[order], starts), np.minimum.reduceat(firsts[order], starts)
        ends = order[np.append(starts[1:], len(order)) - 1]
        return keys[ends], counts, earliest, lasts[ends], times[ends], joined(ids).take(order[starts])

    def numbers(self, cases: Cases) -> Array:
        """[case]: its person's position among the keys."""
        return self.keys.searchsorted(person_keys(cases, self.column, required=True))


class Split:
    """Which of a table's cases are held out. `units` is how many cases or people there are, if that is known.

    `columns` have to be read with the cases. `people` are there if it needs them, or if they are asked for.
    """

    def __init__(self, layout: Layout, units: int | None = None, with_people: bool = False) -> None:
        config = layout.config
        self._last, share = config.holdout == "last", config.holdout_share
        self.columns = [str(config.person)] * (self._last or bool(share and config.holdout_by == "person"))
        self.people = People(layout, config.person) if config.person and (self.columns or with_people) else None
        if units is None:
            units = 0 if not share else len(self.people.keys) if self.people and self.columns else layout.count()
        self.holdout = Holdout(share, config.holdout_seed, units)

    def held(self, cases: Cases) -> Array:
        if (people := self.people) is None or not self.columns:
            return self.holdout.mask(cases.numbers // cases.spacing)
        numbers = people.numbers(cases)
        if not self._last:
            return self.holdout.mask(numbers)
        return (people.cases[numbers] > 1) & (people.last_rows[numbers] == cases.frame.rows[cases.first_rows])


def _check_weights(store: Store, ids: pa.Table, counts: Array) -> None:
    if counts.sum() > max(_MOST_REPEATED, store.cases):
        raise InputError(
            f"data.count: with model.random the counts may add up to {_MOST_REPEATED:,}, not {counts.sum():,}."
        )
    person, weights, own = store.arrays["person"], store.arrays["weight"] / store.arrays["count"], np.zeros(len(ids))
    own[person] = weights
    if (varies := abs(weights / own[person] - 1) > 1e-6).any():
        name, first = ids.column_names[0], int(person[varies.argmax()])
        raise InputError(
            f"data.weight: it varies between the cases of {name} {as_text(ids[name].combine_chunks())[first]}. With "
            "model.random a person has one weight. Give them one, or remove model.random."
        )


def group_store(folder: Path, ids: pa.Table, first_rows: Array, whole_people: bool = False) -> Array:
    """Rewrite a store with each person's cases together, the longest histories first. Returns their old numbers.

    Its `person` array has numbers that count the rows of `ids` and `first_rows`, and will count the people in order.
    For a model of `whole_people`, a case is written as often as its count says, and a person has one weight.
    """
    before = Store(folder, memory=0)
    times = before.arrays["count"].astype(int) if whole_people and "count" in before.arrays else None
    counts = np.bincount(before.arrays["person"], times, len(ids)).astype(int)
    people = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    if len(people) < 2 or counts[people[0]] > MOST_CASES_EACH:
        name = ids.column_names[0]
        raise InputError(
            f"data.person: {name} {as_text(ids[name].combine_chunks())[int(people[0])]} has {counts[people[0]]:,} "
            f"of the {counts.sum():,} training cases. There have to be two people or more, and the limit for one is "
            f"{MOST_CASES_EACH:,} cases. Check that it is the right column."
        )
    ranks = np.zeros(len(ids), np.int32)
    ranks[people] = np.arange(len(people))
    order, writer = np.argsort(ranks[before.arrays["person"]], kind="stable"), StoreWriter(folder.with_name("grouped"))
    if times is not None:
        _check_weights(before, ids, counts)
        order = np.repeat(order, times[order])
    size = max(256, _PIECE_BYTES // sum(array[:1].nbytes for array in before.arrays.values()))
    for start in range(0, len(order), size):
        block = dict(before.take(order[start : start + size]))
        if times is not None:
            block["weight"] /= block.pop("count")
        writer.append({**block, "person": ranks[block["person"]]})
    constants = {path.stem: np.load(path) for path in folder.glob("*.npy")}
    starts = np.r_[0, np.cumsum(counts[people])]
    writer.close(constants | {"starts": starts, "appearance": np.argsort(first_rows[people], kind="stable")})
    pq.write_table(ids.take(people), writer.folder / "ids.parquet")
    del before, block
    shutil.rmtree(folder)
    writer.folder.rename(folder)
    return people
