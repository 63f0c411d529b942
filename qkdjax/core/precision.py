"""Run cheap JAX code in float64, whatever the caller's setting."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from qkdjax.core.compiled import jit


@functools.cache
def quick_compile() -> dict[str, Any]:
    """Such code takes far longer to optimise than to run. A jaxlib that lacks an option goes without."""
    wanted: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    options = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(abs).lower(1.0).compile({name: value})
            options[name] = value
    return options


def in_float64(function: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Compile `function`, run it in float64 and return NumPy arrays."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return jit(function, static_argnames=static, compiler_options=quick_compile())

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(compiled()(*arguments))

    return run
