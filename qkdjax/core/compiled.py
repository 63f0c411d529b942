"""A `jax.jit` whose programs outlive the process.

JAX's own cache finds a program by its lowered text, so every run still traces and lowers, which takes
longer than simulating. This one finds it by all that tracing depends on: the package's source, the
libraries, the devices, JAX's settings, the static arguments, and the structure and types of the others.
Failing that, it too goes by the lowered text, so that an edit compiles only the programs that it changes.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
import io
import math
import os
import pickle
import sys
import types
from collections.abc import Callable, Hashable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import serialize_executable
from jaxlib import xla_client

from qkdjax.core.store import Store

_PACKAGE = Path(__file__).resolve().parents[1]
_VERSIONED = ("qkdjax", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
# The code whose changes a program's name reflects.
_KNOWN = {*_VERSIONED, "builtins", "collections", "copyreg", "functools"}
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")

_programs: "_Programs | None" = None


class _Call(NamedTuple):
    function: str
    settings: str
    static: tuple[Any, ...]  # each with its place or name
    structure: Any
    types: tuple[Hashable, ...]


def keep_in(folder: Path | None) -> None:
    """From now on, keep programs in `folder`. With None, as at first, `jit` is `jax.jit`."""
    global _programs
    if folder is None:
        _programs = None
    elif _programs is None or _programs.folder != folder:
        _programs = _Programs(folder)


def make_room() -> None:
    """Unload all programs, if they take up half of the memory mappings that Linux allows a process.

    A job of a new shape adds thousands, and XLA aborts when they run out. Call this between jobs.
    """
    with contextlib.suppress(OSError, ValueError):
        if 2 * _mappings() > int(Path("/proc/sys/vm/max_map_count").read_text()):
            if _programs is not None:
                _programs.unload()
            jax.clear_caches()
            gc.collect()


def _mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def jit(function: Callable[..., Any], *, static_argnames: tuple[str, ...] = (), **options: Any) -> Any:
    """As `jax.jit`. `function` must not read anything that differs between runs, except its arguments."""
    jitted = jax.jit(function, static_argnames=static_argnames, **options)
    if not _is_named(function):
        return jitted
    # A program with all its arguments is fully described by its text.
    keepable = jax.jit(_renamed(function), static_argnames=static_argnames, keep_unused=True, **options)
    names = inspect.signature(function).parameters
    static = {*static_argnames, *(place for place, name in enumerate(names) if name in static_argnames)}

    @functools.wraps(function)
    def run(*arguments: Any, **named: Any) -> Any:
        if _programs is None:
            return jitted(*arguments, **named)
        traced = (
            tuple(value for place, value in enumerate(arguments) if place not in static),
            {name: value for name, value in named.items() if name not in static},
        )
        leaves, structure = jax.tree.flatten(traced)
        settings = jax.config.values
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or any(map(settings.get, _DEBUGGING)):
            return jitted(*arguments, **named)
        fixed = tuple(entry for entry in (*enumerate(arguments), *named.items()) if entry[0] in static)
        call = _Call(
            f"{function.__module__}.{function.__qualname__}",
            repr([options, _relevant(settings)]),
            fixed,
            structure,
            tuple(map(_type_of, leaves)),
        )
        program = _programs.find(call, lambda: keepable.lower(*arguments, **named))
        return jitted(*arguments, **named) if program is None else program(*traced[0], **traced[1])

    return run


def _is_named(function: Callable[..., Any]) -> bool:
    """Whether its name and the package's source say all that it does."""
    if not isinstance(function, types.FunctionType) or function.__closure__:
        return False
    return function.__module__.startswith("qkdjax.") and "<" not in function.__qualname__


def _renamed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under a name that JAX's cache never holds. What it loads serializes without error, but cannot run."""

    def renamed(*arguments: Any, **named: Any) -> Any:
        return function(*arguments, **named)

    renamed.__name__ = renamed.__qualname__ = f"kept_{function.__name__}"
    renamed.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return renamed


def _relevant(settings: dict[str, Any]) -> list[tuple[str, Any]]:
    return sorted(entry for entry in settings.items() if entry[0] != "jax_compilation_cache_dir")


def _type_of(leaf: Any) -> Hashable:
    kind = jax.typeof(leaf)
    placed = repr(leaf.sharding) if isinstance(leaf, jax.Array) and leaf.committed else None
    return kind.shape, kind.dtype, kind.weak_type, placed


class _Describer(pickle.Pickler):
    """Refuses a user's classes and functions, such as a curve, which may change under the same name."""

    def reducer_override(self, value: Any) -> Any:
        owner = value if isinstance(value, type | types.FunctionType) else type(value)
        if owner.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{owner} is not part of the package")
        return NotImplemented


class _Programs:
    """The store has two kinds of entry: a call's, which names a program, and the program's."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._store, self._edited = folder, Store(folder), _edit_times()
        self._source = [hashlib.sha256(path.read_bytes()).digest() for path in self._edited]
        self._found: dict[_Call, Any] = {}

    def find(self, call: _Call, lower: Callable[[], Any]) -> Any:
        """The program for `call`, or None if it is of a kind that cannot be kept."""
        if call not in self._found:
            try:
                name = _digest(self._source, call)
            except Exception:
                self._found[call] = None
            else:
                self._found[call] = self._recalled(name, call) or self._made(name, call, lower())
        return self._found[call]

    def unload(self) -> None:
        self._found.clear()

    def _recalled(self, name: str, call: _Call) -> Any:
        with contextlib.suppress(Exception):
            program_name, results = pickle.loads(self._store.read(name))
            return self._loaded(program_name, call, results)
        return None

    def _made(self, name: str, call: _Call, lowered: Any) -> Any:
        program_name, results = _digest(call.settings, call.types, lowered.as_text()), lowered.out_tree
        try:
            program = self._loaded(program_name, call, results)
        except Exception:
            with persistent_cache_min_compile_time_secs(math.inf):  # keeps it out of JAX's cache
                program = lowered.compile()
            with contextlib.suppress(Exception):  # not every backend can serialize every program
                executable, _, _ = serialize_executable.serialize(program)
                devices = [device.id for device in program.runtime_executable().local_devices()]
                self._store.write(program_name, pickle.dumps((executable, devices)))
        with contextlib.suppress(Exception):
            entry = pickle.dumps((program_name, results))
            # After an edit, a module that was imported late need not be the one in the digest.
            if pickle.loads(entry)[1] == results and _edit_times() == self._edited:
                self._store.write(name, entry)
        return program

    def _loaded(self, program_name: str, call: _Call, results: Any) -> Any:
        executable, devices = pickle.loads(self._store.read(program_name))
        by_id = {device.id: device for device in jax.local_devices()}
        return serialize_executable.deserialize_and_load(
            executable, call.structure, results, execution_devices=[by_id[number] for number in devices]
        )


def _digest(*parts: Any) -> str:
    describer = _Describer(description := io.BytesIO())
    describer.fast = True  # equal values give equal bytes, whichever of them are one object
    describer.dump((_platform(), parts))
    return hashlib.sha256(description.getvalue()).hexdigest()


def _edit_times() -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in sorted(_PACKAGE.rglob("*.py")) if path.is_file()}


@functools.cache
def _platform() -> tuple[Any, ...]:
    """The nodes of a cluster may share a folder. JAX's own cache tells them apart by their topology too."""
    devices = jax.local_devices()
    versions = [sys.version, devices[0].client.platform_version]
    for name in _VERSIONED:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    topology = xla_client.get_topology_for_devices(devices).fingerprint()
    return versions, topology, [device.device_kind for device in devices], os.environ.get("XLA_FLAGS")
