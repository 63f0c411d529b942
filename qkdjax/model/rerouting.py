"""The routes of pairwise keys as a differentiable function of the parameters.

A linear program chooses the routes, and it fills a crowded chain exactly to a step in its cost, such as
100% of its rate. If the shares stayed fixed, any further loss would overload that chain, where a separate
run moves the traffic elsewhere. So the shares follow the limits that hold the program's solution in place:

- An *even* route carries neighbour traffic in proportion to its chain's rate.
- A *pinned* chain keeps its utilisation.
- The other routes of a flow are *free*. They shift traffic among themselves to keep the pinned chains so.

These are linear equations in the routes' traffic. They give the program's own solution for as long as the
same limits hold, and beyond that its tangent, with no share below 0.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import linalg, sparse

from qkdjax.model import demand, supply
from qkdjax.model.params import Params
from qkdjax.model.topology import Relaying, Rerouting, Topology
from qkdjax.model.traffic import REACHES
from qkdjax.network.keyflow import NEIGHBOUR, SMALLEST_FLOW, Demand, Routing
from qkdjax.network.keygraph import KeyGraph

_SINGULAR = 1e-9  # a smaller eigenvalue, relative to the largest, means that some limits say the same


def prepare(
    routes: Relaying, routing: Routing, graph: KeyGraph, rate: Float[np.ndarray, " chain"], flows: Demand
) -> Rerouting | None:
    """Solve the equations once on the host, for any change of the rates and the demand."""
    if not len(routes.leg_pool):
        return None
    rate = np.minimum(rate, graph.planned_bps)
    route_flow = np.asarray(routes.route_flow)
    route_site, route_reach = np.divmod(route_flow, len(REACHES))
    first_chain = np.array([path.chains[0] if path.chains else 0 for path in routing.paths], np.int32)
    own_end = (graph.site_ends[first_chain, 1] == route_site).astype(int)
    is_even = (route_reach == NEIGHBOUR) & routing.even[first_chain, own_end]
    flow_bps = flows.ravel()[route_flow]
    is_free = ~is_even & (flow_bps > SMALLEST_FLOW * flows.max())

    legs = np.ones(len(routes.leg_pool))
    crossings = sparse.csr_array((legs, (routes.leg_pool, routes.leg_route)), (len(rate), len(route_flow)))
    load = crossings @ (routes.route_share * flow_bps)
    shifts = crossings @ _within_flows(route_flow, is_free)
    can_shift = abs(shifts).sum(axis=1) > _SINGULAR
    pinned = np.flatnonzero(routing.pinned & can_shift)
    # `tolls` turns each pinned chain's excess load into a toll on it. If every free route then sheds as
    # much traffic as its tolls exceed the mean of its flow's, the excess is gone.
    overlaps = (shifts[pinned] @ shifts[pinned].T).toarray()
    return Rerouting(
        rate=rate,
        planned_bps=graph.planned_bps,
        site_ends=graph.site_ends,
        even_chain=first_chain,
        is_even=is_even,
        is_free=is_free,
        pinned_chain=pinned.astype(np.int32),
        utilisation=load[pinned] / rate[pinned],
        tolls=linalg.pinvh(overlaps, rtol=_SINGULAR) if len(pinned) else overlaps,
    )


def _within_flows(
    route_flow: Int[np.ndarray, " route"], is_free: Bool[np.ndarray, " route"]
) -> sparse.sparray:
    """The matrix that takes from each free route the mean over its flow's free routes, and drops the rest."""
    free = np.flatnonzero(is_free)
    flow = route_flow[free]
    weight = 1 / np.sqrt(np.bincount(flow)[flow])
    members = sparse.csr_array((weight, (flow, free)), (route_flow.max() + 1, len(route_flow)))
    return sparse.diags_array(is_free.astype(float)) - members.T @ members


def rerouted(params: Params, topology: Topology) -> Topology:
    """`topology` with its routes' shares moved to `params`. With pooled keys it has none to move."""
    if topology.relaying is None or topology.relaying.rerouting is None:
        return topology
    routes: Relaying = jax.tree.map(jnp.asarray, topology.relaying)
    limits = routes.rerouting
    assert limits is not None
    rate = supply.chain_rate(params, topology)[: topology.chains]
    rate = jnp.where(rate > limits.planned_bps, limits.planned_bps, rate)
    flows = demand.flow_demand(params.traffic, topology, demand.mean_rate(params.traffic))
    flow_bps = flows.ravel()[routes.route_flow]

    share = _following_rates(routes, limits, rate)
    if len(limits.pinned_chain):
        share -= _ratio(_shed_bps(routes, limits, share * flow_bps, rate), flow_bps)
    # Far from where the routes were chosen, a route may have nothing left to shed.
    share = jnp.where(share < 0, 0, share)
    share = _ratio(share, _flow_total(routes, share))

    draw_share, relays = routes.totals(share, len(topology.draw_site), jax.ops.segment_sum)
    moved = dataclasses.replace(routes, route_share=share, rerouting=None)
    return dataclasses.replace(topology, relaying=moved, draw_share=draw_share, relays=relays)


def _following_rates(routes: Relaying, limits: Rerouting, rate: Array) -> Float[Array, " route"]:
    """The shares once the even routes have followed their chains' rates, and the free ones made up for it."""

    def even_share(rate: Array) -> Array:
        site_rate = jax.ops.segment_sum(jnp.repeat(rate, 2), limits.site_ends.ravel(), len(routes.unrouted))
        return _ratio(rate[limits.even_chain], site_rate[routes.route_flow // len(REACHES)])

    gained = jnp.where(limits.is_even, even_share(rate) - even_share(jnp.asarray(limits.rate)), 0)
    # A site whose chains have all gone dark keeps its routes, on which its traffic is then lost.
    gained = jnp.where(_flow_total(routes, even_share(rate)) > 0, gained, 0)
    return routes.route_share + gained - _spread_over_free(routes, limits, gained)


def _shed_bps(routes: Relaying, limits: Rerouting, route_bps: Array, rate: Array) -> Float[Array, " route"]:
    """The traffic that each route must give up for the pinned chains to keep their utilisation."""
    load = jax.ops.segment_sum(route_bps[routes.leg_route], routes.leg_pool, len(rate))
    excess = load[limits.pinned_chain] - limits.utilisation * rate[limits.pinned_chain]
    tolls = jnp.matmul(limits.tolls, excess, precision="highest")
    by_chain = jax.ops.segment_sum(tolls, limits.pinned_chain, len(rate))
    by_route = jax.ops.segment_sum(by_chain[routes.leg_pool], routes.leg_route, len(route_bps))
    paid = jnp.where(limits.is_free, by_route, 0)
    return paid - _spread_over_free(routes, limits, paid)


def _spread_over_free(routes: Relaying, limits: Rerouting, values: Array) -> Float[Array, " route"]:
    """Each flow's total of `values`, divided equally among its free routes."""
    is_free = jnp.asarray(limits.is_free, values.dtype)
    return is_free * _ratio(_flow_total(routes, values), _flow_total(routes, is_free))


def _flow_total(routes: Relaying, values: Array) -> Float[Array, " route"]:
    """For each route, the sum of `values` over all the routes of its flow."""
    return jax.ops.segment_sum(values, routes.route_flow, routes.unrouted.size)[routes.route_flow]


def _ratio(part: Array, whole: Array) -> Array:
    """`part` over `whole`, or 0 where there is no whole. Its derivative is then 0 too, and not NaN."""
    exists = whole > 0
    return jnp.where(exists, part / jnp.where(exists, whole, 1), 0)
