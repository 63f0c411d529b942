"""Spell sites' names alike, whether they come from a file, a graph or a config."""

import unicodedata
from typing import Any

from qkdjax.core.errors import InputError


def clean(value: Any) -> str:
    """Return a name as text, spelled as the table reader spells it: 7.0 is `7`, and spaces are single."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = unicodedata.normalize("NFC", str(value))
    # A lone surrogate could not be written to a file, so it becomes a question mark.
    text = text.encode("utf-8", "replace").decode()
    return " ".join(text.split())


def site_name(value: Any, key: str) -> str:
    """Return the name of the site that the config's `key` gives, as text or as a whole number."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{key}: expected a site's name, got {value!r:.60}. Put it in quotes.")
    return clean(value)
