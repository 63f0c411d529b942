"""Move between plain mappings, with dotted or nested keys, and checked sections.

`update` goes from a mapping to a section: `merge` lays the keys into a tree, and the section is rebuilt from
that tree, with each value checked by `coerce`. `to_mapping` and `entries` go the other way.
"""

import dataclasses
import re
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from qkdjax.core import coerce, merge, units
from qkdjax.core.coerce import LARGEST as LARGEST
from qkdjax.core.coerce import number as number
from qkdjax.core.declare import Declaration, Section
from qkdjax.core.errors import InputError, nearest, suggest
from qkdjax.core.merge import Tree
from qkdjax.core.traced import refuse_traced

S = TypeVar("S", bound=Section)
_MOST_OPTIONS_NAMED = 3  # in the error about a key that only other options have


class _UnknownKeyError(InputError):
    """A key that its section lacks. `update` rewords this error, since it knows the keys elsewhere too."""

    def __init__(self, key: str, value: Any, nearby: list[str]) -> None:
        super().__init__(f"{key}: unknown key. {suggest(key, nearby)}")
        self.key = key
        self.nearby = nearby
        self.innermost, _ = next(dotted({key: value}))  # `fibre.alpha`, for the key `fibre` with {alpha: 1}


def update(section: S, changes: Mapping[str, Any], key: str = "", *, beside: Iterable[str] = ()) -> S:
    """Return a copy of `section`, which stands at `key`, with `changes` applied and every value checked.

    The error about an unknown key suggests others from all of the section, and from the keys `beside` it.
    """
    tree: Tree = {}
    merge.lay(tree, section, changes, key)
    try:
        return _rebuilt(section, tree, key)
    except _UnknownKeyError as error:
        raise _with_best_hint(error, [*_possible_keys(section, key), *beside]) from None


def entries(section: Section, key: str = "") -> Iterator[tuple[str, Any, Declaration]]:
    """Yield every declared key under `section`, with its value and its declaration."""
    for field in dataclasses.fields(section):
        value = getattr(section, field.name)
        name = _join(key, field.name)
        if "declaration" in field.metadata:
            declaration = field.metadata["declaration"]
            if value is None and declaration.leaf:  # an optional number that is not given is no leaf
                declaration = dataclasses.replace(declaration, leaf=False)
            yield name, value, declaration
        elif "item" in field.metadata:
            for item, member in value.items():
                yield from entries(member, f"{name}.{item}")
        elif isinstance(value, Section):
            yield from entries(value, name)


def possible_entries(section: Section, key: str = "") -> Iterator[tuple[str, Declaration]]:
    """Yield every key under `section`, and then those that another option of one of its groups would add."""
    for name, _, declaration in entries(section, key):
        yield name, declaration
    for field in dataclasses.fields(section):
        for option in field.metadata.get("options", {}).values():
            yield from possible_entries(option(), _join(key, field.name))


def doubts(section: Section, key: str = "") -> list[str]:
    """Return a question about each value under `section` that may have lost its unit."""
    questions: list[str] = []
    for name, value, declaration in entries(section, key):
        questions.extend(units.doubts(name, value, declaration))
    return questions


def to_mapping(section: Section) -> dict[str, Any]:
    """Return the section as nested plain values, from which `update` rebuilds it."""
    mapping: dict[str, Any] = {}
    for field in dataclasses.fields(section):
        value = getattr(section, field.name)
        if "item" in field.metadata:
            members = {name: to_mapping(member) for name, member in value.items()}
            # Without its null, a built-in member that was removed would come back.
            removed = {name: None for name in field.metadata["defaults"]() if name not in value}
            mapping[field.name] = members | removed
        elif isinstance(value, Section):
            mapping[field.name] = to_mapping(value)
        elif "declaration" in field.metadata:
            mapping[field.name] = coerce.plain(value)
    return mapping


def dotted(
    mapping: Mapping[str, Any], prefix: str = "", is_value: Callable[[str, Mapping], bool] | None = None
) -> Iterator[tuple[str, Any]]:
    """Yield the values of a nested mapping by dotted key. `is_value(key, inner)` keeps a mapping whole."""
    for name, value in mapping.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and value and not (is_value and is_value(key, value)):
            yield from dotted(value, f"{key}.", is_value)
        else:
            yield key, value


