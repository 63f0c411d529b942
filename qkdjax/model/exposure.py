"""What a simulation says of each pool, and what that means for the traffic of each site."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Exposure(NamedTuple):
    """The shares of each site's traffic that its pools held back, for QKD-only and for Hybrid.

    The `reach` axis has a row for each group of classes that fare alike; see `Spending.reach_rows`.
    """

    fallback: Float[Array, "site reach keyed"]  # χ: the share of time below b_min
    moved: Float[Array, "site reach keyed"]  # φχ: the share that falls back to PQC
    unserved: Float[Array, "site reach keyed"]  # u: the share left without key


def phi_by_architecture(phi: Float[Array, " item"]) -> Float[Array, "item keyed"]:
    """Return φ for QKD-only, which has no fallback, and for Hybrid, along a new last axis."""
    return jnp.stack([jnp.zeros_like(phi), phi], axis=-1)
