"""How much key the detours of pairwise keys relay: while they are in use, and in the long run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.routes import Detours

NEVER = 1e-30  # stands for a probability of 0 under a logarithm


def detour_rates(
    detours: Detours,
    rate: Float[Array, " pool"],
    mean: Float[Array, " pool"],
    peak: Float[Array, " pool"],
    margin: Real,
) -> Float[Array, " detour"]:
    """Return the bit/s that each detour relays to its pool, and takes from each leg, while it is in use.

    `rate` is each pool's supply, and `mean` and `peak` are its loads. A pool's mean load and its margin come
    out of what the legs make beyond their own mean load. The rest of its peak load comes only out of what
    they make beyond their own peak.
    """
    for_mean = _fill_in_turn((1 + margin) * mean, _narrowest_leg(detours, rate - mean))
    still_needed = peak - for_mean.sum(axis=1)
    for_peak = _fill_in_turn(still_needed, _narrowest_leg(detours, rate - peak) - for_mean)
    return (for_mean + for_peak)[detours.pool, detours.rank]


def _narrowest_leg(detours: Detours, spare: Float[Array, " pool"]) -> Float[Array, "pool rank"]:
    """Return the least that any leg of each detour can spare, and 0 where a pool has no such detour."""
    narrowest = jax.ops.segment_min(spare[detours.leg_pool], detours.leg_detour, len(detours.pool))
    by_rank = jnp.zeros((len(spare), detours.ranks), spare.dtype)
    return by_rank.at[detours.pool, detours.rank].set(narrowest)


def _fill_in_turn(need: Float[Array, " pool"], room: Float[Array, "pool rank"]) -> Float[Array, "pool rank"]:
    """Let each detour carry as much as its `room` holds of the `need` that the earlier ones have left."""
    room = jnp.maximum(room, 0)
    earlier_room = jnp.cumsum(room, axis=1) - room
    left = jnp.maximum(need[:, None] - earlier_room, 0)
    return jnp.minimum(left, room)


def mean_relayed(
    detours: Detours,
    rates: Float[Array, " detour"],
    up: Float[Array, " pool"],
    replaceable: Float[Array, " pool"],
) -> Float[Array, " pool"]:
    """Return the long-run bit/s that each pool gains from its own detours, less what it gives as a leg.

    `up` is the share of time that each pool's chain works, and `replaceable` that in which it is down
    although both its ends are up. Apart from that, chains are taken to fail independently.
    """
    # The product over a detour's legs is a sum of logarithms.
    log_up = jnp.log(jnp.maximum(up, NEVER))
    all_legs_up = jnp.exp(
        jax.ops.segment_sum(log_up[detours.leg_pool], detours.leg_detour, len(detours.pool))
    )
    relayed = rates * replaceable[detours.pool] * all_legs_up
    gained = jax.ops.segment_sum(relayed, detours.pool, len(up))
    given = jax.ops.segment_sum(relayed[detours.leg_detour], detours.leg_pool, len(up))
    return gained - given
