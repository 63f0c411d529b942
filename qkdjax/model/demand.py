"""Key demand: D = Σ_k f_k·ℓ_sess + λ_k·(ℓ_mac + s_k if the class uses a one-time pad)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.topology import Topology
from qkdjax.model.traffic import Traffic


def message_bits(traffic: Traffic) -> Float[Array, " class"]:
    """Key spent on one message."""
    return traffic.column("mac_bits") + traffic.column("one_time_pad") * traffic.column("size_bits")


def message_rates(
    traffic: Traffic, burst_share: Real
) -> tuple[Float[Array, " class"], Float[Array, " class"], Float[Array, " class"]]:
    """Messages a second at a site of traffic 1: while calm, on average, and in a burst."""
    mean = traffic.column("rate_hz")
    peak = traffic.column("burst_factor") * mean
    if traffic.arrivals == "envelope":
        return peak, peak, peak
    if traffic.arrivals == "mmpp":
        return (mean - burst_share * peak) / (1 - burst_share), mean, peak
    return mean, mean, mean


def carried(topology: Topology, local: Float[Array, "site ..."]) -> Float[Array, "site ..."]:
    """What each site carries, given what each site originates."""
    return jax.ops.segment_sum(
        jnp.asarray(local)[topology.flow_origin], topology.flow_carrier, topology.sites
    )


def session_demand(traffic: Traffic, topology: Topology) -> Float[Array, "site class"]:
    """Bit/s spent on refreshing session keys."""
    sessions = carried(topology, jnp.asarray(topology.traffic > 0, float))
    return sessions * (traffic.column("refresh_hz") * traffic.session_bits)[None]


def mean_demand(traffic: Traffic, topology: Topology) -> Float[Array, "site class"]:
    """Long-run bit/s."""
    _, mean, _ = message_rates(traffic, topology.burst_share)
    messages = carried(topology, jnp.asarray(topology.traffic)) * (mean * message_bits(traffic))[None]
    return session_demand(traffic, topology) + messages


def cumulants(traffic: Traffic, scale: Float[Array, "item class"], rate: Array) -> Float[Array, "3 item"]:
    """Mean, variance and third cumulant of the key that messages spend in a second: Σ λ·bitsⁿ."""
    bits = message_bits(traffic)
    powers = jnp.stack([bits, traffic.noisy * bits**2, traffic.noisy * bits**3])
    return jnp.sum((powers * rate[None])[:, None] * scale[None], axis=-1)
