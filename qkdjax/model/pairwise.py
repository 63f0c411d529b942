"""Pairwise keys: a pool for each chain, the routes that draw on them, and the detours that refill them.

Routes never depend on the pools' levels, and a flow that one pool blocks still draws on its others. So
the pools are independent once the disturbances are known, and the solvers treat each like a site.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qkdjax.core.declare import Real
from qkdjax.core.precision import in_float64
from qkdjax.model import demand, rerouting, supply
from qkdjax.model.params import Params
from qkdjax.model.topology import Detours, Given, Relaying, Topology
from qkdjax.model.traffic import REACHES
from qkdjax.network import keyflow
from qkdjax.network.detours import Detour, detours
from qkdjax.network.keyflow import Path
from qkdjax.network.keygraph import KeyGraph

_ROUNDING = 1e-6  # of a chain's rate


class Steady(NamedTuple):
    """What routes are chosen from, in bit/s."""

    rate: Float[np.ndarray, " chain"]
    mean: Float[np.ndarray, "site reach"]  # of a site's own traffic
    peak: Float[np.ndarray, "site reach"]  # in a burst, in the busiest hour
    classes: Float[np.ndarray, "site reach"]  # how many of a site's classes use QKD


@in_float64
def steady(params: Params, topology: Topology) -> Steady:
    """The undisturbed rates and the demand at `params`, on a topology whose pools are sites."""
    traffic = params.traffic
    rates = demand.message_rates(traffic, params.burst_share)
    uses_qkd = jnp.asarray(topology.keyed_traffic > 0, float)
    arrays: tuple[Any, ...] = (
        supply.chain_rate(params, topology)[: topology.chains],
        demand.flow_demand(traffic, topology, rates.mean),
        demand.flow_demand(traffic, topology, rates.peak * topology.peak_load),
        jnp.matmul(uses_qkd, demand.reaches(traffic).T),
    )
    return Steady(*arrays)


def with_pairwise_keys(topology: Topology, graph: KeyGraph, given: Steady, most_detours: int) -> Topology:
    """`topology`, whose pools are sites, with a pool for each chain instead."""
    routing = keyflow.route(graph, given.rate, given.mean, given.classes > 0)
    pools = max(topology.chains, 1)  # a network without QKD gets an idle pool, since no array may be empty
    relaying, draw_site, draw_pool = _relaying(routing.paths, graph, topology.phi, pools)
    draw_share, relays = relaying.totals(relaying.route_share, len(draw_site), _host_sum)
    moving = rerouting.prepare(relaying, routing, graph, given.rate, given.mean)

    # A chain's peak is its mean load, and the burst of the one site that adds most to it.
    load = np.bincount(draw_pool, (draw_share * given.mean[draw_site]).sum(axis=1), pools)
    surge = np.zeros(pools)
    np.maximum.at(surge, draw_pool, (draw_share * (given.peak - given.mean)[draw_site]).sum(axis=1))
    peak = (load + surge)[: topology.chains]
    spare = given.rate - load[: topology.chains]
    # Rounding must not decide whether a chain that the routes fill exactly has key to spare.
    spare[spare < _ROUNDING * given.rate] = 0
    ways = detours(graph, peak, spare, most_detours)
    return dataclasses.replace(
        topology,
        b_min=_weaker_end(topology.b_min, graph, pools),
        b_max=_weaker_end(topology.b_max, graph, pools),
        phi=_weaker_end(topology.phi, graph, pools),
        stores=np.full(pools, 2.0 if topology.chains else 0.0),
        chain_pools=np.arange(topology.chains, dtype=np.int32)[:, None],
        draw_site=draw_site,
        draw_pool=draw_pool,
        draw_share=draw_share,
        relays=relays,
        relaying=dataclasses.replace(relaying, rerouting=moving),
        detours=_detours(ways, most_detours) if ways else None,
    )


def _relaying(
    paths: Sequence[Path], graph: KeyGraph, site_phi: Given, pools: int
) -> tuple[Relaying, Int[np.ndarray, " draw"], Int[np.ndarray, " draw"]]:
    """The paths as arrays, with the site and the pool of each draw that they make."""
    route_site = np.array([path.site for path in paths], np.int64)
    route_reach = np.array([path.reach for path in paths], np.int64)
    leg_route, leg_pool = _legs([path.chains for path in paths])
    # A site has one draw on a pool, however many of its routes pass there.
    draws, leg_draw = np.unique(route_site[leg_route] * pools + leg_pool, return_inverse=True)
    draw_site, draw_pool = np.divmod(draws, pools)
    hops = np.bincount(leg_route, graph.hops[leg_pool], len(paths))
    unrouted = np.ones((len(graph.node), len(REACHES)))
    unrouted[route_site, route_reach] = 0
    relaying = Relaying(
        route_flow=(len(REACHES) * route_site + route_reach).astype(np.int32),
        route_share=np.array([path.share for path in paths], float),
        route_relays=np.maximum(hops - 1.0, 0),
        leg_route=leg_route,
        leg_pool=leg_pool,
        leg_draw=leg_draw.astype(np.int32),
        unrouted=unrouted,
        site_phi=site_phi,
        rerouting=None,
    )
    return relaying, draw_site.astype(np.int32), draw_pool.astype(np.int32)


def _host_sum(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """NumPy's form of `jax.ops.segment_sum`."""
    return np.bincount(group, values, groups).astype(float)


