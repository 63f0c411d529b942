"""The cures that a buyer weighs before QKD: PQC with cached keys, or with further key servers.

PQC-only has no buffers, so each is a closed form. Each takes the least cache or the fewest servers that meet
as many SLAs as any amount would.
"""

import bisect
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from qkdjax.core.precision import in_float64
from qkdjax.design.siting.candidates import Candidates
from qkdjax.economics import costs
from qkdjax.economics.metrics import compute_metrics
from qkdjax.model.params import ARCHITECTURES, Params
from qkdjax.model.service import pqc_outage
from qkdjax.model.topology import Topology
from qkdjax.studies.optimize.judging import Judged

COLUMNS = ["alternative", "capital", "cash_npv", "risk_npv", "npv", "slas_met", "slas_missed"]
_STEPS_AN_HOUR = 10
_LONGEST_CACHE_HOURS = 8760
_MOST_FURTHER_SERVERS = 4

_pqc_outage = in_float64(pqc_outage)


class Outcome(NamedTuple):
    """The money and the SLAs of PQC-only."""

    capital: Any
    cash_npv: Any
    risk_npv: Any
    meets: Any  # by class


class Cure(NamedTuple):
    """PQC-only with `amount` hours of cache or key servers in all, for which `bought` items are bought."""

    outcome: Outcome
    amount: float
    bought: int
    price: float  # of one item
    npv_per_price: float  # what each $ of that price adds to the NPV


def cures(candidates: Candidates) -> dict[str, Cure]:
    """Return PQC alone and its two cures, by their names in `alternatives.csv`."""
    params = candidates.bare.params
    topology = candidates.bare.topology
    own = params.pqc
    own_hours = float(own.key_lifetime_hours)
    server_price = float(params.prices.pqc_server)

    def outcome(hours: float, servers: int, further_capital: float = 0.0) -> Outcome:
        outage = _pqc_outage(dataclasses.replace(own, servers=servers), hours)
        return _pqc_only(params, topology, outage, (servers - 1) * server_price + further_capital)

    def slas_met(hours: float, servers: int) -> int:
        return int(outcome(hours, servers).meets.sum())

    as_it_is = outcome(own_hours, own.servers)
    npv_per_capital = float(outcome(own_hours, own.servers, 1e6).cash_npv - as_it_is.cash_npv) / 1e6

    steps = _least(
        lambda step: slas_met(step / _STEPS_AN_HOUR, own.servers), _STEPS_AN_HOUR * _LONGEST_CACHE_HOURS
    )
    hours = max(steps / _STEPS_AN_HOUR, own_hours)
    caches = topology.sites if hours > own_hours else 0
    cache_price = candidates.options.cache_price
    cached = outcome(hours, own.servers, caches * cache_price)

    further = _least(lambda count: slas_met(own_hours, own.servers + count), _MOST_FURTHER_SERVERS)
    if not as_it_is.meets.all():
        further = max(further, 1)  # even if it meets no more SLAs, it shows what a server does
    redundant = outcome(own_hours, own.servers + further)
    return {
        "pqc": Cure(as_it_is, 0, 0, 0.0, 0.0),
        "pqc_cached": Cure(cached, hours, caches, cache_price, caches * npv_per_capital),
        "pqc_redundant": Cure(
            redundant, own.servers + further, further, server_price, further * npv_per_capital
        ),
    }


def table(found: dict[str, Cure], plan: Judged, materials: pd.DataFrame) -> pd.DataFrame:
    """Return `alternatives.csv`. The plan's capital is that of all its `materials`, as its NPV is."""
    rows = []
    for name, cure in found.items():
        capital, cash_npv, risk_npv, meets = cure.outcome
        amounts = map(float, (capital, cash_npv, risk_npv, cash_npv + risk_npv))
        rows.append((name, *amounts, int(meets.sum()), int((~meets).sum())))
    capital = materials["capital"].sum()
    npv = plan.value("npv")
    risk_npv = plan.value("risk_sla_pv") + plan.value("risk_sndl_pv")
    verdicts = [len(plan.classes_that(outcome)) for outcome in ("met", "missed")]
    rows.append(("plan", capital, npv - risk_npv, risk_npv, npv, *verdicts))
    return pd.DataFrame(rows, columns=COLUMNS)


def facts(found: dict[str, Cure], plan: Judged) -> dict[str, dict[str, float | None]]:
    """Return what each cure takes, its price, and the price at which it costs as much as the plan."""
    described = {}
    for name, amount in (("pqc_cached", "hours"), ("pqc_redundant", "servers")):
        cure = found[name]
        loses_at = None
        if cure.npv_per_price > 0:
            saving = plan.value("npv") - float(cure.outcome.cash_npv + cure.outcome.risk_npv)
            loses_at = max(cure.price + saving / cure.npv_per_price, 0.0)
        described[name] = {
            amount: cure.amount,
            "bought": cure.bought,
            "price": cure.price,
            "loses_at": loses_at,
        }
    return described


def _least(slas_met: Callable[[int], int], most: int) -> int:
    """Return the least number from 0 to `most` that meets as many SLAs as `most` does."""
    return bisect.bisect_left(range(most), slas_met(most), key=slas_met)


@in_float64
def _pqc_only(params: Params, topology: Topology, outage: Array, further_capital: Array) -> Outcome:
    """Price PQC-only, if its key service is out for this share of the time and it buys more equipment."""
    pqc = dataclasses.replace(params.pqc, unavailability=outage, key_lifetime_hours=0.0, servers=1)
    prices = dataclasses.replace(
        params.prices, pqc_site=params.prices.pqc_site + further_capital / topology.sites
    )
    params = dataclasses.replace(params, pqc=pqc, prices=prices)
    metrics = compute_metrics(params, topology, jnp.zeros((topology.pools, 2, 2)))
    risk_npv = metrics.get("risk_sla_pv", "pqc") + metrics.get("risk_sndl_pv", "pqc")
    availability = jnp.stack([metrics.get("availability", "pqc", name) for name in params.traffic.classes])
    return Outcome(
        capital=costs.capital(params, topology).spent[ARCHITECTURES.index("pqc"), 0],
        cash_npv=metrics.get("npv", "pqc") - risk_npv,
        risk_npv=risk_npv,
        meets=availability >= np.asarray(params.traffic.targets),
    )
