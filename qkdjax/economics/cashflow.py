"""Yearly cash flows and secure output. Capital is spent at year 0; service runs in years 1 to T."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.declare import Real
from qkdjax.economics.risk import breach_hazard, pqc_hazard
from qkdjax.model.money import Finance
from qkdjax.model.params import Params
from qkdjax.model.plant import Plant
from qkdjax.model.service import Service
from qkdjax.model.settings import MONTH_DAYS

HOURS_A_YEAR = 8760
OPEX_PARTS = ("energy", "lease", "maintenance", "staffing", "compliance", "spares")


class CashFlows(NamedTuple):
    """Undiscounted, for PQC-only, QKD-only and Hybrid. Salvage is positive when recovered."""

    capex: Float[Array, "3 year"]
    opex_parts: Float[Array, "part 3 year"]
    risk_sla: Float[Array, "3 year"]
    risk_sndl: Float[Array, "3 year"]
    salvage: Float[Array, "3 year"]
    secval: Float[Array, "3 year"]

    @property
    def opex(self) -> Float[Array, "3 year"]:
        return self.opex_parts.sum(axis=0)


def _by_architecture(*, pqc: Real = 0.0, qkd: Real = 0.0, shared: Real = 0.0) -> Float[Array, "3 1"]:
    """Hybrid pays for both technologies."""
    return jnp.stack([jnp.asarray(each, float) + shared for each in (pqc, qkd, pqc + qkd)])[:, None]


def _capital_schedule(finance: Finance) -> tuple[Array, Array, Array]:
    """Spending, capital in service and salvage in each year, for each unit first spent."""
    year, life, horizon = np.arange(finance.years + 1), finance.life_years, finance.years
    price = jnp.where(year == 0, 1.0, finance.replacement)
    spending = price * ((year % life == 0) & (year < horizon))
    bought = np.maximum(year - 1, 0) // life * life  # when the equipment of each year was bought
    book_value = price[bought[-1]] * (1 - (horizon - bought[-1]) / life)
    return spending, price[bought] * (year > 0), finance.salvage * book_value * (year == horizon)


def secure_output(params: Params, plant: Plant) -> Float[Array, " class"]:
    """w_k·q_k: a year's SecVal at full availability."""
    hours = HOURS_A_YEAR * jnp.sum(plant.traffic > 0, axis=0)
    classes = params.traffic.classes.values()
    quantity = [hours[k] if each.quantity is None else each.quantity for k, each in enumerate(classes)]
    return params.traffic.column("weight") * jnp.asarray(quantity, float)


def cash_flows(params: Params, plant: Plant, service: Service) -> CashFlows:
    prices, finance, traffic, sites = params.prices, params.finance, params.traffic, plant.sites
    year = jnp.arange(finance.years + 1, dtype=float)
    running = (year > 0).astype(float)[None]

    capital = _by_architecture(
        pqc=prices.pqc_site * sites,
        qkd=prices.qkd_link * plant.device_pairs
        + prices.trusted_node * plant.trusted_nodes
        + prices.kms_site * sites
        + prices.storage_mbit * plant.b_max.otherwise(params.buffer.b_max).sum() / 1e6,
    )
    spending, in_service, salvage = (each[None] for each in _capital_schedule(finance))

    def growing(rate: Real) -> Array:
        return running * (1 + rate) ** jnp.maximum(year - 1, 0)[None]

    tariff = prices.energy_kwh * 24 * float(np.dot(MONTH_DAYS, finance.tariff_months))  # $ a kW-year
    site_kw = finance.site_kw * sites
    power = _by_architecture(pqc=site_kw, qkd=site_kw + finance.link_kw * plant.device_pairs)
    lease = _by_architecture(
        qkd=prices.lease_km_year * plant.quantum_km, shared=prices.channel_km_year * plant.classical_km
    )
    staff = _by_architecture(
        qkd=prices.staff_link_year * plant.device_pairs, shared=prices.staff_site_year * sites
    )
    audit = prices.compliance_site_year * sites
    opex = [
        power * tariff * growing(finance.energy_growth),
        lease * growing(finance.lease_growth),
        finance.maintenance * capital * in_service,
        staff * running,
        _by_architecture(pqc=audit, qkd=audit) * running,
        finance.spares * capital * in_service,
    ]

    penalty = prices.sla_hour * traffic.column("penalty") * HOURS_A_YEAR * jnp.sum(plant.traffic > 0, axis=0)
    at_risk = prices.secret_year * traffic.column("exposure") * jnp.sum(plant.traffic, axis=0)
    pqc = pqc_hazard(params.risk, year, traffic.column("confidential_years"))
    hazard = breach_hazard(params.risk, pqc, service.qkd_share)
    output = secure_output(params, plant)[None] * (1 - service.unavailability)
    return CashFlows(
        capex=capital * spending,
        opex_parts=jnp.stack(opex),
        risk_sla=running * jnp.sum(penalty[None] * service.unavailability, axis=1, keepdims=True),
        risk_sndl=running * jnp.sum(hazard * at_risk[None, None], axis=2),
        salvage=capital * salvage,
        secval=running * jnp.sum(output, axis=1, keepdims=True),
    )
