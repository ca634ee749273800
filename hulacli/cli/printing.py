"""The three forms in which `hula effects`, `hula optimize` and `hula shares` print."""

import logging
import shutil
import sys
from typing import Any

import click
import pyarrow as pa

from hulacli.reports.answering import answer
from hulacli.reports.effect_tables import effects_text
from hulacli.runs.effects import Question
from hulacli.runs.files import to_json
from hulacli.runs.finding import open_run
from hulacli.runs.writing import write_tables

log = logging.getLogger("hulacli")


def print_answer(
    kind: type[Question], run: str | None, as_table: bool, as_json: bool, threads: int | None, **asked: Any
) -> None:
    question = kind(**asked)
    if as_table and as_json:
        raise click.UsageError("Choose --table or --json, not both.")
    opened = open_run(run)
    result = answer(opened, question, threads)
    if as_json:
        click.echo(to_json({"run": str(opened.path), **result.facts(), "rows": result.table.to_dict("records")}))
    elif as_table or sys.stdout.isatty():
        click.echo(effects_text(result, shutil.get_terminal_size().columns if sys.stdout.isatty() else 100))
    else:
        write_tables([pa.Table.from_pandas(result.table, preserve_index=False)], None)
        log.info("%s", " ".join([f"{result.title}.", *result.notes]))
    for warning in result.warnings:
        log.warning("Warning: %s", warning)
