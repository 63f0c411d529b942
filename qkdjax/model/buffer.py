"""The key buffer: the paper's 1 s step, its smoothed form with derivatives, and its exact fluid limit.

The step solver runs `hard_step` for values and `smooth_step` for gradients. The event solver runs `advance`.
Levels are in bits, and supply and demand in bit/s, which is also bits in a step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class BufferPolicy(NamedTuple):
    """A buffer's three levels, and the share φ of its demand that falls back to PQC below b_min.

    The levels may be measured from any origin. One near the buffer's level keeps small changes exact.
    """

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
    level: Array, supply: Array, demand: Array, policy: BufferPolicy, fallback: Array
) -> tuple[Array, Array]:
    """Eqs. (8), (20): B′ = min(b_max, max(0, B − d_eff) + a). Return B′ and the unserved bits."""
    left = level - effective_demand(demand, policy.phi, fallback)
    kept = jnp.where(left < policy.empty, policy.empty, left)  # `maximum` would pay for handling NaN
    return jnp.where(kept + supply > policy.b_max, policy.b_max, kept + supply), kept - left


def hard_step(level: Array, supply: Array, demand: Array, policy: BufferPolicy) -> tuple[Array, Array, Array]:
    """Take a step with χ = 1 if B < b_min. Return B′, χ, whose mean is Eq. (9), and the unserved bits."""
    fallback = jnp.where(level < policy.b_min, 1, jnp.zeros_like(level))
    level, unserved = step(level, supply, demand, policy, fallback)
    return level, fallback, unserved


def ramp(depth: Array, per_width: Array) -> tuple[Array, Array]:
    """Return a smooth form of the indicator of depth > 0, and its slope in `depth`.

    It is the cubic that rises from 0 to 1, with level ends, as `depth` goes from −1 to 1 over `per_width`.
    """
    x = depth * per_width
    x = jnp.where(x < -1, -1, jnp.where(x > 1, 1, x))
    value = 0.5 + x * (0.75 - 0.25 * x * x)
    slope = 0.75 * (1 - x * x) * per_width
    return value, slope


def smooth_step(
    level: Array,
    tangents: list[Array],
    supply: Array,
    demand: Array,
    per_variance: Array,
    policy: BufferPolicy,
    per_width: Array,
) -> tuple[Array, list[list[Array]]]:
    """Take a step with χ = `ramp`. Return B′, and the derivatives of B′, χ and the unserved bits.

    Each of the three is a list with one derivative for each field of `Inputs`. `tangents` is that list for
    the old level, and `per_variance` is the derivative of this second's demand in its variance.
    """
    fallback, slope = ramp(policy.b_min - level, per_width)
    new_level, unserved = step(level, supply, demand, policy, fallback)
    drawn = 1 - policy.phi * fallback  # the share of demand that is taken from the buffer
    spared = policy.phi * demand * slope  # how much less is taken for each bit further below b_min
    # How an input moves what is left after the draw, other than through the old level.
    direct = {"demand": -drawn, "variance": -drawn * per_variance, "b_min": spared, "phi": fallback * demand}
    dry = unserved > 0
    full = new_level >= policy.b_max

    d_level = []
    d_fallback = []
    d_unserved = []
    for name, tangent in zip(Inputs._fields, tangents, strict=True):
        # An input's derivative is 1 in itself, and 0 in the others.
        d_supply = float(name == "supply")
        d_b_min = float(name == "b_min")
        d_b_max = float(name == "b_max")
        d_left = (1 - spared) * tangent + direct.get(name, 0)
        # A buffer that runs dry or overflows forgets its level.
        d_level.append(jnp.where(full, d_b_max, jnp.where(dry, 0, d_left) + d_supply))
        d_fallback.append(slope * (d_b_min - tangent))
        d_unserved.append(jnp.where(dry, -d_left, 0))
    return new_level, [d_level, d_fallback, d_unserved]


def advance(
    level: Array, supply: Array, demand: Array, b_min: Array, b_max: Array, phi: Array, seconds: Array
) -> tuple[Array, Array, Array]:
    """Return the level, the seconds below b_min and the unserved bits after `seconds` at constant rates.

    The level moves in a straight line, and turns at most once, at b_min. If it would fall above b_min
    and rise below it, it slides along b_min, in fallback for a share (D − a)/(φD) of the time.
    """
    rise_above = supply - demand
    rise_below = supply - (1 - phi) * demand

    # The time before the level meets b_min, and the time after. The inner `where`s keep each division,
    # and so its derivative, finite where the result is not used.
    below = level < b_min
    rise = jnp.where(below, rise_below, rise_above)
    straight = level + rise * seconds
    turns = jnp.where(below, straight > b_min, (straight < b_min) & (b_min > 0))
    before = jnp.where(turns, (b_min - level) / jnp.where(turns, rise, 1), seconds)
    after = seconds - before

    # From b_min the level climbs, sinks, or slides along it.
    climbs = rise_above >= 0
    sinks = rise_below <= 0
    sliding = -rise_above / jnp.where(climbs | sinks, 1, phi * demand)
    fallback_after = jnp.where(climbs, 0, jnp.where(sinks, 1, sliding))
    rise_after = jnp.where(climbs, rise_above, jnp.where(sinks, rise_below, 0))

    # Where the level would end with no floor and no ceiling. What lies below the floor went unserved.
    unbounded = jnp.where(turns, b_min + rise_after * after, straight)
    dry = unbounded < 0
    new_level = jnp.where(dry, 0, jnp.where(unbounded > b_max, b_max, unbounded))
    fallback_s = jnp.where(below, before, 0) + fallback_after * after
    unserved = jnp.where(dry, -unbounded, 0)
    return new_level, fallback_s, unserved
