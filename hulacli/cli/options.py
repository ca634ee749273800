"""Arguments and options that several commands share."""

import logging
from typing import Any

import click


def _quieten(context: click.Context, parameter: click.Parameter, quiet: bool) -> None:
    if quiet:
        logging.getLogger("hulacli").setLevel(logging.WARNING)


def _load(context: click.Context, parameter: click.Parameter, files: tuple[str, ...]) -> None:
    for file in () if context.resilient_parsing else files:
        from hulacli.models.registry import load_plugin

        load_plugin(file)


def repeatable(flag: str, name: str, metavar: str, words: str) -> Any:
    return click.option(flag, name, multiple=True, metavar=metavar, help=words)


def output(words: str, dash: bool = False) -> Any:
    return click.option("--output", "-o", type=click.Path(dir_okay=False, allow_dash=dash), help=words)


run_argument = click.argument("run", required=False, type=click.Path())
overrides = repeatable("--set", "overrides", "KEY=VALUE", "Override a config key, such as sampler.seed=1.")
_THREADS = "Threads. Default: every core, or a container's CPU quota."
threads = click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help=_THREADS)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
quiet = click.option("--quiet", "-q", is_flag=True, expose_value=False, callback=_quieten, help="Only warnings.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, or `local` for worker processes.")
_PLUGIN = "A Python file that defines your own model."
plugin = click.option("--plugin", multiple=True, metavar="PATH", expose_value=False, callback=_load, help=_PLUGIN)
_CHANGE = 'What if a raw column were changed: "price_A *= 0.9", or "cost[car] += 2" in long data. Repeatable.'
change = repeatable("--change", "changes", "ASSIGNMENT", _CHANGE)
withdraw = repeatable("--withdraw", "withdrawn", "ALTERNATIVE", "What if it were not on offer. Repeatable.")
_DATA = "Average over these cases, not the training cases."
data = click.option("--data", type=click.Path(allow_dash=True), help=_DATA)
_CASES = "How many to average over. Default: up to 20,000 cases, or 5,000 people."


def answering(command: Any) -> Any:
    """The options with which `hula effects`, `hula optimize` and `hula shares` end."""
    shared = [
        click.option("--by", metavar="COLUMN", help="An answer for each value of this column of the people."),
        click.option("--cases", type=click.IntRange(2), metavar="N", help=_CASES),
        click.option("--plot", type=click.Path(dir_okay=False), help="Also draw them, into a .png, .svg or .pdf file."),
        click.option("--table", "as_table", is_flag=True, help="Print the readable table even in a pipe."),
    ]
    for option in reversed([*shared, as_json, threads, plugin, quiet]):
        command = option(command)
    return command
