"""Reports a failure in a plugin's code as its author's to mend."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from hulacli.errors import HulaError, InputError


@contextmanager
def blamed(what: str, file: str | None = None) -> Iterator[None]:
    """Turn an exception into a message with the last line of `file` that it passed through."""
    try:
        yield
    except HulaError:
        raise
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        place = f" in {frames[-1].name} ({file}, line {frames[-1].lineno})" if frames else ""
        code = f"\n    {frames[-1].line}" if frames else ""
        raise InputError(f"{what} failed{place}: {type(error).__name__}: {error}{code}") from error
