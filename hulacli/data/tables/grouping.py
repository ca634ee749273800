"""Brings together the rows that share an id, in any order and across files, without holding the table in memory."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.data.cells.frames import REMOVED, Frame, as_text, batch_rows, joined, power_of_two_below
from hulacli.data.checks.suspect_codes import APART, is_code
from hulacli.numerics.arrays import Array

if TYPE_CHECKING:
    from hulacli.data.tables.table import Table

_BUCKET_ROWS, _BUCKET_CELLS = 262_144, 2**22


@dataclass(frozen=True)
class Groups:
    """Whole groups: `member` [row] is each row's group within this batch.

    `numbers` [group] counts all groups from 0 in an order that depends on their ids alone, not on the row order.
    """

    frame: Frame
    member: Array
    numbers: Array


def id_keys(frame: Frame, column: str) -> Array:
    """A 64-bit key for each id: a whole number itself, any other id a hash of its text."""
    ids = frame.columns[column]
    if pa.types.is_integer(ids.type) and not ids.null_count and (abs(keys := ids.to_numpy()) < 10**18).all():
        return keys
    encoded = pc.utf8_trim_whitespace(as_text(ids)).fill_null("").dictionary_encode()
    text, codes = encoded.dictionary, encoded.indices.to_numpy()
    if (empty := pc.equal(text, "").to_numpy(zero_copy_only=False)).any():
        raise frame.fault(empty[codes], f"the id in column '{column}' is missing. Fill it in or remove the rows.")
    whole = pc.match_substring_regex(text, r"^(0|-?[1-9]\d{0,17})(\.0*)?$").to_numpy(zero_copy_only=False)
    keys = np.empty(len(text), np.int64)
    keys[whole] = pc.replace_substring_regex(text.filter(whole), r"\..*", "").cast(pa.int64()).to_numpy()
    if not whole.all():
        from pandas.util import hash_array

        keys[~whole] = hash_array(text.filter(~whole).to_numpy(zero_copy_only=False), categorize=False).view(np.int64)
    return keys[codes]


def joint_keys(frame: Frame, columns: Sequence[str]) -> Array:
    """The same for an id in one column or several."""
    keys = id_keys(frame, columns[0])
    for column in columns[1:]:
        mixed = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed = (mixed ^ (mixed >> 31)) * np.uint64(multiplier)
        keys = (mixed ^ (mixed >> 31)).view(np.int64) + id_keys(frame, column)
    return keys


def among(keys: Array, known: Array) -> Array:
    """As np.isin, which would sort the `known` again for each batch."""
    return known.take(known.searchsorted(keys), mode="clip") == keys


def doubt_id_code(table: "Table", column: str, keys: Array) -> None:
    """For the sorted keys of people or groups. A code for an unknown id would make strangers one."""
    for key in keys[[0, -1]].tolist() if len(keys) > 2 else []:
        if is_code(key) and (key < 0 <= keys[1] or key >= max(999, APART * int(keys[-2]))):
            table.doubt(
                [column],
                f"Column '{column}' holds {key}, far from its other ids, and all who have it would be taken as one. If "
                "it stands for an unknown id, give each their own, or leave them out with data.where.",
            )


class GroupIndex:
    """The distinct ids that some columns of a table hold. It costs 24 bytes of memory for each."""

    def __init__(self, table: "Table", *columns: str) -> None:
        self.table, self.columns, self.rows = table, columns, 0
        keys, first_rows = [np.empty(0, np.int64)], [np.empty(0, np.int64)]

        def merge() -> None:
            distinct, first = np.unique(np.concatenate(keys), return_index=True)
            keys[:], first_rows[:] = [distinct], [np.concatenate(first_rows)[first]]

        for frame in table.frames(columns):
            distinct, first = np.unique(joint_keys(frame, columns), return_index=True)
            keys.append(distinct)
            first_rows.append(frame.rows[first])
            self.rows += len(frame)
            if sum(map(len, keys[1:])) > max(len(keys[0]), _BUCKET_ROWS):
                merge()
        merge()
        self.keys, self.first_rows = keys[0], first_rows[0]

    def __len__(self) -> int:
        return len(self.keys)

    def groups(
        self, names: Sequence[str], input_order: bool, removed: bool = False, cells: int = 1
    ) -> Iterator[Groups]:
        """All groups, in the order in which they first appear or else in the order of their numbers.

        The rows of a group keep their order. With `removed`, they include those that the table's filter removes.
        `cells` is how many numbers the reader will hold for each group, however few rows it has.
        """
        number_at = np.argsort(self.first_rows) if input_order else np.arange(len(self))
        place_of = np.argsort(number_at)
        size = power_of_two_below(min(_BUCKET_ROWS, 4 * batch_rows(len(names) // 2)) * len(self) // self.rows)
        size = min(size, power_of_two_below(_BUCKET_CELLS // cells))
        with tempfile.TemporaryDirectory(dir=self.table.scratch) as folder:
            for frame in map(self._of_groups, self.table.frames([*self.columns, *names], removed)):
                places = place_of[np.searchsorted(self.keys, joint_keys(frame, self.columns))]
                rows = pa.Table.from_arrays(
                    [pa.array(places), pa.array(frame.rows), *frame.columns.values()],
                    [str(i) for i in range(len(frame.columns) + 2)],
                )
                order = np.argsort(places // size, kind="stable")
                buckets, starts = np.unique(places[order] // size, return_index=True)
                for bucket, positions in zip(buckets, np.split(order, starts[1:])):
                    with Path(folder, str(bucket)).open("ab") as file, pa.ipc.new_stream(file, rows.schema) as writer:
                        writer.write_table(rows.take(positions))
            for start in range(0, len(self), size):
                places, numbers, *columns = _read_bucket(Path(folder, str(start // size)))
                whole = replace(frame, columns=dict(zip(frame.columns, columns)), rows=numbers.to_numpy())
                yield Groups(whole, places.to_numpy() - start, number_at[start : start + size])

    def _of_groups(self, frame: Frame) -> Frame:
        """Without the removed rows that belong to no group, which need not even have an id."""
        if REMOVED not in frame.columns:
            return frame
        named = np.all([frame.labels(column).codes >= 0 for column in self.columns], axis=0)
        frame = frame.take(np.flatnonzero(named))
        return frame.take(np.flatnonzero(among(joint_keys(frame, self.columns), self.keys)))


def _read_bucket(path: Path) -> list[pa.Array]:
    pieces = []
    with pa.OSFile(str(path)) as file:
        while file.tell() < file.size():
            pieces.append(pa.ipc.open_stream(file).read_all())
    return [joined([piece.combine_chunks() for piece in column]) for column in zip(*(each.columns for each in pieces))]
