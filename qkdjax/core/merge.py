"""The rules by which a later key is laid over earlier ones.

`Study`, `Study.replace`, YAML files and the command line all merge their keys here. The result is a *tree*:
nested dicts that hold only the keys that were set. No value is checked, since it may still be a `${...}`
reference; `config.update` checks the tree and makes sections of it.

- A section is merged key by key, and a bare name, as in `qkd=cv`, picks one of its options.
- Keys that were set survive a switch of option.
- A value is replaced whole, even a mapping such as `grid.axes`. A longer key changes one entry of it.
- Values by site keep the earlier number as their `default`, for the sites that they do not name.
- Null removes a member of a collection, such as a traffic class.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from qkdjax.core.declare import Declaration, Section
from qkdjax.core.errors import InputError, suggest

Tree = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Change:
    """One `key=value`, where `sign` is what stood before the key on the command line.

    With `+`, a mapping is merged into the earlier one. With `~`, the key is removed.
    """

    key: str
    value: Any
    sign: str = ""

    @property
    def removes(self) -> bool:
        return self.sign == "~"


class _Group(NamedTuple):
    """A key that holds a section."""

    section: Section
    has_options: bool = False


class _Collection(NamedTuple):
    """A key that holds sections under names of the user's choice. `item` is the class of a new one."""

    members: Mapping[str, Section]
    item: type[Section]


class _Value(NamedTuple):
    """A declared key, with the value that it has underneath the tree."""

    current: Any
    declaration: Declaration
    has_entries: bool  # whether it may be a mapping


# What lies underneath one level of a tree. A dict holds sections by name, such as an experiment's options.
Parent = Section | _Collection | dict[str, Section]


def lay(tree: Tree, parent: Parent, changes: Mapping[str, Any], at: str = "") -> None:
    """Lay a mapping of dotted or nested keys over `tree`, which holds the changes to `parent` so far.

    `at` is the key of `parent` itself, for error messages.
    """
    for key, value in in_order(changes).items():
        whole_key = f"{at}.{key}" if at else key
        _assign(tree, parent, Change(whole_key, value), key)


def apply(tree: Tree, parent: Parent, change: Change) -> None:
    """Make one change in `tree`, which holds the changes to `parent` so far."""
    _assign(tree, parent, change, change.key)


