"""Functions that several curves share."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real

NEPER_PER_DB = math.log(10) / 10
# The protocol curves give no key past this loss: a 10 GHz source would deliver one photon a second,
# and squared probabilities would soon leave the range of float32.
DARK_DB = 100.0
_LEAST_X = 1e-25  # a floor under the argument of a logarithm


def exponential(loss_db: Float[Array, "..."], r0_bps: Real, eta: Real) -> Float[Array, "..."]:
    """Return R0·10^(−ηL)."""
    return r0_bps * jnp.exp(-math.log(10) * eta * loss_db)


def cliff(loss_db: Float[Array, "..."], cutoff_db: Real, knee_db: Real) -> Float[Array, "..."]:
    """Return the share of key that noise leaves.

    It is 1 at 0 dB, and falls over about `knee_db` to 0 at the cut-off.
    """
    margin_db = jnp.maximum(cutoff_db - loss_db, 0)
    return jnp.expm1(-margin_db / knee_db) / jnp.expm1(-cutoff_db / knee_db)


def x_log_x(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return x·ln x, with a finite slope at 0."""
    return x * jnp.log(jnp.maximum(x, _LEAST_X))
