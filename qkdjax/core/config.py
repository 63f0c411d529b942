"""Move between plain mappings, with dotted or nested keys, and checked sections."""

import dataclasses
import math
import numbers
import os
import re
import types
import typing
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from qkdjax.core import units
from qkdjax.core.declare import REQUIRED, Declaration, Section
from qkdjax.core.errors import InputError, nearest, suggest
from qkdjax.core.traced import refuse_traced

S = TypeVar("S", bound=Section)
LARGEST = 1e18  # squares of larger numbers leave the range of float32


class _UnknownKeyError(InputError):
    def __init__(self, key: str, value: Any, nearby: list[str]) -> None:
        super().__init__(f"{key}: unknown key. {suggest(key, nearby)}")
        self.key, self.nearby = key, nearby
        self.innermost, _ = next(dotted({key: value}))


def update(section: S, changes: Mapping[str, Any], key: str = "", *, beside: Iterable[str] = ()) -> S:
    """A copy of `section`, which stands at `key`, with `changes` applied and every value checked.

    An unknown key is looked for in all of the section, and among the keys `beside` it.
    """
    try:
        return _update(section, changes, key)
    except _UnknownKeyError as error:
        known = [*error.nearby, *_possible_keys(section, key), *beside]
        known = [name for name in dict.fromkeys(known) if name not in (error.key, error.innermost)]
        # The command line nests its keys, so the name that gives the key away may lie further in.
        endings = {name.rpartition(".")[2] for name in known}
        telling = (name for name in (error.key, error.innermost) if name.rpartition(".")[2] in endings)
        wrong = next(telling, error.key)
        hint = suggest(wrong, known if nearest(wrong, known) else error.nearby)
        raise InputError(f"{wrong}: unknown key. {hint}") from None


def _update(section: S, changes: Mapping[str, Any], key: str) -> S:
    fields = {field.name: field for field in dataclasses.fields(section) if _is_key(section, field)}
    grouped = _by_first_name(changes)
    for name, given in grouped.items():
        if name not in fields:
            rest, value = given[0]
            whole = _join(_join(key, name), rest)
            known = [known for known, _, _ in entries(section, key)]
            nearby = known if rest else [_join(key, field) for field in fields]
            raise _UnknownKeyError(whole, value, nearby)
    values = {
        name: _update_field(getattr(section, name), field, grouped.get(name, []), _join(key, name))
        for name, field in fields.items()
    }
    return dataclasses.replace(section, **values).checked(key)


def entries(section: Section, key: str = "") -> Iterator[tuple[str, Any, Declaration]]:
    """Every declared key under `section`, with its value."""
    for field in dataclasses.fields(section):
        value, name = getattr(section, field.name), _join(key, field.name)
        if "declaration" in field.metadata:
            yield name, value, field.metadata["declaration"]
        elif "item" in field.metadata:
            for item, member in value.items():
                yield from entries(member, f"{name}.{item}")
        elif isinstance(value, Section):
            yield from entries(value, name)


def doubts(section: Section, key: str = "") -> list[str]:
    """A question about each value under `section` that may have lost its unit."""
    return [doubt for entry in entries(section, key) for doubt in units.doubts(*entry)]


def to_mapping(section: Section) -> dict[str, Any]:
    """The section as nested plain values, from which `update` rebuilds it."""
    mapping: dict[str, Any] = {}
    for field in dataclasses.fields(section):
        value = getattr(section, field.name)
        if "item" in field.metadata:
            removed = dict.fromkeys(name for name in field.metadata["defaults"]() if name not in value)
            mapping[field.name] = {name: to_mapping(member) for name, member in value.items()} | removed
        elif isinstance(value, Section):
            mapping[field.name] = to_mapping(value)
        elif "declaration" in field.metadata:
            mapping[field.name] = _plain(value)
    return mapping


