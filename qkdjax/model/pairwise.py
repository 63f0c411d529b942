"""Pairwise keys: a pool for each chain, the routes that draw on them, and the detours that refill them.

Routes never depend on the pools' levels, and a flow that one pool blocks still draws on its others. So
the pools are independent once the disturbances are known, and the solvers treat each like a site.

`steady` gives the rates and the demand, `pairwise_topology` chooses routes and detours for them on the host,
and `ChainPools` carries the routes into compiled programs.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qkdjax.core.declare import Real
from qkdjax.core.precision import in_float64
from qkdjax.model import demand, rerouting, supply
from qkdjax.model.exposure import Exposure, phi_by_architecture
from qkdjax.model.given import Floats, Given
from qkdjax.model.params import Params
from qkdjax.model.routes import Detours, Routes, with_reach
from qkdjax.model.topology import Spending, Topology
from qkdjax.model.traffic import REACHES
from qkdjax.network import keyflow
from qkdjax.network.detours import detours
from qkdjax.network.keyflow import Route
from qkdjax.network.keygraph import KeyGraph

_ROUNDING = 1e-6  # of a chain's rate, or of a flow


class ChainPools(Spending):
    """Each chain has one pool, and a flow spends key from every pool on its routes."""

    routes: Routes

    @property
    def relaying(self) -> Routes:
        return self.routes

    @property
    def legs(self) -> int:
        return len(self.routes.leg_pool)

    def rerouted(self, params: Params, topology: Topology) -> Topology:
        if self.routes.rerouting is None:
            return topology
        routes: Routes = jax.tree.map(jnp.asarray, self.routes)
        share = rerouting.moved_shares(params, topology, routes)
        draw_share, relays = routes.totals(share, len(topology.draw_site), jax.ops.segment_sum)
        moved = dataclasses.replace(routes, route_share=share, rerouting=None)
        return dataclasses.replace(topology, spending=ChainPools(moved), draw_share=draw_share, relays=relays)

    def split(
        self, params: Params, topology: Topology, rate: Float[Array, " condition"]
    ) -> Float[Array, "condition end"]:
        """Give each chain's whole rate to its own pool."""
        return rate[:, None]

    def exposure(
        self, params: Params, fallback: Array, unserved: Array, phi: Array, *, cautious: bool
    ) -> tuple[Exposure, Array]:
        """Join the pools' shares along the routes.

        A flow with no key path is always in fallback. Hybrid moves the share φ of it to PQC, and the rest
        is unserved. It has no pool, so its φ is its site's own, or else the mean of `buffer.phi`.
        """
        routes = self.routes
        site_phi = phi_by_architecture(routes.site_phi.otherwise(jnp.mean(params.buffer.phi)))[:, None]
        whole = jnp.ones_like(phi)
        unrouted = routes.unrouted[..., None]
        flow_fallback = routes.along_routes(fallback, whole, cautious=cautious) + unrouted
        flow_moved = routes.along_routes(phi * fallback, phi, cautious=cautious) + unrouted * site_phi
        flow_unserved = routes.along_routes(unserved, whole, cautious=cautious) + unrouted * (1 - site_phi)
        # What has fallen back needs no pool, however many of them are dry.
        on_qkd = 1 - flow_moved
        flow_unserved = jnp.where(flow_unserved > on_qkd, on_qkd, flow_unserved)
        return Exposure(flow_fallback, flow_moved, flow_unserved), site_phi

    def managers_down(self, unavailability: Real) -> Float[Array, "site reach 1"]:
        """Count the manager of every site on a route, which has one site more than it has legs."""
        routes = self.routes
        legs = jax.ops.segment_sum(jnp.ones(self.legs), routes.leg_route, len(routes.route_share))
        by_route = -jnp.expm1((legs + 1) * jnp.log1p(-unavailability))
        by_flow = jax.ops.segment_sum(routes.route_share * by_route, routes.route_flow, routes.flows)
        return by_flow.reshape(*routes.unrouted.shape, 1)

    def reach_rows(self, params: Params) -> Float[np.ndarray, "reach class"]:
        """Return a row for each reach, since each has routes of its own."""
        return demand.reaches(params.traffic)

    def over_reaches(self, params: Params, topology: Topology, shares: Array) -> Array:
        """Weight each of a site's flows by the key that it needs."""
        traffic = params.traffic
        class_bps = demand.site_demand(traffic, topology, demand.mean_rate(traffic))
        flow_bps = jnp.matmul(class_bps, demand.reaches(traffic).T, precision="highest")
        site_bps = flow_bps.sum(axis=1, keepdims=True)
        weight = flow_bps / jnp.where(site_bps > 0, site_bps, 1)
        return jnp.sum(weight[..., None, None] * shares, axis=1)

    def answers_for(self, params: Params, topology: Topology) -> Bool[Floats, "site class"]:
        """Count a site for its own traffic only, since its figure covers the whole route."""
        return topology.traffic > 0

    def sites_hit(self, topology: Topology) -> Float[np.ndarray, "1 reach"]:
        """Count the sites that draw on the busiest pool, each by the share of its flow that does."""
        users = np.zeros((topology.pools, len(REACHES)))
        np.add.at(users, topology.draw_pool, topology.draw_share)
        return np.maximum(users.max(axis=0, keepdims=True), 2)


