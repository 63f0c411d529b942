"""From each pool's fallback and unserved shares to the service level of each traffic class.

`exposure_of` carries the pools' shares over to the sites' traffic. `service_levels` then applies the paper's
availability equations and averages over the sites, and `site_unavailability` keeps the sites apart.
All carry unavailability, since a number near 1 would lose its small part to rounding.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.delay import Lateness, lateness
from qkdjax.model.exposure import Exposure, phi_by_architecture
from qkdjax.model.params import ARCHITECTURES, Params, Pqc
from qkdjax.model.tally import EachSite, MeanOverSites, Tally, share_by_class, split_by_deployment
from qkdjax.model.topology import Topology

# What a simulation gives.
Shares: TypeAlias = Float[Array, "pool share keyed"]
# Along `share`:
FALLBACK = 0  # the share of time below b_min, which is the paper's Eq. (9)
UNSERVED = 1  # the share of demand left without key
# Along `keyed` are the architectures that use QKD:
QKD_ONLY = 0
HYBRID = 1


class Service(NamedTuple):
    """The service levels of all three architectures, as means over the sites that carry the traffic."""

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


def exhaustion_unavailability(tally: Tally, late: Lateness, pqc_down: Real, exposure: Exposure) -> Array:
    """Eq. (25) if only running dry is an outage: u + φχ·P(lost | fallback) + (1 − u − φχ)·P(late | normal).

    Traffic in fallback is lost if it is late, or if the PQC key service is down. The terms are gathered by
    u and by φχ, so that `tally` can evaluate each.
    """
    lost = pqc_down + (1 - pqc_down) * late.fallback
    return (
        tally.of(late.normal)
        + tally.times(1 - late.normal, exposure.unserved)
        + tally.times(lost - late.normal, exposure.moved)
    )


def pqc_outage(pqc: Pqc, cached_hours: Real) -> Array:
    """Return the share of time that the key service has been down for longer than a cache lasts.

    For one server that is p′ = p·exp(−T/m). For n servers it is β·p′ + ((1 − β)·p′)ⁿ, since all of them are
    out either for a common cause or each for its own.
    """
    one_server = pqc.unavailability * jnp.exp(-cached_hours / pqc.repair_hours)
    if pqc.servers == 1:
        return one_server
    return pqc.common_share * one_server + ((1 - pqc.common_share) * one_server) ** pqc.servers


def unit_interval(share: Array) -> Array:
    """Hold `share` within [0, 1]. Unlike `clip`, this keeps the whole derivative at exactly 0 and 1."""
    return jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))


def exposure_of(
    params: Params,
    topology: Topology,
    shares: Shares,
    unseen: Float[Array, "site reach"] | None = None,
    *,
    cautious: bool = True,
) -> Exposure:
    """Return what the pools' `shares` do to each site's traffic.

    `unseen` is a further share of time without key, for outages that no seed had. With `cautious` a route
    loses the sum of what its pools lose, and otherwise only the largest part.
    """
    fallback = shares[:, FALLBACK]
    unserved = shares[:, UNSERVED]
    phi = phi_by_architecture(topology.phi.otherwise(params.buffer.phi))
    exposure, site_phi = topology.spending.exposure(params, fallback, unserved, phi, cautious=cautious)
    down = topology.spending.managers_down(params.keys.manager_unavailability)
    exposure = _with_managers(exposure, site_phi, down)
    if unseen is None:
        return exposure
    more = unseen[..., None]
    return Exposure(exposure.fallback + more, exposure.moved + site_phi * more, exposure.unserved + more)


def _with_managers(exposure: Exposure, phi: Array, down: Real) -> Exposure:
    """Add the share of time `down` in which a key manager is out, independently of the pools.

    No buffer helps then. The share φ of the traffic falls back to PQC, and the rest is unserved.
    """
    return Exposure(
        fallback=exposure.fallback + down * (1 - exposure.fallback),
        moved=exposure.moved + down * (phi - exposure.moved),
        unserved=exposure.unserved + down * (1 - phi - exposure.unserved),
    )


def served(params: Params, topology: Topology) -> Float[Array, "site class"]:
    """Return 1 where a site counts towards the availability of a class, and 0 elsewhere."""
    return jnp.asarray(topology.spending.answers_for(params, topology), float)


def site_shares(params: Params, topology: Topology, exposure: Exposure) -> Float[Array, "site share keyed"]:
    """Return each site's fallback and unserved shares, over all its traffic."""
    shares = jnp.stack([exposure.fallback, exposure.unserved], axis=2)
    return topology.spending.over_reaches(params, topology, shares)