def dotted(
    mapping: Mapping[str, Any], prefix: str = "", is_value: Callable[[str, Mapping], bool] | None = None
) -> Iterator[tuple[str, Any]]:
    """The values of a nested mapping, by dotted key. `is_value(key, inner)` keeps an inner mapping whole."""
    for name, value in mapping.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and value and not (is_value and is_value(key, value)):
            yield from dotted(value, f"{key}.", is_value)
        else:
            yield key, value


def number(value: Any, declaration: Declaration, key: str) -> float:
    """`value`, which may carry a unit, as a float in the declared unit and range."""
    value = units.converted(value, declaration.unit, key)
    if getattr(value, "shape", None) == ():
        value = value.item()
    try:
        if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
            raise ValueError
        result = float(value)
    except (ValueError, OverflowError):
        raise InputError(f"{key}: expected a number, got {value!r:.60}.") from None
    if not math.isfinite(result) or abs(result) > LARGEST:
        raise InputError(f"{key}: expected a finite number below {LARGEST:g}, got {result:g}.")
    if not declaration.admits(result):
        unit = f" {declaration.unit}" if declaration.unit else ""
        advice = f"Give a value in {declaration.range}{unit}."
        is_share = declaration.unit in ("", "1/year") and declaration.bounds[1] <= 1
        if is_share and declaration.admits(result / 100):
            advice += f" Did you mean {result:.12g}%?"
        raise InputError(f"{key}: {result:g} is out of range. {advice}")
    return result


def possible_entries(section: Section, key: str = "") -> Iterator[tuple[str, Declaration]]:
    """Yield every key under `section`, and then those that another option of one of its groups would add."""
    for name, _, declaration in entries(section, key):
        yield name, declaration
    for field in dataclasses.fields(section):
        for option in field.metadata.get("options", {}).values():
            yield from possible_entries(option(), _join(key, field.name))


def _possible_keys(section: Section, key: str) -> list[str]:
    return [name for name, _ in possible_entries(section, key)]


def _is_key(section: Section, field: dataclasses.Field) -> bool:
    declared = "declaration" in field.metadata or "item" in field.metadata
    return declared or isinstance(getattr(section, field.name), Section)


def _join(prefix: str, name: str) -> str:
    return f"{prefix}.{name}" if prefix and name else prefix or name


def _by_first_name(changes: Mapping[str, Any]) -> dict[str, list[tuple[str, Any]]]:
    grouped: dict[str, list[tuple[str, Any]]] = {}
    for name, value in changes.items():
        first, _, rest = str(name).partition(".")
        grouped.setdefault(first, []).append((rest, value))
    return grouped


def _inner(given: list[tuple[str, Any]], key: str, options: Mapping[str, Any] | None = None) -> dict:
    """The changes addressed to the section at `key`; a bare name picks one of its `options`."""
    inner: dict[str, Any] = {}
    for rest, value in sorted(given, key=lambda change: bool(change[0])):
        if rest:
            inner[rest] = value
        elif isinstance(value, Mapping):
            inner.update(value)
        elif options is not None and isinstance(value, str):
            inner["name"] = value
        else:
            raise InputError(f"{key}: this is a group of keys. Set one of them, as {key}.<key>=<value>.")
    return inner


def _update_field(current: Any, field: dataclasses.Field, given: list[tuple[str, Any]], key: str) -> Any:
    if "item" in field.metadata:
        return _update_collection(current, field, _inner(given, key), key)
    if "declaration" not in field.metadata:
        options = field.metadata.get("options")
        inner = _inner(given, key, options)
        if options is not None and (name := str(inner.get("name", current.name))) != current.name:
            if name not in options:
                raise InputError(f"{key}: unknown option {name!r}. {suggest(name, options)}")
            current, inner = options[name](), _own_changes(current, options, name) | inner
        try:
            return _update(current, inner, key)
        except _UnknownKeyError as error:
            owners = [
                name for name, make in (options or {}).items() if error.key in _possible_keys(make(), key)
            ]
            if not owners:
                raise
            choices = " or ".join(f"{key}={name}" for name in owners[:3])
            raise InputError(f"{error.key}: unknown key for {key}={current.name}. Add {choices}.") from None
    declaration = field.metadata["declaration"]
    for rest, value in given:
        refuse_traced(value, key, key if declaration.leaf else None)
        if rest and field.type is not Any:
            raise InputError(f"{key}.{rest}: unknown key. {key} takes a value, not further keys.")
        if declaration.per_site and isinstance(value, Mapping):
            usual = current.get("default", declaration.default) if isinstance(current, Mapping) else current
            if np.ndim(usual) == 0 and usual != declaration.default:
                value = {"default": usual, **value}
        current = {**(current or {}), rest: value} if rest else value
    if current is REQUIRED:
        raise InputError(f"{key}: this key is required. Add it to the config.")
    if declaration.leaf:
        return _leaf(current, declaration, key)
    return _convert(current, field.type, declaration, key)


