"""How key and traffic cross a network: chains through trusted nodes, and routes to the centres."""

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
    """By the name of each site that is not trusted, in the network's order.

    `parent` is the next such site on the shortest path to the nearest centre, or None at a centre.
    `centre` is where that path ends.
    `neighbour_km` is the mean length of the site's connections, or 0 if it has none.
    """

    parent: dict[str, str | None]
    centre: dict[str, str]
    centre_km: dict[str, float]
    neighbour_km: dict[str, float]


def chains(network: Network) -> list[Chain]:
    """One chain for each QKD link, or run of QKD links through trusted nodes."""
    relays: dict[str, list[int]] = {site.name: [] for site in network.sites if site.role == "trusted"}
    for index, link in enumerate(network.links):
        for end in (link.source, link.target):
            if end in relays:
                relays[end].append(index)
    for name, indices in relays.items():
        if len(indices) != 2 or not all(network.links[index].qkd for index in indices):
            raise InputError(f"network: the trusted node {name} needs exactly two links, both with QKD.")
    all_chains, used = [], set()
    for index, link in enumerate(network.links):
        if not link.qkd or index in used or (link.source in relays and link.target in relays):
            continue
        start, here = (link.target, link.source) if link.source in relays else (link.source, link.target)
        run = [index]
        while here in relays:
            run.append(next(other for other in relays[here] if other != run[-1]))
            hop = network.links[run[-1]]
            here = hop.target if hop.source == here else hop.source
        used.update(run)
        all_chains.append(Chain((start, here), tuple(run)))
    return all_chains


def centre_paths(network: Network) -> CentrePaths:
    """Shortest paths by fibre length, over chains and over links without QKD."""
    import networkx as nx

    connections = [
        (*chain.ends, sum(network.links[i].length_km for i in chain.links))
        for chain in chains(network)
        if network.links[chain.links[0]].origin is None
    ]
    connections += [(link.source, link.target, link.length_km) for link in network.links if not link.qkd]
    names = [site.name for site in network.sites if site.role != "trusted"]
    centres = [site.name for site in network.sites if site.role == "centre"]

    # One search from a root joined to every centre; NetworkX's multi-source search stores whole paths.
    graph, root = nx.Graph(), object()
    graph.add_node(root)
    graph.add_edges_from((root, centre, {"km": 0.0}) for centre in centres)
    lengths = defaultdict(list)
    for a, b, km in connections:
        lengths[a].append(km)
        lengths[b].append(km)
        if not graph.has_edge(a, b) or km < graph.edges[a, b]["km"]:
            graph.add_edge(a, b, km=km)
    before, distance = nx.dijkstra_predecessor_and_distance(graph, root, weight="km")
    if stranded := [name for name in names if name not in distance]:
        raise InputError(f"network: no path leads from {some(stranded)} to a centre. Add a link or a centre.")
    centre: dict[str, str] = {}
    for name in distance:  # a site comes after those on its path
        if name is not root:
            centre[name] = name if before[name][0] is root else centre[before[name][0]]
    return CentrePaths(
        centre={name: centre[name] for name in names},
        parent={name: None if before[name][0] is root else before[name][0] for name in names},
        centre_km={name: float(distance[name]) for name in names},
        neighbour_km={name: fmean(lengths[name] or [0.0]) for name in names},
    )
