"""Expected losses from downtime, and from traffic that is read while it is still confidential."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.model.money import Risk


def sla_risk(
    penalty: Float[Array, " class"], unavailability: Float[Array, "architecture class"]
) -> Float[Array, " architecture"]:
    """Eq. (32): a year's Σ_k c_k·(1 − Availability_k)·Q_k, where `penalty` is c_k·Q_k."""
    return jnp.sum(penalty[None] * unavailability, axis=1)


def sndl_risk(
    hazard: Float[Array, "architecture year class"], value_at_risk: Float[Array, " class"]
) -> Float[Array, "architecture year"]:
    """Eq. (33): the store-now-decrypt-later loss Σ_k p_k·V_k."""
    return jnp.sum(hazard * value_at_risk[None, None], axis=2)


def total_risk(sla: Array, sndl: Array) -> Array:
    """Eq. (34): Risk = Risk_SLA + Risk_SNDL."""
    return sla + sndl


def pqc_hazard(
    risk: Risk, year: Float[Array, " year"], confidential_years: Float[Array, " class"]
) -> Float[Array, "year class"]:
    """p(PQC): a share of the chance that a code-breaking quantum computer exists before the data expires."""
    wait = jnp.maximum(year[:, None] + confidential_years[None], 1e-9) / risk.quantum_median_years
    arrived = -jnp.expm1(-jnp.log(2.0) * jnp.minimum(wait, 1e3) ** risk.quantum_shape)
    return jnp.minimum(risk.threat * risk.pqc_share * arrived, 1)


def qkd_hazard(risk: Risk, relays: Float[Array, " class"]) -> Float[Array, " class"]:
    """p(QKD): a residual, and a further chance for each relay that sees the key."""
    return jnp.minimum(risk.qkd_hazard + risk.relay_hazard * relays, 1)


def breach_hazard(
    pqc: Float[Array, "year class"],
    qkd: Float[Array, " class"],
    qkd_share: Float[Array, "architecture class"],
) -> Float[Array, "architecture year class"]:
    """Eq. (42): p = (1 − ρ)·p(PQC) + ρ·p(QKD); ρ is 0 for PQC-only and 1 for QKD-only."""
    rho = qkd_share[:, None]
    return (1 - rho) * pqc[None] + rho * qkd[None, None]
