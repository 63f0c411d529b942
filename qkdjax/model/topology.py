"""The network as arrays: everything about sites and links that no differentiable parameter changes."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qkdjax.core import limits
from qkdjax.core.declare import Real
from qkdjax.core.errors import InputError, suggest
from qkdjax.inputs.columns import snake
from qkdjax.model.history import History
from qkdjax.model.replay import Condition
from qkdjax.model.settings import Lengths
from qkdjax.model.traffic import REACHES, Traffic
from qkdjax.network.graph import Link, Network, Site
from qkdjax.network.keygraph import KeyGraph
from qkdjax.network.routing import CentrePaths, Chain

Floats = np.ndarray | Array
_HOPS = 64  # hops are padded to a multiple of this, so that adding a trusted node seldom compiles anew


class Given(eqx.Module):
    """Values that only some sites or links have."""

    value: Float[Floats, " item"]
    known: Bool[Floats, " item"]

    @classmethod
    def of(cls, values: Sequence[float | None]) -> "Given":
        known = np.array([value is not None for value in values], bool)
        return cls(np.array([value or 0.0 for value in values], float), known)

    def otherwise(self, default: Real | np.ndarray) -> Float[Array, " item"]:
        return jnp.where(self.known, self.value, default)


class Hops(eqx.Module):
    """Fibre spans, each in some condition."""

    length_km: Float[Floats, " hop"]
    fixed_loss_db: Given
    extra_loss_db: Float[Floats, " hop"]
    loss_db: Given  # as measured, without the fixed loss that splitting a link has added
    fixed_share: Float[Floats, " hop"]  # how much of `fiber.fixed_loss_db` comes on top of that
    rate_bps: Given
    replayed_db: Float[Floats, " hop"]
    length_scale: Real  # that these lengths hold, and so do all others in a `Topology`

    def stretch(self, network: Lengths) -> Real:
        """The factor on them. It is 1 unless `params` differ from the study's."""
        return network.length_scale / self.length_scale


class Rerouting(eqx.Module):
    """How the routes' shares move with the rates and the demand. `model.rerouting` explains the fields."""

    rate: Float[Floats, " chain"]  # in bit/s, at which the routes were chosen
    planned_bps: Float[Floats, " chain"]
    site_ends: Int[Floats, "chain end"]
    even_chain: Int[Floats, " route"]  # the one chain of an even route; any chain for the others
    is_even: Bool[Floats, " route"]
    is_free: Bool[Floats, " route"]
    pinned_chain: Int[Floats, " pinned"]
    utilisation: Float[Floats, " pinned"]
    tolls: Float[Floats, "pinned pinned"]


class Relaying(eqx.Module):
    """The routes of pairwise keys. A *flow* is a site's traffic of one reach, numbered 2·site + reach."""

    route_flow: Int[Floats, " route"]
    route_share: Float[Floats, " route"]  # of its flow
    route_relays: Float[Floats, " route"]  # how many places on the way see the key
    leg_route: Int[Floats, " leg"]
    leg_pool: Int[Floats, " leg"]
    leg_draw: Int[Floats, " leg"]
    unrouted: Float[Floats, "site reach"]  # 1 for a flow with no key path
    site_phi: Given
    rerouting: Rerouting | None  # None where the shares cannot move, or have been moved already

    def totals(
        self, route_share: Floats, draws: int, segment_sum: Callable[..., Any]
    ) -> tuple[Float[Floats, "draw reach"], Float[Floats, "site reach"]]:
        """The `draw_share` and the `relays` of a `Topology` whose routes have these shares."""
        reaches = len(REACHES)
        leg_reach = self.route_flow[self.leg_route] % reaches
        drawn = segment_sum(route_share[self.leg_route], reaches * self.leg_draw + leg_reach, reaches * draws)
        relays = segment_sum(route_share * self.route_relays, self.route_flow, self.unrouted.size)
        return drawn.reshape(draws, reaches), relays.reshape(self.unrouted.shape)


class Detours(eqx.Module):
    """While its `pool`'s chain is down and all its legs are up, a detour relays key to that pool."""

    pool: Int[Floats, " detour"]
    rank: Int[Floats, " detour"]
    leg_detour: Int[Floats, " leg"]
    leg_pool: Int[Floats, " leg"]
    ranks: int = eqx.field(static=True)


