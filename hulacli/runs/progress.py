"""Progress on standard error: a bar on a terminal, and an occasional plain line otherwise."""

import logging
import sys
import time

from tqdm import tqdm

log = logging.getLogger("hulacli")

_SECONDS_BETWEEN_LINES = 30


class Progress:
    """Shown only if the `hulacli` logger lets INFO through."""

    def __init__(self, name: str, done: int, total: int) -> None:
        self._name, self._said = name, time.monotonic()
        shown = log.isEnabledFor(logging.INFO) and sys.stderr.isatty()
        self._bar = tqdm(desc=name, initial=done, total=total, leave=False, smoothing=0.1) if shown else None

    def show(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(done - self._bar.n)
        elif time.monotonic() - self._said > _SECONDS_BETWEEN_LINES:
            self._said = time.monotonic()
            log.info("%s: iteration %s of %s", self._name, f"{done:,}", f"{total:,}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
