"""Write the commands that messages suggest, so that a user can paste them into this system's shell."""

import re
import shlex
import sys

WINDOWS = sys.platform == "win32"
_PLAIN_ON_WINDOWS = re.compile(r"[\w+=:./\\-]+")


def command(*arguments: object) -> str:
    """Return the line that runs qkdjax with these arguments."""
    return " ".join(["python -m qkdjax", *(quoted(str(argument)) for argument in arguments)])


def quoted(word: str) -> str:
    """Return `word` as one argument of a command, in quotes only if it needs them.

    On Windows those are double quotes, which both cmd.exe and PowerShell read. No quoting that the two
    share stops the first from expanding `%NAME%`, or the second `$name`.
    """
    if not WINDOWS:
        return shlex.quote(word)
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    # Windows reads backslashes as escapes only before a quote, the closing one included.
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '\\"')
    return f'"{escaped}"'
