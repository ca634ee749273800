"""Arguments and options that several commands share."""

import logging

import click


def _quieten(context: click.Context, parameter: click.Parameter, quiet: bool) -> None:
    if quiet:
        logging.getLogger("hulacli").setLevel(logging.WARNING)


run_argument = click.argument("run", required=False, type=click.Path())
overrides = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override a config key, such as sampler.seed=1."
)
threads = click.option(
    "--threads", type=click.IntRange(1, 1024), metavar="N", help="Threads to use. Default: every core."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
quiet = click.option(
    "--quiet", "-q", is_flag=True, expose_value=False, callback=_quieten, help="No progress, only warnings."
)
