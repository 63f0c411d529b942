"""Lay YAML, a design and the command line over one another, as the declared keys allow.

Hydra's own merge knows no declarations: it wants `+` before some keys, and merges a new `grid.axes` into
the old one. Nothing is checked here; `config.update` does that.
"""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from qkdjax.core import config
from qkdjax.core.declare import Section
from qkdjax.core.errors import InputError, suggest
from qkdjax.studies.registry import Experiment
from qkdjax.study import Config

VARIANTS = {field.name: field for field in dataclasses.fields(Config) if "options" in field.metadata}


@dataclasses.dataclass(frozen=True)
class Change:
    """One `key=value`. `sign` is what stood before the key: nothing, `+` or `~`."""

    key: str
    value: Any
    sign: str = ""


class Layers:
    """`tree` holds, nested, the keys that were set."""

    def __init__(self, experiment: Experiment) -> None:
        self.tree: dict[str, Any] = {}
        self._experiment, self._study_sections = experiment, _members(Config())

    def lay(self, mapping: Mapping[str, Any]) -> None:
        for key, value in mapping.items():
            # A heading whose keys are all commented out reads as null.
            if value is not None or not isinstance(self._sections(str(key)).get(key), Section):
                self.apply(Change(str(key), value))

    def apply(self, change: Change) -> None:
        _assign(self.tree, self._sections(change.key), change, change.key)

    def _sections(self, key: str) -> dict[str, Any]:
        """The experiment is slow to import, and a mistyped key of the study should not wait for it."""
        if key.partition(".")[0] in self._study_sections:
            return self._study_sections
        return self._study_sections | self._experiment.sections()

    def yield_to(self, group: str, option: str) -> None:
        """Drop the keys that `group=option` exists to change, as `fiber.alpha` for `fiber=high`."""
        options, given = VARIANTS[group].metadata["options"], self.tree.get(group, {})
        if option in options and "name" not in given:
            usual, chosen = config.to_mapping(getattr(Config(), group)), config.to_mapping(options[option]())
            for key in usual.keys() & chosen.keys():
                if usual[key] != chosen[key]:
                    given.pop(key, None)

    def with_defaults(self) -> dict[str, Any]:
        """Every key, for interpolations to refer to."""
        chosen = {}
        for name, field in VARIANTS.items():
            given, options = self.tree.get(name), field.metadata["options"]
            if isinstance(given, dict) and str(given.get("name")) in options:
                chosen[name] = options[str(given["name"])]()
        defaults = {name: config.to_mapping(section) for name, section in self._experiment.sections().items()}
        return _merged(config.to_mapping(Config(**chosen)) | defaults, self.tree)


@dataclasses.dataclass
class _Collection:
    item: Section
    built_in: set[str]


def _members(section: Section) -> dict[str, Any]:
    """A section's keys: a section, a collection, or else a declaration."""
    members: dict[str, Any] = {}
    for field in dataclasses.fields(section):
        value = getattr(section, field.name)
        if "item" in field.metadata:
            members[field.name] = _Collection(field.metadata["item"](), set(value))
        elif isinstance(value, Section) or "declaration" in field.metadata:
            members[field.name] = field.metadata.get("declaration", value)
    return members


def _assign(tree: dict[str, Any], known: dict[str, Any] | _Collection, change: Change, key: str) -> None:
    """Make `change`, of which `key` is left, in the part of the tree that `known` describes."""
    name, _, rest = key.partition(".")
    member = known.item if isinstance(known, _Collection) else known.get(name)
    value, removing = change.value, change.sign == "~"
    if isinstance(known, _Collection) and not rest and (removing or value is None):
        if tree.pop(name, None) is None or name in known.built_in:
            tree[name] = None
    elif removing and not rest:
        if member is None and name not in tree:
            raise InputError(f"~{change.key}: there is no such key to remove. {suggest(name, known)}")  # type: ignore[arg-type]
        tree.pop(name, None)
    elif isinstance(member, Section | _Collection):
        if name in VARIANTS and key == change.key and not rest:
            value = _choose(tree, name, value)
        if not rest and not isinstance(value, Mapping):
            raise InputError(
                f"{change.key}: this is a group of keys. Set one of them, as {change.key}.<key>=<value>."
            )
        if not isinstance(tree.get(name), dict):
            tree[name] = {}
        inner = member if isinstance(member, _Collection) else _members(member)
        if rest:
            _assign(tree[name], inner, change, rest)
        else:
            for child, given in value.items():
                _assign(tree[name], inner, Change(f"{change.key}.{child}", given, change.sign), str(child))
    elif rest:
        tree[name] = _with_entry(tree.get(name), member, rest, change)
    else:
        tree[name] = _merged(tree.get(name), value) if change.sign == "+" else copy.deepcopy(value)


def _choose(tree: dict[str, Any], group: str, value: Any) -> Any:
    """Another option of a group drops the keys that were set for the last one, but never the traffic's."""
    value = {"name": value} if isinstance(value, str) else value
    if group == "traffic":  # its options share every key and default
        return value
    earlier = tree.get(group, {}).get("name")
    if isinstance(value, Mapping) and earlier is not None and value.get("name", earlier) != earlier:
        del tree[group]
    return value


def _with_entry(current: Any, declaration: Any, entry: str, change: Change) -> dict[str, Any]:
    """A mapping-valued key, such as `grid.axes` or a buffer's size by site, with one entry changed."""
    if isinstance(current, list):
        raise InputError(f"{change.key}: a list is set whole. Give all of it, as [a,b].")
    if not isinstance(current, dict):
        per_site = current is not None and getattr(declaration, "per_site", False)
        current = {"default": current} if per_site else {}
    for name, value in current.items():
        if isinstance(value, dict) and entry.startswith(f"{name}."):
            inner = _with_entry(value, None, entry.removeprefix(f"{name}."), change)
            return current | {name: inner} if inner else _without(current, name)
    if change.sign != "~":
        return current | {entry: copy.deepcopy(change.value)}
    if entry not in current:
        raise InputError(f"~{change.key}: there is no such entry to remove. Leave this argument out.")
    return _without(current, entry)


def _without(mapping: dict[str, Any], dropped: str) -> dict[str, Any]:
    return {name: value for name, value in mapping.items() if name != dropped}


def _merged(under: Any, over: Any) -> Any:
    if not isinstance(under, dict) or not isinstance(over, dict):
        return copy.deepcopy(over)
    return under | {name: _merged(under.get(name), value) for name, value in over.items()}
