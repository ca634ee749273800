"""Streams the columns of a delimited text file."""

import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv

from hulacli.config.data import DataConfig
from hulacli.data.formats.columnar import Batch, Part
from hulacli.data.formats.decoding import Records, Unreadable
from hulacli.data.formats.dialects import FRACTION, GROUPED, SAMPLE_ROWS, Row, rows_of, single_spaced, sniff

CHUNK_BYTES = 1 << 22
_SAMPLE_BYTES = 1 << 17


class TextFile(Part):
    """Every column is read as text: only its use says whether 01 is a number or NA is missing."""

    typed = False
    line_word = "line"

    def __init__(self, path: Path, config: DataConfig, delimiter: str | None = None) -> None:
        self._records, sample = Records(path, config.encoding), b""
        for _, chunk in self._records.chunks(_SAMPLE_BYTES):
            sample += chunk
            if sample.count(b"\n") > (SAMPLE_ROWS if len(sample) < CHUNK_BYTES else 5):
                break
        if re.match(rb'\s*(\[\s*)?\{\s*"|\s*<(!doctype|html|\?xml)', sample[:200], re.IGNORECASE):
            raise Unreadable("it holds JSON, HTML or XML, not a table. Save the data as CSV or Parquet")
        self.dialect = sniff(sample, config.decimal, delimiter)
        self.columns = self.dialect.columns
        self.header_place = f" ({self.line_word} {self.dialect.header.line} was taken as the header)"
        self._chunk_rows: list[int] = []
        # In a file of one column, "" is how a missing value is written.
        quotes = '|""' if len(self.columns) > 1 else ""
        self._empty_rows = re.compile(f"\n(?:[ \t{self.dialect.delimiter}]{quotes})++(?=\n)".encode())

    def notes(self) -> list[str]:
        if not (line := self._records.guessed_at):
            return []
        return [f"line {line:,} is not UTF-8, and was read as Windows cp1252. If that is wrong, set data.encoding."]

    def _chunks(self) -> Iterator[tuple[int, bytes]]:
        """The text below the header, with nothing left on the lines that hold no value."""
        dialect = self.dialect
        for line, chunk in self._records.chunks(CHUNK_BYTES):
            if (above := dialect.header.last_line + 1 - line) > 0:
                line, chunk = line + above, b"".join(chunk.split(b"\n", above)[above:])
            if dialect.delimiter == " ":
                chunk = single_spaced(chunk)
            if dialect.spaces_before_quotes:
                chunk = re.sub(f'([\n{dialect.delimiter}]) +"'.encode(), rb'\1"', chunk)
            yield line - 1, self._empty_rows.sub(b"\n", b"\n" + chunk)

    def _rows(self, line: int, chunk: bytes) -> Iterator[Row]:
        return (row for row in rows_of(chunk, self.dialect.delimiter, line, skip_spaces=False) if row.cells)

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        names = [str(position) for position in range(len(self.columns))]
        wanted = [names[position] for position in positions]
        parsing = pa_csv.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=True)
        converting = pa_csv.ConvertOptions(
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        )
        self._chunk_rows = []
        for line, chunk in self._chunks():
            reading = pa_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk) + 1)
            try:
                table = pa_csv.read_csv(pa.BufferReader(chunk), reading, parsing, converting)
            except pa.ArrowInvalid:
                self._check_widths(line, chunk)
                raise
            self._chunk_rows.append(len(table))
            if len(table):
                yield [self._with_points(table[name].combine_chunks(), int(name), line, chunk) for name in wanted]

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

    def _with_points(self, column: pa.Array, position: int, line: int, chunk: bytes) -> pa.Array:
        """The column with decimal points in place of decimal commas."""
        if self.dialect.decimal == ".":
            return column
        first = pc.index(pc.match_substring_regex(column, rf"^\s*{GROUPED['.']}\s*$"), True).as_py()
        if first >= 0:
            row = next(row for number, row in enumerate(self._rows(line, chunk)) if number == first)
            advice = "The file has decimal commas, so" if self.dialect.decimal else 'Set `data.decimal: "."`, or'
            raise Unreadable(
                f"on {self.line_word} {row.line:,}, column '{self.columns[position]}' holds {row.cells[position]!r}, "
                f"where the point could be a decimal mark or separate thousands. {advice} remove the thousands "
                "separators"
            )
        if not self.dialect.decimal:
            return column
        return pc.replace_substring_regex(column, rf"^\s*{FRACTION[',']}\s*$", r"\1.\2")

    def place(self, row: int) -> str:
        for count, (line, chunk) in zip(self._chunk_rows, self._chunks()):
            if row <= count:
                lines = (each.line for number, each in enumerate(self._rows(line, chunk), 1) if number == row)
                return next((f"{self.line_word} {line}" for line in lines), "")
            row -= count
        return ""
