"""Read a user's file as text, whichever encoding it was saved in.

UTF-16 and UTF-32 are recognised by their bytes. Anything else is tried as UTF-8, then in the code page that
the user has named, and without one as Windows-1252.
"""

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
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
# Western words do not have four accented letters in a row; Cyrillic, Greek and East Asian ones do.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")
_NON_ASCII_WORD = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")
_DECLARED_CODE_PAGE = re.compile(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)(?P<name>[\w-]+)""", re.IGNORECASE)


class Encoding(NamedTuple):
    """The config key that can name a file's code page, and its value."""

    key: str
    name: str | None


def read_text(
    path: FilePath, key: str, notes: list[str] | None = None, encoding: Encoding | None = None
) -> str:
    """Return the text of the file that the config key `key` names, as `decode` gives it."""
    return decode(read_bytes(path, key), f"{key}: {path}", notes, encoding)


def read_bytes(path: FilePath, key: str) -> bytes:
    """Return the content of a regular file within the size limit. Errors name the config key `key`."""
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
    except InputError:  # which is a `ValueError`, and must not be reworded below
        raise
    except FileNotFoundError:
        start = "" if os.path.isabs(path) else f", which starts from {Path.cwd()}"
        raise InputError(f"{key}: {path} does not exist. Check the path{start}.") from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{key}: {path} cannot be read ({cause}). Check the path and its rights.") from None


def decode(data: bytes, where: str, notes: list[str] | None = None, encoding: Encoding | None = None) -> str:
    """Return `data` as text, with `\\n` line ends and no byte-order mark.

    Messages begin with `where`. `encoding` applies only to what is not Unicode. An assumed code page is
    reported in `notes`.
    """
    if notes is None:
        notes = []
    if encoding:
        _refuse_unknown_code_page(encoding)
    text = _decode_unicode(data, where)
    if text is None:
        if encoding and encoding.name:
            text = _decode_named(data, where, encoding.key, encoding.name)
        else:
            text = _decode_western(data, where, notes, encoding)
    # Joined files have marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    text = text.replace("\r\r\n", "\n")  # a line end that was converted for Windows twice
    _refuse_control_characters(text, where)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode_xml(data: bytes, where: str, notes: list[str], encoding: Encoding) -> str:
    """Return an XML file's text without its declaration.

    Editors change the encoding and leave the declaration, so a declared code page counts only where the
    file is not UTF-8 and the user has named none.
    """
    declared = _DECLARED_CODE_PAGE.match(data[:200])
    if declared and not encoding.name and not _is_utf8(data):
        with contextlib.suppress(LookupError, UnicodeError):
            data = data.decode(declared["name"].decode()).encode()
    text = decode(data, where, notes, encoding)
    return re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text)


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _refuse_unknown_code_page(encoding: Encoding) -> None:
    """Raise if Python does not know the named code page, even where the file would not need it."""
    if encoding.name is None:
        return
    try:
        "a".encode(encoding.name)
    except (LookupError, ValueError):
        raise InputError(
            f"{encoding.key}: {encoding.name!r:.40} is unknown. Name a code page, such as cp1250."
        ) from None


def _refuse_control_characters(text: str, where: str) -> None:
    control = _CONTROL.search(text)
    if control:
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{where} is not a text file: line {line} has the control character {control[0]!r}. "
            "Save it as plain UTF-8 text."
        )


def _decode_unicode(data: bytes, where: str) -> str | None:
    """Decode UTF-8, UTF-16 or UTF-32. Return None if `data` may be in a code page, and raise if binary."""
    wide = _wide_encoding(data)
    try:
        return data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide or b"\0" in data:
            raise InputError(f"{where} is not a text file, or is damaged. Save it as UTF-8 text.") from None
        return None


def _wide_encoding(data: bytes) -> str | None:
    """Return the form of UTF-16 or UTF-32 that `data` is in, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, digits and separators give UTF-16 away: every other byte of them is zero.
    head = data[:4096]
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    if more > len(head) / 8 and more > 4 * fewer:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _decode_named(data: bytes, where: str, key: str, name: str) -> str:
    """Decode `data` in the code page `name`, which the user gave in the config key `key`."""
    try:
        return data.decode(name)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{where}, line {line}: the text is not {name}. Correct {key}.") from None


def _decode_western(data: bytes, where: str, notes: list[str], encoding: Encoding | None) -> str:
    """Decode as Windows-1252 the lines that are not UTF-8, and note a word by which to check the guess.

    This goes line by line, since rows pasted into a UTF-8 file may be in a code page.
    """
    other_fix = ""
    if encoding:
        other_fix = f", or name its code page, as in {encoding.key}=cp1250"
    lines = []
    example = ""
    for number, line in enumerate(data.splitlines(keepends=True), 1):
        try:
            text = line.decode("utf-8")
        except UnicodeDecodeError:
            text = line.decode("cp1252", errors="replace")
            has_undefined_byte = "\ufffd" in text
            if has_undefined_byte or _OTHER_SCRIPT.search(line):
                raise InputError(
                    f"{where}, line {number}: the text is neither Unicode nor Windows-1252, and a file "
                    f"does not say which code page it uses. Save it as UTF-8{other_fix}."
                ) from None
            word = None if example else _NON_ASCII_WORD.search(text)
            if word:
                example = f"line {number} has {word[0]!r}"
        lines.append(text)
    notes.append(
        f"{where} is not UTF-8. Read as Windows-1252, {example}; "
        f"if that is wrong, save it as UTF-8{other_fix}."
    )
    return "".join(lines)
