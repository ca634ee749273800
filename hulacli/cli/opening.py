"""Opens the run that a command works from."""

import logging

from hulacli.runs.finding import load
from hulacli.runs.run import Run


def open_run(run: str | None) -> Run:
    """A run that has draws, with a warning if they cannot be trusted."""
    opened = load(run)
    opened.require_draws()
    diagnosis = opened.diagnose()
    if not diagnosis.trusted:
        logging.getLogger("hulacli").warning("Warning: %s: %s", opened.path, diagnosis.verdict)
    return opened
