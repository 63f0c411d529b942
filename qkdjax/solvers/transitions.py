"""The derivatives of a stretch of time, and how those of consecutive stretches combine.

A stretch has three outputs: its end level, its time in fallback and its unserved key. Its *transition* holds
their derivatives in the seven `Inputs`, of which the first is the level at its start. A later stretch feels
an earlier one only through that level, so the chain rule joins any two. Joining is associative, and so the
transitions of a window's seconds can be joined in a few rounds instead of one after another.
"""

from functools import reduce
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.model.buffer import Inputs

Transition: TypeAlias = Float[Array, "output input *rest"]
OUTPUTS = 3
INPUTS = len(Inputs._fields)
LEVEL = 0  # both the output that is the end level, and the input that is the start level


def unit(name: str, like: Array) -> Transition:
    """Return the transition of a stretch that counts nothing, and ends at the level of the input `name`."""
    zeros = jnp.zeros((OUTPUTS, INPUTS, *like.shape), like.dtype)
    return zeros.at[LEVEL, Inputs._fields.index(name)].set(1)


def joined(earlier: Transition, later: Transition) -> Transition:
    """Return the transition of two stretches, one after the other."""
    rest = (1,) * (earlier.ndim - 2)
    is_end_level = (np.arange(OUTPUTS) == LEVEL).reshape(OUTPUTS, 1, *rest)
    is_start_level = (np.arange(INPUTS) == LEVEL).reshape(1, INPUTS, *rest)
    through_level = later[:, LEVEL, None] * earlier[None, LEVEL]
    directly = jnp.where(is_start_level, 0, later)
    counted_before = jnp.where(is_end_level, 0, earlier)
    return through_level + directly + counted_before


def joined_in_rounds(
    by_second: Float[Array, "output input second lane"], together: int
) -> Float[Array, "output input lane"]:
    """Join the transitions of all seconds, `together` at a time. The seconds must be a power of that."""
    stretches = by_second
    while stretches.shape[2] > 1:
        grouped = stretches.reshape(OUTPUTS, INPUTS, -1, together, stretches.shape[-1])
        stretches = reduce(joined, [grouped[:, :, :, place] for place in range(together)])
    return stretches[:, :, 0]
