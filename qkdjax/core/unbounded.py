"""Map a declared range to the whole real line and back, for optimisers that know no bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.config import LARGEST
from qkdjax.core.declare import Declaration


def to_unbounded(value: Float[np.ndarray, "*pool"], declaration: Declaration) -> Float[np.ndarray, "*pool"]:
    """u = ln((x − low)/(high − x)). It is not finite unless x is strictly inside the range."""
    low, high = _ends(declaration)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(value - low) - np.log(high - value)


def to_bounded(unbounded: Float[Array, "*pool"], declaration: Declaration) -> Float[Array, "*pool"]:
    """x = low + (high − low)/(1 + e^(−u)), kept off the ends, which rounding would reach or pass."""
    low, high = _ends(declaration)
    value = low + (high - low) * jax.nn.sigmoid(unbounded)
    precision = jnp.finfo(value.dtype)
    low_gap, high_gap = (max(abs(end) * float(precision.eps), float(precision.tiny)) for end in (low, high))
    return jnp.clip(value, low + low_gap, high - high_gap)


def _ends(declaration: Declaration) -> tuple[float, float]:
    low, high = declaration.bounds
    return float(low), float(min(high, LARGEST))
