"""Loops and other pieces of a program that a CPU runs as one compiled function.

XLA's CPU runtime launches each operation of a loop's body on its own, which costs several times more than
the arithmetic of a step. It avoids that for loops that it deems tiny, by marking them; this marks ours.
The mark changes no result. It is internal to XLA, so it is only used where a trial shows that it works,
and a program lowered for another platform has none.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

Result = TypeVar("Result")


def _marked(function: Callable[..., Result], *arguments: Any) -> Result:
    # The mark goes on a spare result. XLA would split a lone one over threads, and then fail to compile it.
    jitted = jax.jit(lambda *arguments: (False, function(*arguments)))

    def on_cpu(*arguments: Any) -> tuple[Any, Result]:
        spare, result = jitted(*arguments)
        return set_xla_metadata(spare, xla_cpu_small_call="true", inlineable="false"), result

    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=jitted)[1]


@functools.cache
def _works() -> bool:
    if jax.default_backend() != "cpu":
        return False

    def column_sums(rows: Array) -> Array:
        total, _ = jax.lax.scan(lambda total, row: (total + row, None), rows[0], rows)
        return rows + total[None]

    def trial(rows: Array) -> Array:
        nested = functools.partial(_marked, functools.partial(_marked, column_sums))
        return jax.lax.while_loop(lambda rows: rows[0, 0] < 9, nested, rows)

    try:
        jax.jit(trial).lower(np.ones((3, 512), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def call(function: Callable[..., Result], *arguments: Any) -> Result:
    """For elementwise arithmetic, gathers, branches and loops, but no scatter or sort.

    XLA merges none of it with the code around it. Every array that `function` takes or closes over must
    affect its result: XLA aborts on an unused one.
    """
    return _marked(function, *arguments) if _works() else function(*arguments)


def scan(body: Callable[[Any, Any], tuple[Any, Any]], carry: Any, inputs: Any) -> tuple[Any, Any]:
    """Arrays of one axis are fastest."""
    return call(functools.partial(jax.lax.scan, body), carry, inputs)
