"""Refuse a mistyped key at once. The declarations, which judge every key, take seconds to import."""

import difflib
import re
from collections.abc import Iterable
from pathlib import Path

from qkdjax.core.errors import InputError

KEYS = Path(__file__).with_name("keys.txt")  # written by scripts/write_reference.py


def refuse(overrides: Iterable[str]) -> None:
    """Only what is surely wrong, and close to a key. All else waits for the full check."""
    known = KEYS.read_text(encoding="utf-8").split()
    groups = {key.partition(".")[0] for key in known}
    for line in overrides:
        # Longer keys may hold a user's own names, such as those of classes and sites.
        if not (typed := re.match(r"\+*(\w+)\.(\w+)=", line)) or typed[1] == "hydra":
            continue
        key = f"{typed[1]}.{typed[2]}"
        if key in known or _is_declared(typed[2] if typed[1] in groups else typed[1]):
            continue
        if close := difflib.get_close_matches(key, known, n=1, cutoff=0.8):
            raise InputError(f"{key}: unknown key. Did you mean {close[0]}?")


def _is_declared(name: str) -> bool:
    """Whether the source may declare it. A key that is newer than the list must still work."""
    sources = Path(__file__).parents[1].rglob("*.py")
    return any(f"    {name}: ".encode() in path.read_bytes() for path in sources if path.is_file())
