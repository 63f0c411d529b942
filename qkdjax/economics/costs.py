"""Capital and operating costs in $, by architecture and year, with the paper's Eqs. (29) to (31).

The years are 0 to the horizon T, and service runs in years 1 to T. No cost here needs a simulation.
"""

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

_BITS_A_MBIT = 1e6
_HOURS_A_DAY = 24


class Capital(NamedTuple):
    """What is paid for equipment, and what becomes of it."""

    spent: Yearly  # CAPEX
    in_service: Yearly  # what was paid for the equipment that runs in that year
    salvage: Yearly  # positive when recovered


class Opex(NamedTuple):
    """The parts of the operating cost."""

    energy: Yearly
    lease: Yearly
    maintenance: Yearly
    staffing: Yearly
    compliance: Yearly
    spares: Yearly

    def total(self) -> Yearly:
        return jnp.stack(self).sum(axis=0)


def capital(params: Params, topology: Topology) -> Capital:
    """Return the cost of equipment that is bought in year 0 and replaced at the end of each life.

    Nothing is replaced at the horizon. What is left then is salvaged at a share of its straight-line book
    value.
    """
    finance = params.finance
    life = finance.life_years
    horizon = finance.years
    first_cost = _first_cost(params, topology)

    year = np.arange(horizon + 1)
    price = jnp.where(year == 0, 1.0, finance.replacement)  # as a share of the first cost
    is_purchase_year = (year % life == 0) & (year < horizon)
    # Equipment serves from the year after its purchase.
    bought_in = np.maximum(year - 1, 0) // life * life
    last_purchase = bought_in[-1]
    book_value = price[last_purchase] * (1 - (horizon - last_purchase) / life)
    return Capital(
        spent=first_cost * jnp.where(is_purchase_year, price, 0)[None],
        in_service=first_cost * jnp.where(year > 0, price[bought_in], 0)[None],
        salvage=first_cost * jnp.where(year == horizon, finance.salvage * book_value, 0)[None],
    )


def _first_cost(params: Params, topology: Topology) -> Float[Array, "architecture 1"]:
    """Return the price in year 0 of the equipment at the sites, on the links and for the key service."""
    prices = params.prices
    at_sites = _by_site(topology, pqc=prices.pqc_site, qkd=prices.kms_site)
    devices = prices.qkd_link * topology.device_pairs + prices.trusted_node * topology.trusted_nodes
    stored_bits = (topology.stores * topology.b_max.otherwise(params.buffer.b_max)).sum()
    storage = prices.storage_mbit * stored_bits / _BITS_A_MBIT
    # QKD-only needs the key service only if some traffic stays on PQC.
    uses_pqc = _by_site(topology, pqc=1.0, qkd=0.0) > 0
    servers = uses_pqc * prices.pqc_server * (params.pqc.servers - 1)
    return at_sites + _by_architecture(qkd=devices + storage) + servers


def energy(params: Params, topology: Topology) -> Yearly:
    """Eq. (29): energy = Σ_h P_h·H·e_t, for devices of power P_h that run for H hours at the tariff e_t.

    The tariff varies by month, so H·e_t is a sum over the months.
    """
    finance = params.finance
    weighted_days = float(np.dot(MONTH_DAYS, finance.tariff_months))
    price_of_kw_year = params.prices.energy_kwh * _HOURS_A_DAY * weighted_days
    site_kw = _by_site(topology, pqc=finance.site_kw, qkd=finance.site_kw)
    link_kw = _by_architecture(qkd=finance.link_kw * topology.device_pairs)
    return (site_kw + link_kw) * price_of_kw_year * each_year(finance, finance.energy_growth)


def lease(params: Params, topology: Topology) -> Yearly:
    """Eq. (30): lease = Σ_ℓ c_ℓ·d_ℓ, for links of length d_ℓ at the price c_ℓ a km.

    Every architecture leases the classical channel, and those with QKD also the quantum channel.
    """
    finance = params.finance
    quantum = params.prices.lease_km_year * topology.unpriced_km + topology.stated_lease
    classical = params.prices.channel_km_year * topology.classical_km
    # The topology has the study's lengths, which these parameters may scale differently.
    stretch = topology.hops.stretch(params.network)
    first_year = stretch * _by_architecture(qkd=quantum, shared=classical)
    return first_year * each_year(finance, finance.lease_growth)


def maintenance(finance: Finance, in_service: Yearly) -> Yearly:
    """Eq. (31): maintenance = μ·Σ_τ CAPEX_τ·ρ_(τ→t), where the sum is the capital `in_service`."""
    return finance.maintenance * in_service


def opex(params: Params, topology: Topology, in_service: Yearly) -> Opex:
    """Return the parts of the operating cost, given the capital that is `in_service` in each year."""
    prices = params.prices
    finance = params.finance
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
    """Return the part of the NPV that needs no simulation: PV(CAPEX + OPEX − salvage)."""
    equipment = capital(params, topology)
    operation = opex(params, topology, equipment.in_service).total()
    return present_value(params.finance, equipment.spent + operation - equipment.salvage)


def each_year(finance: Finance, growth: Real = 0.0) -> Float[Array, "1 year"]:
    """Return the factor on a yearly cost: 0 in year 0, 1 in year 1, and then rising at the rate `growth`."""
    year = jnp.arange(finance.years + 1, dtype=float)
    return jnp.where(year > 0, (1 + growth) ** jnp.maximum(year - 1, 0), 0)[None]


def _by_architecture(*, qkd: Real = 0.0, shared: Real = 0.0) -> Float[Array, "architecture 1"]:
    """Return what each architecture pays, if all pay `shared` and QKD-only and Hybrid also pay `qkd`."""
    own_costs = (0.0, qkd, qkd)
    return jnp.stack([jnp.asarray(cost, float) + shared for cost in own_costs])[:, None]


def _by_site(topology: Topology, *, pqc: Real, qkd: Real) -> Float[Array, "architecture 1"]:
    """Return each architecture's sum over the sites, given the amount for `pqc` and for `qkd` at one site.

    Hybrid has both technologies. QKD-only has PQC only where some traffic stays on it.
    """
    pqc_only = pqc * topology.sites
    key_management = qkd * topology.qkd_sites
    qkd_only = key_management + pqc * topology.pqc_sites
    hybrid = pqc_only + key_management
    return jnp.stack([pqc_only, qkd_only, hybrid])[:, None]
