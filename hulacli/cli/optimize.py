"""`hula optimize`."""

from typing import Any

import click

from hulacli.cli import options


@click.command()
@options.run_argument
@click.argument("lineup", required=False, type=click.Path(allow_dash=True))
@click.option("--price", metavar="NAME", help='The prices, as in "price_{alt}". Default: the attribute named like one.')
@options.repeatable("--cost", "costs", "ALT=COST", "Set this price. Its cost is a number or an expression. Repeatable.")
@options.repeatable("--firm", "firms", "ALT,ALT...", "One seller's alternatives. Repeat it for a Nash equilibrium.")
@click.option("--between", type=(float, float), metavar="LOW HIGH", help="Every price's range. Default: as observed.")
@options.repeatable("--limit", "limits", "ALT=LOW:HIGH", "One price's range. Repeatable.")
@options.data
@options.answering
def optimize(**given: Any) -> None:
    """The prices that maximise expected profit, for one seller or in a Nash equilibrium, with 95% intervals.

    Each alternative with a cost gets one price for every case; the others stay as they are. Prints a table on a
    terminal and CSV in a pipe. RUN is a run folder or its config; by default, the newest under ./runs. With a LINEUP,
    as for `hula shares`, the alternatives are its products.

    \b
    Examples:
      hula optimize runs/purchases --price "price_{alt}" --cost A=0.5 --cost B=cost_B
      hula optimize runs/purchases --cost "{alt}=0.5" --firm A,B --firm C --plot profit.png
      hula optimize runs/survey lineup.csv --cost P1=60
    """
    from hulacli.cli.printing import print_answer
    from hulacli.runs.effects import PriceQuestion

    print_answer(PriceQuestion, **given)
