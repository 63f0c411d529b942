"""Pairwise keys: a pool for each chain, the routes that draw on them, and the detours that refill them.

Routes never depend on the pools' levels, and a flow that one pool blocks still draws on its others. So
the pools are independent once the disturbances are known, and the solvers treat each like a site.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.declare import Real
from qkdjax.core.precision import in_float64
from qkdjax.model import demand, supply
from qkdjax.model.params import Params
from qkdjax.model.topology import Detours, Given, Relaying, Topology
from qkdjax.network import keyflow
from qkdjax.network.detours import Detour, detours
from qkdjax.network.keyflow import Path
from qkdjax.network.keygraph import KeyGraph


class Steady(NamedTuple):
    """What routes are chosen from, in bit/s."""

    rate: Float[np.ndarray, " chain"]
    mean: Float[np.ndarray, "site reach"]  # of a site's own traffic
    peak: Float[np.ndarray, "site reach"]  # in a burst, in the busiest hour
    classes: Float[np.ndarray, "site reach"]  # how many of a site's classes use QKD


@in_float64
def steady(params: Params, topology: Topology) -> Steady:
    by_reach = demand.reaches(params.traffic).T
    rates = demand.message_rates(params.traffic, params.burst_share)
    mean, peak = (
        jnp.matmul(demand.site_demand(params.traffic, topology, rate), by_reach)
        for rate in (rates.mean, rates.peak * topology.peak_load)
    )
    classes = jnp.matmul(jnp.asarray(topology.keyed_traffic > 0, float), by_reach)
    return Steady(supply.chain_rate(params, topology)[: topology.chains], mean, peak, classes)  # type: ignore[arg-type]


def with_pairwise_keys(topology: Topology, graph: KeyGraph, given: Steady, most_detours: int) -> Topology:
    """`topology`, whose pools are sites, with a pool for each chain instead."""
    routes = keyflow.paths(graph, given.rate, given.mean, given.classes > 0)
    pools = max(topology.chains, 1)  # a network without QKD gets an idle pool, since no array may be empty
    drawn: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(2))
    routed, relays = np.zeros((2, topology.sites, 2))
    for route in routes:
        routed[route.site, route.reach] += route.share
        relays[route.site, route.reach] += route.share * max(graph.hops[list(route.chains)].sum() - 1, 0)
        for chain in route.chains:
            drawn[route.site, chain][route.reach] += route.share
    site, pool = np.array(sorted(drawn), np.int32).reshape(-1, 2).T
    share = np.array([drawn[pair] for pair in sorted(drawn)]).reshape(-1, 2)

    load, surge = np.bincount(pool, (share * given.mean[site]).sum(axis=1), pools), np.zeros(pools)
    np.maximum.at(surge, pool, (share * (given.peak - given.mean)[site]).sum(axis=1))
    load, surge = load[: topology.chains], surge[: topology.chains]
    ways = detours(graph, load + surge, given.rate - load, most_detours)
    return dataclasses.replace(
        topology,
        b_min=_weaker_end(topology.b_min, graph, pools),
        b_max=_weaker_end(topology.b_max, graph, pools),
        phi=_weaker_end(topology.phi, graph, pools),
        stores=np.full(pools, 2.0 if topology.chains else 0.0),
        chain_pools=np.arange(topology.chains, dtype=np.int32)[:, None],
        draw_site=site,
        draw_pool=pool,
        draw_share=share,
        relays=relays,
        relaying=_relaying(routes, np.where(routed > 0, 0.0, 1.0), topology.phi),
        detours=_detours(ways, most_detours) if ways else None,
    )


def _relaying(routes: Sequence[Path], unrouted: np.ndarray, site_phi: Given) -> Relaying:
    flow = np.array([2 * route.site + route.reach for route in routes], np.int32)
    share = np.array([route.share for route in routes], float)
    return Relaying(flow, share, *_legs([route.chains for route in routes]), unrouted, site_phi)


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
