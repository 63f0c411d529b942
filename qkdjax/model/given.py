"""Values that only some sites or links state, where the others take a parameter's value."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qkdjax.core.declare import Real

# The arrays of a topology are NumPy's on the host, and JAX's within a compiled program.
Floats = np.ndarray | Array


class Given(eqx.Module):
    """A value for each item, such as a site or a hop, which counts only where it is `known`."""

    value: Float[Floats, " item"]
    known: Bool[Floats, " item"]

    @classmethod
    def of(cls, values: Sequence[float | None]) -> Self:
        """Collect one value for each item, where None means that the item states none."""
        known = np.array([value is not None for value in values], bool)
        return cls(np.array([value or 0.0 for value in values], float), known)

    def otherwise(self, default: Real | np.ndarray) -> Float[Array, " item"]:
        """Return each item's own value, or `default` where it states none."""
        return jnp.where(self.known, self.value, default)
