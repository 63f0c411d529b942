"""A `jax.jit` whose programs outlive the process.

JAX's own cache finds a program by its lowered text, so every run still traces and lowers, which takes
longer than simulating. The `jit` here describes each call without tracing it, and asks `kept_programs` for
the program that an earlier run compiled. It does so only after `keep_in`, which the command line calls.
Whatever cannot be kept runs through plain `jax.jit`.
"""

import contextlib
import functools
import gc
import inspect
import types
from collections.abc import Callable, Container, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from qkdjax.core import kept_programs
from qkdjax.core.kept_programs import Call, KeptPrograms

# Under these settings JAX may run a function's Python code, which a kept program would bypass.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")

_programs: KeptPrograms | None = None


def keep_in(folder: Path | None) -> None:
    """Keep programs in `folder` from here on.

    With None, as at first, `jit` is `jax.jit`. It also stays so with a JAX that cannot keep programs.
    """
    global _programs
    if folder is None or not kept_programs.IS_SUPPORTED:
        _programs = None
    elif _programs is None or _programs.folder != folder:
        _programs = KeptPrograms(folder)


def make_room() -> None:
    """Unload all programs, if they take up half of the memory mappings that Linux allows a process.

    A job of a new shape adds thousands, and XLA aborts when they run out. Call this between jobs.
    """
    with contextlib.suppress(OSError, ValueError):  # other systems have no /proc
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        if 2 * _mappings() > allowed:
            if _programs is not None:
                _programs.unload()
            jax.clear_caches()
            gc.collect()


def _mappings() -> int:
    """Count the memory mappings of this process."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def jit(function: Callable[..., Any], *, static_argnames: tuple[str, ...] = (), **options: Any) -> Any:
    """Compile `function` as `jax.jit` does, and reuse the programs of earlier runs.

    `function` must not read anything that differs between runs, except its arguments.
    """
    plain = jax.jit(function, static_argnames=static_argnames, **options)
    if not _is_known_by_name(function):
        return plain
    # A program that keeps its unused arguments is fully described by its lowered text.
    keepable = jax.jit(_renamed(function), static_argnames=static_argnames, keep_unused=True, **options)
    static_keys = _places_and_names(function, static_argnames)

    @functools.wraps(function)
    def run(*positional: Any, **named: Any) -> Any:
        if _programs is None:
            return plain(*positional, **named)
        arguments = _split_arguments(positional, named, static_keys)
        call = _describe(function, options, arguments)
        if call is None:
            return plain(*positional, **named)
        program = _programs.find(call, lambda: keepable.lower(*positional, **named))
        if program is None:
            return plain(*positional, **named)
        return program(*arguments.positional, **arguments.named)

    return run


class _Arguments(NamedTuple):
    """The arguments of one call. A compiled program takes only those that are not static."""

    positional: tuple[Any, ...]
    named: dict[str, Any]
    static: tuple[tuple[int | str, Any], ...]  # each value follows its place or its name


def _places_and_names(function: Callable[..., Any], names: tuple[str, ...]) -> set[int | str]:
    """Return the given names of parameters and their places, since a caller may pass them either way."""
    keys: set[int | str] = set(names)
    for place, name in enumerate(inspect.signature(function).parameters):
        if name in names:
            keys.add(place)
    return keys


def _split_arguments(
    positional: tuple[Any, ...], named: dict[str, Any], static_keys: Container[int | str]
) -> _Arguments:
    """Set apart the arguments whose place or name is in `static_keys`."""
    given: list[tuple[int | str, Any]] = [*enumerate(positional), *named.items()]
    return _Arguments(
        positional=tuple(value for place, value in enumerate(positional) if place not in static_keys),
        named={name: value for name, value in named.items() if name not in static_keys},
        static=tuple((key, value) for key, value in given if key in static_keys),
    )


def _describe(function: Callable[..., Any], options: dict[str, Any], arguments: _Arguments) -> Call | None:
    """Return what tracing this call depends on, or None if JAX has to see the function itself."""
    leaves, structure = jax.tree.flatten((arguments.positional, arguments.named))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return None  # a caller's grad, vmap or jit cannot pass through a compiled program
    settings = jax.config.values
    if any(settings.get(name) for name in _DEBUGGING):
        return None
    # Moving the cache changes no program.
    relevant = [(name, value) for name, value in settings.items() if name != "jax_compilation_cache_dir"]
    return Call(
        function=f"{function.__module__}.{function.__qualname__}",
        settings=repr([options, sorted(relevant)]),
        static=arguments.static,
        structure=structure,
        types=tuple(_type_of(leaf) for leaf in leaves),
    )


def _type_of(leaf: Any) -> Hashable:
    """Return what a program assumes of one array: its shape, its type, and any devices that it is tied to."""
    kind = jax.typeof(leaf)
    placement = None
    if isinstance(leaf, jax.Array) and leaf.committed:
        placement = repr(leaf.sharding)
    return kind.shape, kind.dtype, kind.weak_type, placement


def _is_known_by_name(function: Callable[..., Any]) -> bool:
    """Return whether the function's name and the package's source say all that it does."""
    if not isinstance(function, types.FunctionType) or function.__closure__:
        return False
    is_local_or_lambda = "<" in function.__qualname__
    return function.__module__.startswith("qkdjax.") and not is_local_or_lambda


def _renamed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` under a name that JAX's own cache never holds, so that it is really compiled.

    A program that JAX has loaded from its cache serializes without error, but the copy cannot run.
    """

    def renamed(*positional: Any, **named: Any) -> Any:
        return function(*positional, **named)

    renamed.__name__ = f"kept_{function.__name__}"
    renamed.__qualname__ = renamed.__name__
    renamed.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return renamed
