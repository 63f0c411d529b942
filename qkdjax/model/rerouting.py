"""The routes of pairwise keys as a differentiable function of the parameters.

A linear program chooses the routes, and it fills a crowded chain exactly to a step in its cost, such as
100% of its rate. If the shares stayed fixed, any further loss would overload that chain, where a separate
run moves the traffic elsewhere. So the shares follow the constraints that hold the solution in place:

- An *even* route carries neighbour traffic in proportion to its chain's rate.
- A *pinned* chain keeps its utilisation.
- The other routes of a *part* are *free*. They shift traffic among themselves to keep the pinned chains so.
  A part is a whole flow or, with linked peers, its traffic to one peer, which no other peer can take over.

These are linear equations in the routes' traffic. They give the linear program's own solution for as long as
the same constraints hold, and beyond that its tangent, with no share below 0. `prepare` solves them once on
the host, and `moved_shares` applies that solution to any parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from qkdjax.model import demand, supply
from qkdjax.model.params import Params
from qkdjax.model.routes import Rerouting, Routes
from qkdjax.model.topology import Topology
from qkdjax.model.traffic import REACHES
from qkdjax.network.keyflow import NEIGHBOUR, SMALLEST_FLOW, Demand, Routing
from qkdjax.network.keygraph import KeyGraph

_SINGULAR = 1e-9  # a smaller eigenvalue, relative to the largest, means that some constraints say the same
_ROUNDING = 1e-9  # a smaller sum of shares is 0


def prepare(
    routes: Routes, routing: Routing, graph: KeyGraph, rate: Float[np.ndarray, " chain"], flows: Demand
) -> Rerouting | None:
    """Work out on the host what `moved_shares` needs, so that it can follow a change without a new program.

    `routing` is the linear program's solution for this `rate` and the demand of `flows`, and `routes` holds
    the same as arrays. With pairwise keys, pool i is chain i. Return None if no route has a leg, since no
    share can then move.
    """
    if not len(routes.leg_pool):
        return None
    rate = np.minimum(rate, graph.planned_bps)
    route_flow = np.asarray(routes.route_flow)
    flow_bps = flows.ravel()[route_flow]
    parts = [(route.site, route.reach, route.peer) for route in routing.routes]
    _, route_part = np.unique(parts, axis=0, return_inverse=True)
    route_part = route_part.ravel()
    first_chain, is_even = _even_routes(routing, graph, route_flow)
    is_free = ~is_even & (flow_bps > SMALLEST_FLOW * flows.max())

    # `crossings` turns the routes' traffic into the chains' loads. `shifts` does so for traffic that only
    # moves between the free routes of a part. A chain whose load no such move changes cannot be held.
    ones = np.ones(len(routes.leg_pool))
    crossings = sparse.csr_array((ones, (routes.leg_pool, routes.leg_route)), (len(rate), len(route_flow)))
    shifts = crossings @ _within_parts(route_part, is_free)
    can_shift = abs(shifts).sum(axis=1) > _ROUNDING
    pinned = np.flatnonzero(routing.pinned & can_shift)

    load = crossings @ (routes.route_share * flow_bps)
    return Rerouting(
        rate=rate,
        planned_bps=graph.planned_bps,
        site_ends=graph.site_ends,
        route_part=route_part.astype(np.int32),
        part_share=np.bincount(route_part, routes.route_share)[route_part],
        even_chain=first_chain,
        is_even=is_even,
        is_free=is_free,
        pinned_chain=pinned.astype(np.int32),
        utilisation=load[pinned] / rate[pinned],
        tolls=_tolls(shifts[pinned]),
    )


def _even_routes(
    routing: Routing, graph: KeyGraph, route_flow: Int[np.ndarray, " route"]
) -> tuple[Int[np.ndarray, " route"], Bool[np.ndarray, " route"]]:
    """Return each route's first chain, or 0 if it has none, and whether the route is even."""
    route_site, route_reach = np.divmod(route_flow, len(REACHES))
    first_chain = np.array([route.chains[0] if route.chains else 0 for route in routing.routes], np.int32)
    own_end = np.where(graph.site_ends[first_chain, 1] == route_site, 1, 0)
    return first_chain, (route_reach == NEIGHBOUR) & routing.even[first_chain, own_end]


