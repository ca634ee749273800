"""Progress: a bar on a terminal, a line that is rewritten in a notebook, and otherwise an occasional plain line."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

log = logging.getLogger("hulacli")

_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_UPDATES = 30, 0.5


class _StatusLine(logging.Filter):
    """Shows each INFO message in place of the last, in a notebook's cell. Warnings go on as they would have."""

    def __init__(self) -> None:
        super().__init__()
        self._handle: Any = sys.modules["IPython.display"].display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, text: str) -> None:
        self._handle.update({"text/plain": text}, raw=True)

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno == logging.INFO:
            self.show(record.getMessage())
        return record.levelno > logging.INFO


@contextmanager
def notebook_progress() -> Iterator[None]:
    """In a Jupyter kernel, show progress, unless the user has set the logger's level or made it show INFO already."""
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if not hasattr(shell, "kernel") or log.level or log.isEnabledFor(logging.INFO):
        yield
        return
    log.addFilter(line := _StatusLine())
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.setLevel(logging.NOTSET)
        log.removeFilter(line)
        line.show("")


class Progress:
    """Shown only if the `hulacli` logger lets INFO through."""

    def __init__(self, name: str, done: int, total: int) -> None:
        self._name, self._said = name, time.monotonic()
        rewritten = any(isinstance(each, _StatusLine) for each in log.filters)
        self._interval = _SECONDS_BETWEEN_UPDATES if rewritten else _SECONDS_BETWEEN_LINES
        shown = log.isEnabledFor(logging.INFO) and not rewritten and sys.stderr.isatty()
        self._bar = tqdm(desc=name, initial=done, total=total, leave=False, smoothing=0.1) if shown else None

    def show(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(done - self._bar.n)
        elif time.monotonic() - self._said > self._interval:
            self._said = time.monotonic()
            log.info("%s: iteration %s of %s", self._name, f"{done:,}", f"{total:,}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