def _own_changes(section: Any, options: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The keys that were changed from an option's defaults, and that the option `name` has too."""
    usual, known = to_mapping(options[section.name]()), to_mapping(options[name]())
    return {key: value for key, value in to_mapping(section).items() if key in known and value != usual[key]}


def _update_collection(
    current: Mapping[str, Section], field: dataclasses.Field, changes: dict[str, Any], key: str
) -> OrderedDict[str, Section]:
    members = OrderedDict(current)  # JAX would sort the keys of a plain dict
    grouped = _by_first_name(changes)
    for name in [*current, *(name for name in grouped if name not in current)]:
        given = grouped.get(name, [])
        if any(rest == "" and value is None for rest, value in given):
            if name not in current and name not in field.metadata["defaults"]():
                raise InputError(f"{key}.{name}: there is no such entry to remove. {suggest(name, current)}")
            members.pop(name, None)
            continue
        if not re.fullmatch(r"\w[\w-]*", name) or name == "all":
            raise InputError(f"{key}.{name}: use a name of letters, digits, _ and -, other than 'all'.")
        start = members.get(name) or field.metadata["item"]()
        try:
            members[name] = _update(start, _inner(given, f"{key}.{name}"), f"{key}.{name}")
        except InputError as error:
            if name in current:
                raise
            raise InputError(f"{error} ({name} is a new entry. {suggest(name, current)})") from None
    return members


def _leaf(value: Any, declaration: Declaration, key: str) -> Any:
    if declaration.per_site and isinstance(value, Mapping):
        return {str(site): number(item, declaration, f"{key}[{site}]") for site, item in value.items()}
    if declaration.per_site and (isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1):
        return np.array([number(item, declaration, f"{key}[{i}]") for i, item in enumerate(_plain(value))])
    return number(value, declaration, key)


def _convert(value: Any, kind: Any, declaration: Declaration, key: str) -> Any:
    if kind is Any:
        return _plain(value)
    if isinstance(kind, types.UnionType):
        return None if value is None else _convert(value, typing.get_args(kind)[0], declaration, key)
    if typing.get_origin(kind) is tuple:
        if not isinstance(value, list | tuple | np.ndarray):
            raise InputError(f"{key}: expected a list such as [a,b], got {value!r:.60}.")
        inner = typing.get_args(kind)[0]
        return tuple(_convert(item, inner, declaration, f"{key}[{i}]") for i, item in enumerate(value))
    if kind is bool:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{key}: expected true or false, got {value!r:.60}.")
        return bool(value)
    if kind is str:
        if isinstance(value, bool) or not isinstance(value, str | int | os.PathLike):
            raise InputError(f"{key}: expected text, got {value!r:.60}. Put it in quotes.")
        if declaration.choices and value not in declaration.choices:
            raise InputError(f"{key}: unknown option {value!r}. {suggest(str(value), declaration.choices)}")
        return str(value)
    result = number(value, declaration, key)
    if kind is int and not result.is_integer():
        raise InputError(f"{key}: expected a whole number, got {result:g}.")
    return int(value if isinstance(value, int) else result) if kind is int else result


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
