"""The model's economics and availability as linear factors, so that NumPy can price any network at once.

Costs are linear in what is bought. Downtime is linear in the shares that the pools lose, as long as those are
small. `worth` takes all factors from the model's own functions, by differentiating them once.
"""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from qkdjax.core.precision import in_float64
from qkdjax.economics import costs, risk, value
from qkdjax.economics.cashflow import HOURS_A_YEAR, secure_output
from qkdjax.economics.metrics import compute_metrics
from qkdjax.model import demand
from qkdjax.model.exposure import Exposure
from qkdjax.model.params import ARCHITECTURES, Params
from qkdjax.model.service import exposure_of, site_unavailability
from qkdjax.model.topology import Topology

BySite: TypeAlias = Any  # an array by site and class: JAX's while it is computed, and NumPy's afterwards
_PQC_ONLY = ARCHITECTURES.index("pqc")


class Items(NamedTuple):
    """One number for each thing that a design buys."""

    device_pair: Any
    trusted_node: Any
    lease_km: Any  # at the usual price
    own_lease: Any  # $1 a year of a link's own price
    site: Any  # key management
    bit: Any  # of storage


class Worth(NamedTuple):
    """What each item costs, and what protecting each site's traffic of each class brings."""

    npv: Items
    capital: Items  # in year 0
    pqc_npv: Any  # of building nothing

    # Present values.
    secrets: BySite  # the losses that QKD avoids if no relay sees the key
    per_relay: BySite  # what each relay takes from that
    downtime: BySite  # the penalties for an unavailability of 1
    output: BySite  # the secure output at an unavailability of 0

    # Unavailabilities.
    on_pqc: BySite
    on_qkd: BySite  # if no pool is ever short, and no key manager is down
    best_on_qkd: BySite  # if no pool is ever short, and only the site's own manager is needed
    per_share: Exposure  # what a whole share of each kind adds to `on_qkd`, by site and class

    demand_bps: BySite
    peak_bps: BySite  # in a burst, in the busiest hour


@in_float64
def worth(params: Params, topology: Topology, architecture: Int[Array, ""]) -> Worth:
    """Return the factors of one architecture. The `topology` must have pooled keys, and protect all."""
    finance = params.finance
    traffic = params.traffic
    annuity = value.annuity(finance)
    npv, capital = _item_prices(params, topology, architecture)

    year = jnp.arange(finance.years + 1, dtype=float)
    pqc_hazard = risk.pqc_hazard(params.risk, year, traffic.column("confidential_years"))
    pqc_hazard_pv = jnp.matmul(value.discount_factors(finance)[1:], pqc_hazard[1:])
    at_risk = topology.traffic * (params.prices.secret_year * traffic.column("exposure"))[None]
    has = topology.traffic > 0
    penalty = params.prices.sla_hour * HOURS_A_YEAR * traffic.column("penalty")
    site_output = secure_output(params, topology) / has.sum(axis=0)

    never_short = jnp.zeros((topology.pools, 2, 2))
    with_managers = site_unavailability(params, topology, exposure_of(params, topology, never_short))
    on_qkd, per_share = _unavailability_and_slopes(params, topology, architecture)
    rates = demand.message_rates(traffic, params.burst_share)
    return Worth(
        npv=npv,
        capital=capital,
        pqc_npv=compute_metrics(params, topology, never_short).get("npv", "pqc"),
        secrets=at_risk * (pqc_hazard_pv - annuity * params.risk.qkd_hazard)[None],
        per_relay=at_risk * annuity * params.risk.relay_hazard,
        downtime=has * annuity * penalty[None],
        output=has * annuity * site_output[None],
        on_pqc=with_managers[_PQC_ONLY],
        on_qkd=on_qkd,
        best_on_qkd=with_managers[architecture],
        per_share=per_share,
        demand_bps=demand.site_demand(traffic, topology, rates.mean),
        peak_bps=demand.site_demand(traffic, topology, rates.peak * topology.peak_load),
    )


def _item_prices(params: Params, topology: Topology, architecture: Array) -> tuple[Items, Items]:
    """Return what one more of each item adds to the NPV, and to the capital of year 0."""
    first_pool_bits = topology.b_max.otherwise(params.buffer.b_max)[0]
    is_first_pool = jnp.arange(topology.pools) == 0

    def spent(more: Items) -> tuple[Array, Array]:
        added = {
            "device_pairs": more.device_pair,
            "trusted_nodes": more.trusted_node,
            "unpriced_km": more.lease_km,
            "stated_lease": more.own_lease,
            "qkd_sites": more.site,
            "stores": is_first_pool * more.bit / first_pool_bits,
        }
        grown = eqx.tree_at(
            lambda tree: [getattr(tree, name) for name in added],
            topology,
            [getattr(topology, name) + extra for name, extra in added.items()],
        )
        in_year_0 = costs.capital(params, grown).spent[:, 0]
        return costs.before_risk(params, grown)[architecture], in_year_0[architecture]

    nothing = Items._make([0.0] * len(Items._fields))
    return jax.jacfwd(spent)(nothing)


def _unavailability_and_slopes(
    params: Params, topology: Topology, architecture: Array
) -> tuple[Array, Exposure]:
    """Return each site's unavailability without any exposure, and its slope in each kind of exposure."""

    def unavailability(shares: Exposure) -> Array:
        at_all_sites = Exposure._make(jnp.full((topology.sites, 1, 2), share) for share in shares)
        return site_unavailability(params, topology, at_all_sites)[architecture]

    nothing = Exposure._make(jnp.zeros(()) for _ in Exposure._fields)
    return unavailability(nothing), jax.jacfwd(unavailability)(nothing)
