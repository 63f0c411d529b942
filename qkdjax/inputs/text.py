"""Read a user's file as text, whichever encoding it was saved in."""

import codecs
import contextlib
import os
import re
import stat
from pathlib import Path
from typing import NamedTuple

from qkdjax.core import limits
from qkdjax.core.errors import InputError

FilePath = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
# Western words do not have four accented letters in a row; Cyrillic, Greek and East Asian ones do.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")


class Encoding(NamedTuple):
    """The config key that can name a file's code page, and its value."""

    key: str
    name: str | None


def read_text(
    path: FilePath, key: str, notes: list[str] | None = None, encoding: Encoding | None = None
) -> str:
    """The text of the file that the config key `key` names, with `\\n` line ends and no byte-order mark.

    An assumed code page is reported in `notes`.
    """
    return decode(read_bytes(path, key), f"{key}: {path}", notes, encoding)


def read_bytes(path: FilePath, key: str) -> bytes:
    """The content of a regular file within the size limit."""
    try:
        file = Path(path).expanduser()
        status = file.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{key}: {path} is a folder. Name a file in it.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{key}: {path} is not a regular file. Save its content to one.")
        if status.st_size > limits.FILE_BYTES:
            raise InputError(
                f"{key}: {path} has {status.st_size:,} bytes; the limit is {limits.FILE_BYTES:,}. "
                "Keep only the rows and columns you need."
            )
        return file.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        start = "" if os.path.isabs(path) else f", which starts from {Path.cwd()}"
        raise InputError(f"{key}: {path} does not exist. Check the path{start}.") from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{key}: {path} cannot be read ({cause}). Check the path and its rights.") from None


def decode(data: bytes, where: str, notes: list[str] | None = None, encoding: Encoding | None = None) -> str:
    """`data` as text. Messages begin with `where`. `encoding` applies to what is not Unicode."""
    if encoding and encoding.name is not None:
        try:
            "a".encode(encoding.name)
        except (LookupError, ValueError):
            raise InputError(
                f"{encoding.key}: {encoding.name!r:.40} is unknown. Name a code page, such as cp1250."
            ) from None
    binary = InputError(f"{where} is not a text file, or is damaged. Save it as UTF-8 text.")
    if wide := _wide_encoding(data):
        try:
            text = data.decode(wide)
        except UnicodeDecodeError:
            raise binary from None
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            if b"\0" in data:
                raise binary from None
            if encoding and encoding.name:
                text = _decode_named(data, where, encoding.key, encoding.name)
            else:
                text = _decode_legacy(data, where, [] if notes is None else notes, encoding)
    # Joined files have marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\r\n", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{where} is not a text file: line {line} has the control character {control[0]!r}. "
            "Save it as plain UTF-8 text."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode_xml(data: bytes, where: str, notes: list[str], encoding: Encoding) -> str:
    """Editors change the encoding and leave the declaration, so that counts only where UTF-8 fails."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", data[:200], re.IGNORECASE)
    if declared and not encoding.name and data.decode("utf-8", "ignore").encode() != data:
        with contextlib.suppress(LookupError, UnicodeError):
            data = data.decode(declared[1].decode()).encode()
    return re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", decode(data, where, notes, encoding))


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, digits and separators give UTF-16 away: every other byte of them is zero.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and max(even, odd) > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_named(data: bytes, where: str, key: str, name: str) -> str:
    try:
        return data.decode(name)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{where}, line {line}: the text is not {name}. Correct {key}.") from None


def _decode_legacy(data: bytes, where: str, notes: list[str], encoding: Encoding | None) -> str:
    """Decode line by line, since rows pasted into a UTF-8 file may be in a code page."""
    lines, first = [], ""
    fix = f", or name its code page, as in {encoding.key}=cp1250" if encoding else ""
    for number, line in enumerate(data.splitlines(keepends=True), 1):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            text = line.decode("cp1252", errors="replace")
            if "\ufffd" in text or _OTHER_SCRIPT.search(line):
                raise InputError(
                    f"{where}, line {number}: the text is neither Unicode nor Windows-1252, and a file "
                    f"does not say which code page it uses. Save it as UTF-8{fix}."
                ) from None
            lines.append(text)
            if not first and (word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)):
                first = f"line {number} has {word[0]!r}"
    notes.append(
        f"{where} is not UTF-8. Read as Windows-1252, {first}; if that is wrong, save it as UTF-8{fix}."
    )
    return "".join(lines)
