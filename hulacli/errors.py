"""The errors that hula raises on purpose, and the command's exit code for each."""

import difflib
from collections.abc import Iterable


class HulaError(Exception):
    """Something went wrong that the message explains in full."""

    exit_code = 1


class RunError(HulaError):
    """The run failed: the sampler diverged, or a file could not be written."""


class InputError(HulaError):
    """The config, the data or the usage is wrong."""

    exit_code = 2


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the known word nearest to `word`, or nothing if none is near."""
    spellings = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), spellings, n=1)
    return f" Did you mean '{spellings[nearest[0]]}'?" if nearest else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items for a message."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def indefinite(noun: str) -> str:
    """The noun with "a" or "an"."""
    return f"{'an' if noun[:1] in 'aeiou' else 'a'} {noun}"
