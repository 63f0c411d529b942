"""The one error that bad input raises, and helpers to word it."""

import difflib
import re
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the key, file or row, and the fix."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The closing sentence of an error about an unknown `word`."""
    options = list(known)
    close = nearest(word, options)
    return f"Did you mean {' or '.join(close)}?" if close else f"Choose from: {some(options, 20)}."


def nearest(word: str, known: list[str]) -> list[str]:
    """What `word` may stand for: a name like it, or up to three dotted keys that end as it does."""
    if slip := difflib.get_close_matches(word, known, n=1, cutoff=0.9):
        return slip
    parts, endings = word.lower().split("."), dict[str, list[str]]()
    for key in known:
        if re.fullmatch(r"[a-z_]+(\.[\w-]+)+", key):
            endings.setdefault(key.rpartition(".")[2], []).append(key)
    undotted = [key for key in known if "." not in key]
    if parts[-1] not in endings and (alike := difflib.get_close_matches(word, undotted, n=1, cutoff=0.8)):
        return alike
    if len(parts) == 1 or parts[-1] in endings:
        for ending in difflib.get_close_matches(parts[-1], endings, n=1, cutoff=0.75):
            shared = {key: len(set(parts) & set(key.split("."))) for key in endings[ending]}
            return [key for key, count in shared.items() if count == max(shared.values())][:3]
    return difflib.get_close_matches(word, known, n=1)


def some(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and a count of the rest."""
    names = [str(name) for name in names]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
