"""`hula simulate`."""

import click

from hulacli.cli import options


@click.command()
@click.argument("config", type=click.Path())
@options.output("A .csv or .parquet file, or - for CSV on standard output. Default: data.path.", dash=True)
@click.option(
    "--truth", type=click.Path(dir_okay=False), help="The JSON file of true parameters. Default: <output>.truth.json."
)
@options.overrides
@click.option("--overwrite", is_flag=True, help="Replace the files if they exist.")
@options.quiet
def simulate(config: str, output: str | None, truth: str | None, overrides: tuple[str, ...], overwrite: bool) -> None:
    """Simulate data from known parameters.

    CONFIG is the config of a fit with a `simulate:` block, so `hula fit CONFIG` then estimates those parameters.

    \b
    Example:
      hula simulate configs/pasta-simulated.yaml --set simulate.cases=50000
    """
    from hulacli.datasets import simulating

    if truth == "-":
        raise click.UsageError("--truth needs the name of a file.")
    simulating.simulate(config, output, truth=truth, overrides=overrides, overwrite=overwrite)
