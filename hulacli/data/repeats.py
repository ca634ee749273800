"""The unused columns of a table that might say who chose, as far as its first rows show."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.data.frames import joined
from hulacli.data.sources import Source
from hulacli.data.spelling import MISSING_MARKS, folded, parse_numbers
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

FIRST_ROWS = 131_072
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


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()


def names_a_person(name: str) -> bool:
    words = _words(name)
    if re.search(rf"\b({_PEOPLE}) ?(id|no|nr|num|number|key|code|serial)?$", words):
        return not re.search(r"\b(n|num|number|count|in|per|of|is|has)\b.", words)
    return bool(re.fullmatch(r"([pu]|uu|case|sys )? ?id\d?", words))


def _ranks(column: pa.Array) -> Array | None:
    """Each row's rank among the distinct values, -1 if it is missing; None for a column of measurements."""
    if pa.types.is_string(column.type):
        numbers, junk = parse_numbers(column, answers=False)
        text = pc.utf8_trim_whitespace(column)
        absent = pc.is_in(pc.utf8_lower(text), pa.array(["", *MISSING_MARKS]))
        column = numbers if junk is None else pc.if_else(absent, None, text)
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
        if pc.any(pc.not_equal(pc.floor(column), column)).as_py():
            return None
    encoded = column.dictionary_encode()
    ranks = np.append(np.argsort(pc.sort_indices(encoded.dictionary).to_numpy()), -1)
    return ranks[encoded.indices.fill_null(-1).to_numpy()].astype(np.int32)


def could_be_people(name: str, ranks: Array) -> bool:
    """Whether values repeat, and there are many. Unless the name says so, there are more people than cases for each."""
    given = ranks[ranks >= 0]
    groups = np.count_nonzero(np.bincount(given))
    fewest = _FEWEST_NAMED if names_a_person(name) else max(_FEWEST_UNNAMED, np.sqrt(len(given)))
    return bool(fewest <= groups <= len(given) - _FEWEST_NAMED)


def groupings(source: Source, used: Collection[str], rows: Array) -> dict[str, Array]:
    """For each such column, the ranks of its values in these rows. A column that cannot be read is passed over."""
    own, taken = Source(source.path), set(map(folded, used))  # a source of its own keeps its doubts to itself
    own.configure(source.config)
    names = [name for name in own.columns if folded(name) not in taken and own.readable(name)]
    names = [name for name in names if names_a_person(name) or not re.search(rf"\b({_PLACES_AND_TIMES})", _words(name))]
    names = sorted(names, key=lambda name: not names_a_person(name))[:_MOST_COLUMNS]
    if not names or not len(rows):
        return {}
    for attempt in (names, [name for name in names if names_a_person(name)]):
        with suppress(InputError):
            frames = []
            for frame in own.frames(attempt):
                frames.append(frame.take(np.flatnonzero(np.isin(frame.rows, rows))))
                if frame.rows[-1] >= rows.max():
                    break
            places = np.concatenate([frame.rows for frame in frames]).searchsorted(rows)
            found = {name: _ranks(joined([frame.columns[name] for frame in frames])) for name in attempt}
            return {name: x[places] for name, x in found.items() if x is not None and could_be_people(name, x)}
    return {}
