"""Finds the rows within a text file that sum up the rows above them, as a spreadsheet's subtotals do."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hulacli.data.cells.amounts import read_amounts
from hulacli.data.cells.spelling import looks_like_number
from hulacli.data.formats.margins import Cells, could_be_sums, names_a_sum
from hulacli.numerics.arrays import Array

# Parts of Total, Summe and Ergebnis. A search for bytes costs an ordinary file next to nothing.
_SIGNS = (b"otal", b"OTAL", b"umm", b"rgebnis")
_MOST_TRIED, _ENOUGH_TRIED, _BYTES_ABOVE = 8, 500, 2048
_SUFFIXED = re.compile(r".* (ergebnis|summe|sub-?total)", re.IGNORECASE)


def _is_label(cell: str) -> bool:
    return any(sign in cell.encode() for sign in _SIGNS) and (names_a_sum(cell) or bool(_SUFFIXED.fullmatch(cell)))


def _signed_lines(chunk: bytes) -> Iterator[tuple[int, int]]:
    """Where some of the lines that have a sign start and end."""
    for sign in _SIGNS if b"o" in chunk or b"O" in chunk or b"m" in chunk or b"g" in chunk else ():
        end = 0
        for _ in range(_MOST_TRIED):
            if (found := chunk.find(sign, end)) < 0:
                break
            yield chunk.rfind(b"\n", 0, found) + 1, (end := chunk.find(b"\n", found) % (len(chunk) + 1))


def could_hold_subtotals(chunk: bytes, split: Callable[[bytes], list[Cells]]) -> bool:
    """A quick test, which spares a file with a brand called Total from being added up."""
    for start, end in _signed_lines(chunk):
        text = chunk[chunk.rfind(b"\n", 0, max(start - _BYTES_ABOVE, 0)) + 1 : end]
        if text.count(b'"') % 2 or len(rows := split(text)) < 2:
            continue
        *above, row = rows
        if any(map(_is_label, row)) and not any(map(_is_label, above[-1])):
            gaps = any(not cell and other for cell, other in zip(row, above[-1]))
            # A subtotal may repeat what its group has in common.
            own = ["-" if cell == other or not looks_like_number(cell) else cell for cell, other in zip(row, above[-1])]
            if gaps or could_be_sums(own, above[-1:]):
                return True
    return False


@dataclass(frozen=True)
class _Candidate:
    """A row with a total's label in the column `position`. Arrays are [decimal mark, column].

    `sums` are those of all the `count` other rows above it, and `previous` is the last of these.
    """

    row: int
    position: int
    gaps: bool
    values: Array
    previous: Array
    sums: Array
    count: int

    def terms_since(self, earlier: "_Candidate | None") -> int:
        """How many rows lie between the two, if it sums them up. It may also repeat, count or average a column."""
        sums, count = (self.sums - earlier.sums, self.count - earlier.count) if earlier else (self.sums, self.count)
        given = ~np.isnan(self.values[0])
        if not count or not given.any():
            return 0

        def near(expected: Array | int) -> Array:
            return np.logical_or(*(abs(self.values - expected) <= 2e-3 * abs(self.values) + 0.005))

        summed = near(sums) & (self.values[0] != 0)
        explained = near(sums) | near(sums / count) | near(count) | near(self.previous)
        return count if summed.any() and (explained | ~given).all() else 0


def _read(column: pa.Array) -> tuple[Array, Array, Array]:
    """[decimal mark, row]: its numbers; [row]: where it has a total's label, and where it is empty."""
    encoded = column.fill_null("").dictionary_encode()
    amounts, which = read_amounts(encoded.dictionary), encoded.indices.to_numpy()
    cells = [cell.strip() for cell in encoded.dictionary.to_pylist()]
    labelled, empty = np.array([(_is_label(cell), not cell) for cell in cells]).T
    return np.where(labelled, np.nan, amounts.readings)[:, which], labelled[which], empty[which]


def _candidates(batches: Iterable[Sequence[pa.Array]]) -> Iterator[_Candidate]:
    rows = count = 0
    sums, previous, was_empty = np.zeros((2, 1, 1)), np.full((2, 1), np.nan), np.ones(1, bool)
    for batch in (batch for batch in batches if len(batch[0])):
        values, labelled, empty = (np.stack(each, axis=-1) for each in zip(*map(_read, batch)))
        plain: Array = labelled.sum(axis=1) == 0
        sums = sums[:, -1:] + np.cumsum(np.nan_to_num(values) * plain[:, None], axis=1)
        counts, latest = count + np.cumsum(plain), np.maximum.accumulate(np.where(plain, np.arange(len(plain)), -1))
        for row in [*np.flatnonzero(~plain), len(plain) - 1]:
            if latest[row] >= 0:
                previous, was_empty = values[:, latest[row]].copy(), empty[latest[row]]
            if not plain[row]:
                gaps, position = bool((empty[row] & ~was_empty).any()), int(labelled[row].argmax())
                own = values[:, row].copy(), previous, sums[:, row].copy()
                yield _Candidate(rows + int(row), position, gaps, *own, int(counts[row]))
                plain[row] = True
        rows, count = rows + len(plain), int(counts[-1])


def find_subtotals(batches: Iterable[Sequence[pa.Array]]) -> tuple[set[int], set[int]]:
    """Their rows, counted from 0, and the doubtful ones, which have a total's label and empty cells but do not add up.

    A label counts only where most of its column's bear it out, so that no row of data goes by a chance agreement.
    """
    latest: dict[int, _Candidate] = {}
    judged: dict[int, list[tuple[int, int, bool]]] = {}
    for count, each in enumerate(_candidates(batches)):
        if count == _ENOUGH_TRIED and 2 * sum(row[1] > 0 for column in judged.values() for row in column) < count:
            break
        # It sums up its own group, a group of groups, or everything so far.
        terms = max(map(each.terms_since, [*latest.values(), None]))
        judged.setdefault(each.position, []).append((each.row, terms, each.gaps))
        latest[each.position] = each
    rows, doubtful = set[int](), set[int]()
    for column in judged.values():
        agreeing = [(row, terms, gaps) for row, terms, gaps in column if terms]
        telling = sum((terms > 1) + (gaps and terms > 1) + (terms > 3) for _, terms, gaps in agreeing)
        found = {row for row, _, _ in agreeing} if telling > 1 and len(agreeing) >= 0.8 * len(column) else set()
        rows |= found
        if found or np.mean([gaps for _, _, gaps in column]) >= 0.8:
            doubtful |= {row for row, _, _ in column} - found
    return rows, doubtful
