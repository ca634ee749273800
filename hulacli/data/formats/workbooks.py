"""Reads a sheet of an Excel workbook, as the text file that it would be saved as."""

import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pyarrow.compute as pc

from hulacli.config.data import DataConfig
from hulacli.data.cells.separators import Convention
from hulacli.data.formats.columnar import Batch, chosen_table
from hulacli.data.formats.decoding import Encoding, Unreadable
from hulacli.data.formats.margins import UNSAVED
from hulacli.data.formats.text import TextFile

LARGEST_WORKBOOK = 2_000_000_000


def is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return False
        if sum(member.file_size for member in archive.infolist()) > LARGEST_WORKBOOK:
            raise Unreadable(f"it unpacks to more than the limit of {LARGEST_WORKBOOK:,} bytes. Save it as CSV")
        return True


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, str):
        value = " ".join(value.split())
        return '"' + value.replace('"', '""') + '"' if '"' in value else value
    return "" if value is None else str(value)


def _holds_table(sheet: Any) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), 60)
    return sum(sum(cell is not None for cell in row) > 1 for row in rows) > 1


def _sheet(sheets: list[Any], name: str | None) -> Any:
    if not name:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_table(sheet)] or sheets[:1]
    return chosen_table({sheet.title: sheet for sheet in sheets}, name, "sheet")


class Workbook(TextFile):
    line_word = "sheet row"

    def __init__(self, path: Path, config: DataConfig) -> None:
        import openpyxl

        self._notes: list[str] = []
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record them wrongly
            sheet = _sheet(book.worksheets, config.sheet)
            merges, unsaved = _merges_and_unsaved(sheet, bool(book.calculation and book.calculation.fullCalcOnLoad))
            rows, self._with_formulas = _rows(sheet, merges, unsaved), set().union(*unsaved.values())
            self.with_fractions = _save(rows, self.scratch / "ragged", self.scratch / "sheet")
        super().__init__(self.scratch / "sheet", config, Encoding("utf-8"), "\t")

    def convention(self, decimal: str | None) -> Convention:
        """The points of its number cells say nothing about how its text cells were typed."""
        if self.dialect.decimal == ",":
            return Convention(decimal, ",", ",", commas=True)
        return Convention(decimal, ".")

    def notes(self) -> list[str]:
        return self._notes + super().notes()

    def readable(self, position: int) -> bool:
        if position not in self._with_formulas:
            return True
        if not any(pc.index(column, UNSAVED).as_py() >= 0 for (column,) in super().batches([position])):
            return True
        note = (
            f"column '{self.columns[position]}' has a formula with no saved value, so it cannot be used. Open the "
            "workbook in Excel or LibreOffice and save it, which works out its formulas."
        )
        self._notes += [note] * (note not in self._notes)
        return False

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        row = 1
        for batch in super().batches(positions):
            for position, column in zip(positions, batch):
                if (first := pc.index(column, UNSAVED).as_py()) >= 0:
                    raise Unreadable(
                        f"on {self.place(row + first)}, column '{self.columns[position]}' has a formula with no saved "
                        "value. Open the workbook in Excel or LibreOffice and save it, which works out its formulas"
                    )
            yield batch
            row += len(batch[0])


def _mentions(sheet: Any, pattern: bytes) -> bool:
    with sheet._get_source() as source:
        last = b""
        while block := source.read(1 << 20):
            if re.search(pattern, last[-20:] + block):
                return True
            last = block
    return False


def _merges_and_unsaved(sheet: Any, never_calculated: bool) -> tuple[dict[int, dict[int, int]], dict[int, list[int]]]:
    """By row: the last row of each merged range that starts in it, by column; and the columns of unsaved formulas.

    openpyxl gives neither for a sheet that it streams, so they are taken from the sheet's XML.
    """
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    merges: dict[int, dict[int, int]] = {}
    empty, zero, calculated = list[str](), list[str](), False
    with sheet._get_source() as source:
        for _, element in ElementTree.iterparse(source) if _mentions(sheet, rb"[<:](?:f[ >/]|mergeCell )") else []:
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                column, first, _, last = range_boundaries(element.get("ref"))
                merges.setdefault(first, {})[column - 1] = last
            elif tag == "row":
                for cell in (cell for cell in element if cell.find("{*}f") is not None and "r" in cell.attrib):
                    value = cell.findtext("{*}v")
                    if value == "0":
                        zero.append(cell.attrib["r"])
                    elif value or (value == "" and cell.get("t") == "str") or cell.find("{*}is") is not None:
                        calculated = True
                    else:
                        empty.append(cell.attrib["r"])
                element.clear()
    unsaved: dict[int, list[int]] = {}
    # Some libraries save 0 for every formula, and ask Excel to work them out on opening.
    for row, column in map(coordinate_to_tuple, empty + zero * (never_calculated and not calculated)):
        unsaved.setdefault(row, []).append(column - 1)
    return merges, unsaved


def _rows(sheet: Any, merges: dict[int, dict[int, int]], unsaved: dict[int, list[int]]) -> Iterator[list[Any]]:
    """A merged cell is repeated down its rows. It is not repeated across, or a title would pass for the header."""
    merged: dict[int, tuple[int, Any]] = {}
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        starting = merges.get(number, {})
        merged = {column: each for column, each in merged.items() if each[0] >= number}
        row = [*values, *[None] * (max([*merged, *starting], default=-1) + 1 - len(values))]
        for column in unsaved.get(number, []):
            row[column] = UNSAVED
        merged |= {column: (last, row[column]) for column, last in starting.items()}
        for column, (_, value) in merged.items():
            row[column] = value
        yield row


def _save(rows: Iterator[list[Any]], ragged: Path, padded: Path) -> set[int]:
    """Write a line for each row, and return the columns that have fractions. The width is known only after the last."""
    tabs, with_fractions = 0, set[int]()
    with ragged.open("wb") as file:
        for row in rows:
            with_fractions.update(column for column, cell in enumerate(row) if isinstance(cell, float) and cell % 1)
            line = "\t".join(map(_text, row)).rstrip("\t")
            tabs = max(tabs, line.count("\t"))
            file.write(line.encode() + b"\n")
    with ragged.open("rb") as lines, padded.open("wb") as file:
        for content in lines:
            file.write(content[:-1] + b"\t" * (tabs - content.count(b"\t")) * (len(content) > 1) + b"\n")
    ragged.unlink()
    return with_fractions
