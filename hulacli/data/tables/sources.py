"""Opens a table, wherever it is, and streams the columns that are asked for."""

import gzip
import hashlib
import lzma
import re
import struct
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.config.data import DataConfig
from hulacli.data.cells.code_pages import GuessedText
from hulacli.data.cells.frames import BARED, CODES, EMPTIED, Frame, as_text, batch_rows
from hulacli.data.cells.missing_codes import MissingCodes
from hulacli.data.cells.notation import Notation, NotNumbers
from hulacli.data.cells.separators import AmbiguousPoint, Separators
from hulacli.data.cells.spelling import folded, loose_form, tidy
from hulacli.data.formats.columnar import Part, ValueLabels, plain
from hulacli.data.formats.decoding import Unreadable, damaged
from hulacli.data.formats.detection import (
    find_files,
    open_part,
    partition_columns,
    partition_values,
    spool_stream,
    spool_table,
)
from hulacli.data.formats.stata import StataFile
from hulacli.errors import InputError, listing, suggestion
from hulacli.numerics.arrays import Array

MOST_COLUMNS = 100_000
_MOST_NOTES = 6
_DAMAGE = (EOFError, struct.error, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile)
# Arrow and bz2 tell damage from other failures only in words.
_DAMAGE_WORDS = re.compile(
    r"corrupt|truncated|checksum|invalid data stream|decompress|not an arrow file|too small|expected to .*read", re.I
)


def _diagnosis(error: Exception) -> str:
    """A library's failure is put down to the file only where it shows damage."""
    if isinstance(error, Unreadable):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    cause = (str(error).splitlines() or [""])[0][:200].rstrip(". ")
    if isinstance(error, _DAMAGE) or _DAMAGE_WORDS.search(cause):
        return str(damaged(cause))
    return (
        f"its reader failed ({type(error).__name__}: {cause}). If the program that wrote it can open it, save it there "
        "as CSV; if not, it may be cut short"
    )


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        finding = _diagnosis(error)
        raise InputError(f"Cannot read {name}: {finding}{'' if finding.endswith('?') else '.'}") from error


class _File:
    """A part with the columns that its folders add. A column is known by its position among them all."""

    def __init__(self, name: str, part: Part, constants: dict[str, pa.Scalar]) -> None:
        self.name, self.part = name, part
        if len(part.columns) > MOST_COLUMNS:
            raise Unreadable(f"it has {len(part.columns):,} columns; the limit is {MOST_COLUMNS:,}")
        constants = {key: value for key, value in constants.items() if key not in part.columns}
        self.columns = [*part.columns, *constants]
        self.constants = dict(enumerate(constants.values(), len(part.columns)))
        self.separators: dict[int, Separators] = {}
        self._positions: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            self._positions.setdefault(folded(column), []).append(position)

    def matches(self, name: str) -> list[int]:
        """Spaces and letter case matter only where they tell two columns apart."""
        loose = self._positions.get(folded(name), []) if name.strip() else []
        return [position for position in loose if tidy(self.columns[position]) == tidy(name)] or loose

    def position(self, name: str, key: str | None = None) -> int:
        found, subject = self.matches(name), f"{key}: {self.name}" if key else self.name
        if len(found) > 1:
            alike = listing(repr(self.columns[position]) for position in found)
            raise InputError(f"{subject} has {len(found)} columns that could be '{name}': {alike}. Rename all but one.")
        if not found:
            named = [column for column in self.columns if column]
            hint = suggestion(name, named[:5000])
            listed = f" Its columns are {listing((column[:40] for column in named), 20)}{self.part.header_place}."
            raise InputError(f"{subject} has no column '{name}'.{hint}{listed}")
        return found[0]

    def batches(self, positions: Sequence[int], config: DataConfig) -> Iterator[tuple[int, dict[int, pa.Array]]]:
        stored, row = sorted(set(positions) - set(self.constants)), 1
        labels = _ids(config) | set(map(folded, config.categorical or []))
        for position in set(stored) - set(self.separators):
            facts = position in self.part.with_fractions, folded(self.columns[position]) in labels
            self.separators[position] = Separators(self.part.convention(config.decimal), *facts)
        with _reading(self.name):
            # With no column to read, any one serves to count the rows.
            wanted = stored or [next(filter(self.part.readable, range(len(self.part.columns))), 0)]
            for batch in self.part.batches(wanted):
                columns = {position: self._plain(column, position, row) for position, column in zip(stored, batch)}
                added = {key: pa.repeat(value, len(batch[0])) for key, value in self.constants.items()}
                yield len(batch[0]), columns | added
                row += len(batch[0])

    def value_labels(self, position: int) -> ValueLabels:
        with _reading(self.name):
            return {} if position in self.constants else self.part.value_labels(position)

    def _plain(self, column: pa.Array, position: int, row: int) -> pa.Array:
        name, separators = self.columns[position], self.separators[position]
        column = plain(column, name)
        try:
            return separators.settled(column) if pa.types.is_string(column.type) else column
        except AmbiguousPoint as error:
            row += error.position
            place, cell = self.part.place(row) or f"row {row:,}", column[error.position].as_py()
            raise Unreadable(
                f"on {place}, column '{name}' holds {cell!r}, where the point could be a decimal mark or separate "
                f"thousands. {separators.advice()}"
            ) from None


