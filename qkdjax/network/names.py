"""Sites' names, spelled alike whether they come from a file, a graph or a config."""

import unicodedata
from typing import Any

from qkdjax.core.errors import InputError


def clean(value: Any) -> str:
    """A name as text, spelled as the table reader spells it."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return " ".join(unicodedata.normalize("NFC", str(value)).encode("utf-8", "replace").decode().split())


def site_name(value: Any, key: str) -> str:
    """A site as a config names it."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{key}: expected a site's name, got {value!r:.60}. Put it in quotes.")
    return clean(value)
