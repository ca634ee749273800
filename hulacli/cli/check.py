"""`hula check`."""

import click

from hulacli.cli import options


@click.command()
@options.run_argument
@options.as_json
@options.threads
@options.quiet
def check(run: str | None, as_json: bool, threads: int | None) -> None:
    """Say what a choice model fails to explain, and which keys would mend it.

    It looks for a habit, a bend in an attribute, tastes that vary and close substitutes, and exits with 0 whatever it
    finds. RUN is a run folder or its config; by default, the newest under ./runs.

    \b
    Example:
      hula check runs/purchases --json
    """
    from hulacli.numerics.threads import using_threads
    from hulacli.reports.misfit import check_text
    from hulacli.runs.checking import check_run
    from hulacli.runs.files import to_json
    from hulacli.runs.finding import open_run

    opened = open_run(run)
    with using_threads(threads):
        found = check_run(opened)
    click.echo(to_json({"run": str(opened.path)} | found.as_json()) if as_json else check_text(found))