def _ids(config: DataConfig) -> set[str]:
    """The columns that identify rows, in which 99 is somebody's number and not a missing value."""
    return {folded(name) for name in (*config.case_columns, config.alternative_column, config.person) if name}


def _holds_choices(name: str, config: DataConfig) -> bool:
    parts = (re.split(r"\{alt\}|\{task\}", folded(text)) for text in [*config.picks, config.quantity or ""])
    return any(re.fullmatch(".+".join(map(re.escape, each)), folded(name)) for each in parts)


class Source:
    """A table in one or more files. They are opened when first needed, as `config` says.

    One that is `reshaped` is no longer in a survey's form. `design` stands in for the file of data.design.
    """

    reshaped = False
    design: "Source | None" = None

    def __init__(self, path: str, name: str | None = None) -> None:
        self.path, self.name, self.config = path, name or path, DataConfig()
        with _reading(self.name):
            self._root, self.files = find_files(path)
        self._first_rows: list[int] = []
        self._own_ids: set[str] = set()
        self.notations: defaultdict[str, Notation] = defaultdict(Notation)

    def configure(self, config: DataConfig) -> None:
        keys = ("encoding", "decimal", "sheet", "missing_codes", "keep_totals")
        if any(getattr(config, key) != getattr(self.config, key) for key in keys):
            vars(self).pop("_opened", None)
        self.config, self.notations = config, defaultdict(Notation)

    def reopened(self) -> "Source":
        """The same table, which keeps to itself what it meets in reading."""
        (other := Source(self.path)).configure(self.config)
        return other

    def take_as_id(self, column: str) -> None:
        """For an id that the model names: data.missing_codes does not apply to it."""
        self._own_ids.add(folded(column))

    def _name_of(self, file: Path) -> str:
        return self.name if file == Path(self.path) else str(file)

    @cached_property
    def _opened(self) -> list[_File]:
        opened = []
        for file, constants in zip(self.files, partition_columns(self.files, self._root)):
            with _reading(self._name_of(file)):
                opened.append(_File(self._name_of(file), open_part(file, self.config), constants))
        return opened

    @property
    def columns(self) -> list[str]:
        """Those that have a name."""
        return [column for column in self._opened[0].columns if column]

    def find(self, name: str) -> str | None:
        """The column that `name` refers to."""
        return next((file.columns[position] for file in self._opened for position in file.matches(name)), None)

    def require(self, name: str, key: str | None = None) -> str:
        """The same, but every file has to have exactly one such column. `key` is where the config names it."""
        return [file.columns[file.position(name, key)] for file in self._opened][0]

    def stores_numbers(self, name: str) -> bool:
        """Whether the column is known to hold numbers without reading it."""
        return all(
            file.constants[position].type != pa.string()
            if (position := file.position(name)) in file.constants
            else file.part.stores_numbers(position)
            for file in self._opened
        )

    @property
    def multiplies_codes(self) -> bool:
        """Whether a column with value labels is a number in a product, as it is in Stata itself."""
        return all(isinstance(file.part, StataFile) for file in self._opened)

    def readable(self, name: str) -> bool:
        """Whether every file has the column once, as numbers or text."""
        return all(
            len(found := file.matches(name)) == 1 and (found[0] in file.constants or file.part.readable(found[0]))
            for file in self._opened
        )

    def notes(self) -> list[str]:
        """What had to be assumed in reading so far."""
        notes = [f"{file.name}: {note}" for file in vars(self).get("_opened", []) for note in file.part.notes()]
        more = len(notes) - _MOST_NOTES
        return notes[:_MOST_NOTES] + [f"{self.name}: there are {more:,} more notes like these."] * (more > 0)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for path in self.files:
            with _reading(self._name_of(path)), path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
            if values := partition_values(path, self._root):
                digest.update(repr(values).encode())
        return digest.hexdigest()

    def locate(self, rows: Array) -> str:
        """Rows are counted from 1 in each file, without its header and empty rows. A text file's line is given too."""
        rows = np.unique(rows)
        files = np.searchsorted(self._first_rows, rows, side="right") - 1
        within = rows[files == files[0]] - self._first_rows[files[0]] + 1
        file = self._opened[files[0]]
        place = file.part.place(int(within[0])) or "counting from 1"
        others = f", {listing(within[1:], 4)}" if len(within) > 1 else ""
        return f"{file.name}, row{'s' * (len(within) > 1)} {within[0]} ({place}){others}"

    def frames(self, names: Sequence[str]) -> Iterator[Frame]:
        files, ids = self._opened, _ids(self.config) | self._own_ids
        missing = MissingCodes(self.config.missing_codes or [])
        emptied = {name for name in names if self.config.missing_codes and folded(name) not in ids}
        positions = [{name: file.position(name) for name in names} for file in files]
        labels = [_labelled_columns(file, at, missing, emptied) for file, at in zip(files, positions)]
        coded = [name for name in sorted(set(names)) if all(name in each for each in labels)]
        for name in (name for name in names if self.find(name + BARED)):
            self.notations[name].bared = True
        self._first_rows, row, guessed = [], 1, {name: GuessedText(name) for name in names}
        for file, at, labelled in zip(files, positions, labels):
            self._first_rows.append(row)
            for count, batch in file.batches(list(at.values()), self.config):
                columns = {name: batch[position] for name, position in at.items()}
                for name, column in columns.items():
                    if file.part.encoding.guessed and pa.types.is_string(column.type):
                        guessed[name].check(column, file.name)
                for name in emptied:
                    columns[name] = missing.emptied(columns[name], file.value_labels(at[name]))
                    if _holds_choices(name, self.config):
                        gone = pc.and_(columns[name].is_null(), batch[at[name]].is_valid())
                        columns[name + EMPTIED] = gone.cast(pa.int64())
                columns |= {name + CODES: columns[name] for name in coded}
                columns |= {name: _labelled(columns[name], each) for name, each in labelled.items()}
                frame = Frame(columns, np.arange(row, row + count), self.locate, file.part.typed, self.notations)
                self._note_notations(frame, file, at)
                for start in range(0, count, size := batch_rows(len(names))):
                    yield frame.take(slice(start, start + size))
                row += count

    def _note_notations(self, frame: Frame, file: _File, positions: Mapping[str, int]) -> None:
        for name, position in positions.items():
            if position in file.separators:
                self.notations[name].files[self._first_rows[-1]] = file.separators[position]
            if not pa.types.is_string(frame.columns[name].type):
                try:
                    self.notations[name].meet_stored(frame.columns[name], frame.rows)
                except NotNumbers as error:
                    raise frame.fault(error.rows, f"column '{name}' {error}") from None


