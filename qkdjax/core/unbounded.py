"""Map a declared range to the whole real line and back, for optimisers that know no bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.config import LARGEST
from qkdjax.core.declare import Declaration


def to_unbounded(value: Float[np.ndarray, "*pool"], declaration: Declaration) -> Float[np.ndarray, "*pool"]:
    """Return u = ln((x − low)/(high − x)). It is not finite unless x is strictly inside the range."""
    low, high = _ends(declaration)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(value - low) - np.log(high - value)


def to_bounded(unbounded: Float[Array, "*pool"], declaration: Declaration) -> Float[Array, "*pool"]:
    """Return x = low + (high − low)/(1 + e^(−u)), kept off the ends, which rounding would reach or pass."""
    low, high = _ends(declaration)
    value = low + (high - low) * jax.nn.sigmoid(unbounded)
    return jnp.clip(value, low + _gap(low, value.dtype), high - _gap(high, value.dtype))


def _gap(end: float, dtype: np.dtype) -> float:
    """Return a distance from `end` that is just large enough to survive rounding to `dtype`."""
    precision = jnp.finfo(dtype)
    return max(abs(end) * float(precision.eps), float(precision.tiny))


def _ends(declaration: Declaration) -> tuple[float, float]:
    """Return the ends of the range. An infinite upper end becomes the largest value that a key may take."""
    low, high = declaration.bounds
    return float(low), float(min(high, LARGEST))
