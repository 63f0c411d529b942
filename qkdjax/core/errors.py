"""The one error that bad input raises, and helpers to word it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the key, file or row, and the fix."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The closing sentence of an error about an unknown `word`."""
    options = list(known)
    close = difflib.get_close_matches(word, options, n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {some(options, 20)}."


def some(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and a count of the rest."""
    names = [str(name) for name in names]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