def _rebuilt(section: S, tree: Tree, key: str) -> S:
    """Return `section` with the values of `tree`. The values that stay are checked again too."""
    fields = merge.key_fields(section)
    for name, value in tree.items():
        if name in fields:
            continue
        if "." in name:
            nearby = [known for known, _, _ in entries(section, key)]
        else:
            nearby = [_join(key, known) for known in fields]
        raise _UnknownKeyError(_join(key, name), value, nearby)
    values = {}
    for name, field in fields.items():
        values[name] = _rebuilt_field(getattr(section, name), field, tree, _join(key, name))
    return dataclasses.replace(section, **values).checked(key)


def _rebuilt_field(current: Any, field: dataclasses.Field, tree: Tree, key: str) -> Any:
    """Return the new value of the field at `key`. `tree` holds the changes to the field's section."""
    if "declaration" in field.metadata:
        if field.name not in tree:
            return coerce.field_value(current, field, key)
        is_leaf = field.metadata["declaration"].leaf
        refuse_traced(tree[field.name], key, key if is_leaf else None)
        return coerce.field_value(tree[field.name], field, key)
    inner = tree.get(field.name, {})
    if "item" in field.metadata:
        return _rebuilt_collection(current, field, inner, key)
    if "options" in field.metadata:
        return _rebuilt_variant(current, field.metadata["options"], inner, key)
    return _rebuilt(current, inner, key)


def _rebuilt_variant(current: Any, options: Mapping[str, Callable[[], Section]], tree: Tree, key: str) -> Any:
    """Rebuild a section that is one of `options`, switching to the option that `tree` names."""
    name = str(tree.get("name", current.name))
    if name != current.name:
        if name not in options:
            raise InputError(f"{key}: unknown option {name!r}. {suggest(name, options)}")
        chosen = options[name]()
        kept = merge.surviving(to_mapping(current), to_mapping(options[current.name]()), to_mapping(chosen))
        merge.lay(kept, chosen, tree, key)
        current = chosen
        tree = kept
    try:
        return _rebuilt(current, tree, key)
    except _UnknownKeyError as error:
        owners = [option for option, make in options.items() if error.key in _possible_keys(make(), key)]
        if not owners:
            raise
        choices = " or ".join(f"{key}={option}" for option in owners[:_MOST_OPTIONS_NAMED])
        raise InputError(f"{error.key}: unknown key for {key}={current.name}. Add {choices}.") from None


def _rebuilt_collection(
    current: Mapping[str, Section], field: dataclasses.Field, tree: Tree, key: str
) -> OrderedDict[str, Section]:
    """Rebuild each member of a collection. New members go last, and a null in `tree` removes one."""
    members: OrderedDict[str, Section] = OrderedDict()  # JAX would sort the keys of a plain dict
    new_names = [name for name in tree if name not in current]
    for name in [*current, *new_names]:
        changes = tree.get(name, {})
        if changes is None:
            if name not in current and name not in field.metadata["defaults"]():
                raise InputError(f"{key}.{name}: there is no such entry to remove. {suggest(name, current)}")
            continue
        if not re.fullmatch(r"\w[\w-]*", name) or name == "all":
            raise InputError(f"{key}.{name}: use a name of letters, digits, _ and -, other than 'all'.")
        if name in current:
            members[name] = _rebuilt(current[name], changes, f"{key}.{name}")
            continue
        try:
            members[name] = _rebuilt(field.metadata["item"](), changes, f"{key}.{name}")
        except InputError as error:
            # The name may be a slip for that of an existing member.
            raise InputError(f"{error} ({name} is a new entry. {suggest(name, current)})") from None
    return members


def _with_best_hint(error: _UnknownKeyError, elsewhere: list[str]) -> InputError:
    """Reword the error about an unknown key, so that it may also suggest one of the keys `elsewhere`."""
    known = list(dict.fromkeys([*error.nearby, *elsewhere]))
    known = [name for name in known if name not in (error.key, error.innermost)]
    # With nested keys, the name that gives the key away may lie further in, as `alpha` does in `fibre`.
    endings = {_last_name(name) for name in known}
    wrong = error.key
    if _last_name(error.key) not in endings and _last_name(error.innermost) in endings:
        wrong = error.innermost
    candidates = known if nearest(wrong, known) else error.nearby
    return InputError(f"{wrong}: unknown key. {suggest(wrong, candidates)}")


def _possible_keys(section: Section, key: str) -> list[str]:
    return [name for name, _ in possible_entries(section, key)]


def _last_name(key: str) -> str:
    return key.rpartition(".")[2]


def _join(prefix: str, name: str) -> str:
    return ".".join(part for part in (prefix, name) if part)
