"""Resolve `${...}` with OmegaConf, within a bound on the work."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qkdjax.core.errors import InputError

# Keys that each repeat the last one twice grow without bound, and OmegaConf sets no limit of its own.
_MOST_CALLS = 3_000_000


class _TooLong(BaseException):
    """Stops a resolution that takes too many calls. It is no `Exception`, which OmegaConf would catch."""


def resolve(value: Any, context: Callable[[], dict[str, Any]], key: str = "") -> Any:
    """Return `value` with its references resolved. It stands at `key` of the config that `context` gives.

    That config is slow to build, so `context` is called only if there is a reference.
    """
    if not _has_reference(value):
        return value
    # Hydra's own `${hydra:key}` reads one global config, which knows no job's number.
    OmegaConf.register_new_resolver("hydra", _hydra_key, replace=True)
    walk = _Walk(key)
    try:
        # Held in a dict, the whole config has a parent and a name like any part of it.
        parent: Any = {"": OmegaConf.create(context())}
        name = ""
        if key:
            for step in key.split("."):
                parent = parent[name]
                name = step
        with _bounded_calls():
            return walk.resolved(value, parent, name, key)
    except (_TooLong, RecursionError):
        problem = "its ${...} references never end, or grow too large"
        raise InputError(f"{walk.key}: {problem}. Use fewer.") from None
    except OmegaConfBaseException as error:
        problem = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"{walk.key or error.full_key}: {problem:.200}. Correct the ${{...}} reference."
        ) from None


class _Walk:
    """Resolves a plain value part by part. `key` is that of the part in hand, for an error to name."""

    def __init__(self, key: str) -> None:
        self.key = key

    def resolved(self, plain: Any, parent: Any, name: Any, key: str) -> Any:
        """Resolve `plain`, whose twin in OmegaConf's config is `parent[name]`."""
        if not _has_reference(plain):
            return plain
        self.key = key
        node = parent[name]  # OmegaConf resolves a reference when it is read
        if isinstance(plain, dict):
            return {
                child: self.resolved(member, node, child, f"{key}.{child}".lstrip("."))
                for child, member in plain.items()
            }
        if isinstance(plain, list):
            return [self.resolved(member, node, index, key) for index, member in enumerate(plain)]
        if OmegaConf.is_config(node):
            return OmegaConf.to_container(node, resolve=True)
        return node


@contextlib.contextmanager
def _bounded_calls() -> Iterator[None]:
    """Raise `_TooLong` within the block once Python's profiling hook has seen too many calls and returns."""
    calls = 0

    def count(*_: Any) -> None:
        nonlocal calls
        calls += 1
        if calls > _MOST_CALLS:
            raise _TooLong

    profiler = sys.getprofile()
    sys.setprofile(count)
    try:
        yield
    finally:
        sys.setprofile(profiler if callable(profiler) else None)


def _has_reference(value: Any) -> bool:
    return "${" in repr(value)


def _hydra_key(path: str, *, _root_: Any) -> Any:
    return OmegaConf.select(_root_, f"hydra.{path}")
