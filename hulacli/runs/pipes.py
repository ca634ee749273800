"""A closed pipe, as the same error on every system."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def closed_pipe_noticed() -> Iterator[None]:
    """Windows reports writing to a pipe whose reader has gone as an invalid argument."""
    try:
        yield
    except OSError as error:
        if os.name == "nt" and error.errno == errno.EINVAL and error.filename is None:
            raise BrokenPipeError(errno.EPIPE, "Broken pipe") from None
        raise
