"""Guards the files that a command is about to make."""

from collections.abc import Sequence
from pathlib import Path

from hulacli.errors import InputError
from hulacli.runs.writing import check_destination


def check_new(outputs: Sequence[str], inputs: Sequence[str], overwrite: bool) -> None:
    """The name of a data file may be that of real data, so an existing file is replaced only on request."""
    files = [output for output in outputs if output != "-"]
    if len({Path(file).resolve() for file in files}) < len(files):
        raise InputError(f"{files[0]} is named for two outputs. Give each its own file.")
    for file in files:
        if Path(file).is_dir():
            raise InputError(f"{file} is a folder. Name a file to write.")
        check_destination(file, inputs)
        if Path(file).is_file() and not overwrite:
            raise InputError(f"{file} exists. Choose another name with --output, or replace it with --overwrite.")
