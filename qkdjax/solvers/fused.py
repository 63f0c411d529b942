"""Loops and other pieces of a program that a CPU runs as one compiled function.

XLA's CPU runtime launches each operation of a loop's body on its own, which costs several times more than
the arithmetic of a step. It avoids that for loops that it deems tiny, by marking them; this marks ours.
The mark changes no result. It is internal to XLA, so it is only used where a trial shows that it works,
and a program lowered for another platform has none.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

Result = TypeVar("Result")


def _marked(function: Callable[..., Result], *arguments: Any) -> Result:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    @jax.jit
    def with_spare(closed_over: list[Array], given: list[Array]) -> tuple[Any, list[Array]]:
        # The mark goes on a spare result: XLA would split a lone one over threads, and fail to compile it.
        # The spare reads every operand, because XLA aborts on an unused one.
        firsts = [operand[(0,) * operand.ndim] != 0 for operand in (*closed_over, *given) if operand.size]
        results = jax.core.eval_jaxpr(traced.jaxpr, closed_over, *given)
        return functools.reduce(operator.or_, firsts, False), results

    def on_cpu(*operands: list[Array]) -> tuple[Any, list[Array]]:
        # XLA would move a constant operand inside, and so leave it unused.
        spare, results = with_spare(*jax.lax.optimization_barrier(operands))
        return set_xla_metadata(spare, xla_cpu_small_call="true", inlineable="false"), results

    operands = traced.consts, jax.tree.leaves(arguments)
    # Without the barrier, JAX would drop the spare as unused, and the mark with it.
    _, results = jax.lax.optimization_barrier(
        jax.lax.platform_dependent(*operands, cpu=on_cpu, default=with_spare)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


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

    XLA merges none of it with the code around it.
    """
    return _marked(function, *arguments) if _works() else function(*arguments)


def loop(count: Array, body: Callable[[Array, Result], Result], carry: Result) -> Result:
    """A scan whose length is known only at run time."""
    return call(lambda count, carry: jax.lax.fori_loop(np.int32(0), count, body, carry), count, carry)


def scan(body: Callable[[Any, Any], tuple[Any, Any]], carry: Any, inputs: Any) -> tuple[Any, Any]:
    """Arrays of one axis are fastest."""
    return call(functools.partial(jax.lax.scan, body), carry, inputs)
