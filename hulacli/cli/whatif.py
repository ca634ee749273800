"""The what-if options, which `predict` and `effects` share."""

import click

change = click.option(
    "--change",
    "changes",
    multiple=True,
    metavar="ASSIGNMENT",
    help='What if a raw column were changed: "price_A *= 0.9", or "cost[car] += 2" in long data. Repeatable.',
)
withdraw = click.option(
    "--withdraw", "withdrawn", multiple=True, metavar="ALTERNATIVE", help="What if it were not on offer. Repeatable."
)
