"""The chance that a message is late, with exponential queueing and fallback times.

All times are in ms. A message's *slack* is what its delay bound leaves once the fixed delays are taken off.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.demand import by_class
from qkdjax.model.params import Params
from qkdjax.model.topology import Topology

_SMALL_GAP = 1e-3  # below this, `sum_tail` takes the series of (1 − e^(−x))/x, which is 0/0 at 0


class Lateness(NamedTuple):
    """P(Delay > L_k) for a message, by how it is keyed."""

    normal: Float[Array, "site class"]  # by QKD
    pqc: Float[Array, "site class"]  # by PQC all along
    fallback: Float[Array, "site class"]  # by PQC, after falling back
    fallback_bound: Float[Array, "site class"]  # the paper's upper bound on that


def fixed_delay_ms(params: Params, topology: Topology) -> Float[Array, "site class"]:
    """Return T_prop + T_crypto. A class's reach says how far its messages travel."""
    reach_km = jnp.stack([topology.centre_km, topology.neighbour_km], axis=1)
    km = by_class(params.traffic, reach_km)
    propagation_ms = params.delay.propagation_ms_km * km * topology.hops.stretch(params.network)
    return propagation_ms + params.delay.crypto_ms


def tail(slack: Array, mean: Real) -> Array:
    """Return P(X > slack) for an exponential X with this mean."""
    return jnp.exp(-jnp.maximum(slack, 0) / mean)


def sum_tail(slack: Array, first: Real, second: Real) -> Array:
    """Return P(X + Y > slack) for independent exponentials with the means `first` and `second`.

    The textbook form divides by the difference of the means. This one does not cancel when they are close.
    """
    slack = jnp.maximum(slack, 0)
    slow = jnp.maximum(first, second)
    fast = jnp.minimum(first, second)
    gap = slack * (1 / fast - 1 / slow)
    close = gap < _SMALL_GAP
    safe_gap = jnp.where(close, 1, gap)  # keeps the derivative of the unused branch finite
    ratio = jnp.where(close, 1 - gap / 2 + gap**2 / 6, -jnp.expm1(-safe_gap) / safe_gap)
    return jnp.exp(-slack / slow) * (1 + slack / slow * ratio)


def split_bound(slack: Array, queue: Real, fallback: Real) -> Array:
    """Eq. (26): P(T_queue > τ) + P(T_fallback > slack − τ), at its best τ.

    `queue` and `fallback` are the two means. The sum is least where the two densities are equal.
    """
    tau = (slack / fallback + jnp.log(fallback / queue)) / (1 / queue + 1 / fallback)
    tau = jnp.clip(tau, 0, jnp.maximum(slack, 0))
    return jnp.minimum(tail(tau, queue) + tail(slack - tau, fallback), 1)


def lateness(params: Params, topology: Topology) -> Lateness:
    """Eqs. (11), (24): the chance that T_prop + T_queue + T_crypto + χ·T_fallback exceeds L."""
    slack = params.traffic.column("delay_bound_ms")[None] - fixed_delay_ms(params, topology)
    queue_ms = params.traffic.column("queue_ms")[None]
    fallback_ms = params.delay.fallback_ms
    pqc_slack = slack - params.pqc.extra_ms
    return Lateness(
        normal=tail(slack, queue_ms),
        pqc=tail(pqc_slack, queue_ms),
        fallback=sum_tail(pqc_slack, queue_ms, fallback_ms),
        fallback_bound=split_bound(pqc_slack, queue_ms, fallback_ms),
    )
