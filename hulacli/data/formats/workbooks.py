"""Reads a sheet of an Excel workbook, as the text file that it would be saved as."""

import datetime
import itertools
import tempfile
import warnings
import weakref
import zipfile
from pathlib import Path
from typing import Any

from hulacli.config.data import DataConfig
from hulacli.data.formats.decoding import Unreadable
from hulacli.data.formats.text import TextFile
from hulacli.data.spelling import folded
from hulacli.errors import listing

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


class Workbook(TextFile):
    line_word = "sheet row"

    def __init__(self, path: Path, config: DataConfig) -> None:
        import openpyxl

        folder = tempfile.TemporaryDirectory()
        weakref.finalize(self, folder.cleanup)
        self._notes: list[str] = []
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record them wrongly
            sheet = self._sheet(book.worksheets, config.sheet)
            _save(sheet, Path(folder.name, "ragged"), Path(folder.name, "sheet"))
        super().__init__(Path(folder.name, "sheet"), config, "\t")

    def _sheet(self, sheets: list[Any], name: str | None) -> Any:
        if name and len(sheets) > 1:
            for sheet in sheets:
                if folded(sheet.title) == folded(name):
                    return sheet
            raise Unreadable(f"it has no sheet '{name}'. Set data.sheet to one of {listing(s.title for s in sheets)}")
        tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_table(sheet)] or sheets[:1]
        if len(tables) > 1:
            others = listing(sheet.title for sheet in tables[1:])
            self._notes = [f"the sheet '{tables[0].title}' was read. To read another ({others}), set data.sheet."]
        return tables[0]

    def notes(self) -> list[str]:
        return self._notes


def _save(sheet: Any, ragged: Path, padded: Path) -> None:
    """A line for each row. The table's width is known only after the last."""
    tabs = 0
    with ragged.open("wb") as file:
        for row in sheet.iter_rows(values_only=True):
            line = "\t".join(map(_text, row)).rstrip("\t")
            tabs = max(tabs, line.count("\t"))
            file.write(line.encode() + b"\n")
    with ragged.open("rb") as lines, padded.open("wb") as file:
        for content in lines:
            file.write(content[:-1] + b"\t" * (tabs - content.count(b"\t")) * (len(content) > 1) + b"\n")
    ragged.unlink()
