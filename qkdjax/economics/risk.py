"""Expected losses from downtime, and from traffic that is read while it is still confidential.

These are the paper's Eqs. (32) to (34) and (42). It gives no hazards for PQC and QKD, so `pqc_hazard` and
`qkd_hazard` are our assumptions.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.model.money import Risk


def sla_risk(
    penalty: Float[Array, " class"], unavailability: Float[Array, "architecture class"]
) -> Float[Array, " architecture"]:
    """Eq. (32): a year's Risk_SLA = Σ_k c_k·(1 − Availability_k)·Q_k.

    `penalty` is c_k·Q_k, which is what class k would cost if it were down all year.
    """
    return jnp.sum(penalty[None] * unavailability, axis=1)


def sndl_risk(
    hazard: Float[Array, "architecture year class"], value_at_risk: Float[Array, " class"]
) -> Float[Array, "architecture year"]:
    """Eq. (33): Risk_SNDL = Σ_k p_k·V_k, the loss from traffic that is stored now and decrypted later.

    `hazard` is the chance p_k of a breach, and `value_at_risk` the value V_k of a year's secrets.
    """
    return jnp.sum(hazard * value_at_risk[None, None], axis=2)


def total_risk(sla: Array, sndl: Array) -> Array:
    """Eq. (34): Risk = Risk_SLA + Risk_SNDL."""
    return sla + sndl


def pqc_hazard(
    risk: Risk, year: Float[Array, " year"], confidential_years: Float[Array, " class"]
) -> Float[Array, "year class"]:
    """Return p(PQC), the chance that traffic which is sent under PQC in `year` is read before it expires.

    It is a share of the chance that a code-breaking quantum computer exists by then. The wait for one has
    a Weibull distribution, F(t) = 1 − 2^(−(t/median)^shape).
    """
    expiry = year[:, None] + confidential_years[None]
    # The floor and the cap keep the power and its derivatives finite.
    in_medians = jnp.maximum(expiry, 1e-9) / risk.quantum_median_years
    computer_exists = -jnp.expm1(-jnp.log(2.0) * jnp.minimum(in_medians, 1e3) ** risk.quantum_shape)
    return jnp.minimum(risk.threat * risk.pqc_share * computer_exists, 1)


def qkd_hazard(risk: Risk, relays: Float[Array, " class"]) -> Float[Array, " class"]:
    """Return p(QKD): a residual chance of a breach, and a further one for each relay that sees the key."""
    return jnp.minimum(risk.qkd_hazard + risk.relay_hazard * relays, 1)


def breach_hazard(
    pqc: Float[Array, "year class"],
    qkd: Float[Array, " class"],
    qkd_share: Float[Array, "architecture class"],
) -> Float[Array, "architecture year class"]:
    """Eq. (42): p = (1 − ρ)·p(PQC) + ρ·p(QKD), where ρ is the `qkd_share` of the traffic.

    The paper states it for Hybrid. With ρ = 0 and ρ = 1 it also gives PQC-only and QKD-only.
    """
    rho = qkd_share[:, None]
    return (1 - rho) * pqc[None] + rho * qkd[None, None]
