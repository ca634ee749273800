"""A run as a notebook shows it."""

from hulacli.reports import text
from hulacli.reports.html import render
from hulacli.reports.privacy import without_folders
from hulacli.runs.run import Run

_MOST_ROWS = 60


def run_html(run: Run) -> str:
    diagnosis, finished = run.diagnose(), run.record["status"] == "finished"
    return render(
        "notebook.html",
        name=run.path.resolve().name,
        coefficients=text.coefficient_rows(run.summary[:_MOST_ROWS]) if finished else [],
        hidden=len(run.summary) - _MOST_ROWS if finished else 0,
        scores=text.score_rows(run.scores) if finished else [],
        warnings=[without_folders(warning, [run]) for warning in diagnosis.warnings],
        verdict=without_folders(diagnosis.verdict, [run]),
        trusted=diagnosis.trusted,
    )
