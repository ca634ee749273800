"""`hula init`."""

import logging
import os
from pathlib import Path

import click

from hulacli.errors import InputError


@click.command()
@click.argument("data", type=click.Path(allow_dash=True))
@click.option("--output", "-o", type=click.Path(dir_okay=False), help="A new file. Default: standard output.")
@click.option(
    "--choice", metavar="COLUMN", help="The choice's column, or a pattern with {alt} or {task}, if the guess is wrong."
)
@click.option(
    "--design", type=click.Path(), metavar="FILE", help="The file that says what each task of a survey showed."
)
@click.option("--encoding", metavar="NAME", help="The code page of a text file that is not Unicode.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the file does not show it.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or the table of an R or SAS file.")
@click.option("--keep-totals", is_flag=True, default=None, help="Rows called Total that do not add up are data.")
def init(data: str, output: str | None, design: str | None, **given: str | None) -> None:
    """Write a commented starter config for DATA: a wide or long table, or a survey's export.

    \b
    Example:
      hula init purchases.csv -o purchases.yaml
      hula init answers.csv --design design.csv
    """
    import tempfile

    from hulacli.config.data import DataConfig
    from hulacli.config.messages import validate
    from hulacli.data.tables.sources import Source, explained, open_source
    from hulacli.models.choice.starter.config import starter_config
    from hulacli.runs.writing import check_destination

    config, output = validate(DataConfig, given, "hula init"), None if output == "-" else output
    taken = InputError(f"{output} exists already. Choose another name, or remove it first.")
    if output:
        check_destination(output)
        if os.path.lexists(output):
            raise taken
    with tempfile.TemporaryDirectory() as scratch:
        source = open_source(data, Path(scratch, "data"))
        paths = [_path_in_config(data, output) if source.path == data else "-"]
        if design:
            source.design = Source(design)
            paths.append(_path_in_config(design, output))
        with explained(source):
            text, warnings = starter_config(source, paths, config, Path(scratch))
    for warning in warnings:
        logging.getLogger("hulacli").warning("Warning: %s", warning)
    if not output:
        click.echo(text.encode(), nl=False)
        return
    try:
        with Path(output).open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise taken from None
    logging.getLogger("hulacli").info("Wrote %s. Check it with `hula fit %s --dry-run`.", output, output)


def _path_in_config(data: str, output: str | None) -> str:
    """Relative to the config if that is nearby. A config on standard output could be saved anywhere."""
    absolute = Path(os.path.abspath(data))  # noqa: PTH100 (a link keeps its name)
    if output:
        folder = Path(output).resolve().parent
        if absolute.is_relative_to(folder.parent) and folder.parent != folder.parent.parent:
            return Path(os.path.relpath(absolute, folder)).as_posix()
    return absolute.as_posix()
