"""From each site's fallback and unserved shares to service levels, carried as unavailability."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.model.delay import lateness
from qkdjax.model.demand import carried
from qkdjax.model.params import Params
from qkdjax.model.plant import Plant


class Service(NamedTuple):
    """Means over the sites that carry the traffic, for PQC-only, QKD-only and Hybrid."""

    unavailability: Float[Array, "3 class"]
    late: Float[Array, "3 class"]  # P(Delay > L_k)
    late_fallback: Float[Array, "3 class"]  # P(Delay > L_k | χ = 1)
    late_bound: Float[Array, "3 class"]  # the split bound on that
    qkd_share: Float[Array, "3 class"]  # ρ
    fallback: Float[Array, " 3"]
    unserved: Float[Array, " 3"]


def unit_interval(share: Array) -> Array:
    """Unlike `clip`, this keeps the whole derivative at exactly 0 and 1."""
    return jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))


def service_levels(params: Params, plant: Plant, shares: Float[Array, "site 2 2"]) -> Service:
    """`shares` holds (fallback χ, unserved u) for (QKD-only, Hybrid)."""
    late, down = lateness(params, plant), params.pqc.unavailability
    has = jnp.asarray(carried(plant, jnp.asarray(plant.traffic)) > 0, float)
    weight = has / has.sum(axis=0, keepdims=True)
    active = has.max(axis=1) / has.max(axis=1).sum()

    def mean(by_class: Array, by_site: Float[Array, "2 site"] | None = None) -> Array:
        """Over sites, of a site-and-class factor times each architecture's site factor."""
        if by_site is None:
            return jnp.sum(weight * by_class, axis=0, keepdims=True)
        return jnp.matmul(by_site, weight * by_class, precision="highest")

    chi, unserved = shares[:, 0].T, shares[:, 1].T
    phi = plant.phi.otherwise(params.buffer.phi)
    moved = jnp.stack([jnp.zeros_like(phi), phi]) * chi
    lost_in_fallback = down + (1 - down) * late.fallback  # fallback traffic relies on the PQC key service
    if params.outage == "exhaustion":
        # u + φχ·P(lost | fallback) + (1 − u − φχ)·P(late | normal)
        pqc = mean(down + (1 - down) * late.pqc)
        keyed = (
            mean(late.normal) + mean(1 - late.normal, unserved) + mean(lost_in_fallback - late.normal, moved)
        )
    else:
        # χ + χ·P(late | fallback), as printed
        pqc = mean(unit_interval(down * (1 + late.fallback)))
        keyed = jnp.sum(weight[None] * jnp.minimum(chi[..., None] * (1 + late.fallback[None]), 1), axis=1)

    def with_pqc(own: Array | float, others: Array) -> Array:
        return unit_interval(jnp.concatenate([jnp.broadcast_to(own, others[:1].shape), others]))

    return Service(
        unavailability=with_pqc(pqc, keyed),
        late=with_pqc(mean(late.pqc), mean(late.normal) + mean(late.fallback - late.normal, moved)),
        late_fallback=jnp.repeat(mean(late.fallback), 3, axis=0),
        late_bound=jnp.repeat(mean(late.fallback_bound), 3, axis=0),
        qkd_share=with_pqc(0.0, 1 - mean(has, moved)),
        fallback=with_pqc(down, jnp.sum(chi * active[None], axis=1)),
        unserved=with_pqc(down, jnp.sum(unserved * active[None], axis=1)),
    )