def _labelled_columns(
    file: _File, positions: Mapping[str, int], missing: MissingCodes, emptied: set[str]
) -> dict[str, ValueLabels]:
    """An age whose only label is 99 for "refused" is a number once that is missing."""
    found = {}
    for name, position in positions.items():
        labels = file.value_labels(position).items()
        kept = {code: label for code, label in labels if not (name in emptied and missing.covers(code, label))}
        if any(map(loose_form, kept.values())):
            found[name] = _told_apart(kept)
    return found


def _told_apart(labels: ValueLabels) -> ValueLabels:
    """A label for each code: "code 3" for an empty one, and "Other (2)" and "Other (4)" for a shared one."""
    uses = Counter(map(loose_form, labels.values()))
    for code, label in labels.items():
        number = str(code).removesuffix(".0")
        if not tidy(label):
            labels[code] = f"code {number}"
        elif uses[loose_form(label)] > 1:
            labels[code] = f"{label} ({number})"
    return labels


@contextmanager
def explained(*sources: Source) -> Iterator[None]:
    """Add to an error what had to be assumed about the files, since a wrong guess may be its cause."""
    try:
        yield
    except InputError as error:
        notes = [f"Note: {note}" for source in sources for note in source.notes()]
        raise InputError("\n".join([str(error), *notes])) from error


def _labelled(codes: pa.Array, labels: ValueLabels) -> pa.Array:
    """Each code's label, or the code itself if it has none."""
    if pa.types.is_string(codes.type):
        found = pc.index_in(codes, pa.array(map(str, labels), pa.string()))
    else:
        found = pc.index_in(codes.cast(pa.float64()), pa.array(map(float, labels), pa.float64()))
    return pc.coalesce(pa.array(labels.values(), pa.string()).take(found), as_text(codes))


def open_source(data: Any, spool: Path) -> Source:
    """Open a path, standard input ("-"), a pipe or a DataFrame. All but the first are saved as the file `spool`."""
    if not isinstance(data, str | Path):
        spool_table(data, spool)
        return Source(str(spool), "the data frame")
    with _reading(str(data)):
        piped = str(data) == "-" or Path(data).is_fifo()
    if not piped:
        return Source(str(data))
    spool_stream(str(data), spool)
    return Source(str(spool), "standard input" if str(data) == "-" else str(data))