def _within_parts(
    route_part: Int[np.ndarray, " route"], is_free: Bool[np.ndarray, " route"]
) -> sparse.sparray:
    """Return the matrix that takes from each free route the mean over its part's free routes.

    It drops the other routes. Whatever change it is applied to then leaves each part's total as it is.
    """
    free = np.flatnonzero(is_free)
    part = route_part[free]
    free_in_part = np.bincount(part)[part]
    # With these weights, `members.T @ members` averages over the free routes of each part.
    weight = 1 / np.sqrt(free_in_part)
    members = sparse.csr_array((weight, (part, free)), (route_part.max() + 1, len(route_part)))
    return sparse.diags_array(is_free.astype(float)) - members.T @ members


def _tolls(pinned_shifts: sparse.sparray) -> Float[np.ndarray, "pinned pinned"]:
    """Return the matrix that turns each pinned chain's excess load into a toll on it.

    If every free route then sheds as much traffic as its tolls exceed the mean of its part's, the excess
    is gone. That is the least-squares way to remove it.
    """
    overlaps = (pinned_shifts @ pinned_shifts.T).toarray()
    if not len(overlaps):
        return overlaps
    return scipy.linalg.pinvh(overlaps, rtol=_SINGULAR)


def moved_shares(params: Params, topology: Topology, routes: Routes) -> Float[Array, " route"]:
    """Return each route's share of its flow at `params`. `routes` must hold what `prepare` returned."""
    held = routes.rerouting
    assert held is not None
    rate = supply.chain_rate(params, topology)[: topology.chains]
    rate = jnp.where(rate > held.planned_bps, held.planned_bps, rate)
    flows = demand.flow_demand(params.traffic, topology, demand.mean_rate(params.traffic))
    flow_bps = flows.ravel()[routes.route_flow]

    share = _following_rates(routes, held, rate)
    if len(held.pinned_chain):
        shed_bps = _shed_bps(routes, held, share * flow_bps, rate)
        share -= _ratio(shed_bps, flow_bps)
    # Far from where the routes were chosen, a route may have nothing left to shed.
    share = jnp.where(share < 0, 0, share)
    return _ratio(share, _part_total(held, share)) * held.part_share


def _following_rates(routes: Routes, held: Rerouting, rate: Array) -> Float[Array, " route"]:
    """Return the shares once the even routes follow their chains' rates, and the free ones make up for it."""
    change = _even_share(routes, held, rate) - _even_share(routes, held, jnp.asarray(held.rate))
    gained = jnp.where(held.is_even, change, 0)
    # A site whose chains have all gone dark keeps its routes, on which its traffic is then lost.
    has_key = _part_total(held, _even_share(routes, held, rate)) > 0
    gained = jnp.where(has_key, gained, 0)
    return routes.route_share + gained - _spread_over_free(held, gained)


def _even_share(routes: Routes, held: Rerouting, rate: Array) -> Float[Array, " route"]:
    """Return the rate of each even route's chain, as a share of the rates of all its site's chains."""
    sites = len(routes.unrouted)
    site_rate = jax.ops.segment_sum(jnp.repeat(rate, 2), held.site_ends.ravel(), sites)
    chain_rate = rate[held.even_chain]
    route_site = routes.route_flow // len(REACHES)
    return _ratio(chain_rate, site_rate[route_site])


def _shed_bps(routes: Routes, held: Rerouting, route_bps: Array, rate: Array) -> Float[Array, " route"]:
    """Return the traffic that each route must give up for the pinned chains to keep their utilisation."""
    load = jax.ops.segment_sum(route_bps[routes.leg_route], routes.leg_pool, len(rate))
    excess = load[held.pinned_chain] - held.utilisation * rate[held.pinned_chain]
    tolls = jnp.matmul(held.tolls, excess, precision="highest")
    chain_toll = jax.ops.segment_sum(tolls, held.pinned_chain, len(rate))
    route_toll = jax.ops.segment_sum(chain_toll[routes.leg_pool], routes.leg_route, len(route_bps))
    paid = jnp.where(held.is_free, route_toll, 0)
    return paid - _spread_over_free(held, paid)


def _spread_over_free(held: Rerouting, values: Array) -> Float[Array, " route"]:
    """Divide each part's total of `values` equally among its free routes."""
    is_free = jnp.asarray(held.is_free, values.dtype)
    return is_free * _ratio(_part_total(held, values), _part_total(held, is_free))


def _part_total(held: Rerouting, values: Array) -> Float[Array, " route"]:
    """Return for each route the sum of `values` over all the routes of its part."""
    return jax.ops.segment_sum(values, held.route_part, len(values))[held.route_part]


def _ratio(part: Array, whole: Array) -> Array:
    """Return `part` over `whole`, or 0 where there is no whole. The derivative is then 0 too, and not NaN."""
    exists = whole > 0
    return jnp.where(exists, part / jnp.where(exists, whole, 1), 0)
