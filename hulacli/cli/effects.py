"""`hula effects`."""

from typing import Any

import click

from hulacli.cli import options


@click.command()
@options.run_argument
@click.option("--elasticities", is_flag=True, help="Own and cross elasticities of the shares. This is the default.")
@click.option("--marginal", is_flag=True, help="Average marginal effects, of categories too.")
@options.repeatable("--column", "columns", "NAME", "Limit those two to a column, a pattern with {alt}, or a covariate.")
@click.option("--wtp", is_flag=True, help="Willingness to pay for each covariate.")
@click.option("--price", metavar="NAME", help="The price for --wtp. Default: the attribute named like a price or cost.")
@click.option("--importance", is_flag=True, help="Each attribute's share of the ranges of a person's part-worths.")
@click.option("--curve", metavar="NAME", help="Probabilities against this column, with the others at their mean.")
@click.option("--between", type=(float, float), metavar="LOW HIGH", help="The range of --curve.")
@options.change
@options.withdraw
@options.data
@options.answering
def effects(**given: Any) -> None:
    """Elasticities, marginal effects, willingness to pay, importances, curves or what-if shares, with 95% intervals.

    Prints a table on a terminal and CSV in a pipe. RUN is a run folder or its config; by default, the newest under
    ./runs.

    \b
    Examples:
      hula effects runs/purchases
      hula effects runs/purchases --change "price_A *= 1.1" --withdraw B
      hula effects runs/purchases --curve price_A --plot price.png
      hula effects runs/survey --importance --by region
    """
    from hulacli.cli.printing import print_answer
    from hulacli.runs.effects import EffectsQuestion

    print_answer(EffectsQuestion, **given)
