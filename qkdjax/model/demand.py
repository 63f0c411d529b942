"""Key demand, in bit/s."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.topology import Floats, Topology
from qkdjax.model.traffic import REACHES, Traffic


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


def mean_rate(traffic: Traffic) -> Float[Array, " class"]:
    """Bursts take from the calm times what they add."""
    return message_rates(traffic, 0.0).mean


def session_bits(traffic: Traffic) -> Float[Array, " class"]:
    """Eqs. (3), (13), first term: f·ℓ_sess a second."""
    return traffic.column("refresh_hz") * traffic.session_bits


def message_bits(traffic: Traffic) -> Float[Array, " class"]:
    """Eqs. (3), (4), (13), (14): a message spends ℓ_mac, and its payload s too under a one-time pad."""
    if traffic.name == "session_keys":
        return jnp.zeros(len(traffic.classes))
    padded = jnp.array([kind.one_time_pad for kind in traffic.classes.values()])
    return traffic.column("mac_bits") + jnp.where(padded, traffic.column("size_bits"), 0)


def reaches(traffic: Traffic) -> Float[np.ndarray, "reach class"]:
    """1 where a class has the reach."""
    return np.array([[kind.reach == reach for kind in traffic.classes.values()] for reach in REACHES], float)


def by_class(traffic: Traffic, by_reach: Float[Floats, "... reach"]) -> Any:
    return by_reach[..., np.array([REACHES.index(kind.reach) for kind in traffic.classes.values()])]


def site_demand(
    traffic: Traffic, topology: Topology, rate: Float[Array, " class"]
) -> Float[Array, "site class"]:
    """Eqs. (5), (15): D_i is the sum of these over the classes, at the message `rate`."""
    sessions = jnp.where(topology.keyed_traffic > 0, session_bits(traffic)[None], 0)
    return sessions + topology.keyed_traffic * (rate * message_bits(traffic))[None]


def flow_demand(
    traffic: Traffic, topology: Topology, rate: Float[Array, " class"]
) -> Float[Array, "site reach"]:
    """The bit/s of each site's own traffic of each reach, at the message `rate`."""
    return jnp.matmul(site_demand(traffic, topology, rate), reaches(traffic).T, precision="highest")


def drawn(
    traffic: Traffic, topology: Topology, by_site: Float[Floats, "site class"]
) -> Float[Array, "draw class"]:
    """Each draw's part of what its site originates."""
    return jnp.asarray(by_site)[topology.draw_site] * by_class(traffic, topology.draw_share)


def carried(
    traffic: Traffic, topology: Topology, by_site: Float[Floats, "site class"]
) -> Float[Array, "pool class"]:
    """What each pool carries, given what each site originates."""
    return jax.ops.segment_sum(drawn(traffic, topology, by_site), topology.draw_pool, topology.pools)


def session_demand(traffic: Traffic, topology: Topology) -> Float[Array, "pool class"]:
    """Bit/s spent on refreshing session keys."""
    return (
        carried(traffic, topology, jnp.asarray(topology.keyed_traffic > 0, float))
        * session_bits(traffic)[None]
    )


def mean_demand(traffic: Traffic, topology: Topology) -> Float[Array, "pool class"]:
    """Long-run bit/s."""
    return carried(traffic, topology, site_demand(traffic, topology, mean_rate(traffic)))


def cumulants(
    traffic: Traffic, scale: Float[Array, "item class"], rate: Array
) -> Float[Array, "cumulant item"]:
    """Mean, variance and third cumulant of the key that messages spend in a second: Σ λ·bitsⁿ."""
    bits = message_bits(traffic)
    lumps = bits if traffic.noisy else jnp.zeros_like(bits)
    return jnp.sum((jnp.stack([bits, lumps**2, lumps**3]) * rate[None])[:, None] * scale[None], axis=-1)
