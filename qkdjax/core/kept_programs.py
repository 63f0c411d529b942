"""Save compiled programs on disk and find them again, for `compiled.jit`.

The store has two kinds of entry, each named by a digest:

- A *call's entry* is found by all that tracing depends on: the package's source, the libraries, the devices,
  JAX's settings, the static arguments, and the structure and types of the others. It names a program's entry.
- A *program's entry* is found by the lowered text, and holds the executable.

A repeated run finds the call's entry, and so neither traces nor compiles. After an edit it traces again, but
compiles only the programs whose text has changed. Entries are pickles, which is why the store is private.
"""

import contextlib
import functools
import hashlib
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

from qkdjax.core.store import Store

# JAX does not promise to keep these names. Without them, programs are not kept.
try:
    from jax._src.config import persistent_cache_min_compile_time_secs
    from jax.experimental.serialize_executable import deserialize_and_load, serialize
    from jaxlib.xla_client import get_topology_for_devices
except ImportError:
    IS_SUPPORTED = False
else:
    IS_SUPPORTED = True

_PACKAGE = Path(__file__).resolve().parents[1]
_VERSIONED = ("qkdjax", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
# The packages whose changes a digest reflects. Those of the standard library change with Python's version.
_TRACKED = {*_VERSIONED, "builtins", "collections", "copyreg", "functools"}


class Call(NamedTuple):
    """What decides the program that one call needs, apart from the source and the platform."""

    function: str  # its module and name
    settings: str  # the options of `jit`, and JAX's settings
    static: tuple[Any, ...]  # the static arguments, each with its place or name
    structure: Any  # the pytree structure of the other arguments
    types: tuple[Hashable, ...]  # the shape, type and placement of each of their arrays


class KeptPrograms:
    """The programs in one folder, and those of them that this process has loaded."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._store = Store(folder)
        self._edit_times = _edit_times()
        self._source = [hashlib.sha256(path.read_bytes()).digest() for path in self._edit_times]
        self._found: dict[Call, Any] = {}

    def find(self, call: Call, lower: Callable[[], Any]) -> Any:
        """Return the program for `call`, or None if it is of a kind that cannot be kept.

        `lower` traces and lowers the call. It is used only if the store does not know the call.
        """
        if call not in self._found:
            self._found[call] = self._recall_or_make(call, lower)
        return self._found[call]

    def unload(self) -> None:
        """Drop the programs from memory. They stay on disk."""
        self._found.clear()

    def _recall_or_make(self, call: Call, lower: Callable[[], Any]) -> Any:
        """Load the program that the call's entry names, or else lower the call and write that entry."""
        try:
            call_name = _digest(self._source, call)
        except Exception:  # the call holds a user's class, or something else that cannot be pickled
            return None
        with contextlib.suppress(Exception):  # either entry may be missing or unusable
            program_name, result_structure = pickle.loads(self._store.read(call_name))
            return self._load(program_name, call, result_structure)

        lowered = lower()
        program_name = _digest(call.settings, call.types, lowered.as_text())
        try:
            program = self._load(program_name, call, lowered.out_tree)
        except Exception:
            program = self._compile_and_save(program_name, lowered)
        self._save_call(call_name, program_name, lowered.out_tree)
        return program

    def _load(self, program_name: str, call: Call, result_structure: Any) -> Any:
        """Load a program's entry onto the devices for which it was compiled. Raises if that fails."""
        executable, device_ids = pickle.loads(self._store.read(program_name))
        by_id = {device.id: device for device in jax.local_devices()}
        devices = [by_id[device_id] for device_id in device_ids]
        return deserialize_and_load(executable, call.structure, result_structure, execution_devices=devices)

    def _compile_and_save(self, program_name: str, lowered: Any) -> Any:
        """Compile a program and return it, having written its entry if possible."""
        with persistent_cache_min_compile_time_secs(math.inf):  # keeps it out of JAX's own cache
            program = lowered.compile()
        with contextlib.suppress(Exception):  # not every backend can serialize every program
            executable, _, _ = serialize(program)
            device_ids = [device.id for device in program.runtime_executable().local_devices()]
            self._store.write(program_name, pickle.dumps((executable, device_ids)))
        return program

    def _save_call(self, call_name: str, program_name: str, result_structure: Any) -> None:
        """Write a call's entry, unless it could mislead a later run."""
        with contextlib.suppress(Exception):  # the structure may hold what cannot be pickled
            entry = pickle.dumps((program_name, result_structure))
            _, restored_structure = pickle.loads(entry)
            # After an edit, a module that was imported late need not be the one in the digest.
            is_unedited = _edit_times() == self._edit_times
            if restored_structure == result_structure and is_unedited:
                self._store.write(call_name, entry)


class _Describer(pickle.Pickler):
    """A pickler that refuses a user's classes and functions, which may change under the same name."""

    def reducer_override(self, value: Any) -> Any:
        is_definition = isinstance(value, type | types.FunctionType)
        definition = value if is_definition else type(value)
        package, _, _ = definition.__module__.partition(".")
        if package not in _TRACKED:
            raise pickle.PicklingError(f"{definition} is not part of the package")
        return NotImplemented  # pickle it as usual


def fingerprint(*parts: Any) -> str:
    """Return a hash that differs if the contents of `parts` do. Raises if they cannot be described."""
    description = io.BytesIO()
    describer = _Describer(description)
    describer.fast = True  # equal values give equal bytes, whichever of them are one object
    describer.dump(parts)
    return hashlib.sha256(description.getvalue()).hexdigest()


def _digest(*parts: Any) -> str:
    """Return a file name that stands for `parts` on this platform."""
    return fingerprint(_platform(), parts)


def _edit_times() -> dict[Path, int]:
    """Return each source file of the package with the time of its last change."""
    paths = sorted(_PACKAGE.rglob("*.py"))
    return {path: path.stat().st_mtime_ns for path in paths if path.is_file()}


@functools.cache
def _platform() -> tuple[Any, ...]:
    """Describe the software and the devices on which a program runs.

    The nodes of a cluster may share a folder. Their topology tells them apart, as it does in JAX's own cache.
    """
    devices = jax.local_devices()
    versions = [sys.version, devices[0].client.platform_version]
    for name in _VERSIONED:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    topology = get_topology_for_devices(devices).fingerprint()
    kinds = [device.device_kind for device in devices]
    return versions, topology, kinds, os.environ.get("XLA_FLAGS")
