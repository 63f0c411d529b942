"""Find a network's chains through trusted nodes, and each site's centre path.

A *centre path* is a site's shortest path by fibre to a control centre. It decides which centre the site
belongs to, and how far its messages travel. The routes on which pairwise key is spent are in `keyflow.py`.
"""

from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean

from qkdjax.core.errors import InputError, some
from qkdjax.network.graph import Network


@dataclass(frozen=True)
class Chain:
    """QKD links, as indices into `Network.links`, in order from one site with a buffer to another."""

    ends: tuple[str, str]
    links: tuple[int, ...]


@dataclass(frozen=True)
class CentrePaths:
    """The centre paths. Each mapping has the name of every site that is not trusted, in the network's order.

    `parent` is the next such site on the path, or None at a centre.
    `centre` is where the path ends, and `centre_km` is its length.
    `neighbour_km` is the mean length of the site's fibre runs, or 0 if it has none.
    """

    parent: dict[str, str | None]
    centre: dict[str, str]
    centre_km: dict[str, float]
    neighbour_km: dict[str, float]


def chains(network: Network) -> list[Chain]:
    """Return one chain for each QKD link, or series of QKD links through trusted nodes."""
    links_at = _links_of_trusted_nodes(network)
    found = []
    used: set[int] = set()
    for index, link in enumerate(network.links):
        if not link.qkd or index in used:
            continue
        # A chain is followed from one of its ends, so a hop between two trusted nodes starts none.
        if link.source not in links_at:
            start = link.source
            here = link.target
        elif link.target not in links_at:
            start = link.target
            here = link.source
        else:
            continue
        hops = [index]
        while here in links_at:
            next_hop = next(other for other in links_at[here] if other != hops[-1])
            hops.append(next_hop)
            source, target = network.links[next_hop].ends
            here = target if source == here else source
        used.update(hops)
        found.append(Chain((start, here), tuple(hops)))
    return found


def length_km(network: Network, chain: Chain) -> float:
    """Return the length of all of a chain's hops together."""
    return sum(network.links[index].length_km for index in chain.links)


def _links_of_trusted_nodes(network: Network) -> dict[str, list[int]]:
    """Return the indices of the two links of each trusted node, and refuse a node that has others."""
    links_at: dict[str, list[int]] = {site.name: [] for site in network.sites if site.role == "trusted"}
    for index, link in enumerate(network.links):
        for end in link.ends:
            if end in links_at:
                links_at[end].append(index)
    for name, indices in links_at.items():
        if len(indices) != 2 or not all(network.links[index].qkd for index in indices):
            raise InputError(f"network: the trusted node {name} needs exactly two links, both with QKD.")
    return links_at


def centre_paths(network: Network) -> CentrePaths:
    """Return each site's shortest path to a centre, by fibre length, over links with or without QKD."""
    import networkx as nx

    names = [site.name for site in network.sites if site.role != "trusted"]
    # One search from a root joined to every centre; NetworkX's multi-source search stores whole paths.
    root = object()
    graph = nx.Graph()
    graph.add_node(root)
    for site in network.sites:
        if site.role == "centre":
            graph.add_edge(root, site.name, km=0.0)
    run_lengths = defaultdict(list)
    for run in fibre_runs(network):
        source, target = run.ends
        km = length_km(network, run)
        run_lengths[source].append(km)
        run_lengths[target].append(km)
        if not graph.has_edge(source, target) or km < graph.edges[source, target]["km"]:
            graph.add_edge(source, target, km=km)
    predecessors, distance = nx.dijkstra_predecessor_and_distance(graph, root, weight="km")
    stranded = [name for name in names if name not in distance]
    if stranded:
        raise InputError(f"network: no path leads from {some(stranded)} to a centre. Add a link or a centre.")

    parent: dict[str, str | None] = {}
    centre: dict[str, str] = {}
    for name in distance:  # a site comes after those on its path
        if name is root:
            continue
        previous = predecessors[name][0]
        if previous is root:
            parent[name] = None
            centre[name] = name
        else:
            parent[name] = previous
            centre[name] = centre[previous]
    return CentrePaths(
        parent={name: parent[name] for name in names},
        centre={name: centre[name] for name in names},
        centre_km={name: float(distance[name]) for name in names},
        neighbour_km={name: fmean(run_lengths[name] or [0.0]) for name in names},
    )


def fibre_runs(network: Network) -> list[Chain]:
    """Return the fibre that carries messages: the chains, and each link without QKD as a chain of its own.

    Chains that `network.build` laid carry none.
    """
    runs = [chain for chain in chains(network) if network.links[chain.links[0]].origin is None]
    return runs + [Chain(link.ends, (index,)) for index, link in enumerate(network.links) if not link.qkd]
