"""Finds the files of a table, tells their formats, and saves data that is not in a file."""

import glob
import re
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from hulacli.config.data import DataConfig
from hulacli.data.formats import r_data, spss_sas, stata
from hulacli.data.formats.columnar import ArrowFile, ParquetFile, Part
from hulacli.data.formats.decoding import FORMATS, Unreadable, decompressed, text_encoding
from hulacli.data.formats.json_lines import JsonLinesFile, is_json_lines
from hulacli.data.formats.text import TextFile
from hulacli.data.formats.workbooks import Workbook, is_workbook
from hulacli.errors import InputError, suggestion

_NOT_DATA = (".crc", ".json", ".yaml", ".yml", ".md", ".html", ".log", ".pdf", ".png", ".py", ".r", ".db", ".partial")
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel file",
    rb"\*\*COMPRESSED\*\*": "a SAS file written by PROC CPORT",
    rb"FEA1": "a Feather file of version 1",
    rb"SQLite format": "an SQLite database",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"version https://git-lfs": "a Git LFS pointer to the data",
    rb"PAR1|ARROW1|<stata_dta>|PK\x03\x04": "a compressed copy of a file that is not text",
    b"|".join(each for _, each in spss_sas.SIGNATURES.values()): "an SPSS or SAS file that has to be unpacked first",
}
# These keep the Parquet files of replaced and deleted rows, and only their logs say which. Each has what gives it away.
_VERSIONED = {
    "Delta": "_delta_log",
    "Iceberg": "metadata/*.metadata.json*",
    "Hudi": ".hoodie",
    "Paimon": "snapshot/snapshot-*",
    "DuckLake": "ducklake-*.parquet",
}


def _refuse_versioned(files: set[Path]) -> None:
    folders = {file.parent for file in files if file.suffix == ".parquet"}
    for folder in sorted({above for each in folders for above in (each.resolve(), *each.resolve().parents)}):
        for kind, sign in _VERSIONED.items():
            if any(folder.glob(sign)):
                raise Unreadable(
                    f"{folder} is a table of {kind}, whose files also hold rows that were replaced or deleted. Export "
                    f"the table to Parquet or CSV with a program that reads {kind}"
                )


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def _files_under(folder: Path) -> list[Path]:
    found = []
    for entry in folder.iterdir():
        if _is_hidden(entry.name):
            continue
        if entry.is_dir():
            found += _files_under(entry)
        elif entry.suffix.lower() not in _NOT_DATA and not entry.name.upper().startswith(("README", "LICENSE")):
            found.append(entry)
    return found


def _counting_order(path: Path) -> list[list[Any]]:
    """So that part-2 comes before part-10."""
    return [[(int(run) if i % 2 else run) for i, run in enumerate(re.split(r"([0-9]+)", part))] for part in path.parts]


def find_files(path: str) -> tuple[Path, list[Path]]:
    """The folder below which names such as year=2020 count as columns, and the files that a path or a glob names."""
    given = Path(path)
    if given.is_file():
        return given.parent, [given]
    if re.match(r"\w{2,}://", path):
        raise InputError(f"{path} is not a local file. Download it, or pipe it in.")
    # Only what lies below the deepest real folder is a pattern: that folder's own name may hold brackets.
    root = next(folder for folder in (given, *given.parents) if folder.is_dir())
    pattern = str(given.relative_to(root))
    matches = [root] if root == given else [root / name for name in glob.glob(pattern, root_dir=root, recursive=True)]  # noqa: PTH207
    files = {
        file
        for match in matches
        if not any(map(_is_hidden, match.relative_to(root).parts))
        for file in (_files_under(match) if match.is_dir() else [match])
    }
    if not files:
        hint = "" if root == given else suggestion(pattern, (entry.name for entry in root.iterdir()))
        raise InputError(f"No data at {path}.{hint} A path in a config is relative to the config file.")
    _refuse_versioned(files)
    return root, sorted(files, key=lambda file: (_counting_order(file), file))


def partition_values(file: Path, root: Path) -> dict[str, str | None]:
    """The columns that a hive-partitioned folder keeps in the names of its subfolders."""
    pairs = (folder.split("=", 1) for folder in file.relative_to(root).parts[:-1] if "=" in folder)
    return {unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}


def partition_columns(files: list[Path], root: Path) -> list[dict[str, pa.Scalar]]:
    """The same for each file, with one type for all. Arrow's own inference reads 007 as 7, and 1.5 as text."""
    values, kinds = [partition_values(file, root) for file in files], {}
    for key in set().union(*values):
        cells = [each.get(key) or "0" for each in values]
        numbers = all(re.fullmatch(r"-?(0|[1-9]\d{0,17})(\.\d+)?", cell) for cell in cells)
        kinds[key] = "string" if not numbers else "float64" if "." in "".join(cells) else "int64"
    return [{key: pa.scalar(value, pa.string()).cast(kinds[key]) for key, value in each.items()} for each in values]


def open_part(path: Path, config: DataConfig) -> Part:
    """The format is told from the first bytes, so a wrong or absent extension does no harm."""
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise Unreadable("it is empty. Export the data again")
    if start.startswith(b"PAR1"):
        return ParquetFile(path)
    if start.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return ArrowFile(path, stream=start[0] == 0xFF)
    if re.match(stata.SIGNATURE, start):
        return stata.StataFile(path, config.encoding)
    if start.startswith(b"PK\x03\x04") and is_workbook(path):
        return Workbook(path, config)
    for kind, (_, signature) in spss_sas.SIGNATURES.items():
        if re.match(signature, start):
            return spss_sas.ReadStatFile(path, kind, config)
    with decompressed(path) as file:
        start = file.read(256)
    if re.match(r_data.SIGNATURE, start):
        return r_data.RFile(path, config)
    for signature, kind in _FOREIGN.items():
        if re.match(signature, start):
            raise Unreadable(f"it is {kind}. hula reads {FORMATS}")
    encoding = text_encoding(path, config.encoding)
    return JsonLinesFile(path, encoding) if is_json_lines(path, encoding) else TextFile(path, config, encoding)


def spool_stream(path: str, spool: Path) -> None:
    """Save what can be read only once: standard input, or a named pipe."""
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("The data is to come from standard input, but nothing is piped in.")
    with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as pipe, spool.open("wb") as file:
        shutil.copyfileobj(pipe, file)


def _from_series(series: Any) -> pa.Array:
    """What Arrow cannot hold as it is becomes text, and so does a categorical, which thus stays a category."""
    if series.dtype != "category":
        try:
            column = pa.array(series, from_pandas=True)
            if not pa.types.is_nested(column.type) and not isinstance(column.type, pa.BaseExtensionType):
                return column
        except (pa.ArrowException, OverflowError, TypeError):
            pass
    return pa.array([None if gone else str(cell) for cell, gone in zip(series, series.isna())], pa.string())


def spool_table(data: Any, spool: Path) -> None:
    """Save a DataFrame, whose named index levels count as columns, or anything else that Arrow takes for a table."""
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        names = ["_".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in data]
        columns = [series for _, series in data.items()]
        for level, name in enumerate(data.index.names):
            if name is not None and str(name) not in names:
                names.append(str(name))
                columns.append(data.index.get_level_values(level).to_series())
        data = pa.Table.from_arrays([_from_series(series) for series in columns], names)
    try:
        pq.write_table(pa.table(data), spool)
    except (TypeError, ValueError, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"The data has to be a path, a DataFrame or an Arrow table; this {type(data).__name__} is not ({error})."
        ) from None
