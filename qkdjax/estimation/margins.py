"""Each pool's and each site's key margin while nothing is disturbed: the rows of `margins.csv`.

`Screen` is the only caller. It hands these tables on, and words its warnings from them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from qkdjax.core.precision import in_float64
from qkdjax.model import demand, stability, supply
from qkdjax.model.demand import Cumulants
from qkdjax.model.padding import without_padding
from qkdjax.model.params import Params
from qkdjax.model.rates import SUPPLY, Rates, rate_table
from qkdjax.model.settings import MINUTE
from qkdjax.model.topology import Hops, Topology, buffered_sites
from qkdjax.study import Study

_BUSIEST = 2  # of the states of demand, which are: calm, in a burst, and in a burst at the busiest hour
_NO_POOL = "none"  # stands for the pool of a site that draws on none
_MOST_MINUTES = 90  # a longer time is written in hours
_MINUTES_AN_HOUR = 60


class Undisturbed(NamedTuple):
    """What the links make and the pools spend while nothing is disturbed."""

    loss_db: Float[Array, " hop"]
    rate_bps: Float[Array, " hop"]
    rates: Rates
    best_link_bps: Float[Array, " pool"]  # the most that one chain gives each pool
    demand_bps: Float[Array, " pool"]  # the long-run mean
    cumulants: Float[Array, "state cumulant pool"]  # of the key that messages spend in a second
    message_hz: Float[Array, "pool class"]  # the mean rate of the messages that spend each pool's key
    message_bits: Float[Array, " class"]  # the key that one message spends


def undisturbed(study: Study, params: Params, hops: Hops) -> Undisturbed:
    """Return the undisturbed rates of a study at `params`, as NumPy arrays. `hops` are its QKD links."""
    padded = _undisturbed(params, study.padded_topology, hops)
    return padded._replace(rates=without_padding(padded.rates, study.padded_topology))


@in_float64
def _undisturbed(params: Params, topology: Topology, hops: Hops) -> Undisturbed:
    traffic = params.traffic
    end_bps = supply.end_rates(params, topology)[: topology.chains]
    carried = demand.carried(traffic, topology, topology.keyed_traffic)
    messages = demand.message_rates(traffic, params.burst_share)
    loss_db = supply.loss_db(params, hops)
    rate_bps = supply.hop_rate(params, hops)
    rates = rate_table(params, topology)
    largest_end = jax.ops.segment_max(end_bps.ravel(), topology.chain_pools.ravel(), topology.pools)
    best_link_bps = jnp.maximum(largest_end, 0)  # the largest of no chains is −∞
    demand_bps = demand.mean_demand(traffic, topology).sum(axis=1)
    rate_by_state = (messages.calm, messages.peak, messages.peak * topology.peak_load)
    return Undisturbed(
        loss_db=loss_db,
        rate_bps=rate_bps,
        rates=rates,
        best_link_bps=best_link_bps,
        demand_bps=demand_bps,
        cumulants=jnp.stack([demand.cumulants(traffic, carried, rate) for rate in rate_by_state]),
        message_hz=carried * messages.mean[None],
        message_bits=demand.message_bits(traffic),
    )


def pool_table(study: Study, params: Params, steady: Any) -> pd.DataFrame:
    """Return a row for each pool, under the name of its site or link in `node`.

    `steady` is what `undisturbed` returned.
    """
    topology = study.topology
    session_bps, b_min, b_max, phi = steady.rates.buffers
    supply_bps = steady.rates.table[SUPPLY, topology.entry_slices.calm]
    demand_bps = steady.demand_bps
    margin_bps = supply_bps - demand_bps
    has_demand = demand_bps > 0

    messages = Cumulants(*steady.cumulants.swapaxes(0, 1))
    demand_by_state = session_bps[None] + messages.mean
    margin_by_state = supply_bps[None] - demand_by_state
    noise_matters = stability.noise_matters(
        margin_by_state, np.asarray(messages.variance), steady.rates.step_bits, b_min, b_max
    )
    kappa = stability.lundberg_exponent(margin_bps, steady.message_hz, steady.message_bits)
    table = pd.DataFrame(
        {
            "node": study.pools,
            "supply_bps": supply_bps,
            "demand_bps": demand_bps,
            "role": study.settings.keys.roles(study.network),
            "links": np.bincount(np.ravel(topology.chain_pools), minlength=topology.pools),
            "margin_bps": margin_bps,
            "meets_margin": stability.meets_margin(supply_bps, demand_bps, float(params.supply.margin)),
            "burst_demand_bps": demand_by_state[_BUSIEST],
            "backup_supply_bps": _backup_supply(study, steady, supply_bps),
            "b_min": b_min,
            "b_max": b_max,
            "phi": phi,
            "kappa_per_bit": kappa,
            "lundberg_bound": np.where(has_demand, stability.lundberg_bound(kappa, b_min, b_max), 0),
            "noise_matters": has_demand & noise_matters,
        }
    )
    table["weakness"] = [_weakness(pool) for pool in table.itertuples()]
    return table


def cover(pools: pd.DataFrame) -> Float[np.ndarray, " pool"]:
    """Return each pool's supply as a multiple of its demand, which is infinite if it has no demand."""
    supply_bps = pools["supply_bps"].to_numpy()
    demand_bps = pools["demand_bps"].to_numpy()
    return np.divide(supply_bps, demand_bps, out=np.full(len(pools), np.inf), where=demand_bps > 0)


