"""`hula effects`."""

import logging
import math
import shutil
import sys
from typing import TYPE_CHECKING

import click

from hulacli.cli import options
from hulacli.errors import InputError

if TYPE_CHECKING:
    from hulacli.analysis.effects import Effects

log = logging.getLogger("hulacli")


@click.command()
@options.run_argument
@click.option("--elasticities", is_flag=True, help="Own and cross elasticities of the shares. This is the default.")
@click.option("--marginal", is_flag=True, help="Average marginal effects, of categories too.")
@options.repeatable("--column", "columns", "NAME", "Limit those two to a column, a pattern with {alt}, or a covariate.")
@click.option("--wtp", is_flag=True, help="Willingness to pay for each covariate.")
@click.option("--price", metavar="NAME", help="The price for --wtp. Default: the attribute named like a price or cost.")
@click.option("--curve", metavar="NAME", help="Probabilities against this column, with the others at their mean.")
@click.option("--between", type=(float, float), metavar="LOW HIGH", help="The range of --curve.")
@options.change
@options.withdraw
@click.option("--data", type=click.Path(allow_dash=True), help="Average over these cases, not the training cases.")
@click.option("--cases", type=click.IntRange(2), metavar="N", help="How many to average over. Default: up to 20,000.")
@click.option("--plot", type=click.Path(dir_okay=False), help="Also draw them, into a .png, .svg or .pdf file.")
@click.option("--table", "as_table", is_flag=True, help="Print the readable table even in a pipe.")
@options.as_json
@options.threads
@options.plugin
@options.quiet
def effects(
    run: str | None,
    elasticities: bool,
    marginal: bool,
    columns: tuple[str, ...],
    wtp: bool,
    price: str | None,
    curve: str | None,
    between: tuple[float, float] | None,
    changes: tuple[str, ...],
    withdrawn: tuple[str, ...],
    data: str | None,
    cases: int | None,
    plot: str | None,
    as_table: bool,
    as_json: bool,
    threads: int | None,
) -> None:
    """Elasticities, marginal effects, willingness to pay, curves or what-if shares, with 95% intervals.

    Prints a table on a terminal and CSV in a pipe. RUN is a run folder or its config; by default, the newest under
    ./runs.

    \b
    Examples:
      hula effects runs/purchases
      hula effects runs/purchases --change "price_A *= 1.1" --withdraw B
      hula effects runs/purchases --curve price_A --plot price.png
    """
    asked = {"--elasticities": elasticities, "--marginal": marginal, "--wtp": wtp, "--curve": curve}
    asked |= {"--change" if changes else "--withdraw": bool(changes or withdrawn)}
    _check_usage([name for name, given in asked.items() if given], bool(columns), price, between, as_table and as_json)

    from hulacli.analysis import effects as analysis
    from hulacli.analysis.curves import curves
    from hulacli.analysis.willingness import willingness_to_pay
    from hulacli.models.scenario import Scenario
    from hulacli.numerics.threads import using_threads
    from hulacli.runs.finding import open_run
    from hulacli.runs.sample import SAMPLE_CASES, demand_of, open_market

    if plot:
        from hulacli.reports.figures import figure_format
        from hulacli.runs.writing import check_destination

        figure_format(plot)
        check_destination(plot, inputs=[data])
    opened = open_run(run)
    with using_threads(threads):
        demand = demand_of(opened)
        scenario = Scenario(demand, not opened.data_config.long, changes, withdrawn)
        market = open_market(opened, data, cases or SAMPLE_CASES, scenario.columns, demand)
        levers = list(dict.fromkeys(lever for name in columns or [None] for lever in market.levers(name)))
        if scenario.touched:
            result = analysis.what_if(market, scenario, bool(cases))
        elif curve:
            result = curves(market, curve, between)
        elif wtp:
            result = willingness_to_pay(market, price)
        elif not levers:
            raise InputError("The model has only intercepts, so no column has an effect. --withdraw still works.")
        elif marginal or (not elasticities and all(market.levels(lever) for lever in levers)):
            result = analysis.marginal_effects(market, levers, bool(cases))
        else:
            result = analysis.elasticities(market, levers, bool(cases))
    result.notes.extend(filter(None, [opened.model.interval_note]))
    if plot:
        from hulacli.reports.effect_plots import plot_effects

        plot_effects(result, plot)
    _print(result, {"run": str(opened.path), "population": market.population}, as_table, as_json)


def _check_usage(
    asked: list[str], columns: bool, price: str | None, between: tuple[float, float] | None, two_formats: bool
) -> None:
    faults = {
        f"Ask for one thing at a time: {' or '.join(asked)}.": len(asked) > 1,
        "--column goes with --elasticities or --marginal.": columns and set(asked) - {"--elasticities", "--marginal"},
        "--price goes with --wtp. To limit elasticities to the price, use --column.": price and "--wtp" not in asked,
        "--between goes with --curve.": between and "--curve" not in asked,
        "--between takes two numbers, the lower first.": between and not -math.inf < between[0] < between[1] < math.inf,
        "Choose --table or --json, not both.": two_formats,
    }
    for message, found in faults.items():
        if found:
            raise click.UsageError(message)


def _print(result: "Effects", facts: dict[str, object], as_table: bool, as_json: bool) -> None:
    import pyarrow as pa

    from hulacli.reports.effect_tables import effects_text
    from hulacli.runs.files import to_json
    from hulacli.runs.writing import write_tables

    if as_json:
        words = {"title": result.title, "notes": result.notes, "warnings": result.warnings}
        rows = result.table.to_dict("records")
        click.echo(to_json({"effect": result.kind, **facts, "cases": result.cases, **words, "rows": rows}))
    elif as_table or sys.stdout.isatty():
        click.echo(effects_text(result, shutil.get_terminal_size().columns if sys.stdout.isatty() else 100))
    else:
        write_tables([pa.Table.from_pandas(result.table, preserve_index=False)], None)
        log.info("%s", " ".join([f"{result.title}.", *result.notes]))
    for warning in result.warnings:
        log.warning("Warning: %s", warning)
