"""The graph along which key can be relayed, and what is cut off from its control centre.

Sites and chains are numbers here, so that the linear programs can index arrays with them. Most methods
take `live`, which marks the chains that make key.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from qkdjax.network import risks
from qkdjax.network.graph import Link, Network
from qkdjax.network.routing import CentrePaths, Chain, fibre_runs

# For one centre, the chain by which each other node sets out for it over the fewest hops. The nodes are in
# the order of their distance, so each comes after all the nodes on its path.
Onward = dict[int, int]


@dataclass(frozen=True)
class KeyGraph:
    """Sites by their number among those that are not trusted, and the chains between them.

    Sites that a link of no length and no QKD joins stand in one building, and hand key over inside it.
    Together they are one *node*, which has the number of the first of them.
    """

    site_ends: Int[np.ndarray, "chain end"]
    hops: Int[np.ndarray, " chain"]
    fibre: Int[np.ndarray, " chain"]  # equal for chains that one cut would stop
    planned_bps: Float[np.ndarray, " chain"]  # the most mean load that a plan allows; else infinite
    standby: Bool[np.ndarray, " chain"]  # whether the other chains on its fibre may stand in for it
    node: Int[np.ndarray, " site"]
    centre: Int[np.ndarray, " site"]  # the node of each site's control centre
    groups: tuple[Int[np.ndarray, " member"], ...] = ()  # the chains of each risk group
    peers: Int[np.ndarray, "pair end"] | None = None  # neighbours that need a key path, if any do

    @classmethod
    def of(
        cls, network: Network, chains: Sequence[Chain], paths: CentrePaths, *, links_peers: bool = False
    ) -> Self:
        """Return the graph of a network, given its chains and its centre paths.

        With `links_peers`, any two sites that fibre joins are peers.
        """
        number = {name: index for index, name in enumerate(paths.centre)}
        site_ends = [(number[chain.ends[0]], number[chain.ends[1]]) for chain in chains]
        first_hops = [network.links[chain.links[0]] for chain in chains]
        groups = risks.members([[network.links[link] for link in chain.links] for chain in chains])
        peers = None
        if links_peers:
            run_ends = [[number[end] for end in run.ends] for run in fibre_runs(network)]
            peers = neighbour_pairs(np.array(run_ends, int).reshape(-1, 2))
        graph = cls(
            site_ends=np.array(site_ends, np.int32).reshape(-1, 2),
            hops=np.array([len(chain.links) for chain in chains], int),
            fibre=np.array([_fibre_of(chain, hop) for chain, hop in enumerate(first_hops)], int),
            groups=tuple(np.array(members) for members in groups.values()),
            planned_bps=np.array([hop.load_bps or np.inf for hop in first_hops]),
            standby=np.array([hop.standby for hop in first_hops], bool),
            node=np.arange(len(number)),
            centre=np.array([number[centre] for centre in paths.centre.values()]),
            peers=peers,
        )
        indoors = [link for link in network.links if not link.qkd and link.length_km == 0]
        pairs = [(number[link.source], number[link.target]) for link in indoors]
        return graph.with_buildings(np.array(pairs, int).reshape(-1, 2))

    def with_buildings(self, pairs: Int[np.ndarray, "pair end"]) -> Self:
        """Return the graph in which the two sites of each pair also stand in one building."""
        sites = len(self.node)
        earlier_pairs = np.stack([np.arange(sites), self.node], axis=1)
        building = _components(np.concatenate([earlier_pairs, pairs]), sites)
        _, first_site = np.unique(building, return_index=True)
        node = first_site[building]
        return replace(self, node=node, centre=node[self.centre])

    def with_chains_on(self, run: Int[np.ndarray, " chain"], hops: Int[np.ndarray, " chain"]) -> Self:
        """Return the graph of other chains, each laid beside the chain `run` of this one and on standby."""
        return replace(
            self,
            site_ends=self.site_ends[run],
            hops=hops,
            fibre=run,
            planned_bps=np.full(len(run), np.inf),
            standby=np.ones(len(run), bool),
            groups=tuple(np.flatnonzero(np.isin(run, members)) for members in self.groups),
        )

    @property
    def ends(self) -> Int[np.ndarray, "chain end"]:
        """The nodes at the two ends of each chain."""
        return self.node[self.site_ends]

    def parts(self, live: Bool[np.ndarray, " chain"]) -> Int[np.ndarray, " site"]:
        """Return a number for each site that is equal for the sites that the `live` chains join."""
        return _components(self.ends[live], len(self.node))[self.node]

    def cut_off(self, live: Bool[np.ndarray, " chain"]) -> Bool[np.ndarray, " site"]:
        """Mark the sites that have no path of `live` chains to their centre."""
        parts = self.parts(live)
        return parts != parts[self.centre]

    def parted_peers(self, live: Bool[np.ndarray, " chain"]) -> Bool[np.ndarray, " pair"]:
        """Mark the pairs of peers that no path of `live` chains joins."""
        if self.peers is None:
            return np.zeros(0, bool)
        first, second = self.parts(live)[self.peers].T
        return first != second

    def fails_with(self, chain: int) -> Bool[np.ndarray, " chain"]:
        """Mark the chains that one cut may stop together with this one: on its fibre, or in its groups."""
        together = self.fibre == self.fibre[chain]
        for members in self.groups:
            if chain in members:
                together[members] = True
        return together

    def towards_centres(self, live: Bool[np.ndarray, " chain"]) -> Iterator[tuple[int, Onward]]:
        """Yield each centre, with the chain by which each node sets out for it over the fewest hops."""
        import networkx as nx

        ends = self.ends
        graph = nx.Graph()
        graph.add_nodes_from(self.centre.tolist())
        # Of parallel chains the graph keeps the one added last: that of fewest hops, and the first of those.
        chains = np.flatnonzero(live).tolist()
        for chain in sorted(chains, key=lambda chain: (self.hops[chain], chain), reverse=True):
            graph.add_edge(*ends[chain].tolist(), chain=chain, weight=int(self.hops[chain]))
        for centre in np.unique(self.centre).tolist():
            predecessors, distance = nx.dijkstra_predecessor_and_distance(graph, centre)
            onward = {}
            for node in distance:
                if node != centre:
                    next_node = predecessors[node][0]
                    onward[node] = graph[node][next_node]["chain"]
            yield centre, onward

    def around(
        self, sites: np.ndarray, live: Bool[np.ndarray, " chain"], onward: Onward, count: int
    ) -> Bool[np.ndarray, " site"]:
        """Mark the `count` nodes nearest to `sites`, and all on the paths `onward` from `sites`."""
        ends = self.ends
        nodes = np.unique(self.node[sites])
        region = np.zeros(len(self.node), bool)
        region[nodes] = True
        # From the farthest node inwards, each marked node marks the next on its path.
        for node, chain in reversed(onward.items()):
            region[ends[chain]] |= region[node]

        adjacency = _adjacency(ends[live], len(self.node))
        distance = scipy.sparse.csgraph.dijkstra(
            adjacency, directed=False, indices=nodes, unweighted=True, min_only=True
        )
        nearest = np.argsort(distance, kind="stable")[:count]
        region[nearest] = True
        region &= np.isfinite(distance)
        return region[self.node]

    def fewest_relays(self) -> Int[np.ndarray, " site"]:
        """Count the sites and trusted nodes between each site and its centre; 0 where it has no key path."""
        ends = self.ends.tolist()
        every_chain = np.ones(len(self.hops), bool)
        relays = np.zeros(len(self.node), int)
        for centre, onward in self.towards_centres(every_chain):
            hops_to_centre = {centre: 0}
            for node, chain in onward.items():
                hops_to_centre[node] = hops_to_centre[far_end(ends[chain], node)] + self.hops[chain]
            for site in np.flatnonzero(self.centre == centre):
                hops = hops_to_centre.get(self.node[site], 0)
                relays[site] = max(hops - 1, 0)
        return relays

    def bridges(self, live: Bool[np.ndarray, " chain"]) -> Bool[np.ndarray, " chain"]:
        """Mark the live chains that have no way round but on chains that may fail with them."""
        import networkx as nx

        ends = self.ends
        # Chains on one fibre are no way round each other, so each fibre is one edge.
        _, one_of_each_fibre = np.unique(self.fibre[live], return_index=True)
        fibres = nx.MultiGraph(ends[live][one_of_each_fibre].tolist())
        bridged = {frozenset(pair) for pair in nx.bridges(fibres)}
        is_bridge = np.array([frozenset(pair) in bridged for pair in ends.tolist()], bool)
        for chain, parts in self._parts_without_groups(live):
            is_bridge[chain] = parts[ends[chain, 0]] != parts[ends[chain, 1]]
        return live & is_bridge

    def _parts_without_groups(self, live: Bool[np.ndarray, " chain"]) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each live chain that is in a risk group, with the `parts` left by its worst cut."""
        known: dict[bytes, np.ndarray] = {}
        for chain in sorted({int(chain) for members in self.groups for chain in members if live[chain]}):
            left = live & ~self.fails_with(chain)
            if left.tobytes() not in known:
                known[left.tobytes()] = self.parts(left)
            yield chain, known[left.tobytes()]

    def dependants(
        self, live: Bool[np.ndarray, " chain"], counted: Bool[np.ndarray, " site"]
    ) -> Int[np.ndarray, " chain"]:
        """Return how many of the `counted` sites one cut of each chain's fibre or group would cut off."""
        ends = self.ends.tolist()
        # A bridge is on every path of the sites that it parts from their centre, so one path each will do.
        sites_through = np.zeros(len(self.hops), int)
        for centre, onward in self.towards_centres(live):
            own_sites = counted & (self.centre == centre)
            sites_behind = np.bincount(self.node[own_sites], minlength=len(self.node))
            for node, chain in reversed(onward.items()):
                sites_through[chain] += sites_behind[node]
                sites_behind[far_end(ends[chain], node)] += sites_behind[node]
        _, fibre = np.unique(self.fibre, return_inverse=True)
        sites_on_fibre = np.bincount(fibre, weights=sites_through, minlength=len(fibre)).astype(int)
        dependants = np.where(self.bridges(live), sites_on_fibre[fibre], 0)
        connected = counted & ~self.cut_off(live)
        for chain, parts in self._parts_without_groups(live):
            dependants[chain] = np.sum(connected & (parts != parts[self.centre]))
        return dependants


def neighbour_pairs(run_ends: Int[np.ndarray, "run end"]) -> Int[np.ndarray, "pair end"]:
    """Return each pair of sites once, however many fibre runs join them."""
    return np.unique(np.sort(run_ends, axis=1), axis=0)


def far_end(ends: Sequence[int], node: int) -> int:
    """Return the one of a chain's two `ends` that is not `node`."""
    first, second = ends
    if node == first:
        return second
    return first


def _fibre_of(chain: int, first_hop: Link) -> int:
    """Return a number that chains share only if `network.build` laid them on the same link."""
    if first_hop.origin is None:
        return -1 - chain  # negative, so that it is no link's number
    return first_hop.origin


def _adjacency(pairs: Int[np.ndarray, "pair end"], count: int) -> "scipy.sparse.csr_array":
    """Return the matrix of a graph that has `count` nodes and an edge for each pair."""
    rows, columns = pairs.T.astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(pairs)), (rows, columns)), shape=(count, count))


def _components(pairs: Int[np.ndarray, "pair end"], count: int) -> Int[np.ndarray, " node"]:
    """Return the number of each node's connected component, in a graph with an edge for each pair."""
    _, component = scipy.sparse.csgraph.connected_components(_adjacency(pairs, count), directed=False)
    return component
