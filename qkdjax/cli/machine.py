"""This process: JAX's devices and compilation cache. Nothing else in the package changes a JAX setting."""

import contextlib
import functools
import os
import platform
import re
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import Any

from qkdjax.core import private_folder
from qkdjax.core.cores import usable_cores

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")
_EXTRA_OPTIONS = "--xla_backend_extra_options"
_show_warning = warnings.showwarning


def configure(jobs: int = 1) -> None:
    """Set JAX up for a process that shares this machine's cores with `jobs - 1` others."""
    _split_cpu(max(1, usable_cores() // jobs))
    _set_up_cache()
    _shorten_compiling()


def _shorten_compiling() -> None:
    """Switch off two things that cost time to compile and save none, unless the user has set them."""
    import jax

    if "JAX_TRACEBACK_IN_LOCATIONS_LIMIT" not in os.environ:
        jax.config.update("jax_traceback_in_locations_limit", 0)  # Python's call stack, on each operation
    flags = os.environ.get("XLA_FLAGS", "")
    if _EXTRA_OPTIONS not in flags:
        # Only a CPU's compiler reads this, and only XLA_FLAGS can set it. The solvers' loops are too short
        # to gain from unrolling, which takes a third of the time to compile them.
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}=xla_cpu_disable_loop_unrolling".strip()


def _split_cpu(devices: int) -> None:
    """Make this many devices of the CPU, unless the user has chosen a number.

    They are not used where JAX finds an accelerator.
    """
    import jax  # `--help` reads this module, and should not wait for JAX

    set_by_flag = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if set_by_flag or jax.config.values["jax_num_cpu_devices"] >= 0:
        return
    with contextlib.suppress(RuntimeError):  # JAX has started, so its devices are fixed
        jax.config.update("jax_num_cpu_devices", devices)


def _set_up_cache() -> None:
    """Keep compiled programs between runs, in the folder that the user names or else in `cache_folder`."""
    import jax

    from qkdjax.core import compiled

    # A cache that is full, read-only or damaged only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    cache = jax.config.values["jax_compilation_cache_dir"]
    try:
        if cache is None:
            cache = str(cache_folder())
        is_local_folder = cache and "://" not in cache
        if is_local_folder:
            private_folder.create(Path(cache))  # JAX's own entries hold executable code too
            compiled.keep_in(Path(cache, "qkdjax-programs").absolute())
            warnings.filterwarnings("always", _UNREADABLE.pattern)
            warnings.showwarning = _heal
    except (OSError, RuntimeError):  # the latter if the user has no home folder
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_compilation_cache_dir", cache)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _heal(message: Warning | str, *details: Any, **named: Any) -> None:
    """Delete the cache entry that JAX warns it cannot read, and show any other warning as usual.

    JAX never replaces an entry, and would compile in every run. The warning names only the function, so its
    entries for other shapes go too.
    """
    import jax

    unreadable = _UNREADABLE.match(str(message))
    if not unreadable:
        _show_warning(message, *details, **named)
        return
    function = unreadable[1]
    for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{function}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()


def cache_folder() -> Path:
    """Return the usual folder of the compilation cache, within the user's cache folder."""
    given = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    if given:
        caches = Path(given)
    elif sys.platform == "darwin":
        caches = Path.home() / "Library" / "Caches"
    else:
        caches = Path.home() / ".cache"
    return caches / "qkdjax" / "jax"


def spare_cores() -> int:
    """Count the cores that are left for processes that draw figures."""
    return usable_cores() - 1


@functools.cache  # a worker runs many jobs
def end_with(owner: int) -> None:
    """End this process when its parent or the process `owner` has gone. After `kill -9`, nothing else would.

    Never call this on Windows, where signal 0 is no harmless probe.
    """
    parent = os.getppid()

    def watch() -> None:
        with contextlib.suppress(OSError):
            while os.getppid() == parent:
                os.kill(owner, 0)  # sends nothing, and fails if there is no such process
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def device() -> dict[str, Any]:
    """Describe what JAX computes on, for `run.json`."""
    import jax

    devices = jax.local_devices()
    return {
        "platform": devices[0].platform,
        "kind": devices[0].device_kind,
        "count": len(devices),
        "float64": bool(jax.config.values["jax_enable_x64"]),
        "system": f"{platform.system()} {platform.machine()}",
    }
