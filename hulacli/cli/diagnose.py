"""`hula diagnose`."""

import click

from hulacli.cli import options

DISTRUSTED = 3


@click.command()
@options.run_argument
@options.as_json
@options.plugin
def diagnose(run: str | None, as_json: bool) -> None:
    """Say whether a run's draws can be trusted, and what to change if not.

    Exits with 3 if they cannot. RUN is a run folder or its config; by default, the newest under ./runs.

    \b
    Example:
      hula diagnose runs/purchases && hula predict runs/purchases
    """
    from hulacli.reports import text
    from hulacli.runs.files import to_json
    from hulacli.runs.finding import load

    opened = load(run)
    diagnosis, record = opened.diagnose(), opened.record
    facts = {"run": str(opened.path), **{key: record.get(key) for key in ("status", "method", "iterations", "notes")}}
    if as_json:
        click.echo(to_json(facts | diagnosis.as_json()))
    else:
        heading = f"{opened.path}: {record['status']}"
        if "settings" in record:
            heading += (
                f", {record['settings']['chains']} chains of {record['iterations']:,} {record['method']} iterations"
            )
        notes = "\n".join(text.paragraph(note, "note  ") for note in record.get("notes", []))
        click.echo("\n\n".join(filter(None, [heading, text.checks(diagnosis), notes, text.verdict(diagnosis)])))
    if not diagnosis.trusted:
        raise SystemExit(DISTRUSTED)