class Steady(NamedTuple):
    """The undisturbed rates and the demand, in bit/s, for which routes are chosen."""

    rate: Float[np.ndarray, " chain"]
    mean: Float[np.ndarray, "site reach"]  # the demand of a site's own traffic
    peak: Float[np.ndarray, "site reach"]  # the same in a burst, in the busiest hour
    classes: Float[np.ndarray, "site reach"]  # how many of a site's classes use QKD


@in_float64
def steady(params: Params, topology: Topology) -> Steady:
    """Return the undisturbed rates and the demand at `params`. They do not depend on the kind of keys."""
    traffic = params.traffic
    rates = demand.message_rates(traffic, params.burst_share)
    uses_qkd = jnp.asarray(topology.keyed_traffic > 0, float)
    # These are JAX's arrays here, and `in_float64` hands the caller NumPy's.
    arrays: dict[str, Any] = {
        "rate": supply.chain_rate(params, topology)[: topology.chains],
        "mean": demand.flow_demand(traffic, topology, rates.mean),
        "peak": demand.flow_demand(traffic, topology, rates.peak * topology.peak_load),
        "classes": jnp.matmul(uses_qkd, demand.reaches(traffic).T, precision="highest"),
    }
    return Steady(**arrays)


def pairwise_topology(pooled: Topology, graph: KeyGraph, given: Steady, most_detours: int) -> Topology:
    """Replace the site pools of `pooled` by a pool for each chain, with routes and detours for `given`."""
    pools = max(pooled.chains, 1)  # a network without QKD gets an idle pool, since no array may be empty
    routing = keyflow.route(graph, given.rate, given.mean, given.classes > 0)
    routes, draw_site, draw_pool = _routes_and_draws(routing.routes, graph, pooled.phi, pools)
    draw_share, relays = routes.totals(routes.route_share, len(draw_site), _host_segment_sum)
    routes = dataclasses.replace(
        routes, rerouting=rerouting.prepare(routes, routing, graph, given.rate, given.mean)
    )

    draw_bps = (draw_share * given.mean[draw_site]).sum(axis=1)
    draw_surge_bps = (draw_share * (given.peak - given.mean)[draw_site]).sum(axis=1)
    return dataclasses.replace(
        pooled,
        b_min=_weaker_end(pooled.b_min, graph, pools),
        b_max=_weaker_end(pooled.b_max, graph, pools),
        phi=_weaker_end(pooled.phi, graph, pools),
        stores=np.full(pools, 2.0 if pooled.chains else 0.0),  # both ends of a chain store its key
        chain_pools=np.arange(pooled.chains, dtype=np.int32)[:, None],
        draw_site=draw_site,
        draw_pool=draw_pool,
        draw_share=draw_share,
        relays=relays,
        spending=ChainPools(routes),
        detours=_choose_detours(graph, given.rate, draw_pool, draw_bps, draw_surge_bps, most_detours),
    )


