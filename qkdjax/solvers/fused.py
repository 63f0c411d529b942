"""Loops and other pieces of a program that a CPU runs as one compiled function.

XLA's CPU runtime launches each operation of a loop's body on its own, which costs several times more than
the arithmetic of a step. It avoids that for loops that it deems tiny, by marking them; this marks ours.
The mark changes no result. It is internal to XLA, so it is only used where a trial shows that it works,
and a program lowered for another platform has none. The solvers reach it through `forms.CpuForm`.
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


def call(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return `function(*arguments)`, which a CPU runs as one compiled function.

    It may hold elementwise arithmetic, gathers, branches and loops, but no scatter or sort. XLA merges none
    of it with the code around it.
    """
    if _mark_works():
        return _marked(function, *arguments)
    return function(*arguments)


def _marked(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` within a `jit` of its own, which on a CPU carries XLA's mark of a small call."""
    # Tracing it first turns the arrays that it closes over into operands, like its arguments.
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    @jax.jit
    def with_spare(closed_over: list[Array], given: list[Array]) -> tuple[Any, list[Array]]:
        # The mark goes on a spare result: XLA would split a lone one over threads, and fail to compile it.
        # The spare reads every operand, because XLA aborts on an unused one.
        reads = [_first_element(operand) != 0 for operand in (*closed_over, *given) if operand.size]
        results = jax.core.eval_jaxpr(traced.jaxpr, closed_over, *given)
        spare = functools.reduce(operator.or_, reads, False)
        return spare, results

    def on_cpu(*operands: list[Array]) -> tuple[Any, list[Array]]:
        # Without the barrier, XLA would move a constant operand inside, and so leave it unused.
        spare, results = with_spare(*jax.lax.optimization_barrier(operands))
        return set_xla_metadata(spare, xla_cpu_small_call="true", inlineable="false"), results

    given = jax.tree.leaves(arguments)
    spare_and_results = jax.lax.platform_dependent(traced.consts, given, cpu=on_cpu, default=with_spare)
    # Without the barrier, JAX would drop the spare as unused, and the mark with it.
    _, results = jax.lax.optimization_barrier(spare_and_results)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _first_element(array: Array) -> Array:
    return array[(0,) * array.ndim]


@functools.cache
def _mark_works() -> bool:
    """Return whether XLA compiles a trial: marked calls within each other, in a loop."""

    def plus_column_sums(rows: Array) -> Array:
        total, _ = jax.lax.scan(lambda total, row: (total + row, None), rows[0], rows)
        return rows + total[None]

    def marked_twice(rows: Array) -> Array:
        return _marked(functools.partial(_marked, plus_column_sums), rows)

    def trial(rows: Array) -> Array:
        return jax.lax.while_loop(lambda rows: rows[0, 0] < 9, marked_twice, rows)

    try:
        jax.jit(trial).lower(np.ones((3, 512), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
