"""Present values, and the figures of merit made from them. Numbers in brackets are the paper's equations."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.money import Finance


def discount_factors(finance: Finance) -> Float[Array, " year"]:
    """1/(1 + r)^t for t = 0 … T."""
    return (1 + finance.discount_rate) ** -jnp.arange(finance.years + 1, dtype=float)


def annuity(finance: Finance) -> Float[Array, ""]:
    """The present value of 1 in each year of service, 1 … T."""
    return discount_factors(finance)[1:].sum()


def present_value(finance: Finance, flow: Float[Array, "architecture year"]) -> Float[Array, " architecture"]:
    """Σ_t flow_t/(1 + r)^t."""
    return jnp.sum(flow * discount_factors(finance)[None], axis=1)


def npv(capex: Array, opex: Array, risk: Array, salvage: Array) -> Array:
    """Eq. (27): NPV = PV(CAPEX + OPEX + Risk) − PV(S_T), from the present value of each term."""
    return capex + opex + risk - salvage


def eac(finance: Finance, npv: Array) -> Array:
    """Eq. (28): EAC = NPV·r(1 + r)^T/((1 + r)^T − 1). Dividing by the annuity also works at r = 0."""
    return npv / annuity(finance)


def secval(
    output: Float[Array, " class"], unavailability: Float[Array, "architecture class"]
) -> Float[Array, "architecture class"]:
    """Eq. (35): a year's SecVal_k = w_k·Availability_k·q_k, where `output` is w_k·q_k."""
    return output[None] * (1 - unavailability)


def secval_pv(finance: Finance, yearly: Array) -> Array:
    """Eq. (36): PV(SecVal) = Σ_t SecVal_t/(1 + r)^t, for the same SecVal in each year of service."""
    return annuity(finance) * yearly


def lcosec(npv: Array, secval_pv: Array) -> Array:
    """Eq. (37): LCoSec = NPV/PV(SecVal)."""
    return _cost_per_unit(npv, secval_pv)


def delta_npv(npv: Float[Array, " architecture"]) -> Float[Array, " architecture"]:
    """Eq. (38): ΔNPV = NPV − NPV(PQC-only)."""
    return npv - npv[0]


def delta_secval_pv(
    finance: Finance, output: Float[Array, " class"], unavailability: Float[Array, "architecture class"]
) -> Float[Array, " architecture"]:
    """Eq. (39): ΔPV(SecVal) against PQC-only. It subtracts unavailabilities, which keeps its digits."""
    return jnp.sum(secval_pv(finance, output)[None] * (unavailability[:1] - unavailability), axis=1)


def delta_lcosec(lcosec: Float[Array, " architecture"]) -> Float[Array, " architecture"]:
    """LCoSec − LCoSec(PQC-only); infinite for an architecture that serves nothing."""
    return jnp.where(jnp.isinf(lcosec), jnp.inf, lcosec - jnp.where(jnp.isinf(lcosec), 0, lcosec[0]))


def cis(delta_npv: Array, delta_secval_pv: Array) -> Array:
    """Eq. (40): CIS = ΔNPV/ΔPV(SecVal)."""
    return _cost_per_unit(delta_npv, delta_secval_pv)


def net_benefit(shadow_price: Real, delta_npv: Array, delta_secval_pv: Array) -> Array:
    """Eq. (41): π·ΔPV(SecVal) − ΔNPV, which is at least 0 where an architecture pays."""
    return shadow_price * delta_secval_pv - delta_npv


def _cost_per_unit(cost: Array, output: Array) -> Array:
    """Infinite, with no derivative, where nothing is gained."""
    return jnp.where(output > 0, cost / jnp.where(output > 0, output, 1), jnp.inf)
