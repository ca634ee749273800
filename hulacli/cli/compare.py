"""`hula compare`."""

import click

from hulacli.cli import options


@click.command()
@click.argument("runs", nargs=-1, required=True, type=click.Path(), metavar="RUN RUN...")
@click.option("--reference", type=click.Path(), metavar="RUN", help="The run to measure from. Default: the first.")
@click.option("--column", metavar="NAME", help="The attribute or column of the curves. Default: the price.")
@click.option("--output", "-o", type=click.Path(), metavar="FILE", help="Also write an .html page with the figures.")
@options.as_json
@options.threads
@options.plugin
def compare(
    runs: tuple[str, ...],
    reference: str | None,
    column: str | None,
    output: str | None,
    as_json: bool,
    threads: int | None,
) -> None:
    """Set runs on the same data side by side: scores, time, estimates, mixing and price curves.

    Each RUN is a run folder or its config.

    \b
    Example:
      hula compare runs/mcmc runs/hula runs/vb -o comparison.html
    """
    from pathlib import Path

    from hulacli.errors import InputError
    from hulacli.numerics.threads import using_threads
    from hulacli.reports.comparison import comparison_text, write_page
    from hulacli.runs import comparing
    from hulacli.runs.files import to_json
    from hulacli.runs.finding import load
    from hulacli.runs.writing import check_destination

    opened = [load(run) for run in runs]
    chosen = load(reference) if reference else opened[0]
    chosen = next((run for run in opened if run.path.samefile(chosen.path)), chosen)
    if chosen not in opened:
        opened.insert(0, chosen)
    if len(opened) < 2:
        raise InputError("Name at least two runs to compare.")
    if output:
        if Path(output).suffix.lower() not in (".html", ".htm") or Path(output).is_dir():
            raise InputError(f"--output: {output} should be a file that ends in .html. For the numbers, use --json.")
        check_destination(output, [path for run in opened for path in run.own_files()])
    with using_threads(threads):
        comparison = comparing.compare(opened, chosen, column)
    if output:
        write_page(comparison, Path(output))
    click.echo(to_json(comparison.as_json()) if as_json else comparison_text(comparison))