class Topology(eqx.Module):
    """Trusted nodes are not sites here; they appear only as the joints of chains.

    A *pool* is a key buffer: a site's or, with pairwise keys, a chain's. A *draw* is the share of one
    site's traffic that spends key from one pool. A *condition* is a chain with given replayed losses and
    rates on its hops. The first conditions are the undisturbed chains, in order.
    """

    traffic: Float[Floats, "site class"]
    centre_km: Float[Floats, " site"]
    neighbour_km: Float[Floats, " site"]
    relays: Float[Floats, "site reach"]  # how many other places see the key
    b_min: Given
    b_max: Given
    phi: Given
    stores: Float[Floats, " pool"]  # how many copies of each pool are paid for
    draw_site: Int[Floats, " draw"]  # in order
    draw_pool: Int[Floats, " draw"]
    draw_share: Float[Floats, "draw reach"]
    chain_pools: Int[Floats, "chain end"]  # the two pools that a chain feeds, or its own one
    condition_chain: Int[Floats, " condition"]
    hop_condition: Int[Floats, " hop"]
    hops: Hops
    history: History
    peak_load: Real
    device_pairs: Real
    trusted_nodes: Real
    quantum_km: Real
    unpriced_km: Real  # the part of it on links that state no lease price
    stated_lease: Real  # $ a year, for the rest
    classical_km: Real
    qkd_sites: Real  # that manage keys
    pqc_sites: Real  # that leave some traffic on PQC
    protected: Bool[Floats, "site class"] | None = None  # the traffic that uses QKD, unless all does
    relaying: Relaying | None = None  # only with pairwise keys
    detours: Detours | None = None

    @property
    def sites(self) -> int:
        return len(self.traffic)

    @property
    def keyed_traffic(self) -> Float[Floats, "site class"]:
        return self.traffic if self.protected is None else self.traffic * self.protected

    @property
    def classes_on_pqc(self) -> Bool[np.ndarray, " class"]:
        """Whether some site leaves each class on PQC, even in the architectures that use QKD."""
        return np.any(np.greater(self.traffic, self.keyed_traffic), axis=0)

    @property
    def pools(self) -> int:
        return len(self.stores)

    @property
    def chains(self) -> int:
        return len(self.chain_pools)

    @property
    def entry_pool(self) -> Int[np.ndarray, " entry"]:
        """The pool of each entry of the rate table; see `model.rates.Rates`. On the host only."""
        live = np.repeat(self.chain_pools[self.condition_chain], 2, axis=0)
        detoured = () if self.detours is None else (self.detours.pool, self.detours.leg_pool)
        parts = (np.arange(self.pools), live, self.chain_pools, self.draw_pool, *detoured, [0])
        return np.concatenate([np.ravel(part) for part in parts]).astype(np.int32)


def buffered_sites(network: Network) -> list[Site]:
    return [site for site in network.sites if site.role != "trusted"]


def hops_of(links: Sequence[Link], length_scale: Real, replayed: Condition | None = None) -> Hops:
    replayed = ((0.0, None),) * len(links) if replayed is None else replayed
    rates = [link.rate_bps if rate is None else rate for link, (_, rate) in zip(links, replayed, strict=True)]
    return Hops(
        length_km=np.array([link.length_km for link in links], float),
        fixed_loss_db=Given.of([link.fixed_loss_db for link in links]),
        extra_loss_db=np.array([link.extra_loss_db for link in links], float),
        loss_db=Given.of([_measured_db(link) for link in links]),
        fixed_share=np.array([link.added_fixed.share if link.added_fixed else 0 for link in links], float),
        rate_bps=Given.of(rates),
        replayed_db=np.array([loss for loss, _ in replayed], float),
        length_scale=float(length_scale),
    )


def _measured_db(link: Link) -> float | None:
    if link.loss_db is None or link.added_fixed is None:
        return link.loss_db
    return link.loss_db - link.added_fixed.share * link.added_fixed.db