def _routes_and_draws(
    chosen: Sequence[Route], graph: KeyGraph, site_phi: Given, pools: int
) -> tuple[Routes, Int[np.ndarray, " draw"], Int[np.ndarray, " draw"]]:
    """Return the `chosen` routes as arrays, with the site and the pool of each draw that they make."""
    route_site = np.array([route.site for route in chosen], np.int64)
    route_reach = np.array([route.reach for route in chosen], np.int64)
    leg_route, leg_pool = _legs([route.chains for route in chosen])

    # A site has one draw on a pool, however many of its routes pass there. To find the distinct pairs of
    # a site and a pool, each is written as one number, which also sorts the draws by site.
    leg_pair = route_site[leg_route] * pools + leg_pool
    draw_pair, leg_draw = np.unique(leg_pair, return_inverse=True)
    draw_site, draw_pool = np.divmod(draw_pair, pools)

    route_hops = np.bincount(leg_route, graph.hops[leg_pool], len(chosen))
    unrouted = np.ones((len(graph.node), len(REACHES)))
    route_share = np.array([route.share for route in chosen], float)
    np.subtract.at(unrouted, (route_site, route_reach), route_share)
    unrouted[unrouted < _ROUNDING] = 0
    routes = Routes(
        route_flow=with_reach(route_site, route_reach).astype(np.int32),
        route_share=route_share,
        route_relays=np.maximum(route_hops - 1.0, 0),
        leg_route=leg_route,
        leg_pool=leg_pool,
        leg_draw=leg_draw.astype(np.int32),
        unrouted=unrouted,
        site_phi=site_phi,
        rerouting=None,
    )
    return routes, draw_site.astype(np.int32), draw_pool.astype(np.int32)


def _choose_detours(
    graph: KeyGraph,
    rate: Float[np.ndarray, " chain"],
    draw_pool: Int[np.ndarray, " draw"],
    draw_bps: Float[np.ndarray, " draw"],
    draw_surge_bps: Float[np.ndarray, " draw"],
    most: int,
) -> Detours | None:
    """Find up to `most` ways round each chain, for its peak load. Return None if no chain has one.

    `draw_bps` is each draw's mean demand, and `draw_surge_bps` what its peak adds to that.
    """
    load = np.bincount(draw_pool, draw_bps, len(rate))
    # A chain's peak is its mean load, and the burst of the one site that adds most to it.
    surge = np.zeros(len(rate))
    np.maximum.at(surge, draw_pool, draw_surge_bps)
    spare = rate - load
    # Rounding must not decide whether a chain that the routes fill exactly has key to spare.
    spare[spare < _ROUNDING * rate] = 0

    found = detours(graph, load + surge, spare, most)
    if not found:
        return None
    leg_detour, leg_pool = _legs([detour.legs for detour in found])
    return Detours(
        pool=np.array([detour.chain for detour in found], np.int32),
        rank=np.array([detour.rank for detour in found], np.int32),
        leg_detour=leg_detour,
        leg_pool=leg_pool,
        ranks=most,
    )


def _legs(paths: Sequence[Sequence[int]]) -> tuple[Int[np.ndarray, " leg"], Int[np.ndarray, " leg"]]:
    """Flatten routes or detours, each a list of chains. Return each leg's owner, and its pool."""
    leg_owner: list[int] = []
    leg_pool: list[int] = []
    for number, chains in enumerate(paths):
        leg_owner += [number] * len(chains)
        leg_pool += chains
    return np.array(leg_owner, np.int32), np.array(leg_pool, np.int32)


def _host_segment_sum(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Sum `values` by group, as `jax.ops.segment_sum` does."""
    return np.bincount(group, values, groups).astype(float)


def _weaker_end(by_site: Given, graph: KeyGraph, pools: int) -> Given:
    """Give each chain's pool the smaller of the values that its two sites state, if either states one."""
    site_value = np.where(by_site.known, by_site.value, np.inf)
    smaller = np.full(pools, np.inf)  # the idle pool of a network without chains keeps this
    smaller[: len(graph.site_ends)] = site_value[graph.site_ends].min(axis=1, initial=np.inf)
    known = np.isfinite(smaller)
    return Given(np.where(known, smaller, 0), known)
