"""Present values, and the figures of merit made from them: the paper's Eqs. (27), (28) and (35) to (41).

r is the discount rate, T the horizon in years, and k a traffic class. Differences are against PQC-only.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.model.money import Finance

_PQC_ONLY = 0  # its place along an axis of architectures


def discount_factors(finance: Finance) -> Float[Array, " year"]:
    """Return 1/(1 + r)^t for t = 0 … T."""
    return (1 + finance.discount_rate) ** -jnp.arange(finance.years + 1, dtype=float)


def annuity(finance: Finance) -> Float[Array, ""]:
    """Return the present value of 1 in each year of service, 1 … T."""
    return discount_factors(finance)[1:].sum()


def present_value(finance: Finance, flow: Float[Array, "architecture year"]) -> Float[Array, " architecture"]:
    """Return PV(flow) = Σ_t flow_t/(1 + r)^t."""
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
    """Eq. (35): a year's SecVal = Σ_k w_k·Availability_k·q_k, where `output` is w_k·q_k.

    The terms are returned by class, since LCoSec is also reported by class.
    """
    return output[None] * (1 - unavailability)


def secval_pv(finance: Finance, yearly: Array) -> Array:
    """Eq. (36): PV(SecVal) = Σ_t SecVal_t/(1 + r)^t, for the same SecVal in each year of service."""
    return annuity(finance) * yearly


def lcosec(npv: Array, secval_pv: Array) -> Array:
    """Eq. (37): LCoSec = NPV/PV(SecVal)."""
    return _cost_per_unit(npv, secval_pv)


def delta_npv(npv: Float[Array, " architecture"]) -> Float[Array, " architecture"]:
    """Eq. (38): ΔNPV = NPV − NPV(PQC-only)."""
    return npv - npv[_PQC_ONLY]


def delta_secval_pv(
    finance: Finance, output: Float[Array, " class"], unavailability: Float[Array, "architecture class"]
) -> Float[Array, " architecture"]:
    """Eq. (39): ΔPV(SecVal) = PV(SecVal) − PV(SecVal)(PQC-only), where `output` is w_k·q_k.

    The two present values are nearly equal, so subtracting the unavailabilities keeps more digits.
    """
    full_value = secval_pv(finance, output)[None]
    pqc_only = unavailability[None, _PQC_ONLY]
    return jnp.sum(full_value * (pqc_only - unavailability), axis=1)


def delta_lcosec(lcosec: Float[Array, " architecture"]) -> Float[Array, " architecture"]:
    """Return LCoSec − LCoSec(PQC-only), which is infinite for an architecture that serves nothing."""
    serves_nothing = jnp.isinf(lcosec)
    # The inner `where` avoids ∞ − ∞, which is NaN.
    baseline = jnp.where(serves_nothing, 0, lcosec[_PQC_ONLY])
    return jnp.where(serves_nothing, jnp.inf, lcosec - baseline)


def cis(delta_npv: Array, delta_secval_pv: Array) -> Array:
    """Eq. (40): CIS = ΔNPV/ΔPV(SecVal), the cost of each further unit of security."""
    return _cost_per_unit(delta_npv, delta_secval_pv)


def net_benefit(shadow_price: Real, delta_npv: Array, delta_secval_pv: Array) -> Array:
    """Eq. (41): an architecture pays if π·ΔPV(SecVal) ≥ ΔNPV. Return the left side less the right."""
    return shadow_price * delta_secval_pv - delta_npv


def _cost_per_unit(cost: Array, output: Array) -> Array:
    """Return cost/output, which is infinite and has no derivative where nothing is gained."""
    gains = output > 0
    # Dividing by 0 would put NaN into the gradient, even in the branch that is not taken.
    divisor = jnp.where(gains, output, 1)
    return jnp.where(gains, cost / divisor, jnp.inf)
