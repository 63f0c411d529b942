"""Pooled keys, as in the paper: a site keeps its part of all its links' key in one pool.

Every study first builds this topology, since pairwise keys choose their routes from it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qkdjax.core import limits
from qkdjax.core.declare import Real
from qkdjax.core.errors import InputError, suggest
from qkdjax.inputs.columns import snake
from qkdjax.model import demand, supply
from qkdjax.model.exposure import Exposure
from qkdjax.model.given import Floats, Given
from qkdjax.model.history import History
from qkdjax.model.params import Params
from qkdjax.model.replay import ChainCondition
from qkdjax.model.topology import Hops, Spending, Topology, buffered_sites, hops_of
from qkdjax.model.traffic import Traffic
from qkdjax.network.graph import Network, Site
from qkdjax.network.keygraph import KeyGraph
from qkdjax.network.routing import CentrePaths, Chain

_HOPS = 64  # hops are padded to a multiple of this, so that adding a trusted node seldom compiles anew


class SitePools(Spending):
    """Each site has one pool, so the pool's shares are the site's, whatever the reach of its traffic."""

    @property
    def relaying(self) -> None:
        return None

    @property
    def legs(self) -> int:
        return 0

    def rerouted(self, params: Params, topology: Topology) -> Topology:
        return topology

    def split(
        self, params: Params, topology: Topology, rate: Float[Array, " condition"]
    ) -> Float[Array, "condition end"]:
        """Divide each chain's rate between its two sites, by the rule that `supply.sharing` names."""
        needed = demand.mean_demand(params.traffic, topology)
        ends = jnp.asarray(topology.chain_pools)[topology.condition_chain]
        if params.supply.sharing == "max_min":
            claims = (1 + params.supply.margin) * needed.sum(axis=1)[ends]
            return supply.max_min(rate, claims)
        weighted = (needed * params.traffic.column("weight")[None]).sum(axis=1)
        return supply.proportional(rate, weighted[ends])

    def exposure(
        self, params: Params, fallback: Array, unserved: Array, phi: Array, *, cautious: bool
    ) -> tuple[Exposure, Array]:
        site_phi = phi[:, None]
        return Exposure(fallback[:, None], (phi * fallback)[:, None], unserved[:, None]), site_phi

    def managers_down(self, unavailability: Real) -> Real:
        """Count the site's own manager, since pooled keys know no far end."""
        return unavailability

    def reach_rows(self, params: Params) -> Float[np.ndarray, "reach class"]:
        """Return a single row, which all classes share."""
        return np.ones((1, len(params.traffic.classes)))

    def over_reaches(self, params: Params, topology: Topology, shares: Array) -> Array:
        return shares[:, 0]

    def answers_for(self, params: Params, topology: Topology) -> Bool[Floats, "site class"]:
        """Count a site for its own traffic and, with routed traffic, for what it passes on."""
        carried = demand.carried(params.traffic, topology, topology.keyed_traffic)
        return carried + topology.traffic > 0

    def sites_hit(self, topology: Topology) -> Float[np.ndarray, "1 reach"]:
        """Return 2, for the chain's two ends."""
        return np.full((1, 1), 2.0)