def build_topology(
    network: Network,
    chains: Sequence[Chain],
    paths: CentrePaths,
    graph: KeyGraph,
    traffic: Traffic,
    conditions: Sequence[tuple[int, Condition]],
    *,
    protected: Bool[np.ndarray, "site class"] | None,
    length_scale: float,
    history: History,
    peak_load: float,
) -> Topology:
    """With a pool at each site."""
    sites = buffered_sites(network)
    index = {site.name: i for i, site in enumerate(sites)}
    draw_site, draw_pool = _draws(paths, index, traffic.aggregation == "routed")
    hops = [
        (number, network.links[link], replayed)
        for number, (chain, condition) in enumerate(conditions)
        for link, replayed in zip(chains[chain].links, condition, strict=True)
    ]
    # A chain delivers its slowest hop's rate, so repeating a hop changes nothing.
    hops += hops[-1:] * (-len(hops) % _HOPS)
    ends = graph.site_ends.ravel()
    trusted = np.bincount(ends, np.repeat(graph.hops - 1, 2), len(sites))
    trusted_nearby = trusted / np.maximum(np.bincount(ends, minlength=len(sites)), 1)
    quantum = [link for link in network.links if link.qkd]
    matrix, managing, mixed = _traffic_matrix(sites, list(traffic.classes)), np.ones(len(sites), bool), 0
    if protected is not None:
        managing = np.isin(np.arange(len(sites)), ends) | (matrix * protected).any(axis=1)
        mixed = (matrix * ~protected).any(axis=1).sum()
    return Topology(
        traffic=matrix,
        protected=protected,
        qkd_sites=float(managing.sum()),
        pqc_sites=float(mixed),
        centre_km=np.array([paths.centre_km[name] for name in index], float),
        neighbour_km=np.array([paths.neighbour_km[name] for name in index], float),
        b_min=Given.of([site.b_min for site in sites]),
        b_max=Given.of([site.b_max for site in sites]),
        phi=Given.of([site.phi for site in sites]),
        relays=np.stack([graph.fewest_relays(), trusted_nearby], axis=1),
        stores=managing.astype(float),
        draw_site=draw_site,
        draw_pool=draw_pool,
        # Traffic to a neighbour passes no other site.
        draw_share=np.stack([np.ones(len(draw_site)), draw_site == draw_pool], axis=1),
        chain_pools=graph.site_ends,
        condition_chain=np.array([chain for chain, _ in conditions], np.int32),
        hop_condition=np.array([number for number, _, _ in hops], np.int32),
        hops=hops_of([link for _, link, _ in hops], length_scale, tuple(replayed for _, _, replayed in hops)),
        history=history,
        peak_load=peak_load,
        device_pairs=float(len(quantum)),
        trusted_nodes=float(len(network.sites) - len(sites)),
        quantum_km=float(sum(link.length_km for link in quantum)),
        unpriced_km=float(sum(link.length_km for link in quantum if link.lease_km_year is None)),
        stated_lease=float(sum(link.length_km * (link.lease_km_year or 0) for link in quantum)),
        classical_km=float(sum(link.length_km for link in network.links if link.origin is None)),
    )


def _draws(paths: CentrePaths, index: dict[str, int], routed: bool) -> Int[np.ndarray, "site_or_pool draw"]:
    """Each site draws on its own pool and, if `routed`, on every pool on the way to its centre."""
    draws = []
    for name, site in index.items():
        carrier: str | None = name
        while carrier is not None:
            draws.append((site, index[carrier]))
            carrier = paths.parent[carrier] if routed else None
        if len(draws) > limits.FLOWS:
            raise InputError(
                f"traffic.aggregation: routing needs over {limits.FLOWS:,} site-to-site flows. "
                "Add control centres, or use traffic.aggregation=local."
            )
    return np.array(draws, np.int32).T


def _traffic_matrix(sites: Sequence[Site], classes: list[str]) -> Float[np.ndarray, "site class"]:
    matrix = np.array([[site.traffic] * len(classes) for site in sites], float)
    column = {snake(name): k for k, name in enumerate(classes)}
    for i, site in enumerate(sites):
        for name, scale in site.class_traffic:
            if snake(name) not in column:
                raise InputError(
                    f"Site {site.name}: traffic of unknown class {name}. {suggest(name, classes)}"
                )
            matrix[i, column[snake(name)]] = scale
    for name, carried in zip(classes, matrix.T, strict=True):
        if not carried.any():
            raise InputError(
                f"traffic.classes.{name}: no site has this traffic. "
                f"Give a site some, or remove the class with traffic.classes.{name}=null."
            )
    return matrix
