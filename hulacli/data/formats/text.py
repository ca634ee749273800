"""Streams the columns of a delimited text file."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as pa_csv

from hulacli.config.data import DataConfig
from hulacli.data.cells.separators import Convention
from hulacli.data.formats.columnar import Batch, Part
from hulacli.data.formats.decoding import Encoding, Unreadable, record_chunks
from hulacli.data.formats.dialects import SAMPLE_ROWS, Row, rows_of, single_spaced, sniff
from hulacli.data.formats.margins import MOST_MARGIN_ROWS, Foot, extra_headings, find_foot
from hulacli.data.formats.subtotals import could_hold_subtotals, find_subtotals

CHUNK_BYTES = 1 << 22
_SAMPLE_BYTES = 1 << 17
_LAST_ROWS = MOST_MARGIN_ROWS + 3


def _last_lines(chunk: bytes, most: int) -> list[tuple[int, bytes]]:
    """The last lines that are not empty, each with where it starts."""
    lines: list[tuple[int, bytes]] = []
    end = len(chunk) - 1
    while end > 0 and len(lines) < most:
        start = chunk.rfind(b"\n", 0, end) + 1
        if start < end:
            lines.append((start, chunk[start:end]))
        end = start - 1
    return lines[::-1]


class TextFile(Part):
    """Every column is read as text: only its use says whether 01 is a number or NA is missing."""

    typed = False
    line_word = "line"

    def __init__(self, path: Path, config: DataConfig, encoding: Encoding, delimiter: str | None = None) -> None:
        self._path, self.encoding, self._keep_totals, sample = path, encoding, config.keep_totals, b""
        for _, chunk in record_chunks(path, encoding, _SAMPLE_BYTES):
            sample += chunk
            if sample.count(b"\n") > (SAMPLE_ROWS if len(sample) < CHUNK_BYTES else 5):
                break
        if re.match(rb'\s*(\[\s*)?\{\s*"|\s*<(!doctype|html|\?xml)', sample[:200], re.IGNORECASE):
            raise Unreadable("it holds JSON, HTML or XML, not a table. Save the data as CSV, Parquet or JSON Lines")
        self.dialect = sniff(sample, config.decimal, delimiter)
        self.columns = self.dialect.columns
        if self.columns[0].startswith('{"'):
            raise Unreadable(f"it holds JSON from line {self.dialect.header.line} on. Remove the lines above that")
        self.header_place = f" ({self.line_word} {self.dialect.header.line} was taken as the header)"
        self._chunk_rows: list[int] = []
        body = self.dialect.body
        named = [[cell for cell, name in zip(row.cells, self.columns) if name] for row in body]  # without row names
        self._headings = body[: extra_headings(named, config.missing_codes or [])]
        # The foot is judged when it is first reached.
        self._foot: Foot | None = None
        self._last_rows: list[Row] = []
        # So are subtotals, when a chunk first seems to hold one. Those up to the line `_screened` do not.
        self._subtotals: list[Row] | None = None
        self._doubtful: list[Row] = []
        self._screened = -1
        # In a file of one column, "" is how a missing value is written.
        quotes = '|""' if len(self.columns) > 1 else ""
        self._empty_rows = re.compile(f"\n(?:[ \t{self.dialect.delimiter}]{quotes})++(?=\n)".encode())

    def convention(self, decimal: str | None) -> Convention:
        return Convention(decimal, self.dialect.decimal, self.dialect.shown_decimal, self.dialect.decimal == ",")

    def notes(self) -> list[str]:
        notes = super().notes()
        if self._headings:
            notes.append(f"skipped {self._described(self._headings)}, taken as more of the header.")
        if self._foot and self._foot.rows:
            notes.append(f"skipped {self._described(self._last_rows[-self._foot.rows :])}, taken as totals.")
        if self._subtotals:
            more = f" and {len(self._subtotals) - 1:,} more like it" * (len(self._subtotals) > 1)
            notes.append(f"skipped {self._described(self._subtotals[:1])}{more}, taken as subtotals.")
        return notes

    def _refuse_doubtful_totals(self) -> None:
        last = [self._last_rows[position] for position in self._foot.doubtful] if self._foot else []
        doubtful = self._doubtful[:1] or [row for row in last if row not in (self._subtotals or [])]
        if doubtful and not self._keep_totals:
            raise Unreadable(
                f"{self._described(doubtful[:1])} is labelled as a total, but its numbers do not sum up the rows "
                "above. If it is one, remove it and any like it. If it is data, set `data.keep_totals: true`"
            )

    def _described(self, rows: list[Row]) -> str:
        lines = f"s {rows[0].line} to {rows[-1].last_line}" if len(rows) > 1 else f" {rows[0].line}"
        return f"{self.line_word}{lines} ({', '.join(filter(None, rows[0].cells))[:40]!r})"

    def _chunks(self) -> Iterator[tuple[int, bytes]]:
        """The text that is data."""
        for line, chunk in self._above_foot():
            if self._subtotals is None and line > self._screened:
                if could_hold_subtotals(chunk, lambda text: [row.cells for row in self._rows(1, text)]):
                    self._judge_subtotals(line)
                self._screened = line
            self._refuse_doubtful_totals()
            if self._subtotals:
                lines = chunk.split(b"\n")
                for row in (row for row in self._subtotals if line < row.line < line + len(lines)):
                    lines[row.line - line : row.last_line - line + 1] = [b""] * (row.last_line - row.line + 1)
                chunk = b"\n".join(lines)
            yield line, chunk

    def _judge_subtotals(self, start: int) -> None:
        """The rows above the line `start` have been read as data already."""
        summing, doubtful = find_subtotals(self._parsed(*each) for each in self._above_foot())
        wanted, self._subtotals = summing | doubtful, []
        for number, row in enumerate(row for each in self._above_foot() if wanted for row in self._rows(*each)):
            if number in wanted:
                (self._subtotals if number in summing and row.line > start else self._doubtful).append(row)

    def _above_foot(self) -> Iterator[tuple[int, bytes]]:
        """The text between the header and the foot."""
        chunks = self._below_header()
        held = next(chunks, (0, b"\n"))
        for line, chunk in chunks:
            # A chunk with few rows joins the one before, so that the last has the whole foot.
            if len(_last_lines(chunk, _LAST_ROWS)) < _LAST_ROWS and len(held[1]) < 8 * CHUNK_BYTES:
                held = held[0], held[1] + chunk[1:]
            else:
                yield held
                held = line, chunk
        line, chunk = held
        lines = _last_lines(chunk, _LAST_ROWS)
        self._foot = self._foot or self._judged_foot(line, chunk, lines)
        yield line, chunk[: lines[-self._foot.rows][0]] if self._foot.rows else chunk

    def _judged_foot(self, line: int, chunk: bytes, lines: list[tuple[int, bytes]]) -> Foot:
        # A line with an odd quote may be the end of a longer row.
        lines = list(itertools.takewhile(lambda each: each[1].count(b'"') % 2 == 0, reversed(lines)))[::-1]
        if not lines:
            return Foot()
        rows = self._last_rows = list(self._rows(line + chunk.count(b"\n", 0, lines[0][0]), chunk[lines[0][0] :]))

        def above(left_out: int) -> Iterator[Batch]:
            earlier = itertools.takewhile(lambda each: each[0] < line, self._below_header())
            for each in itertools.chain(earlier, [(line, chunk[: lines[-left_out][0]])]):
                yield self._parsed(*each)

        sample = [row.cells for row in self.dialect.body[len(self._headings) :] if row.line < rows[0].line]
        return find_foot([row.cells for row in rows], sample, len(self.columns), above)

    def _below_header(self) -> Iterator[tuple[int, bytes]]:
        """With nothing left on the lines that hold no value. Each chunk starts with a line break."""
        dialect, header = self.dialect, [self.dialect.header, *self._headings][-1]
        for line, chunk in record_chunks(self._path, self.encoding, CHUNK_BYTES):
            if (above := header.last_line + 1 - line) > 0:
                line, chunk = line + above, b"".join(chunk.split(b"\n", above)[above:])
                if not chunk:
                    continue
            if dialect.delimiter == " ":
                chunk = single_spaced(chunk)
            if dialect.spaces_before_quotes:
                chunk = re.sub(f'([\n{dialect.delimiter}]) +"'.encode(), rb'\1"', chunk)
            yield line - 1, self._empty_rows.sub(b"\n", b"\n" + chunk)

    def _rows(self, line: int, chunk: bytes) -> Iterator[Row]:
        return (row for row in rows_of(chunk, self.dialect.delimiter, line, skip_spaces=False) if row.cells)

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        self._chunk_rows = []
        for line, chunk in self._chunks():
            batch = self._parsed(line, chunk, positions)
            self._chunk_rows.append(len(batch[0]))
            if len(batch[0]):
                yield batch

    def _parsed(self, line: int, chunk: bytes, positions: Sequence[int] = ()) -> Batch:
        """Without `positions`, all the columns."""
        names = [str(position) for position in range(len(self.columns))]
        wanted = [names[position] for position in positions] or names
        parsing = pa_csv.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=True)
        converting = pa_csv.ConvertOptions(
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        )
        reading = pa_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk) + 1)
        try:
            table = pa_csv.read_csv(pa.BufferReader(chunk), reading, parsing, converting)
        except pa.ArrowInvalid:
            self._check_widths(line, chunk)
            raise
        return [table[name].combine_chunks() for name in wanted]

    def _check_widths(self, line: int, chunk: bytes) -> None:
        for row in self._rows(line, chunk):
            if len(row.cells) != len(self.columns):
                advice = (
                    "If the file was cut short, copy it again; if the line is a note, remove it"
                    if len(row.cells) < len(self.columns)
                    else f"Name every column, and put quotes around a value that holds {self.dialect.delimiter!r}"
                )
                start = self.dialect.delimiter.join(row.cells)[:40]
                raise Unreadable(
                    f"line {row.line:,} ({start!r}) has {len(row.cells)} field{'s' * (len(row.cells) > 1)}, but the "
                    f"header on line {self.dialect.header.line} has {len(self.columns)}. {advice}"
                )

    def place(self, row: int) -> str:
        for count, (line, chunk) in zip(self._chunk_rows, self._chunks()):
            if row <= count:
                lines = (each.line for number, each in enumerate(self._rows(line, chunk), 1) if number == row)
                return next((f"{self.line_word} {line}" for line in lines), "")
            row -= count
        return ""
