"""Key demand, in bit/s: from a class's messages and sessions to what each site and each pool needs.

A site *originates* traffic, and a pool *carries* the draws that the sites make on it. With the paper's pooled
keys and local traffic, the two are the same.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.given import Floats
from qkdjax.model.topology import Topology
from qkdjax.model.traffic import REACHES, Traffic


class MessageRates(NamedTuple):
    """The messages a second at a site of traffic 1: between bursts, in the long run, and in a burst."""

    calm: Float[Array, " class"]
    mean: Float[Array, " class"]
    peak: Float[Array, " class"]


class Cumulants(NamedTuple):
    """Names for the rows of what `cumulants` returns."""

    mean: Float[Array, " item"]
    variance: Float[Array, " item"]
    third: Float[Array, " item"]


def burst_rate(traffic: Traffic) -> Float[Array, " class"]:
    """Eq. (2): λ̂ = β·λ."""
    return traffic.column("burst_factor") * traffic.column("rate_hz")


def message_rates(traffic: Traffic, burst_share: Real) -> MessageRates:
    """Return the message rates under `traffic.arrivals`, if bursts fill `burst_share` of the time.

    With `envelope` arrivals the rate is always λ̂, so the demand is the envelope of Eq. (16).
    """
    mean = traffic.column("rate_hz")
    peak = burst_rate(traffic)
    if traffic.arrivals == "envelope":
        return MessageRates(peak, peak, peak)
    if traffic.arrivals == "mmpp":
        # Bursts take from the calm times what they add, so the mean stays λ.
        calm = (mean - burst_share * peak) / (1 - burst_share)
        return MessageRates(calm, mean, peak)
    return MessageRates(mean, mean, mean)


def mean_rate(traffic: Traffic) -> Float[Array, " class"]:
    """Return the long-run message rate, which does not depend on the share of time in bursts."""
    return message_rates(traffic, 0.0).mean


def session_bits(traffic: Traffic) -> Float[Array, " class"]:
    """Eqs. (3), (13), first term: f·ℓ_sess a second."""
    return traffic.column("refresh_hz") * traffic.session_bits


def message_bits(traffic: Traffic) -> Float[Array, " class"]:
    """Eqs. (3), (4), (13), (14): a message spends ℓ_mac, and its payload s too under a one-time pad."""
    if traffic.name == "session_keys":
        return jnp.zeros(len(traffic.classes))
    uses_pad = jnp.array([kind.one_time_pad for kind in traffic.classes.values()])
    return traffic.column("mac_bits") + jnp.where(uses_pad, traffic.column("size_bits"), 0)


def reaches(traffic: Traffic) -> Float[np.ndarray, "reach class"]:
    """Return a matrix that is 1 where a class has a reach, and 0 elsewhere."""
    return by_class(traffic, np.eye(len(REACHES)))


def by_class(traffic: Traffic, by_reach: Float[Floats, "... reach"]) -> Any:
    """Turn a last axis of reaches into one of classes, by giving each class the value of its reach."""
    class_reach = np.array([REACHES.index(kind.reach) for kind in traffic.classes.values()])
    return by_reach[..., class_reach]


def site_demand(
    traffic: Traffic, topology: Topology, rate: Float[Array, " class"]
) -> Float[Array, "site class"]:
    """Eqs. (5), (15): D_i = Σ_k D_ki. Return each D_ki, for sessions and for messages at this `rate`."""
    # A site refreshes one session for each class that it has, however much traffic that is.
    sessions = jnp.where(topology.keyed_traffic > 0, session_bits(traffic)[None], 0)
    messages = topology.keyed_traffic * (rate * message_bits(traffic))[None]
    return sessions + messages


def flow_demand(
    traffic: Traffic, topology: Topology, rate: Float[Array, " class"]
) -> Float[Array, "site reach"]:
    """Return the bit/s of each site's own traffic of each reach, at the message `rate`."""
    return jnp.matmul(site_demand(traffic, topology, rate), reaches(traffic).T, precision="highest")


def drawn(
    traffic: Traffic, topology: Topology, by_site: Float[Floats, "site class"]
) -> Float[Array, "draw class"]:
    """Return each draw's part of what its site originates, which `by_site` gives."""
    return jnp.asarray(by_site)[topology.draw_site] * by_class(traffic, topology.draw_share)


def carried(
    traffic: Traffic, topology: Topology, by_site: Float[Floats, "site class"]
) -> Float[Array, "pool class"]:
    """Return what each pool carries, which is the sum of its draws on what the sites originate."""
    return jax.ops.segment_sum(drawn(traffic, topology, by_site), topology.draw_pool, topology.pools)


def session_demand(traffic: Traffic, topology: Topology) -> Float[Array, "pool class"]:
    """Return the bit/s that each pool spends on refreshing session keys."""
    has_session = jnp.asarray(topology.keyed_traffic > 0, float)
    return carried(traffic, topology, has_session) * session_bits(traffic)[None]


def mean_demand(traffic: Traffic, topology: Topology) -> Float[Array, "pool class"]:
    """Return the long-run bit/s that each pool spends, on sessions and messages together."""
    return carried(traffic, topology, site_demand(traffic, topology, mean_rate(traffic)))


def cumulants(
    traffic: Traffic, scale: Float[Array, "item class"], rate: Array
) -> Float[Array, "cumulant item"]:
    """Return the mean, variance and third cumulant of the key that messages spend in a second.

    For Poisson arrivals the n-th is Σ λ·bitsⁿ over the classes, where λ is `rate` times an item's `scale`.
    Arrivals without noise have only a mean.
    """
    bits = message_bits(traffic)
    noisy_bits = bits if traffic.noisy else jnp.zeros_like(bits)
    by_unit_scale = jnp.stack([bits, noisy_bits**2, noisy_bits**3]) * rate[None]
    return jnp.sum(by_unit_scale[:, None] * scale[None], axis=-1)
