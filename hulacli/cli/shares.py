"""`hula shares`."""

from typing import Any

import click

from hulacli.cli import options


@click.command()
@click.argument("run", type=click.Path())
@click.argument("lineup", type=click.Path(allow_dash=True))
@click.option("--search", metavar="PRODUCT", help="Find this product's best design, over the levels that were shown.")
@options.repeatable("--vary", "varied", "NAME,NAME...", "The attributes that the search varies. Default: all.")
@click.option("--cost", metavar="COST", help="Maximise profit, not share. A number, or an expression of attributes.")
@click.option("--price", metavar="NAME", help="The price for --cost. Default: the attribute named like one.")
@options.answering
def shares(**given: Any) -> None:
    """The shares of a line-up of products among the people of a fit, or one product's best design.

    LINEUP has a row for each product: its name in the column `product`, and its attributes. Prints a table on a
    terminal and CSV in a pipe, with 95% intervals. RUN is a run folder or its config.

    \b
    Examples:
      hula shares runs/survey lineup.csv --by region
      hula shares runs/survey lineup.csv --search P1 --vary brand,zoom,price --cost "60 + 15 * zoom"
    """
    from hulacli.cli.printing import print_answer
    from hulacli.runs.effects import SharesQuestion

    print_answer(SharesQuestion, between=None, data=None, **given)
