"""The one error that bad input raises, and helpers to word it."""

import difflib
import re
from collections.abc import Iterable

_DOTTED_KEY = re.compile(r"[a-z_]+(\.[\w-]+)+")

# How alike two words have to be, on difflib's scale from 0 to 1, for one to be offered for the other.
_SLIP = 0.9
_SIMILAR_NAME = 0.8
_SIMILAR_ENDING = 0.75
_LAST_RESORT = 0.6

_MOST_SUGGESTED = 3
_MOST_CHOICES = 20


class InputError(ValueError):
    """Bad input. The message is one line that names the key, file or row, and the fix."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the closing sentence of an error about an unknown `word`: a guess, or else the choices."""
    options = list(known)
    close = nearest(word, options)
    if close:
        return f"Did you mean {' or '.join(close)}?"
    return f"Choose from: {some(options, _MOST_CHOICES)}."


def nearest(word: str, known: list[str]) -> list[str]:
    """Return what `word` may stand for: a name like it, or up to three dotted keys that end as it does."""
    slip = _closest(word, known, _SLIP)
    if slip:
        return slip

    parts = word.lower().split(".")
    ending = parts[-1]
    keys_by_ending = _keys_by_ending(known)
    if ending not in keys_by_ending:
        undotted = [key for key in known if "." not in key]
        alike = _closest(word, undotted, _SIMILAR_NAME)
        if alike:
            return alike
    # The user may have left out the key's section, as in `alpha`, or have named the wrong one.
    if len(parts) == 1 or ending in keys_by_ending:
        close_endings = _closest(ending, keys_by_ending, _SIMILAR_ENDING)
        if close_endings:
            return _sharing_most(parts, keys_by_ending[close_endings[0]])
    return _closest(word, known, _LAST_RESORT)


def _closest(word: str, known: Iterable[str], likeness: float) -> list[str]:
    """Return a list of the one known word that is most like `word`, or an empty one if none is close."""
    return difflib.get_close_matches(word, known, n=1, cutoff=likeness)


def _keys_by_ending(known: list[str]) -> dict[str, list[str]]:
    """Group the dotted keys by their last part."""
    keys: dict[str, list[str]] = {}
    for key in known:
        if _DOTTED_KEY.fullmatch(key):
            _, _, ending = key.rpartition(".")
            keys.setdefault(ending, []).append(key)
    return keys


def _sharing_most(parts: list[str], keys: list[str]) -> list[str]:
    """Return the first few of the dotted `keys` that have the most of `parts` among their own."""
    shared = {key: len(set(parts) & set(key.split("."))) for key in keys}
    most = max(shared.values())
    best = [key for key, count in shared.items() if count == most]
    return best[:_MOST_SUGGESTED]


def some(names: Iterable[object], most: int = 8) -> str:
    """List the first `most` names, and count the rest."""
    words = [str(name) for name in names]
    text = ", ".join(words[:most])
    if len(words) > most:
        text += f" and {len(words) - most} more"
    return text
