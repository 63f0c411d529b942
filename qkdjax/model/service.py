"""From each pool's fallback and unserved shares to service levels, carried as unavailability."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model import demand
from qkdjax.model.delay import Lateness, lateness
from qkdjax.model.pairwise import along_routes
from qkdjax.model.params import Params, Pqc
from qkdjax.model.topology import Topology

# What a simulation gives. Along `share` are the time below b_min, which is the paper's Eq. (9), and the
# demand left without key. Along `keyed` are the architectures that use QKD: QKD-only and Hybrid.
Shares: TypeAlias = Float[Array, "pool share keyed"]
FALLBACK, UNSERVED = 0, 1
QKD_ONLY, HYBRID = 0, 1
# The mean over sites of a "site class" factor, times a field of an `Exposure` if one is given.
Mean: TypeAlias = Callable[..., Array]


class Exposure(NamedTuple):
    """What the pools did to each site's traffic. With pooled keys the reaches share one row."""

    fallback: Float[Array, "site reach keyed"]  # χ
    moved: Float[Array, "site reach keyed"]  # φχ: the share that falls back to PQC
    unserved: Float[Array, "site reach keyed"]  # u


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


def exhaustion_unavailability(mean: Mean, late: Lateness, down: Real, exposure: Exposure) -> Array:
    """Eq. (25) if only running dry is an outage: u + φχ·P(lost | fallback) + (1 − u − φχ)·P(late | normal).

    Traffic in fallback is lost if it is late, or if PQC is `down`.
    """
    lost = down + (1 - down) * late.fallback
    return (
        mean(late.normal)
        + mean(1 - late.normal, exposure.unserved)
        + mean(lost - late.normal, exposure.moved)
    )


def pqc_outage(pqc: Pqc, cached_hours: Real) -> Array:
    """p·exp(−T/m): the share of time that the key service has been down for longer than a cache lasts."""
    return pqc.unavailability * jnp.exp(-cached_hours / pqc.repair_hours)


def unit_interval(share: Array) -> Array:
    """Unlike `clip`, this keeps the whole derivative at exactly 0 and 1."""
    return jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))


def exposure_of(
    params: Params,
    topology: Topology,
    shares: Shares,
    unseen: Float[Array, "site reach"] | None = None,
    *,
    cautious: bool = True,
) -> Exposure:
    """`unseen` is a further share of time without key. `cautious` picks an end of `along_routes`."""

    def by_architecture(phi: Array) -> Array:
        return jnp.stack([jnp.zeros_like(phi), phi], axis=-1)  # QKD-only has no fallback

    chi, unserved = shares[:, FALLBACK], shares[:, UNSERVED]
    phi = by_architecture(topology.phi.otherwise(params.buffer.phi))
    if (routes := topology.relaying) is None:
        site_phi, exposure = phi[:, None], Exposure(chi[:, None], (phi * chi)[:, None], unserved[:, None])
    else:
        site_phi = by_architecture(routes.site_phi.otherwise(jnp.mean(params.buffer.phi)))[:, None]
        whole, unrouted = jnp.ones_like(phi), routes.unrouted[..., None]
        exposure = Exposure(
            along_routes(routes, chi, whole if cautious else None) + unrouted,
            along_routes(routes, phi * chi, phi if cautious else None) + unrouted * site_phi,
            along_routes(routes, unserved, whole if cautious else None) + unrouted * (1 - site_phi),
        )
        # What has fallen back needs no pool, however many of them are dry.
        most = 1 - exposure.moved
        exposure = exposure._replace(unserved=jnp.where(exposure.unserved > most, most, exposure.unserved))
    if unseen is None:
        return exposure
    more = unseen[..., None]
    return Exposure(exposure.fallback + more, exposure.moved + site_phi * more, exposure.unserved + more)


def served(params: Params, topology: Topology) -> Float[Array, "site class"]:
    """1 where a site answers for a class. With routed traffic, it also does for what it passes on."""
    if topology.relaying is not None:
        return jnp.asarray(topology.traffic > 0, float)
    return jnp.asarray(
        demand.carried(params.traffic, topology, topology.keyed_traffic) + topology.traffic > 0, float
    )


def site_shares(params: Params, topology: Topology, exposure: Exposure) -> Float[Array, "site share keyed"]:
    """Each site's fallback and unserved shares, over all its traffic."""
    shares = jnp.stack([exposure.fallback, exposure.unserved], axis=2)
    if topology.relaying is None:
        return shares[:, 0]
    rate = demand.mean_rate(params.traffic)
    bps = jnp.matmul(demand.site_demand(params.traffic, topology, rate), demand.reaches(params.traffic).T)
    total = bps.sum(axis=1, keepdims=True)
    return jnp.sum((bps / jnp.where(total > 0, total, 1))[..., None, None] * shares, axis=1)


