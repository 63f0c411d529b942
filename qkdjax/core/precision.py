"""Run cheap JAX code in float64, whatever the caller's setting.

This is for small computations whose results are used on the host. They take far longer to optimise than to
run, so they are compiled with XLA's optimisations off.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from qkdjax.core import backend
from qkdjax.core.compiled import jit

_QUICK_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@functools.cache
def quick_compile() -> dict[str, Any]:
    """Return the compiler options that shorten compiling on a CPU, and none on another device."""
    if not backend.is_cpu():
        return {}
    options = {}
    for name, value in _QUICK_OPTIONS.items():
        # A jaxlib that lacks an option refuses it, so each is tried on a trivial program.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(abs).lower(1.0).compile({name: value})
            options[name] = value
    return options


def in_float64(function: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Return a compiled form of `function` that runs in float64 and gives NumPy arrays.

    `static` names its static arguments.
    """

    # This waits for the first call, because `quick_compile` starts JAX's backend and so fixes the devices.
    @functools.cache
    def compiled() -> Callable[..., Any]:
        return jit(function, static_argnames=static, compiler_options=quick_compile())

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(compiled()(*arguments))

    return run
