"""The ways on which a site's traffic to its neighbours can get key, for the linear programs to choose from.

With `traffic.peers=any`, each of the site's own chains is a way. With `linked`, the traffic is divided
equally among the sites that its fibre reaches, and each *part* needs a key path to its own peer.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.core.linear_program import LinearProgram
from qkdjax.network.keygraph import KeyGraph

if TYPE_CHECKING:
    import networkx as nx

_SEARCHES = 3  # for the paths between two peers that have no chain; a few keep the programs small
_REUSE_PENALTY = 2  # a link counts this many times more for each earlier path that took it


class Ways(NamedTuple):
    """The parts of the sites' traffic to their neighbours, and the ways that each part may take."""

    part_site: Int[np.ndarray, " part"]
    part_share: Float[np.ndarray, " part"]  # of its site's traffic to neighbours
    way_part: Int[np.ndarray, " way"]
    chains: Sequence[tuple[int, ...]]  # of each way

    def legs(self) -> tuple[Int[np.ndarray, " leg"], Int[np.ndarray, " leg"]]:
        """Return the way and the chain of every leg."""
        way = np.repeat(np.arange(len(self.chains)), [len(chains) for chains in self.chains])
        return way.astype(int), np.fromiter(itertools.chain.from_iterable(self.chains), int)

    def add_to(
        self, problem: LinearProgram, cost: float | np.ndarray, load_rows: np.ndarray, part_rows: np.ndarray
    ) -> Int[np.ndarray, " way"]:
        """Add and return a variable for the traffic on each way. It counts in its chains' and part's rows."""
        sent = problem.variables(len(self.chains), cost)
        leg_way, leg_chain = self.legs()
        problem.add(load_rows[leg_chain], sent[leg_way])
        problem.add(part_rows[self.way_part], sent)
        return sent


def ways(graph: KeyGraph, live: Bool[np.ndarray, " chain"]) -> Ways:
    """Return the ways over the `live` chains. A part whose peer has no key path has none."""
    sites = len(graph.node)
    if graph.peers is None:
        own_chains = [(chain,) for chain in range(len(live)) for _end in range(2)]
        return Ways(np.arange(sites), np.ones(sites), graph.site_ends.ravel(), own_chains)

    # Pair i has the parts 2i and 2i + 1, one from each of its ends.
    part_site = graph.peers.ravel()
    links = _links(graph, live)
    is_joined = ~graph.parted_peers(live)
    way_part = []
    chains = []
    for pair in np.flatnonzero(is_joined).tolist():
        start, goal = graph.node[graph.peers[pair]].tolist()
        for path in _paths(links, start, goal):
            way_part += [2 * pair, 2 * pair + 1]
            chains += [path, path[::-1]]
    peer_count = np.bincount(part_site, minlength=sites)
    return Ways(part_site, 1 / peer_count[part_site], np.array(way_part, int), chains)


def relayed_pairs(graph: KeyGraph, live: Bool[np.ndarray, " chain"]) -> int:
    """Count the pairs of linked peers that have a key path, but no chain between them."""
    assert graph.peers is not None
    links = _links(graph, live)
    joined = graph.node[graph.peers[~graph.parted_peers(live)]].tolist()
    return sum(start != goal and not links.has_edge(start, goal) for start, goal in joined)


def _links(graph: KeyGraph, live: Bool[np.ndarray, " chain"]) -> "nx.Graph":
    """Return the graph of the nodes, in which an edge lists its parallel `chains` and their fewest `hops`."""
    import networkx as nx

    links = nx.Graph()
    ends = graph.ends.tolist()
    for chain in np.flatnonzero(live).tolist():
        if not links.has_edge(*ends[chain]):
            links.add_edge(*ends[chain], chains=[], hops=np.inf)
        edge = links.edges[ends[chain]]
        edge["chains"].append(chain)
        edge["hops"] = min(edge["hops"], int(graph.hops[chain]))
    return links


def _paths(links: "nx.Graph", start: int, goal: int) -> list[tuple[int, ...]]:
    """Return the chains between two nodes or, if there are none, a few short paths that differ."""
    import networkx as nx

    if start == goal:  # in one building
        return [()]
    if links.has_edge(start, goal):
        return [(chain,) for chain in links.edges[start, goal]["chains"]]

    uses: Counter[frozenset[int]] = Counter()

    def length(first: int, second: int, edge: dict) -> float:
        return edge["hops"] * (1 + _REUSE_PENALTY * uses[frozenset((first, second))])

    paths = []
    for _ in range(_SEARCHES):
        _, nodes = nx.bidirectional_dijkstra(links, start, goal, weight=length)
        steps = list(itertools.pairwise(nodes))
        uses.update(map(frozenset, steps))
        # Where links have parallel chains, the path is listed often enough for each chain to be in one.
        parallel = [links.edges[step]["chains"] for step in steps]
        for turn in range(max(map(len, parallel))):
            paths.append(tuple(chains[turn % len(chains)] for chains in parallel))
    return list(dict.fromkeys(paths))
