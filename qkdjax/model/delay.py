"""End-to-end delay, with exponential queueing and fallback times."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.demand import by_class
from qkdjax.model.params import Params
from qkdjax.model.topology import Topology


class Lateness(NamedTuple):
    """P(Delay > L_k) for a message, by how it is keyed."""

    normal: Float[Array, "site class"]
    pqc: Float[Array, "site class"]
    fallback: Float[Array, "site class"]
    fallback_bound: Float[Array, "site class"]


def fixed_delay_ms(params: Params, topology: Topology) -> Float[Array, "site class"]:
    """T_prop + T_crypto."""
    km = by_class(params.traffic, jnp.stack([topology.centre_km, topology.neighbour_km], axis=1))
    return (
        params.delay.propagation_ms_km * km * topology.hops.stretch(params.network) + params.delay.crypto_ms
    )


def tail(slack: Array, mean: Real) -> Array:
    """P(X > slack) for an exponential X."""
    return jnp.exp(-jnp.maximum(slack, 0) / mean)


def sum_tail(slack: Array, first: Real, second: Real) -> Array:
    """P(X + Y > slack) for independent exponentials, without cancellation when their means are close."""
    slack = jnp.maximum(slack, 0)
    slow, fast = jnp.maximum(first, second), jnp.minimum(first, second)
    gap = slack * (1 / fast - 1 / slow)
    close = gap < 1e-3
    wide = jnp.where(close, 1, gap)
    ratio = jnp.where(close, 1 - gap / 2 + gap**2 / 6, -jnp.expm1(-wide) / wide)
    return jnp.exp(-slack / slow) * (1 + slack / slow * ratio)


def split_bound(slack: Array, queue: Real, fallback: Real) -> Array:
    """Eq. (26): P(T_queue > τ) + P(T_fallback > slack − τ), at its best τ."""
    tau = (slack / fallback + jnp.log(fallback / queue)) / (1 / queue + 1 / fallback)
    tau = jnp.clip(tau, 0, jnp.maximum(slack, 0))
    return jnp.minimum(tail(tau, queue) + tail(slack - tau, fallback), 1)


def lateness(params: Params, topology: Topology) -> Lateness:
    """Eqs. (11), (24): the chance that T_prop + T_queue + T_crypto + χ·T_fallback exceeds L."""
    slack = params.traffic.column("delay_bound_ms")[None] - fixed_delay_ms(params, topology)
    queue, switch = params.traffic.column("queue_ms")[None], params.delay.fallback_ms
    pqc_slack = slack - params.pqc.extra_ms
    return Lateness(
        normal=tail(slack, queue),
        pqc=tail(pqc_slack, queue),
        fallback=sum_tail(pqc_slack, queue, switch),
        fallback_bound=split_bound(pqc_slack, queue, switch),
    )
