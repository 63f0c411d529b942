"""Read a user's YAML in any encoding, within limits, and without YAML 1.1's surprises.

Keys are always text, so the sites `001` and `NO` keep their names. `010` is not octal, `1:30` is not 90,
`1e3` is a number, and a key that appears twice is an error. In text tagged `!!str`, `${x}` refers to no key.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs.text import FilePath, decode, read_bytes

MOST_BYTES = 10_000_000
MOST_VALUES = 500_000  # with every alias written out
_INTEGER = re.compile(r"[-+]?(0|[1-9][\d_]{0,99})")
_FLOAT = re.compile(r"[-+]?((\d[\d_]*\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)")
_NULL = {"", "~", "null", "Null", "NULL"}
_TRUE = {"true", "True", "TRUE", "yes", "Yes", "YES", "on", "On", "ON"}
_FALSE = {"false", "False", "FALSE", "no", "No", "NO", "off", "Off", "OFF"}
_TAGS = {None, "!", "tag:yaml.org,2002:str", "tag:yaml.org,2002:int", "tag:yaml.org,2002:float"}
_CHARACTERS_PER_VALUE = 100  # a long text counts as many values
# Hydra's `# @package NAME`, after nothing but comments, blank lines and `---`.
_PACKAGE = re.compile(r"\A(?:[ \t]*(?:#.*|---[ \t]*)?\n)*?[ \t]*#\s*@package[ \t]+(\S+)")
_HEADER_CHARACTERS = 10_000  # how far to look for that line


def read_yaml(path: FilePath, key: str, notes: list[str]) -> tuple[dict[str, Any], str | None]:
    """Return the file's mapping, and the package that its `# @package` line names.

    Errors name `key` as what led to the file. What was assumed about its encoding is added to `notes`.
    """
    where = f"{key}: {path}"
    data = read_bytes(path, key)
    if len(data) > MOST_BYTES:
        raise InputError(f"{where} has {len(data):,} bytes; the limit is {MOST_BYTES:,}. Shorten it.")
    # Text pasted from a web page or a chat brings no-break spaces and code fences with it.
    text = decode(data, where, notes).replace("\u00a0", " ")
    text = re.sub(r"(?m)^```\w*$", "", text)
    try:
        content = _Builder(text, where).document()
    except yaml.YAMLError as error:
        raise _syntax_error(error, text, where) from None
    if not isinstance(content, dict | None):
        raise InputError(
            f"{where} is not a mapping. Write lines of `key: value`, with a space after the colon."
        )
    header = _PACKAGE.match(text[:_HEADER_CHARACTERS])
    package = header[1] if header else None
    return content or {}, package


def verbatim(value: Any) -> Any:
    """Return `value` with each `${` in its texts escaped, so that resolving the references gives it back."""
    if isinstance(value, dict):
        return {name: verbatim(member) for name, member in value.items()}
    if isinstance(value, list):
        return [verbatim(member) for member in value]
    if isinstance(value, str):
        # OmegaConf reads backslashes before `${` as escapes, so those that stand there are doubled.
        return re.sub(r"(?<!\\)(\\*)\$\{", r"\1\1\\${", value)
    return value


def _syntax_error(error: yaml.YAMLError, text: str, where: str) -> InputError:
    mark = getattr(error, "problem_mark", None)
    if mark:
        where = f"{where}, line {mark.line + 1}"
    problem = getattr(error, "problem", None) or str(error).splitlines()[0]
    has_tabs = re.search(r"^ *\t", text, re.MULTILINE)
    fix = "Indent with spaces, not tabs" if has_tabs else "Correct the YAML"
    return InputError(f"{where}: {problem}. {fix}.")


class _Anchor(NamedTuple):
    """A value that aliases may repeat, and what each of them adds to the file."""

    value: Any
    size: int  # the values in it
    height: int  # the levels below it


class _Builder:
    """Builds plain values from the parser's events.

    It counts the values and levels as if each alias were written out, since a few lines of aliases can stand
    for billions of values.
    """

    def __init__(self, text: str, where: str) -> None:
        self._events: Iterator[Any] = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._where = where
        self._anchors: dict[str, _Anchor] = {}
        self._count = 0  # of the values so far
        self._deepest = 0  # the deepest level so far within the value that is being built

    def document(self) -> Any:
        """Return the value of the one document that is not empty, or None."""
        content = None
        for event in self._events:
            if not isinstance(event, yaml.NodeEvent):
                continue
            value = self._value(event, depth=0)
            if value is None:
                continue
            if content is not None:
                raise self._error(event, "a second document starts here. Remove the --- line")
            content = value
        return content

    def _value(self, event: Any, depth: int) -> Any:
        """Build the value that starts with `event`, and remember it if it has an anchor."""
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        if event.tag not in _TAGS:
            raise self._error(event, f"the tag {event.tag} is not read. Write a plain value")
        count_before = self._count
        deepest_before = self._deepest
        self._deepest = 0
        self._grow(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            self._grow(event, len(event.value) // _CHARACTERS_PER_VALUE, depth)
            value = _scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(member, depth + 1) for member in self._members()]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = _Anchor(value, self._count - count_before, self._deepest - depth)
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self._anchors:
            raise self._error(event, f"*{event.anchor} refers to no finished anchor. Define it above")
        anchor = self._anchors[event.anchor]
        self._grow(event, anchor.size, depth + anchor.height)
        return anchor.value

    def _members(self) -> Iterator[Any]:
        """Yield the first event of each item of the open list, or of each key of the open mapping."""
        for event in self._events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        """Build the open mapping. Its own keys win over those under `<<`, and there the earlier ones win."""
        entries: dict[str, Any] = {}
        bases = []
        for key in self._members():
            if not isinstance(key, yaml.ScalarEvent):
                raise self._error(key, "a key must be a plain name. Put it in quotes")
            if key.value in entries:
                raise self._error(key, f"{key.value} is set twice. Keep one")
            value = self._value(next(self._events), depth)
            entries[key.value] = value
            if key.value == "<<":
                bases = value if isinstance(value, list) else [value]
                if not all(isinstance(base, dict) for base in bases):
                    raise self._error(key, "<< takes a mapping, such as *name")
        entries.pop("<<", None)
        inherited: dict[str, Any] = {}
        for base in reversed(bases):
            inherited.update(base)
        return inherited | entries

    def _grow(self, event: Any, size: int, depth: int) -> None:
        """Count `size` more values that reach down to `depth`, and refuse a file that passes a limit."""
        self._count += size
        self._deepest = max(self._deepest, depth)
        if self._count > MOST_VALUES:
            raise self._error(
                event, f"with its aliases written out, the file has over {MOST_VALUES:,} values"
            )
        if depth > limits.NESTING:
            raise self._error(event, f"the nesting is deeper than the limit of {limits.NESTING}")

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._where}, line {event.start_mark.line + 1}: {message}.")


def _scalar(event: Any) -> Any:
    """Return a scalar as text if it is tagged or quoted as such, and otherwise as what it reads like."""
    text = event.value
    if event.tag == "tag:yaml.org,2002:str":
        return verbatim(text)
    if event.style:  # in quotes, or a block
        return text
    if text in _NULL:
        return None
    if text in _TRUE:
        return True
    if text in _FALSE:
        return False
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    if _FLOAT.fullmatch(text):
        return float(text.replace("_", ""))
    return text
