"""The unused columns of a table that might say who chose."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.data.cells.frames import joined
from hulacli.data.cells.spelling import MISSING_MARKS, folded, parse_numbers
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

_FIRST_ROWS = 131_072
_MOST_COLUMNS, _FEWEST_NAMED, _FEWEST_UNNAMED = 40, 10, 30
_PEOPLE = (
    "person|pers|household|house|hh|hhld|respondent|resp|subject|subj|customer|cust|consumer|client|user|member|panel|"
    "panelist|panellist|participant|individual|indiv|shopper|buyer|family|patient|voter|traveller|traveler|account|"
    "card|firm"
)
_PLACES_AND_TIMES = (
    "region|state|count[ry]|province|city|town|district|area|zone|zip|post|origin|dest|market|store|shop(?!per)|site|"
    "year|quarter|month|week|day|date|time|hour|wave|period|version|block|design|task|product|item"
)
_MEASURES = (
    "age|inc|wage|pri[cz]e|cost|fare|fee|spend|amount|travel|wait|dur|min|sec|dist|km|mile|size|len|weight|height|"
    "score|rat(e|ing)|freq|total"
)
_NO_PERSON = rf"\b({_PLACES_AND_TIMES}|({_MEASURES})(?!.*id$))"
# The share of the numbers in their range that serial numbers take.
_DENSE = 0.8


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()


def names_a_person(name: str) -> bool:
    words = _words(name)
    if re.search(rf"\b({_PEOPLE}) ?(id|no|nr|num|number|key|code|serial)?$", words):
        return not re.search(r"\b(n|num|number|count|in|per|of|is|has)\b.", words)
    return bool(re.fullmatch(r"([pu]|uu|case|sys )? ?id\d?", words))


def _numbers_things(name: str, values: Array) -> bool:
    """Whether whole numbers are ids and not measurements: by their name, by being serial, or by ordering the file."""
    if names_a_person(name) or re.search(r"(id|\b(no|nr|key|code))$", _words(name)):
        return True
    return bool(len(np.unique(values)) >= _DENSE * (np.ptp(values) + 1) or (np.diff(values) >= 0).all())


def _ranks(name: str, column: pa.Array) -> Array | None:
    """Each row's rank among the distinct values, -1 if it is missing; None for a column of measurements."""
    if pa.types.is_string(column.type):
        numbers, junk = parse_numbers(column, answers=False)
        text = pc.utf8_trim_whitespace(column)
        absent = pc.is_in(pc.utf8_lower(text), pa.array(["", *MISSING_MARKS]))
        # Long ids would run together as floats.
        column = numbers if junk is None and not names_a_person(name) else pc.if_else(absent, None, text)
    if not pa.types.is_string(column.type):
        column = pc.if_else(pc.is_null(column, nan_is_null=True), None, column)
        values = column.drop_null().to_numpy()
        if not len(values) or not (names_a_person(name) or (not (values % 1).any() and _numbers_things(name, values))):
            return None
    encoded = column.dictionary_encode()
    ranks = np.append(np.argsort(pc.sort_indices(encoded.dictionary).to_numpy()), -1)
    return ranks[encoded.indices.fill_null(-1).to_numpy()].astype(np.int32)


def _could_be_people(name: str, ranks: Array) -> bool:
    """From ranks [row of a case, case]: whether they are the same within a case, repeat between cases, and are many.

    Unless the name says so, there are more people than cases for each.
    """
    given = ranks[0][ranks[0] >= 0]
    groups = np.count_nonzero(np.bincount(given))
    fewest = _FEWEST_NAMED if names_a_person(name) else max(_FEWEST_UNNAMED, np.sqrt(len(given)))
    return bool(fewest <= groups <= len(given) - _FEWEST_NAMED and ((ranks == ranks[0]) | (ranks < 0)).all())


def _candidates(source: Source, names: list[str], rows: Array) -> dict[str, Array]:
    """Those that could be people, with each case's rank. If they cannot be read there are none."""
    if not names or not rows.size:
        return {}
    wanted, frames = np.zeros(int(rows.max()) + 2, bool), []
    wanted[rows] = True
    try:
        for frame in source.frames(names):
            frames.append(frame.take(np.flatnonzero(wanted.take(frame.rows, mode="clip"))))
            if frame.rows[-1] >= len(wanted) - 2:
                break
    except InputError:
        return {}
    places = np.concatenate([frame.rows for frame in frames]).searchsorted(rows)
    found = ((name, _ranks(name, joined([frame.columns[name] for frame in frames]))) for name in names)
    return {name: x[places[0]] for name, x in found if x is not None and _could_be_people(name, x[places])}


def groupings(source: Source, used: Collection[str], rows: Array) -> dict[str, Array]:
    """A store's constants: the `grouping_names`, and their `groupings` [column, case] of the `grouping_cases`.

    `rows` [1 or 2, case] has each case's only row, or its first and its last. Columns that are named like a person are
    read whole. The others are read in the first rows, and on large data only if there is no such column.
    """
    own, taken = source.reopened(), set(map(folded, used))
    names = [name for name in own.columns if folded(name) not in taken and own.readable(name)]
    named = list(filter(names_a_person, names))[:_MOST_COLUMNS]
    others = [x for x in names if x not in named and not re.search(_NO_PERSON, _words(x))]
    found, early = _candidates(own, named, rows), np.flatnonzero(rows.max(axis=0) <= _FIRST_ROWS)
    if not found or len(early) == rows.shape[1]:
        found |= _candidates(own, others[:_MOST_COLUMNS], rows[:, early])
    if not found:
        return {}
    ranks = np.array(list(found.values()))
    cases = early if ranks.shape[1] == len(early) else np.arange(rows.shape[1])
    return {"grouping_names": np.array(list(found)), "groupings": ranks, "grouping_cases": cases}
