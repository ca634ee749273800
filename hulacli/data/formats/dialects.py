"""Works out from the first lines of a text file how it is laid out."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from hulacli.data.cells.amounts import amounts_in
from hulacli.data.cells.separators import FRACTION, GROUPED
from hulacli.data.cells.spelling import looks_like_number, tidy
from hulacli.data.formats.decoding import LONGEST_RECORD, Unreadable

SAMPLE_ROWS = 200

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_RECORD))


@dataclass(frozen=True)
class Row:
    line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def words(self) -> int:
        return sum(bool(cell) and not looks_like_number(cell) for cell in self.cells)


@dataclass(frozen=True)
class Dialect:
    """`columns` has "" for a column without a name. `decimal` is None if 1.234 could be either of two numbers.

    `body` is the first rows under the header.
    """

    delimiter: str
    header: Row
    columns: list[str]
    decimal: str | None
    spaces_before_quotes: bool
    body: list[Row]

    @cached_property
    def shown_decimal(self) -> str | None:
        """The mark that the first rows prove, unless the delimiter suggests the other: 1,3 may be two answers."""
        amounts = amounts_in(list({cell for row in self.body for cell in row.cells if "." in cell or "," in cell}))
        marks = [mark for mark in ".," if amounts.showing(mark).any()]
        return marks[0] if len(marks) == 1 and (marks[0], self.delimiter) not in ((",", ","), (".", ";")) else None


def single_spaced(text: bytes) -> bytes:
    """Columns aligned with spaces, as columns separated by one."""
    if b"  " in text or b"\t" in text:
        text = re.sub(rb"[ \t]+", b" ", text)
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


def rows_of(text: bytes, delimiter: str, first_line: int = 1, skip_spaces: bool = True) -> Iterator[Row]:
    """All rows, empty ones too."""
    lines = io.StringIO((single_spaced(text) if delimiter == " " else text).decode(), newline="\n")
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=skip_spaces and delimiter != " "), first_line
    for cells in reader:
        yield Row(line, first_line + reader.line_num - 1, [cell.strip() for cell in cells])
        line = first_line + reader.line_num


def _sample(text: bytes, delimiter: str, skip_spaces: bool = True) -> list[Row]:
    rows: list[Row] = []
    cells = 0
    for row in rows_of(text, delimiter, skip_spaces=skip_spaces):
        if row.filled and not (row.line == 1 and row.cells[0].lower().startswith("sep=")):
            rows.append(row)
            cells += len(row.cells)
        if len(rows) >= SAMPLE_ROWS or (cells > 100_000 and len(rows) > 4):
            break
    return rows


def _header(rows: list[Row]) -> tuple[Row, list[str]] | None:
    """The first row that names about every column, so that titles and notes are passed over, and the names."""
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    fullest = max(row.filled for row in rows if len(row.cells) == width)
    for position, row in enumerate(rows[:50]):
        names, below = row.cells, [later for later in rows[position + 1 :] if len(later.cells) == width]
        if len(names) > width and not any(names[width:]):
            names = names[:width]
        elif len(names) == width - 1 > 1 and below and below[0].words <= max(row.words for row in below[-3:]):
            if not any(later.cells[-1] for later in below):
                names = [*names, ""]
            elif len({later.cells[0] for later in below}) == len(below):  # R's row names have no heading
                names = ["", *names]
        enough = row.filled >= 0.75 * fullest or (not names[0] and row.filled >= fullest - 1)
        if len(names) == width and enough and row.words:
            return row, names
        nearly = position == 0 and row.words == len(names) > 2 and abs(len(names) - width) < width / 2
        if nearly and not any(later.words == width for later in below[:5]):
            return row, names  # the header, and it is the rows that are wrong
    return None


def _decimal_mark(rows: list[Row], delimiter: str, given: str | None) -> str | None:
    cells = [cell for row in rows for cell in row.cells]
    seen = {mark: [cell for cell in cells if mark in cell and re.fullmatch(FRACTION[mark], cell)] for mark in ".,"}
    sure = {mark: sum(not re.fullmatch(GROUPED[mark], cell) for cell in seen[mark]) for mark in ".,"}
    if given and bool(sure["."]) == bool(sure[","]):
        return given
    if sure[","] > sure["."]:
        return ","
    return None if delimiter == ";" and not sure["."] else "."


def sniff(text: bytes, decimal: str | None, delimiter: str | None = None) -> Dialect:
    """The delimiter is the one that gives the header the most names. Spaces are the last resort."""
    found: list[tuple[str, list[Row], Row, list[str]]] = []
    for candidate in delimiter or "\t;|, ":
        if candidate == " " and found:
            break
        rows = _sample(text, candidate) if candidate.encode() in text else []
        if rows and (header := _header(rows)) and len(header[1]) > 1:
            found.append((candidate, rows, *header))
    if not found:
        single = delimiter or "\t"
        rows = _sample(text, single)
        if not rows:
            raise Unreadable("it is empty. Export the data again")
        found.append((single, rows, *(_header(rows) or (rows[0], rows[0].cells))))
    chosen, rows, row, names = max(found, key=lambda each: each[2].words)
    body = [later for later in rows if later.line > row.line]
    padded = b' "' in text and chosen != " " and rows != _sample(text, chosen, skip_spaces=False)
    return Dialect(chosen, row, [tidy(name) for name in names], _decimal_mark(body, chosen, decimal), padded, body)