def service_levels(params: Params, topology: Topology, exposure: Exposure) -> Service:
    """Return the service levels of all architectures, each as a mean over the sites that count for it."""
    late = lateness(params, topology)
    pqc_down = pqc_outage(params.pqc, params.pqc.key_lifetime_hours)
    counts = served(params, topology)
    mean = MeanOverSites(counts / counts.sum(axis=0, keepdims=True), topology.spending.reach_rows(params))
    # The shares of the buffers are averaged over the sites that count for any class.
    site_weight = counts.max(axis=1) / counts.max(axis=1).sum()
    on_qkd, on_pqc = split_by_deployment(mean, topology)
    # This is weighted by the sites' traffic factors, as the value at risk is.
    deployed_share = topology.keyed_traffic.sum(axis=0) / topology.traffic.sum(axis=0)
    mean_shares = jnp.sum(site_shares(params, topology, exposure) * site_weight[:, None, None], axis=0)

    return Service(
        unavailability=_unavailability(params, topology, exposure, late, mean),
        late=_all_architectures(mean.of(late.pqc), _late_with_key(late, exposure, on_qkd, on_pqc)),
        late_fallback=jnp.repeat(mean.of(late.fallback), len(ARCHITECTURES), axis=0),
        late_bound=jnp.repeat(mean.of(late.fallback_bound), len(ARCHITECTURES), axis=0),
        qkd_share=_all_architectures(0.0, deployed_share[None] - on_qkd.times(counts, exposure.moved)),
        fallback=_all_architectures(pqc_down, mean_shares[FALLBACK]),
        unserved=_all_architectures(pqc_down, mean_shares[UNSERVED]),
    )


def site_unavailability(
    params: Params, topology: Topology, exposure: Exposure
) -> Float[Array, "architecture site class"]:
    """Return what `Service.unavailability` is the mean of, with 0 where a site does not count for a class."""
    each_site = EachSite(topology.traffic.shape, topology.spending.reach_rows(params))
    late = lateness(params, topology)
    return served(params, topology)[None] * _unavailability(params, topology, exposure, late, each_site)


def _late_with_key(late: Lateness, exposure: Exposure, on_qkd: Tally, on_pqc: Tally) -> Array:
    """Return P(Delay > L) for QKD-only and Hybrid, of whose traffic the share φχ is in fallback."""
    return (
        on_qkd.of(late.normal)
        + on_qkd.times(late.fallback - late.normal, exposure.moved)
        + on_pqc.of(late.pqc)
    )


def _unavailability(
    params: Params, topology: Topology, exposure: Exposure, late: Lateness, tally: Tally
) -> Array:
    """Return the unavailability of all architectures, by the equation that `outage` names."""
    pqc_down = pqc_outage(params.pqc, params.pqc.key_lifetime_hours)
    on_qkd, on_pqc = split_by_deployment(tally, topology)
    if params.outage == "threshold":
        below = share_by_class(exposure.fallback, topology.spending.reach_rows(params))
        pqc_only = threshold_unavailability(pqc_down, late.fallback)
        keyed = on_qkd.of(threshold_unavailability(below, late.fallback[None]))
    else:
        pqc_only = pqc_down + (1 - pqc_down) * late.pqc
        keyed = exhaustion_unavailability(on_qkd, late, pqc_down, exposure)

    # Hybrid also authenticates its peers by PQC. When its credentials run out, it loses whatever part of
    # the traffic on QKD it was still serving.
    expired = pqc_outage(params.pqc, params.pqc.credential_hours)
    all_on_qkd = on_qkd.of(jnp.ones_like(pqc_only))[0]
    pqc_tallied = tally.of(pqc_only)
    keyed = keyed.at[HYBRID].add(expired * (all_on_qkd - keyed[HYBRID]))
    return _all_architectures(pqc_tallied, keyed + on_pqc.of(pqc_only))


def _all_architectures(pqc_only: Real, keyed: Array) -> Array:
    """Put a share of PQC-only before those of QKD-only and Hybrid, and hold all within [0, 1]."""
    first = jnp.broadcast_to(pqc_only, keyed[:1].shape)
    return unit_interval(jnp.concatenate([first, keyed]))
