"""From each site's fallback and unserved shares to service levels, carried as unavailability."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.delay import Lateness, lateness
from qkdjax.model.demand import carried
from qkdjax.model.params import Params
from qkdjax.model.topology import Topology

# What a simulation gives. Along `share` are the time below b_min, which is the paper's Eq. (9), and the
# demand left without key. Along `keyed` are the architectures that use QKD: QKD-only and Hybrid.
Shares: TypeAlias = Float[Array, "site share keyed"]
FALLBACK, UNSERVED = 0, 1
QKD_ONLY, HYBRID = 0, 1
# The mean over sites of a "site class" factor, times a "keyed site" factor if one is given.
Mean: TypeAlias = Callable[..., Array]


class Service(NamedTuple):
    """Means over the sites that carry the traffic."""

    unavailability: Float[Array, "architecture class"]
    late: Float[Array, "architecture class"]  # P(Delay > L_k)
    late_fallback: Float[Array, "architecture class"]  # P(Delay > L_k | χ = 1)
    late_bound: Float[Array, "architecture class"]  # the split bound on that
    qkd_share: Float[Array, "architecture class"]  # ρ
    fallback: Float[Array, " architecture"]
    unserved: Float[Array, " architecture"]


def threshold_unavailability(below: Array, late_in_fallback: Array) -> Array:
    """Eqs. (12), (25): 1 − Availability = P(B < b_min) + P(Delay > L | χ = 1)·P(χ = 1)."""
    return unit_interval(below * (1 + late_in_fallback))


def exhaustion_unavailability(mean: Mean, late: Lateness, down: Real, unserved: Array, moved: Array) -> Array:
    """Eq. (25) if only running dry is an outage: u + φχ·P(lost | fallback) + (1 − u − φχ)·P(late | normal).

    `moved` is φχ. Traffic in fallback is lost if it is late, or if the PQC key service is `down`.
    """
    lost = down + (1 - down) * late.fallback
    return mean(late.normal) + mean(1 - late.normal, unserved) + mean(lost - late.normal, moved)


def unit_interval(share: Array) -> Array:
    """Unlike `clip`, this keeps the whole derivative at exactly 0 and 1."""
    return jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))


def service_levels(params: Params, topology: Topology, shares: Shares) -> Service:
    late, down = lateness(params, topology), params.pqc.unavailability
    has = jnp.asarray(carried(topology, jnp.asarray(topology.traffic)) > 0, float)
    weight = has / has.sum(axis=0, keepdims=True)
    active = has.max(axis=1) / has.max(axis=1).sum()

    def mean(by_class: Array, by_site: Array | None = None) -> Array:
        if by_site is None:
            return jnp.sum(weight[None] * by_class.reshape(-1, *weight.shape), axis=1)
        return jnp.matmul(by_site, weight * by_class, precision="highest")

    moved = _moved(params, topology, shares)
    return Service(
        unavailability=_unavailability(params, topology, shares, mean),
        late=_with_pqc(mean(late.pqc), mean(late.normal) + mean(late.fallback - late.normal, moved)),
        late_fallback=jnp.repeat(mean(late.fallback), 3, axis=0),
        late_bound=jnp.repeat(mean(late.fallback_bound), 3, axis=0),
        qkd_share=_with_pqc(0.0, 1 - mean(has, moved)),
        fallback=_with_pqc(down, jnp.sum(shares[:, FALLBACK] * active[:, None], axis=0)),
        unserved=_with_pqc(down, jnp.sum(shares[:, UNSERVED] * active[:, None], axis=0)),
    )


def site_unavailability(
    params: Params, topology: Topology, shares: Shares
) -> Float[Array, "architecture site class"]:
    """What `Service.unavailability` is the mean of."""

    def each_site(by_class: Array, by_site: Array | None = None) -> Array:
        by_class = by_class.reshape(-1, *topology.traffic.shape)
        return by_class if by_site is None else by_site[..., None] * by_class

    return _unavailability(params, topology, shares, each_site)


def _unavailability(params: Params, topology: Topology, shares: Shares, mean: Mean) -> Array:
    late, down = lateness(params, topology), params.pqc.unavailability
    if params.outage == "threshold":
        below = shares[:, FALLBACK].T[..., None]
        keyed = mean(threshold_unavailability(below, late.fallback[None]))
        return _with_pqc(mean(threshold_unavailability(jnp.asarray(down), late.fallback)), keyed)
    moved = _moved(params, topology, shares)
    keyed = exhaustion_unavailability(mean, late, down, shares[:, UNSERVED].T, moved)
    return _with_pqc(mean(down + (1 - down) * late.pqc), keyed)


def _moved(params: Params, topology: Topology, shares: Shares) -> Float[Array, "keyed site"]:
    """φχ: the share of traffic that falls back. QKD-only has no fallback."""
    phi = topology.phi.otherwise(params.buffer.phi)
    return jnp.stack([jnp.zeros_like(phi), phi]) * shares[:, FALLBACK].T


def _with_pqc(pqc: Real, keyed: Array) -> Array:
    return unit_interval(jnp.concatenate([jnp.broadcast_to(pqc, keyed[:1].shape), keyed]))
