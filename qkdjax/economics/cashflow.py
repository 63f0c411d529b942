"""Lay out the cash flows and the secure output by year, from the costs and the service levels.

Year 0 has investment only. Each of the years 1 to T is taken to be like the simulated window.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.economics import costs, risk, value
from qkdjax.economics.costs import Opex, Yearly
from qkdjax.model.demand import by_class
from qkdjax.model.params import Params
from qkdjax.model.service import Service
from qkdjax.model.topology import Topology

HOURS_A_YEAR = 8760


class CashFlows(NamedTuple):
    """The terms of Eq. (27) in $, and SecVal, all undiscounted. Salvage is positive when recovered."""

    capex: Yearly
    opex: Yearly
    risk_sla: Yearly
    risk_sndl: Yearly
    salvage: Yearly
    secval: Yearly
    opex_parts: Opex  # these add up to `opex`


def secure_output(params: Params, topology: Topology) -> Float[Array, " class"]:
    """Return w_k·q_k of Eq. (35), which is a year's SecVal at full availability.

    A class's quantity q_k is its site-hours, unless the class states one.
    """
    site_hours = _site_hours(topology)
    quantities: list[Real] = []
    for index, traffic_class in enumerate(params.traffic.classes.values()):
        if traffic_class.quantity is None:
            quantities.append(site_hours[index])
        else:
            quantities.append(traffic_class.quantity)
    return params.traffic.column("weight") * jnp.asarray(quantities, float)


def cash_flows(params: Params, topology: Topology, service: Service) -> CashFlows:
    """Return each architecture's costs, expected losses and secure output in each year."""
    prices = params.prices
    traffic = params.traffic
    in_service_years = costs.each_year(params.finance)
    capital = costs.capital(params, topology)
    opex = costs.opex(params, topology, capital.in_service)

    # c_k·Q_k of Eq. (32), and V_k of Eq. (33).
    penalty = prices.sla_hour * traffic.column("penalty") * _site_hours(topology)
    value_at_risk = prices.secret_year * traffic.column("exposure") * jnp.sum(topology.traffic, axis=0)
    hazard = _breach_hazard(params, topology, service)
    secval = value.secval(secure_output(params, topology), service.unavailability)
    return CashFlows(
        capex=capital.spent,
        opex=opex.total(),
        risk_sla=in_service_years * risk.sla_risk(penalty, service.unavailability)[:, None],
        risk_sndl=in_service_years * risk.sndl_risk(hazard, value_at_risk),
        salvage=capital.salvage,
        secval=in_service_years * secval.sum(axis=1, keepdims=True),
        opex_parts=opex,
    )


def _breach_hazard(
    params: Params, topology: Topology, service: Service
) -> Float[Array, "architecture year class"]:
    """Return the chance that a year's traffic of each class is read while it is still confidential."""
    year = jnp.arange(params.finance.years + 1, dtype=float)
    pqc_hazard = risk.pqc_hazard(params.risk, year, params.traffic.column("confidential_years"))
    qkd_hazard = risk.qkd_hazard(params.risk, _mean_relays(params, topology))
    return risk.breach_hazard(pqc_hazard, qkd_hazard, service.qkd_share)


def _mean_relays(params: Params, topology: Topology) -> Float[Array, " class"]:
    """Return how many relays see a class's key, as the mean over its traffic that uses QKD."""
    keyed = topology.keyed_traffic
    weighted_relays = jnp.sum(keyed * by_class(params.traffic, topology.relays), axis=0)
    # A class that stays on PQC everywhere has no keyed traffic, and gets 0.
    return weighted_relays / jnp.maximum(keyed.sum(axis=0), 1e-30)


def _site_hours(topology: Topology) -> Float[Array, " class"]:
    """Return a year's hours of service, summed over the sites that have each class."""
    return HOURS_A_YEAR * jnp.sum(topology.traffic > 0, axis=0)
