"""The chance that traffic recorded in a given year is read while it is still confidential."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.model.money import Risk


def pqc_hazard(
    risk: Risk, year: Float[Array, " year"], confidential_years: Float[Array, " class"]
) -> Float[Array, "year class"]:
    """A share of the chance that a code-breaking quantum computer exists before the data expires."""
    wait = jnp.maximum(year[:, None] + confidential_years[None], 1e-9) / risk.quantum_median_years
    arrived = -jnp.expm1(-jnp.log(2.0) * jnp.minimum(wait, 1e3) ** risk.quantum_shape)
    return jnp.minimum(risk.threat * risk.pqc_share * arrived, 1)


def breach_hazard(
    risk: Risk, pqc: Float[Array, "year class"], qkd_share: Float[Array, "3 class"]
) -> Float[Array, "3 year class"]:
    """p = (1 − ρ)·p_PQC + ρ·p_QKD; ρ is 0 for PQC-only and 1 for QKD-only."""
    rho = qkd_share[:, None]
    return (1 - rho) * pqc[None] + rho * risk.qkd_hazard
