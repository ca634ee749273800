"""The signals that ask a fit to stop. It stops at once, unless chains are in the middle of a step."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Windows never sends SIGTERM, and has SIGBREAK for Ctrl+Break.
_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK")


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.exit_code = 128 + number


class Interrupts:
    """`pending` is the signal that has arrived while they were deferred."""

    def __init__(self) -> None:
        self.pending: int | None = None
        self._deferring = False

    def _handle(self, number: int, frame: object) -> None:
        if not self._deferring:
            raise Interrupted(number)
        self.pending = number

    @contextmanager
    def caught(self) -> Iterator[None]:
        names = _NAMES if threading.current_thread() is threading.main_thread() else ()
        numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        if self.pending:
            raise Interrupted(self.pending)