def _detours(ways: Sequence[Detour], ranks: int) -> Detours:
    pool, rank = np.array([(way.chain, way.rank) for way in ways], np.int32).T
    return Detours(pool, rank, *_legs([way.legs for way in ways]), ranks)


def _legs(paths: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
    """For each leg, the number of its path and its pool."""
    legs = [(number, pool) for number, path in enumerate(paths) for pool in path]
    path, pool = np.array(legs, np.int32).reshape(-1, 2).T
    return path, pool


def _weaker_end(by_site: Given, graph: KeyGraph, pools: int) -> Given:
    """A pool takes the smaller of the values that its two sites state."""
    stated = np.where(by_site.known, by_site.value, np.inf)[graph.site_ends].min(axis=1, initial=np.inf)
    stated = np.append(stated, np.full(pools - len(stated), np.inf))
    return Given(np.where(np.isfinite(stated), stated, 0), np.isfinite(stated))


def detour_rates(
    ways: Detours,
    rate: Float[Array, " pool"],
    mean: Float[Array, " pool"],
    peak: Float[Array, " pool"],
    margin: Real,
) -> Float[Array, " detour"]:
    """Bit/s that each detour relays to its pool, and takes from each of its legs, while it is in use.

    The pool's mean load and its margin come out of what the legs make beyond their own mean load. The rest
    of its peak load comes only out of what they make beyond their own peak.
    """

    def spare(load: Array) -> Array:
        narrowest = jax.ops.segment_min((rate - load)[ways.leg_pool], ways.leg_detour, len(ways.pool))
        return jnp.zeros((len(rate), ways.ranks), rate.dtype).at[ways.pool, ways.rank].set(narrowest)

    def in_turn(need: Array, room: Array) -> Array:
        room = jnp.maximum(room, 0)
        return jnp.minimum(jnp.maximum(need[:, None] - (jnp.cumsum(room, axis=1) - room), 0), room)

    first = in_turn((1 + margin) * mean, spare(mean))
    further = in_turn(peak - first.sum(axis=1), spare(peak) - first)
    return (first + further)[ways.pool, ways.rank]


def along_routes(
    relaying: Relaying, by_pool: Float[Array, "pool keyed"], ceiling: Float[Array, "pool keyed"] | None
) -> Float[Array, "site reach keyed"]:
    """A share of each site's traffic, from that share of each pool on its routes.

    With a `ceiling` on each pool's share, a route gets their sum: cautious, and exact if no two pools are
    short at once. Without, it gets the largest, as if they were always short together.
    """
    count = len(relaying.route_share)

    def largest(values: Array) -> Array:
        most = jax.ops.segment_max(values[relaying.leg_pool], relaying.leg_route, count)
        return jnp.where(most < 0, 0, most)  # a route within one building has no pool

    if ceiling is None:
        by_route = largest(by_pool)
    else:
        total, most = (
            jax.ops.segment_sum(by_pool[relaying.leg_pool], relaying.leg_route, count),
            largest(ceiling),
        )
        by_route = jnp.where(total > most, most, total)
    flows = jax.ops.segment_sum(
        relaying.route_share[:, None] * by_route, relaying.route_flow, relaying.unrouted.size
    )
    return flows.reshape(*relaying.unrouted.shape, -1)
