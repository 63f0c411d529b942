"""Capital and operating costs, by architecture and year. Service runs in years 1 to T."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.economics.value import present_value
from qkdjax.model.money import Finance
from qkdjax.model.params import Params
from qkdjax.model.settings import MONTH_DAYS
from qkdjax.model.topology import Topology

Yearly = Float[Array, "architecture year"]


class Capital(NamedTuple):
    spent: Yearly
    in_service: Yearly
    salvage: Yearly  # positive when recovered


class Opex(NamedTuple):
    energy: Yearly
    lease: Yearly
    maintenance: Yearly
    staffing: Yearly
    compliance: Yearly
    spares: Yearly


def capital(params: Params, topology: Topology) -> Capital:
    """Equipment is bought in year 0 and replaced at the end of its life, unless that is the horizon."""
    prices, finance = params.prices, params.finance
    first_cost = _by_site(topology, pqc=prices.pqc_site, qkd=prices.kms_site) + _by_architecture(
        qkd=prices.qkd_link * topology.device_pairs
        + prices.trusted_node * topology.trusted_nodes
        + prices.storage_mbit * (topology.stores * topology.b_max.otherwise(params.buffer.b_max)).sum() / 1e6,
    )
    year, life, horizon = np.arange(finance.years + 1), finance.life_years, finance.years
    price = jnp.where(year == 0, 1.0, finance.replacement)
    bought = np.maximum(year - 1, 0) // life * life  # when the equipment of each year was bought
    book_value = price[bought[-1]] * (1 - (horizon - bought[-1]) / life)
    return Capital(
        spent=first_cost * jnp.where((year % life == 0) & (year < horizon), price, 0)[None],
        in_service=first_cost * jnp.where(year > 0, price[bought], 0)[None],
        salvage=first_cost * jnp.where(year == horizon, finance.salvage * book_value, 0)[None],
    )


def energy(params: Params, topology: Topology) -> Yearly:
    """Eq. (29): Σ_h P_h·H·e_t, with a tariff that varies by month."""
    finance = params.finance
    tariff = params.prices.energy_kwh * 24 * float(np.dot(MONTH_DAYS, finance.tariff_months))  # $ a kW-year
    sites = _by_site(topology, pqc=finance.site_kw, qkd=finance.site_kw)
    power = sites + _by_architecture(qkd=finance.link_kw * topology.device_pairs)
    return power * tariff * each_year(finance, finance.energy_growth)


def lease(params: Params, topology: Topology) -> Yearly:
    """Eq. (30): Σ_ℓ c_ℓ·d_ℓ, for the quantum channel and for the classical one."""
    quantum = params.prices.lease_km_year * topology.unpriced_km + topology.stated_lease
    classical = params.prices.channel_km_year * topology.classical_km
    finance, stretch = params.finance, topology.hops.stretch(params.network)
    return (
        stretch * _by_architecture(qkd=quantum, shared=classical) * each_year(finance, finance.lease_growth)
    )


def maintenance(finance: Finance, in_service: Yearly) -> Yearly:
    """Eq. (31): μ·Σ_τ CAPEX_τ·ρ_(τ→t), where the sum is the capital in service."""
    return finance.maintenance * in_service


def opex(params: Params, topology: Topology, in_service: Yearly) -> Opex:
    prices, finance = params.prices, params.finance
    staff = _by_architecture(
        qkd=prices.staff_link_year * topology.device_pairs, shared=prices.staff_site_year * topology.sites
    )
    audit = prices.compliance_site_year
    return Opex(
        energy=energy(params, topology),
        lease=lease(params, topology),
        maintenance=maintenance(finance, in_service),
        staffing=staff * each_year(finance),
        compliance=_by_site(topology, pqc=audit, qkd=audit) * each_year(finance),
        spares=finance.spares * in_service,
    )


def before_risk(params: Params, topology: Topology) -> Float[Array, " architecture"]:
    """The part of the NPV that needs no simulation: PV(CAPEX + OPEX − salvage)."""
    spent, in_service, salvage = capital(params, topology)
    return present_value(
        params.finance, spent + jnp.stack(opex(params, topology, in_service)).sum(axis=0) - salvage
    )


def each_year(finance: Finance, growth: Real = 0.0) -> Float[Array, "1 year"]:
    """0 in year 0, then 1, growing at the rate `growth`."""
    year = jnp.arange(finance.years + 1, dtype=float)
    return jnp.where(year > 0, (1 + growth) ** jnp.maximum(year - 1, 0), 0)[None]


def _by_architecture(*, qkd: Real = 0.0, shared: Real = 0.0) -> Float[Array, "architecture 1"]:
    return jnp.stack([jnp.asarray(cost, float) + shared for cost in (0.0, qkd, qkd)])[:, None]


def _by_site(topology: Topology, *, pqc: Real, qkd: Real) -> Float[Array, "architecture 1"]:
    """Hybrid pays for both technologies. QKD-only pays for PQC only where some traffic stays on it."""
    everywhere, keyed = pqc * topology.sites, qkd * topology.qkd_sites
    return jnp.stack([everywhere, keyed + pqc * topology.pqc_sites, everywhere + keyed])[:, None]