def site_table(study: Study, params: Params, pools: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each site. With pairwise keys it is that of the tightest pool on its routes."""
    topology = study.topology
    if topology.relaying is None:
        return pools
    with_placeholder = pd.concat([pools, _placeholder_row(pools)])
    table = with_placeholder.iloc[_tightest_pools(topology, cover(pools))].reset_index(drop=True)

    stranded = _stranded_sites(params, topology)
    weakness_on_pool = "on " + table["node"] + ", " + table["weakness"]
    weakness = weakness_on_pool.mask(table["node"] == _NO_POOL, table["weakness"])
    return table.assign(
        pool=table["node"],
        node=study.sites,
        role=[site.role for site in buffered_sites(study.network)],
        links=np.bincount(study.key_graph.site_ends.ravel(), minlength=topology.sites),
        meets_margin=table["meets_margin"] & ~stranded,
        weakness=weakness.mask(stranded, "it has no key path"),
    )


def _backup_supply(
    study: Study, steady: Undisturbed, supply_bps: Float[np.ndarray, " pool"]
) -> Float[np.ndarray, " pool"]:
    """Return what each pool still gets from other chains or from detours, without its best chain or group."""
    topology = study.topology
    if topology.detours is None:
        chain_pools = np.asarray(topology.chain_pools)
        end_bps = -steady.rates.table[SUPPLY, topology.entry_slices.down].reshape(chain_pools.shape)
        lost_bps = np.asarray(steady.best_link_bps)
        for members in study.key_graph.groups:
            group_bps = np.bincount(chain_pools[members].ravel(), end_bps[members].ravel(), topology.pools)
            lost_bps = np.maximum(lost_bps, group_bps)
        return np.maximum(supply_bps - lost_bps, 0)
    relayed_bps = steady.rates.table[SUPPLY, topology.entry_slices.detours]
    return np.bincount(topology.detours.pool, relayed_bps, topology.pools)


def _tightest_pools(topology: Topology, pool_cover: Float[np.ndarray, " pool"]) -> Int[np.ndarray, " site"]:
    """Return the pool with the least cover that each site draws on, or one past the last if it has none."""
    tightest = np.full(topology.sites, topology.pools)
    # Of a site's draws the one that is written last stays, so the tightest comes last.
    draws = np.argsort(-pool_cover[topology.draw_pool], kind="stable")
    tightest[topology.draw_site[draws]] = topology.draw_pool[draws]
    return tightest


def _placeholder_row(pools: pd.DataFrame) -> pd.DataFrame:
    """Return the row of a site that draws on no pool. Its zeros keep the type of each column of `pools`."""
    row: dict[str, Any] = {}
    for name, dtype in pools.dtypes.items():
        if pd.api.types.is_numeric_dtype(dtype):
            row[name] = np.zeros(1, dtype)
    row |= {"node": _NO_POOL, "meets_margin": True, "weakness": "it needs no link"}
    return pd.DataFrame(row)


def _stranded_sites(params: Params, topology: Topology) -> Bool[np.ndarray, " site"]:
    """Return the sites that have a flow which needs pairwise key and has no route."""
    assert topology.relaying is not None
    has_flow = np.matmul(np.asarray(topology.keyed_traffic), demand.reaches(params.traffic).T) > 0
    is_unrouted = np.asarray(topology.relaying.unrouted) > 0
    return (has_flow & is_unrouted).any(axis=1)


def _weakness(pool: Any) -> str:
    """Say what drains a pool fastest: its mean demand, a burst, or the loss of a link.

    `pool` is a row of the table of pools.
    """
    if pool.margin_bps < 0:
        return f"supply covers only {pool.supply_bps / pool.demand_bps:.0%} of mean demand"
    burst_deficit_bps = pool.burst_demand_bps - pool.supply_bps
    outage_deficit_bps = pool.demand_bps - pool.backup_supply_bps
    deficit_bps = max(burst_deficit_bps, outage_deficit_bps)
    if deficit_bps <= 0:
        return "only several troubles at once drain it"
    if burst_deficit_bps >= outage_deficit_bps:
        cause = "peak demand outruns supply"
    else:
        cause = _why_an_outage_drains(pool)
    return f"{cause}: a full buffer lasts {_short_duration(pool.b_max / deficit_bps)}"


def _why_an_outage_drains(pool: Any) -> str:
    """Say why a pool gets too little key while its best link is down."""
    if pool.role == "link":
        if pool.backup_supply_bps > 0:
            return "its detours are too narrow"
        return "it has no detour with key to spare"
    if pool.links == 1:
        return "it has one link"
    return "it needs its best link"


def _short_duration(seconds: float) -> str:
    minutes = seconds / MINUTE
    if minutes < _MOST_MINUTES:
        return f"{minutes:.2g} min"
    return f"{minutes / _MINUTES_AN_HOUR:,.1f} h"
