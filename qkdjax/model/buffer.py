"""One second of the paper's buffer recursion: with the hard indicator, and smoothed with its derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class BufferLimits(NamedTuple):
    """A buffer's marks, measured from any origin; one near the level keeps small changes exact."""

    empty: Array
    b_min: Array
    b_max: Array
    phi: Array


def step(
    level: Array, supply: Array, demand: Array, limits: BufferLimits, fallback: Array
) -> tuple[Array, Array]:
    """Draw first, then refill. Returns the new level and the unserved bits."""
    left = level - (1 - limits.phi * fallback) * demand
    kept = jnp.where(left < limits.empty, limits.empty, left)  # `maximum` would pay for handling NaN
    return jnp.where(kept + supply > limits.b_max, limits.b_max, kept + supply), kept - left


def ramp(depth: Array, per_width: Array) -> tuple[Array, Array]:
    """The indicator of depth > 0 as a smoothstep of half-width 1/`per_width`, and its slope."""
    x = depth * per_width
    x = jnp.where(x < -1, -1, jnp.where(x > 1, 1, x))
    return 0.5 + x * (0.75 - 0.25 * x * x), 0.75 * (1 - x * x) * per_width


def smooth_step(
    level: Array,
    tangents: list[Array],
    supply: Array,
    demand: Array,
    per_variance: Array,
    limits: BufferLimits,
    per_width: Array,
) -> tuple[Array, list[list[Array]]]:
    """The new level, and the derivatives of (level, fallback, unserved) with respect to `adjoint.INPUTS`.

    `tangents` holds those of the old level, and `per_variance` that of this second's demand.
    """
    fallback, slope = ramp(limits.b_min - level, per_width)
    new, unserved = step(level, supply, demand, limits, fallback)
    drawn, spared = 1 - limits.phi * fallback, limits.phi * demand * slope
    # How each input directly moves what is left after the draw, the depth below b_min, and the refill.
    direct: dict[str, tuple[Array | int, int, int]] = {
        "level": (0, 0, 0),
        "supply": (0, 0, 1),
        "demand": (-drawn, 0, 0),
        "variance": (-drawn * per_variance, 0, 0),
        "b_min": (spared, 1, 0),
        "b_max": (0, 0, 0),
        "phi": (fallback * demand, 0, 0),
    }
    dry, full = unserved > 0, new >= limits.b_max
    rows = []
    for tangent, (name, (left, depth, refill)) in zip(tangents, direct.items(), strict=True):
        d_left = (1 - spared) * tangent + left
        d_level = jnp.where(full, float(name == "b_max"), jnp.where(dry, 0, d_left) + refill)
        rows.append((d_level, slope * (depth - tangent), jnp.where(dry, -d_left, 0)))
    return new, [list(column) for column in zip(*rows, strict=True)]
