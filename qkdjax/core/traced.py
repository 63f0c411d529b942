"""Keep JAX's traced values out of code on the host, which would drop their derivatives in silence."""

from collections.abc import Mapping
from typing import Any

import jax

from qkdjax.core.errors import InputError


def is_traced(value: Any) -> bool:
    """Return whether `value`, or anything in it, comes from `jax.grad`, `jax.jit` or `jax.vmap`."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return isinstance(value, jax.core.Tracer)


def refuse_traced(value: Any, key: str, leaf: str | None = None) -> None:
    """Raise `InputError` if the value given for `key` is traced.

    The message shows how to differentiate instead, with the key `leaf` as its example.
    """
    if is_traced(value):
        leaf = leaf or "fiber.alpha"
        raise InputError(
            f"{key}: jax.grad, jit and vmap cannot pass through here. They work on the keys of "
            f'study.params.leaves(), as in evaluate(study, study.params.replace({{"{leaf}": value}})).'
        )