def in_order(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Order a mapping so that `fiber` comes before `fiber.alpha`, and the more exact key wins.

    A null keeps its place, so that it removes what the keys before it have set.
    """
    given = {str(key): value for key, value in changes.items()}
    ordered: dict[str, Any] = {}
    for key, value in given.items():
        parts = key.split(".")
        for length in range(1, len(parts)):
            outer = ".".join(parts[:length])
            if given.get(outer) is not None:
                ordered.setdefault(outer, given[outer])
        ordered.setdefault(key, value)
    return ordered


def surviving(current: Tree, old_defaults: Tree, new_defaults: Tree) -> Tree:
    """Return the keys that survive a switch of option: the changed ones that the new option has too."""
    kept = {}
    for key, value in current.items():
        if key not in new_defaults or value == old_defaults[key]:
            continue
        if isinstance(old_defaults[key], dict):
            value = _changed_members(value, old_defaults[key], new_defaults[key])
        kept[key] = value
    return kept


def _changed_members(members: Tree, old_defaults: Tree, new_defaults: Tree) -> Tree:
    """Return the members of a collection that the user set, and the removals that the new option needs."""
    changed = {}
    for name, member in members.items():
        if member != old_defaults.get(name) and (member is not None or name in new_defaults):
            changed[name] = member
    return changed


def deep_union(under: Any, over: Any) -> Any:
    """Return `over` merged into `under` wherever both are mappings, and otherwise `over`."""
    if not isinstance(under, Mapping) or not isinstance(over, Mapping):
        return over
    union = dict(under)
    for name, value in over.items():
        union[name] = deep_union(under.get(name), value)
    return union


def key_fields(section: Section) -> dict[str, dataclasses.Field]:
    """Return the fields that are keys. The others hold what `checked` has loaded or derived."""
    return {field.name: field for field in dataclasses.fields(section) if _is_key(section, field)}


def _is_key(section: Section, field: dataclasses.Field) -> bool:
    is_declared = "declaration" in field.metadata or "item" in field.metadata
    return is_declared or isinstance(getattr(section, field.name), Section)


def _member(parent: Parent, name: str) -> _Group | _Collection | _Value | None:
    """Return what `name` stands for in `parent`, or None if it is no key there."""
    if isinstance(parent, dict):
        return _Group(parent[name]) if name in parent else None
    if isinstance(parent, _Collection):
        return _Group(parent.members[name] if name in parent.members else parent.item())
    field = type(parent).__dataclass_fields__.get(name)
    if field is None or not _is_key(parent, field):
        return None
    current = getattr(parent, name)
    if "item" in field.metadata:
        return _Collection(current, field.metadata["item"])
    if "declaration" in field.metadata:
        declaration = field.metadata["declaration"]
        return _Value(current, declaration, has_entries=declaration.per_site or field.type is Any)
    return _Group(current, has_options="options" in field.metadata)


def _assign(tree: Tree, parent: Parent, change: Change, key: str) -> None:
    """Make `change` in one level of the tree. `key` is the part of its key from that level on."""
    name, _, rest = key.partition(".")
    if isinstance(parent, _Collection) and not rest and (change.removes or change.value is None):
        _remove_member(tree, parent, name)
        return
    member = _member(parent, name)
    if member is None:
        _assign_unknown(tree, parent, change, key)
    elif change.removes and not rest:
        tree.pop(name, None)
    elif isinstance(member, _Value):
        tree[name] = _new_value(tree.get(name, member.current), member, change, rest)
    else:
        if tree.get(name) is None:  # not set yet, or a removed member that this key brings back
            tree[name] = {}
        _assign_within(tree[name], member, change, rest)


def _remove_member(tree: Tree, collection: _Collection, name: str) -> None:
    was_set = tree.pop(name, None) is not None
    only_in_tree = was_set and name not in collection.members
    if not only_in_tree:
        tree[name] = None  # tells `config.update` to remove it, or to refuse an unknown name


def _assign_unknown(tree: Tree, parent: Parent, change: Change, key: str) -> None:
    """Keep a key as it was written. Another option may have it, and otherwise `config.update` refuses it."""
    if not change.removes:
        tree[key] = change.value
    elif key in tree:
        del tree[key]
    elif "." in key:
        raise _no_such_entry(change)
    else:
        known = key_fields(parent) if isinstance(parent, Section) else {}
        raise InputError(f"~{change.key}: there is no such key to remove. {suggest(key, known)}")


def _assign_within(tree: Tree, member: _Group | _Collection, change: Change, rest: str) -> None:
    """Make `change` within a section or a collection. `rest` is empty if it addresses all of that."""
    parent = member.section if isinstance(member, _Group) else member
    if rest:
        _assign(tree, parent, change, rest)
    elif isinstance(change.value, Mapping):
        for key, value in in_order(change.value).items():
            _assign(tree, parent, Change(f"{change.key}.{key}", value, change.sign), key)
    elif isinstance(member, _Group) and member.has_options and isinstance(change.value, str):
        tree["name"] = change.value
    else:
        raise InputError(
            f"{change.key}: this is a group of keys. Set one of them, as {change.key}.<key>=<value>."
        )


def _new_value(earlier: Any, member: _Value, change: Change, entry: str) -> Any:
    """Return a declared key's value after `change`, which addresses all of it or only its `entry`."""
    if entry:
        if _is_list(earlier) and len(earlier):
            raise InputError(f"{change.key}: a list is set whole. Give all of it, as [a,b].")
        if not member.has_entries:
            key = change.key.removesuffix(f".{entry}")
            raise InputError(f"{change.key}: unknown key. {key} takes a value, not further keys.")
        if not isinstance(earlier, Mapping):
            earlier = _site_default(earlier, member.declaration)
        return _with_entry(earlier, entry, change)
    if not isinstance(change.value, Mapping):
        return change.value
    if change.sign == "+" and isinstance(earlier, Mapping):
        return deep_union(earlier, change.value)
    if member.declaration.per_site:
        return {**_site_default(earlier, member.declaration), **change.value}
    return change.value


def _site_default(earlier: Any, declaration: Declaration) -> dict[str, Any]:
    """Return the `default` entry that values by site inherit from the earlier value, if they need one."""
    if not declaration.per_site:
        return {}
    usual = earlier.get("default") if isinstance(earlier, Mapping) else earlier
    if usual is None or _is_list(usual) or usual == declaration.default:
        return {}
    return {"default": usual}


def _with_entry(mapping: Mapping[str, Any], entry: str, change: Change) -> dict[str, Any]:
    """Return `mapping` with one entry set or removed.

    An entry's name may hold dots, as an axis `fiber.alpha` does. A dot therefore leads further in only
    where an inner mapping of that name exists.
    """
    changed = dict(mapping)
    for name, inner in mapping.items():
        if isinstance(inner, Mapping) and entry.startswith(f"{name}."):
            changed[name] = _with_entry(inner, entry.removeprefix(f"{name}."), change)
            if not changed[name]:
                del changed[name]
            return changed
    if not change.removes:
        changed[entry] = change.value
    elif entry in changed:
        del changed[entry]
    else:
        raise _no_such_entry(change)
    return changed


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _no_such_entry(change: Change) -> InputError:
    return InputError(f"~{change.key}: there is no such entry to remove. Leave this argument out.")
