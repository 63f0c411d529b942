"""The key buffer: the paper's 1 s step, its smoothed form with derivatives, and its exact fluid limit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class BufferPolicy(NamedTuple):
    """Measured from any origin; one near the level keeps small changes exact."""

    empty: Array
    b_min: Array
    b_max: Array
    phi: Array


class Inputs(NamedTuple):
    """One value for each quantity on which a stretch of the buffer's path depends."""

    level: Array
    supply: Array
    demand: Array
    variance: Array
    b_min: Array
    b_max: Array
    phi: Array


def effective_demand(demand: Array, phi: Array, fallback: Array) -> Array:
    """Eq. (21): d_eff = (1 − φ·χ)·d."""
    return (1 - phi * fallback) * demand


def step(
    level: Array, supply: Array, demand: Array, limits: BufferPolicy, fallback: Array
) -> tuple[Array, Array]:
    """Eqs. (8), (20): B′ = min(b_max, max(0, B − d_eff) + a). Returns B′ and the unserved bits."""
    left = level - effective_demand(demand, limits.phi, fallback)
    kept = jnp.where(left < limits.empty, limits.empty, left)  # `maximum` would pay for handling NaN
    return jnp.where(kept + supply > limits.b_max, limits.b_max, kept + supply), kept - left


def hard_step(level: Array, supply: Array, demand: Array, limits: BufferPolicy) -> tuple[Array, Array, Array]:
    """The step with χ = 1 if B < b_min. Returns B′, χ, whose mean is Eq. (9), and the unserved bits."""
    fallback = jnp.where(level < limits.b_min, 1, jnp.zeros_like(level))
    level, unserved = step(level, supply, demand, limits, fallback)
    return level, fallback, unserved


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
    limits: BufferPolicy,
    per_width: Array,
) -> tuple[Array, list[list[Array]]]:
    """The step with χ = `ramp`. Returns B′, and the derivatives of (B′, χ, unserved) in each of `Inputs`.

    `tangents` holds those of the old level, and `per_variance` that of this second's demand.
    """
    fallback, slope = ramp(limits.b_min - level, per_width)
    new, unserved = step(level, supply, demand, limits, fallback)
    drawn, spared = 1 - limits.phi * fallback, limits.phi * demand * slope
    # How an input directly moves what is left after the draw.
    direct = {"demand": -drawn, "variance": -drawn * per_variance, "b_min": spared, "phi": fallback * demand}
    dry, full = unserved > 0, new >= limits.b_max
    d_level, d_fallback, d_unserved = [], [], []
    for name, tangent in zip(Inputs._fields, tangents, strict=True):
        d_left = (1 - spared) * tangent + direct.get(name, 0)
        d_supply, d_b_min, d_b_max = (float(name == other) for other in ("supply", "b_min", "b_max"))
        d_level.append(jnp.where(full, d_b_max, jnp.where(dry, 0, d_left) + d_supply))
        d_fallback.append(slope * (d_b_min - tangent))
        d_unserved.append(jnp.where(dry, -d_left, 0))
    return new, [d_level, d_fallback, d_unserved]


def advance(
    level: Array, supply: Array, demand: Array, b_min: Array, b_max: Array, phi: Array, seconds: Array
) -> tuple[Array, Array, Array]:
    """The level, the seconds below b_min and the unserved bits after `seconds` at constant rates.

    The level moves in a straight line, and turns at most once, at b_min. If it would fall above b_min
    and rise below it, it slides along b_min, in fallback for a share (D − a)/(φD) of the time.
    """
    rise_above, rise_below = supply - demand, supply - (1 - phi) * demand
    below = level < b_min
    rise = jnp.where(below, rise_below, rise_above)
    straight = level + rise * seconds
    turns = jnp.where(below, straight > b_min, (straight < b_min) & (b_min > 0))
    before = jnp.where(turns, (b_min - level) / jnp.where(turns, rise, 1), seconds)
    after = seconds - before

    climbs, sinks = rise_above >= 0, rise_below <= 0
    sliding = -rise_above / jnp.where(climbs | sinks, 1, phi * demand)
    share_after = jnp.where(climbs, 0, jnp.where(sinks, 1, sliding))
    rise_after = jnp.where(climbs, rise_above, jnp.where(sinks, rise_below, 0))
    free = jnp.where(turns, b_min + rise_after * after, straight)
    dry = free < 0
    return (
        jnp.where(dry, 0, jnp.where(free > b_max, b_max, free)),
        jnp.where(below, before, 0) + share_after * after,
        jnp.where(dry, -free, 0),
    )
