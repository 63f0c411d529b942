"""Key demand, in bit/s."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.topology import Topology
from qkdjax.model.traffic import Traffic


class MessageRates(NamedTuple):
    """Messages a second at a site of traffic 1."""

    calm: Float[Array, " class"]
    mean: Float[Array, " class"]
    peak: Float[Array, " class"]


def burst_rate(traffic: Traffic) -> Float[Array, " class"]:
    """Eq. (2): λ̂ = β·λ."""
    return traffic.column("burst_factor") * traffic.column("rate_hz")


def message_rates(traffic: Traffic, burst_share: Real) -> MessageRates:
    """With `envelope` arrivals the rate is always λ̂, so the demand is the envelope of Eq. (16)."""
    mean, peak = traffic.column("rate_hz"), burst_rate(traffic)
    if traffic.arrivals == "envelope":
        return MessageRates(peak, peak, peak)
    if traffic.arrivals == "mmpp":
        return MessageRates((mean - burst_share * peak) / (1 - burst_share), mean, peak)
    return MessageRates(mean, mean, mean)


def session_bits(traffic: Traffic) -> Float[Array, " class"]:
    """Eqs. (3), (13), first term: f·ℓ_sess a second."""
    return traffic.column("refresh_hz") * traffic.session_bits


def message_bits(traffic: Traffic) -> Float[Array, " class"]:
    """Eqs. (3), (4), (13), (14): a message spends ℓ_mac, and its payload s too under a one-time pad."""
    padded = jnp.array([kind.one_time_pad for kind in traffic.classes.values()])
    return traffic.column("mac_bits") + jnp.where(padded, traffic.column("size_bits"), 0)


def carried(topology: Topology, local: Float[Array, "site ..."]) -> Float[Array, "site ..."]:
    """What each site carries, given what each site originates."""
    return jax.ops.segment_sum(
        jnp.asarray(local)[topology.flow_origin], topology.flow_carrier, topology.sites
    )


def session_demand(traffic: Traffic, topology: Topology) -> Float[Array, "site class"]:
    """Bit/s spent on refreshing session keys."""
    return carried(topology, jnp.asarray(topology.traffic > 0, float)) * session_bits(traffic)[None]


def mean_demand(traffic: Traffic, topology: Topology) -> Float[Array, "site class"]:
    """Eqs. (5), (15): D_i is the sum of these over the classes."""
    per_site = message_rates(traffic, topology.burst_share).mean * message_bits(traffic)
    return (
        session_demand(traffic, topology) + carried(topology, jnp.asarray(topology.traffic)) * per_site[None]
    )


def cumulants(
    traffic: Traffic, scale: Float[Array, "item class"], rate: Array
) -> Float[Array, "cumulant item"]:
    """Mean, variance and third cumulant of the key that messages spend in a second: Σ λ·bitsⁿ."""
    bits = message_bits(traffic)
    lumps = bits if traffic.noisy else jnp.zeros_like(bits)
    return jnp.sum((jnp.stack([bits, lumps**2, lumps**3]) * rate[None])[:, None] * scale[None], axis=-1)
