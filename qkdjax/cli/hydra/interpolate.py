"""Resolve `${...}` with OmegaConf, within a bound on the work."""

import sys
from collections.abc import Callable
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qkdjax.core.errors import InputError

# Keys that each repeat the last one twice grow without bound, and OmegaConf sets no limit of its own.
_MOST_CALLS = 3_000_000


class _TooLong(BaseException):
    """Not an `Exception`, which OmegaConf would catch."""


def _hydra_key(path: str, *, _root_: Any) -> Any:
    return OmegaConf.select(_root_, f"hydra.{path}")


def resolve(value: Any, context: Callable[[], dict[str, Any]], key: str = "") -> Any:
    """`value`, which stands at `key` of the config that `context` gives, with its interpolations resolved."""
    if "${" not in repr(value):
        return value
    calls, current = 0, key

    def count(*_: Any) -> None:
        nonlocal calls
        if (calls := calls + 1) > _MOST_CALLS:
            raise _TooLong

    def walk(plain: Any, parent: Any, name: Any, key: str) -> Any:
        nonlocal current
        if "${" not in repr(plain):
            return plain
        current = key
        node = parent[name]
        if isinstance(plain, dict):
            return {child: walk(plain[child], node, child, f"{key}.{child}".lstrip(".")) for child in plain}
        if isinstance(plain, list):
            return [walk(member, node, index, key) for index, member in enumerate(plain)]
        return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node

    # Hydra's own `${hydra:key}` reads one global config, which knows no job's number.
    OmegaConf.register_new_resolver("hydra", _hydra_key, replace=True)
    profiler = sys.getprofile()
    try:
        parent: Any = {"": OmegaConf.create(context())}
        *path, name = ["", *key.split(".")] if key else [""]
        for step in path:
            parent = parent[step]
        sys.setprofile(count)
        return walk(value, parent, name, key)
    except (_TooLong, RecursionError):
        problem = "its ${...} references never end, or grow too large"
        raise InputError(f"{current}: {problem}. Use fewer.") from None
    except OmegaConfBaseException as error:
        where, problem = current or error.full_key, str(error).splitlines()[0].rstrip(".")
        raise InputError(f"{where}: {problem:.200}. Correct the ${{...}} reference.") from None
    finally:
        sys.setprofile(profiler if callable(profiler) else None)