def pooled_topology(
    network: Network,
    chains: Sequence[Chain],
    paths: CentrePaths,
    graph: KeyGraph,
    traffic: Traffic,
    conditions: Sequence[ChainCondition],
    *,
    protected: Bool[np.ndarray, "site class"] | None,
    length_scale: float,
    history: History,
    peak_load: float,
) -> Topology:
    """Return the network as arrays, with a pool at each site."""
    sites = buffered_sites(network)
    site_number = {site.name: number for number, site in enumerate(sites)}
    draw_site, draw_pool = _draws(paths, site_number, routed=traffic.aggregation == "routed")
    # Traffic to the centre spends key on every draw. Traffic to a neighbour passes no other site.
    draw_share = np.stack([np.ones(len(draw_site)), draw_site == draw_pool], axis=1)
    hop_condition, hops = _hops(network, chains, conditions, length_scale)

    site_traffic = _traffic_matrix(sites, list(traffic.classes))
    if protected is None:
        manages_keys = np.ones(len(sites), bool)
        uses_pqc = np.zeros(len(sites), bool)
    else:
        ends_a_chain = np.isin(np.arange(len(sites)), graph.site_ends)
        manages_keys = ends_a_chain | (site_traffic * protected).any(axis=1)
        uses_pqc = (site_traffic * ~protected).any(axis=1)

    quantum = [link for link in network.links if link.qkd]
    return Topology(
        traffic=site_traffic,
        centre_km=np.array([paths.centre_km[site.name] for site in sites], float),
        neighbour_km=np.array([paths.neighbour_km[site.name] for site in sites], float),
        relays=np.stack([graph.fewest_relays(), _mean_trusted_nodes(graph, len(sites))], axis=1),
        b_min=Given.of([site.b_min for site in sites]),
        b_max=Given.of([site.b_max for site in sites]),
        phi=Given.of([site.phi for site in sites]),
        stores=manages_keys.astype(float),
        draw_site=draw_site,
        draw_pool=draw_pool,
        draw_share=draw_share,
        chain_pools=graph.site_ends,
        condition_chain=np.array([condition.chain for condition in conditions], np.int32),
        hop_condition=hop_condition,
        hops=hops,
        history=history,
        peak_load=peak_load,
        device_pairs=float(len(quantum)),
        trusted_nodes=float(len(network.sites) - len(sites)),
        quantum_km=float(sum(link.length_km for link in quantum)),
        unpriced_km=float(sum(link.length_km for link in quantum if link.lease_km_year is None)),
        stated_lease=float(sum(link.length_km * (link.lease_km_year or 0) for link in quantum)),
        # A link with an origin was laid on another link's fibre, and shares its classical channel.
        classical_km=float(sum(link.length_km for link in network.links if link.origin is None)),
        qkd_sites=float(manages_keys.sum()),
        pqc_sites=float(uses_pqc.sum()),
        protected=protected,
        spending=SitePools(),
        detours=None,
    )


def _hops(
    network: Network, chains: Sequence[Chain], conditions: Sequence[ChainCondition], length_scale: float
) -> tuple[Int[np.ndarray, " hop"], Hops]:
    """List the hops of every condition. Return the condition of each, and the hops as arrays."""
    hop_condition = []
    links = []
    states = []
    for number, condition in enumerate(conditions):
        for link, state in zip(chains[condition.chain].links, condition.hops, strict=True):
            hop_condition.append(number)
            links.append(network.links[link])
            states.append(state)
    # A chain delivers its slowest hop's rate, so repeating the last hop changes nothing.
    while len(links) % _HOPS:
        hop_condition.append(hop_condition[-1])
        links.append(links[-1])
        states.append(states[-1])
    return np.array(hop_condition, np.int32), hops_of(links, length_scale, tuple(states))


def _mean_trusted_nodes(graph: KeyGraph, sites: int) -> Float[np.ndarray, " site"]:
    """Return the mean number of trusted nodes on each site's chains. They see its key for a neighbour."""
    end_site = graph.site_ends.ravel()
    end_nodes = np.repeat(graph.hops - 1, 2)
    nodes = np.bincount(end_site, end_nodes, sites)
    chains = np.bincount(end_site, minlength=sites)
    return nodes / np.maximum(chains, 1)


def _draws(
    paths: CentrePaths, site_number: dict[str, int], *, routed: bool
) -> tuple[Int[np.ndarray, " draw"], Int[np.ndarray, " draw"]]:
    """Return the site and the pool of each draw.

    A site draws on its own pool and, if its traffic is `routed`, on every pool along its centre path.
    """
    draw_site = []
    draw_pool = []
    for name, site in site_number.items():
        carrier: str | None = name
        while carrier is not None:
            draw_site.append(site)
            draw_pool.append(site_number[carrier])
            carrier = paths.parent[carrier] if routed else None
        if len(draw_site) > limits.FLOWS:
            raise InputError(
                f"traffic.aggregation: routing needs over {limits.FLOWS:,} site-to-site flows. "
                "Add control centres, or use traffic.aggregation=local."
            )
    return np.array(draw_site, np.int32), np.array(draw_pool, np.int32)


def _traffic_matrix(sites: Sequence[Site], classes: list[str]) -> Float[np.ndarray, "site class"]:
    """Return each site's factor on each class: the one that it states for the class, or its general one."""
    matrix = np.array([[site.traffic] * len(classes) for site in sites], float)
    column = {snake(name): number for number, name in enumerate(classes)}
    for row, site in enumerate(sites):
        for name, factor in site.class_traffic:
            if snake(name) not in column:
                raise InputError(
                    f"Site {site.name}: traffic of unknown class {name}. {suggest(name, classes)}"
                )
            matrix[row, column[snake(name)]] = factor
    for name, factors in zip(classes, matrix.T, strict=True):
        if not factors.any():
            raise InputError(
                f"traffic.classes.{name}: no site has this traffic. "
                f"Give a site some, or remove the class with traffic.classes.{name}=null."
            )
    return matrix
