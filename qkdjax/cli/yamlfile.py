"""Read a user's YAML in any encoding, within limits, and without YAML 1.1's surprises.

Keys are always text, so the sites `001` and `NO` keep their names. `010` is not octal, `1:30` is not 90,
`1e3` is a number, and a key that appears twice is an error. In text tagged `!!str`, `${x}` refers to no key.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs.text import FilePath, decode, read_bytes

MOST_BYTES = 10_000_000
MOST_VALUES = 500_000  # with every alias written out
_INTEGER = re.compile(r"[-+]?(0|[1-9][\d_]{0,99})")
_FLOAT = re.compile(r"[-+]?((\d[\d_]*\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)")
_WORDS = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **{form(word): True for word in ("true", "yes", "on") for form in (str, str.title, str.upper)},
    **{form(word): False for word in ("false", "no", "off") for form in (str, str.title, str.upper)},
}
_PACKAGE = re.compile(r"\A(?:[ \t]*(?:#.*|---[ \t]*)?\n)*?[ \t]*#\s*@package[ \t]+(\S+)")


def read_yaml(path: FilePath, key: str, notes: list[str]) -> tuple[dict[str, Any], str | None]:
    """The file's mapping, and the package that its `# @package` line names."""
    where, data = f"{key}: {path}", read_bytes(path, key)
    if len(data) > MOST_BYTES:
        raise InputError(f"{where} has {len(data):,} bytes; the limit is {MOST_BYTES:,}. Shorten it.")
    # Text pasted from a web page or a chat brings no-break spaces and code fences with it.
    text = re.sub(r"(?m)^```\w*$", "", decode(data, where, notes).replace("\u00a0", " "))
    try:
        content = _Builder(text, where).document()
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        place = f", line {mark.line + 1}" if mark else ""
        fix = "Indent with spaces, not tabs" if re.search(r"^ *\t", text, re.M) else "Correct the YAML"
        raise InputError(f"{where}{place}: {problem or str(error).splitlines()[0]}. {fix}.") from None
    if not isinstance(content, dict | None):
        raise InputError(
            f"{where} is not a mapping. Write lines of `key: value`, with a space after the colon."
        )
    package = _PACKAGE.match(text[:10_000])
    return content or {}, package[1] if package else None


def verbatim(value: Any) -> Any:
    """`value` with each `${` in its texts escaped, so that resolving the references gives it back."""
    if isinstance(value, dict):
        return {name: verbatim(member) for name, member in value.items()}
    if isinstance(value, list):
        return [verbatim(member) for member in value]
    return re.sub(r"(?<!\\)(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


class _Builder:
    def __init__(self, text: str, where: str) -> None:
        self.events: Iterator[Any] = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self.where, self.count, self.deepest = where, 0, 0
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # the value, its size and its height

    def document(self) -> Any:
        content = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and (value := self.value(event, 0)) is not None:
                if content is not None:
                    raise self.error(event, "a second document starts here. Remove the --- line")
                content = value
        return content

    def error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self.where}, line {event.start_mark.line + 1}: {message}.")

    def grow(self, event: Any, size: int, depth: int) -> None:
        self.count, self.deepest = self.count + size, max(self.deepest, depth)
        if self.count > MOST_VALUES:
            raise self.error(event, f"with its aliases written out, the file has over {MOST_VALUES:,} values")
        if depth > limits.NESTING:
            raise self.error(event, f"the nesting is deeper than the limit of {limits.NESTING}")

    def value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, f"*{event.anchor} refers to no finished anchor. Define it above")
            value, size, height = self.anchors[event.anchor]
            self.grow(event, size, depth + height)
            return value
        if event.tag not in (None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float"))):
            raise self.error(event, f"the tag {event.tag} is not read. Write a plain value")
        count, deepest, self.deepest = self.count, self.deepest, 0
        self.grow(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            self.grow(event, len(event.value) // 100, depth)  # a long text counts as many values
            value = event.value if event.style else _scalar(event.value)
            value = verbatim(event.value) if str(event.tag).endswith("str") else value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(member, depth + 1) for member in self.members()]
        else:
            value = self.mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - count, self.deepest - depth
        self.deepest = max(self.deepest, deepest)
        return value

    def members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def mapping(self, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key in self.members():
            if not isinstance(key, yaml.ScalarEvent):
                raise self.error(key, "a key must be a plain name. Put it in quotes")
            if key.value in entries:
                raise self.error(key, f"{key.value} is set twice. Keep one")
            entries[key.value] = value = self.value(next(self.events), depth)
            if key.value == "<<":
                entries["<<"] = value if isinstance(value, list) else [value]
                if not all(isinstance(merged, dict) for merged in entries["<<"]):
                    raise self.error(key, "<< takes a mapping, such as *name")
        inherited = reversed(entries.pop("<<", []))
        return {name: value for merged in inherited for name, value in merged.items()} | entries


def _scalar(text: str) -> Any:
    if text in _WORDS:
        return _WORDS[text]
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    return float(text.replace("_", "")) if _FLOAT.fullmatch(text) else text
