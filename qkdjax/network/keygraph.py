"""The graph along which key can be relayed, and what is cut off from its control centre."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from qkdjax.network.graph import Network
from qkdjax.network.routing import CentrePaths, Chain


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
    node: Int[np.ndarray, " site"]
    centre: Int[np.ndarray, " site"]  # the node of each site's control centre

    @classmethod
    def of(cls, network: Network, chains: Sequence[Chain], routes: CentrePaths) -> Self:
        index = {name: i for i, name in enumerate(routes.centre)}
        indoors = [link for link in network.links if not link.qkd and link.length_km == 0]
        pairs = np.array([(index[link.source], index[link.target]) for link in indoors], int).reshape(-1, 2)
        links = [[network.links[i] for i in chain.links] for chain in chains]
        return cls(
            np.array([[index[end] for end in chain.ends] for chain in chains], np.int32).reshape(-1, 2),
            np.array([len(hops) for hops in links], int),
            np.array(
                [-1 - i if hops[0].origin is None else hops[0].origin for i, hops in enumerate(links)], int
            ),
            np.array([hops[0].load_bps or np.inf for hops in links]),
            np.arange(len(index)),
            np.array([index[centre] for centre in routes.centre.values()]),
        ).with_buildings(pairs)

    def with_buildings(self, pairs: Int[np.ndarray, "pair end"]) -> Self:
        """With the two sites of each pair in one building."""
        already = np.stack([np.arange(len(self.node)), self.node], axis=1)
        building = _components(np.concatenate([already, pairs]), len(self.node))
        node = np.unique(building, return_index=True)[1][building]
        return replace(self, node=node, centre=node[self.centre])

    @property
    def ends(self) -> Int[np.ndarray, "chain end"]:
        return self.node[self.site_ends]

    def parts(self, live: Bool[np.ndarray, " chain"]) -> Int[np.ndarray, " site"]:
        """A number that is equal for sites that the `live` chains join."""
        return _components(self.ends[live], len(self.node))[self.node]

    def cut_off(self, live: Bool[np.ndarray, " chain"]) -> Bool[np.ndarray, " site"]:
        """The sites with no path of `live` chains to their centre."""
        parts = self.parts(live)
        return parts != parts[self.centre]

    def towards_centres(self, live: Bool[np.ndarray, " chain"]) -> Iterator[tuple[int, dict[int, int]]]:
        """For each centre, the chain by which each node first reaches it over the fewest hops.

        A node comes after the nodes on its way.
        """
        import networkx as nx

        graph, ends = nx.Graph(), self.ends
        graph.add_nodes_from(self.centre.tolist())
        for chain in sorted(np.flatnonzero(live).tolist(), key=lambda chain: (-self.hops[chain], -chain)):
            graph.add_edge(*ends[chain].tolist(), chain=chain, weight=int(self.hops[chain]))
        for centre in np.unique(self.centre).tolist():
            before, distance = nx.dijkstra_predecessor_and_distance(graph, centre)
            yield centre, {node: graph[node][before[node][0]]["chain"] for node in distance if node != centre}

    def around(
        self, sites: np.ndarray, live: Bool[np.ndarray, " chain"], onward: dict[int, int], count: int
    ) -> Bool[np.ndarray, " site"]:
        """The `count` nodes nearest to `sites`, and all on their ways `onward` to their centre."""
        ends, nodes = self.ends, np.unique(self.node[sites])
        graph = _adjacency(ends[live], len(self.node))
        distance = scipy.sparse.csgraph.dijkstra(
            graph, directed=False, indices=nodes, unweighted=True, min_only=True
        )
        region = np.zeros(len(self.node), bool)
        region[nodes] = True
        for node, chain in reversed(onward.items()):
            region[ends[chain]] |= region[node]
        region[np.argsort(distance, kind="stable")[:count]] = True
        return (region & np.isfinite(distance))[self.node]

    def fewest_relays(self) -> Int[np.ndarray, " site"]:
        """The sites and trusted nodes between each site and its centre; 0 where there is no key path."""
        relays, other_end = np.zeros(len(self.node), int), self.ends.sum(axis=1)
        for centre, onward in self.towards_centres(np.ones(len(self.hops), bool)):
            hops = {centre: 0}
            for node, chain in onward.items():
                hops[node] = hops[other_end[chain] - node] + self.hops[chain]
            for site in np.flatnonzero(self.centre == centre):
                relays[site] = max(hops.get(self.node[site], 0) - 1, 0)
        return relays

    def bridges(self, live: Bool[np.ndarray, " chain"]) -> Bool[np.ndarray, " chain"]:
        """The live chains with no way round on other fibre."""
        import networkx as nx

        ends, fibres = self.ends, np.unique(self.fibre[live], return_index=True)[1]
        pairs = set(map(frozenset, nx.bridges(nx.MultiGraph(ends[live][fibres].tolist()))))
        return live & np.array([frozenset(pair) in pairs for pair in ends.tolist()], bool)

    def dependants(
        self, live: Bool[np.ndarray, " chain"], counted: Bool[np.ndarray, " site"]
    ) -> Int[np.ndarray, " chain"]:
        """How many of the `counted` sites the loss of each chain alone would cut off."""
        through, other_end = np.zeros(len(self.hops), int), self.ends.sum(axis=1)
        for centre, onward in self.towards_centres(live):
            behind = np.bincount(self.node[counted & (self.centre == centre)], minlength=len(self.node))
            for node, chain in reversed(onward.items()):
                through[chain] += behind[node]
                behind[other_end[chain] - node] += behind[node]
        fibre = np.unique(self.fibre, return_inverse=True)[1]
        return np.where(self.bridges(live), np.bincount(fibre, through, len(fibre)).astype(int)[fibre], 0)


def _adjacency(pairs: Int[np.ndarray, "pair end"], count: int) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array(
        (np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), shape=(count, count)
    )


def _components(pairs: Int[np.ndarray, "pair end"], count: int) -> Int[np.ndarray, " node"]:
    return scipy.sparse.csgraph.connected_components(_adjacency(pairs, count), directed=False)[1]
