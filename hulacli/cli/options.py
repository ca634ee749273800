"""Arguments and options that several commands share."""

import logging

import click


def _quieten(context: click.Context, parameter: click.Parameter, quiet: bool) -> None:
    if quiet:
        logging.getLogger("hulacli").setLevel(logging.WARNING)


def _load_plugins(context: click.Context, parameter: click.Parameter, files: tuple[str, ...]) -> None:
    for file in () if context.resilient_parsing else files:
        from hulacli.models.registry import load_plugin

        load_plugin(file)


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
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Use this Dask scheduler, or `local` for worker processes."
)
plugin = click.option(
    "--plugin",
    multiple=True,
    type=click.Path(),
    expose_value=False,
    callback=_load_plugins,
    help="A Python file that defines your own model.",
)
