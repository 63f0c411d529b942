"""The routes and detours of pairwise keys, as arrays.

`model.pairwise` fills these on the host, and `model.rerouting` moves the routes' shares with the parameters.
Routes and detours have any number of legs, so each is stored as a list of legs that name their owner.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qkdjax.model.given import Floats, Given
from qkdjax.model.traffic import REACHES

Numbers = TypeVar("Numbers", np.ndarray, Floats)


def with_reach(item: Numbers, reach: Numbers) -> Numbers:
    """Number the pairs of an item and a reach as in a flattened "item reach" array.

    A *flow* is such a pair of a site and a reach.
    """
    return len(REACHES) * item + reach


class Rerouting(eqx.Module):
    """How the routes' shares move with the rates and the demand. `model.rerouting` explains the terms."""

    rate: Float[Floats, " chain"]  # in bit/s, at which the routes were chosen
    planned_bps: Float[Floats, " chain"]  # routes count on no more of a chain's rate than this
    site_ends: Int[Floats, "chain end"]
    route_part: Int[Floats, " route"]  # a part is a whole flow or, with linked peers, its traffic to one peer
    part_share: Float[Floats, " route"]  # the share of the route's part in its flow
    even_chain: Int[Floats, " route"]  # the one chain of an even route; any chain for the others
    is_even: Bool[Floats, " route"]
    is_free: Bool[Floats, " route"]
    pinned_chain: Int[Floats, " pinned"]
    utilisation: Float[Floats, " pinned"]  # the load that a pinned chain keeps, as a share of its rate
    tolls: Float[Floats, "pinned pinned"]  # turns the pinned chains' excess loads into a toll on each


class Routes(eqx.Module):
    """The routes on which each flow, which is a site's traffic of one reach, spends pairwise key."""

    route_flow: Int[Floats, " route"]  # numbered by `with_reach`
    route_share: Float[Floats, " route"]  # of its flow
    route_relays: Float[Floats, " route"]  # how many places on the way see the key
    leg_route: Int[Floats, " leg"]
    leg_pool: Int[Floats, " leg"]
    leg_draw: Int[Floats, " leg"]
    unrouted: Float[Floats, "site reach"]  # the share of a flow that has no key path
    site_phi: Given  # the φ that a site states, which applies to its flows with no key path
    rerouting: Rerouting | None  # None where the shares cannot move, or have been moved already

    @property
    def flows(self) -> int:
        return self.unrouted.size

    def totals(
        self, route_share: Floats, draws: int, segment_sum: Callable[..., Any]
    ) -> tuple[Float[Floats, "draw reach"], Float[Floats, "site reach"]]:
        """Return the `draw_share` and the `relays` of a `Topology` whose routes have these shares.

        `segment_sum` is `jax.ops.segment_sum`, or a NumPy function like it on the host.
        """
        reaches = len(REACHES)
        leg_reach = self.route_flow[self.leg_route] % reaches
        leg_share = route_share[self.leg_route]
        draw_share = segment_sum(leg_share, with_reach(self.leg_draw, leg_reach), reaches * draws)
        relays = segment_sum(route_share * self.route_relays, self.route_flow, self.flows)
        return draw_share.reshape(draws, reaches), relays.reshape(self.unrouted.shape)

    def along_routes(
        self, by_pool: Float[Array, "pool keyed"], ceiling: Float[Array, "pool keyed"], *, cautious: bool
    ) -> Float[Array, "site reach keyed"]:
        """Turn a share that each pool loses into the share that each flow loses on its routes.

        If `cautious`, a route loses the sum of its pools' shares, which is exact if no two pools are short
        at once. The sum stops at the largest `ceiling` among them, the most that a pool's share can be.
        Otherwise a route loses only the largest share, as if its pools were always short together.
        """
        if cautious:
            total = jax.ops.segment_sum(by_pool[self.leg_pool], self.leg_route, len(self.route_share))
            most = self._largest_on_route(ceiling)
            by_route = jnp.where(total > most, most, total)
        else:
            by_route = self._largest_on_route(by_pool)
        by_flow = jax.ops.segment_sum(self.route_share[:, None] * by_route, self.route_flow, self.flows)
        return by_flow.reshape(*self.unrouted.shape, -1)

    def _largest_on_route(self, by_pool: Float[Array, "pool keyed"]) -> Float[Array, "route keyed"]:
        largest = jax.ops.segment_max(by_pool[self.leg_pool], self.leg_route, len(self.route_share))
        # A route within one building has no pool, and the largest of nothing is −∞.
        return jnp.where(largest < 0, 0, largest)


class Detours(eqx.Module):
    """The ways round the chains.

    While the chain of its `pool` is down and all its legs are up, a detour relays key to that pool.
    """

    pool: Int[Floats, " detour"]
    rank: Int[Floats, " detour"]  # its place among its pool's detours, which fill the pool's need in turn
    leg_detour: Int[Floats, " leg"]
    leg_pool: Int[Floats, " leg"]
    ranks: int = eqx.field(static=True)  # the most detours that a pool may have
