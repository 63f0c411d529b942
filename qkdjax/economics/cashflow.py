"""Yearly cash flows and secure output, from the costs and the service levels."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.economics import costs, risk, value
from qkdjax.economics.costs import Opex, Yearly
from qkdjax.model.demand import by_class
from qkdjax.model.params import Params
from qkdjax.model.service import Service
from qkdjax.model.topology import Topology

HOURS_A_YEAR = 8760


class CashFlows(NamedTuple):
    """Undiscounted. Salvage is positive when recovered."""

    capex: Yearly
    opex: Yearly
    risk_sla: Yearly
    risk_sndl: Yearly
    salvage: Yearly
    secval: Yearly
    opex_parts: Opex


def secure_output(params: Params, topology: Topology) -> Float[Array, " class"]:
    """w_k·q_k: a year's SecVal at full availability."""
    hours, classes = _site_hours(topology), params.traffic.classes.values()
    quantity = [hours[k] if kind.quantity is None else kind.quantity for k, kind in enumerate(classes)]
    return params.traffic.column("weight") * jnp.asarray(quantity, float)


def cash_flows(params: Params, topology: Topology, service: Service) -> CashFlows:
    prices, traffic, running = params.prices, params.traffic, costs.each_year(params.finance)
    capital = costs.capital(params, topology)
    opex = costs.opex(params, topology, capital.in_service)

    penalty = prices.sla_hour * traffic.column("penalty") * _site_hours(topology)
    value_at_risk = prices.secret_year * traffic.column("exposure") * jnp.sum(topology.traffic, axis=0)
    year = jnp.arange(params.finance.years + 1, dtype=float)
    pqc_hazard = risk.pqc_hazard(params.risk, year, traffic.column("confidential_years"))
    keyed = topology.keyed_traffic
    relays = jnp.sum(keyed * by_class(traffic, topology.relays), axis=0) / jnp.maximum(
        keyed.sum(axis=0), 1e-30
    )
    hazard = risk.breach_hazard(pqc_hazard, risk.qkd_hazard(params.risk, relays), service.qkd_share)
    secval = value.secval(secure_output(params, topology), service.unavailability)
    return CashFlows(
        capex=capital.spent,
        opex=jnp.stack(opex).sum(axis=0),
        risk_sla=running * risk.sla_risk(penalty, service.unavailability)[:, None],
        risk_sndl=running * risk.sndl_risk(hazard, value_at_risk),
        salvage=capital.salvage,
        secval=running * secval.sum(axis=1, keepdims=True),
        opex_parts=opex,
    )


def _site_hours(topology: Topology) -> Float[Array, " class"]:
    return HOURS_A_YEAR * jnp.sum(topology.traffic > 0, axis=0)