def service_levels(params: Params, topology: Topology, exposure: Exposure) -> Service:
    late, down = lateness(params, topology), pqc_outage(params.pqc, params.pqc.key_lifetime_hours)
    has, reaches = served(params, topology), _reaches(params, topology)
    weight = has / has.sum(axis=0, keepdims=True)
    active = has.max(axis=1) / has.max(axis=1).sum()

    def mean(by_class: Array, by_site: Array | None = None) -> Array:
        if by_site is None:
            return jnp.sum(weight[None] * by_class.reshape(-1, *weight.shape), axis=1)
        factor = (weight * by_class)[:, None] * reaches[None]
        return jnp.einsum("sra,src->ac", by_site, factor, precision="highest")

    keyed, rest = _split(topology, mean)
    on_qkd = topology.keyed_traffic.sum(axis=0) / topology.traffic.sum(
        axis=0
    )  # weighted as the value at risk is
    overall = jnp.sum(site_shares(params, topology, exposure) * active[:, None, None], axis=0)
    return Service(
        unavailability=_unavailability(params, topology, exposure, mean),
        late=_with_pqc(
            mean(late.pqc),
            keyed(late.normal) + keyed(late.fallback - late.normal, exposure.moved) + rest(late.pqc),
        ),
        late_fallback=jnp.repeat(mean(late.fallback), 3, axis=0),
        late_bound=jnp.repeat(mean(late.fallback_bound), 3, axis=0),
        qkd_share=_with_pqc(0.0, on_qkd[None] - keyed(has, exposure.moved)),
        fallback=_with_pqc(down, overall[FALLBACK]),
        unserved=_with_pqc(down, overall[UNSERVED]),
    )


def site_unavailability(
    params: Params, topology: Topology, exposure: Exposure
) -> Float[Array, "architecture site class"]:
    """What `Service.unavailability` is the mean of; 0 where a site does not have the class."""

    def each_site(by_class: Array, by_site: Array | None = None) -> Array:
        by_class = by_class.reshape(-1, *topology.traffic.shape)
        return by_class if by_site is None else _by_class(params, topology, by_site) * by_class

    return served(params, topology)[None] * _unavailability(params, topology, exposure, each_site)


def _unavailability(params: Params, topology: Topology, exposure: Exposure, mean: Mean) -> Array:
    late, down = lateness(params, topology), pqc_outage(params.pqc, params.pqc.key_lifetime_hours)
    keyed, rest = _split(topology, mean)
    if params.outage == "threshold":
        below = _by_class(params, topology, exposure.fallback)
        pqc = threshold_unavailability(down, late.fallback)
        with_key = keyed(threshold_unavailability(below, late.fallback[None]))
    else:
        pqc, with_key = down + (1 - down) * late.pqc, exhaustion_unavailability(keyed, late, down, exposure)
    # Hybrid also authenticates its peers by PQC, and stops when its credentials run out.
    expired, whole = pqc_outage(params.pqc, params.pqc.credential_hours), keyed(jnp.ones_like(pqc))[0]
    return _with_pqc(mean(pqc), with_key.at[HYBRID].add(expired * (whole - with_key[HYBRID])) + rest(pqc))


def _split(topology: Topology, mean: Mean) -> tuple[Mean, Mean]:
    """The parts of `mean` that come from the traffic on QKD, and from that which stays on PQC."""
    if topology.protected is None:
        return mean, lambda by_class: jnp.zeros(())

    def part(chosen: Array) -> Mean:
        return lambda by_class, *by_site: mean(by_class * jnp.broadcast_to(chosen, by_class.shape), *by_site)

    protected = jnp.asarray(topology.protected, float)
    return part(protected), part(1 - protected)


def _reaches(params: Params, topology: Topology) -> Float[np.ndarray, "reach class"]:
    """Which row of an `Exposure` each class has."""
    reaches = demand.reaches(params.traffic)
    return reaches.sum(axis=0, keepdims=True) if topology.relaying is None else reaches


def _by_class(
    params: Params, topology: Topology, by_reach: Float[Array, "site reach keyed"]
) -> Float[Array, "keyed site class"]:
    return jnp.moveaxis(by_reach, -1, 0)[..., _reaches(params, topology).argmax(axis=0)]


def _with_pqc(pqc: Real, keyed: Array) -> Array:
    return unit_interval(jnp.concatenate([jnp.broadcast_to(pqc, keyed[:1].shape), keyed]))
