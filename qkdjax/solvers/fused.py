"""A `lax.scan` that a CPU runs as one compiled function.

XLA's CPU runtime launches each operation of a loop's body on its own, which costs several times more than
the arithmetic of a step. It avoids that for loops that it deems tiny, by marking them; this marks ours.
The mark changes no result. It is internal to XLA, so it is only used where a trial shows that it works.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

Body = Callable[[Any, Any], tuple[Any, Any]]


def _marked(body: Body, carry: Any, inputs: Any) -> tuple[Any, Any]:
    (first, *rest), structure = jax.tree.flatten(
        jax.jit(functools.partial(jax.lax.scan, body))(carry, inputs)
    )
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, [first, *rest])


@functools.cache
def _works() -> bool:
    if jax.default_backend() != "cpu":
        return False
    trial = jax.jit(functools.partial(_marked, lambda total, row: (total + row, total)))
    try:
        trial.lower(np.zeros(512, np.float32), np.ones((3, 512), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def scan(body: Body, carry: Any, inputs: Any) -> tuple[Any, Any]:
    """For bodies of elementwise arithmetic. Arrays of one axis are fastest."""
    return _marked(body, carry, inputs) if _works() else jax.lax.scan(body, carry, inputs)
