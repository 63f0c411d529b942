"""One second of the paper's buffer recursion: with the hard indicator, and smoothed with its derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.solvers.adjoint import INPUTS


class Vessel(NamedTuple):
    """A buffer's marks, measured from any origin; one near the level keeps small changes exact."""

    empty: Array
    b_min: Array
    b_max: Array
    phi: Array


def step(level: Array, supply: Array, demand: Array, vessel: Vessel, fallback: Array) -> tuple[Array, Array]:
    """Draw first, then refill. Returns the new level and the unserved bits."""
    left = level - (1 - vessel.phi * fallback) * demand
    return jnp.minimum(vessel.b_max, jnp.maximum(left, vessel.empty) + supply), jnp.maximum(
        vessel.empty - left, 0
    )


def ramp(depth: Array, width: Array) -> tuple[Array, Array]:
    """The indicator of depth > 0 as a smoothstep of half-width `width`, and its slope. It has no tails."""
    x = jnp.clip(depth / width, -1, 1)
    return 0.5 + x * (0.75 - 0.25 * x * x), 0.75 * (1 - x * x) / width


def smooth_step(
    level: Array,
    tangent: Float[Array, "7 ..."],
    supply: Array,
    demand: Array,
    per_variance: Array,
    vessel: Vessel,
    width: Array,
) -> tuple[Array, Float[Array, "7 ..."], Float[Array, "7 ..."], Float[Array, "7 ..."]]:
    """The new level, and the derivatives of (level, fallback, unserved) with respect to `INPUTS`.

    `tangent` holds those of the old level, and `per_variance` that of this second's demand.
    """
    unit = dict(zip(INPUTS, jnp.eye(7, dtype=level.dtype).reshape(7, 7, *[1] * level.ndim), strict=True))
    fallback, slope = ramp(vessel.b_min - level, width)
    drawn = 1 - vessel.phi * fallback
    new, unserved = step(level, supply, demand, vessel, fallback)
    dry, full = (unserved > 0)[None], (new >= vessel.b_max)[None]

    d_fallback = slope[None] * (unit["b_min"] - tangent)
    d_demand = unit["demand"] + unit["variance"] * per_variance[None]
    d_spared = vessel.phi[None] * d_fallback + unit["phi"] * fallback[None]
    d_left = tangent - drawn[None] * d_demand + demand[None] * d_spared
    d_level = jnp.where(full, unit["b_max"], jnp.where(dry, 0, d_left) + unit["supply"])
    return new, d_level, d_fallback, jnp.where(dry, -d_left, 0)
