"""`hula prepare`."""

import logging

import click

from hulacli.cli import options


@click.command()
@click.argument("config", type=click.Path())
@options.output("A .csv or .parquet file, or - for standard output. Default: the config's `output`, or -.", dash=True)
@options.overrides
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@options.as_json
@options.quiet
def prepare(config: str, output: str | None, overrides: tuple[str, ...], overwrite: bool, as_json: bool) -> None:
    """Make a choice table from a log of purchases and a product table.

    Each row has the brand bought and the price of every brand, inferred from what other shoppers paid. The report says
    what was dropped and where the prices came from; it goes to standard error if the table goes to standard output.

    \b
    Example:
      hula prepare configs/complete-journey/prepare.yaml --set brands=3
    """
    from hulacli.datasets import preparing
    from hulacli.reports.preparation import preparation_text
    from hulacli.runs.files import to_json

    report = preparing.prepare(config, output, overrides=overrides, overwrite=overwrite)
    piped = report["output"] == "-"
    click.echo(to_json(report) if as_json else preparation_text(report), err=piped)
    if not piped:
        logging.getLogger("hulacli").info("The choice table is in %s.", report["output"])
