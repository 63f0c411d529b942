"""Give every connected part of a network a control centre."""

from collections.abc import Sequence
from dataclasses import replace

from qkdjax.core.errors import InputError, some, suggest
from qkdjax.network.graph import Network


def with_centres(network: Network, chosen: Sequence[str]) -> Network:
    """Return the network with at least one centre in each connected part.

    A part's centres are its `chosen` sites, else those that are marked as centres, else the site with most
    links, and the first of those on a tie.
    """
    import networkx as nx

    sites = {site.name: site for site in network.sites}
    chosen_sites = set()
    for name in map(network.site_of, chosen):
        if name not in sites:
            raise InputError(f"network.centre: no linked site is named {name!r:.60}. {suggest(name, sites)}")
        chosen_sites.add(name)
    marked_sites = {site.name for site in network.sites if site.role == "centre"}
    order = {name: index for index, name in enumerate(sites)}
    graph = nx.MultiGraph()
    graph.add_nodes_from(sites)
    graph.add_edges_from(link.ends for link in network.links)
    parts = list(nx.connected_components(graph))

    centres: set[str] = set()
    picked = []
    for part in parts:
        stated = (part & chosen_sites) or (part & marked_sites)
        if stated:
            centres.update(stated)
        else:
            candidates = [name for name in part if sites[name].role != "trusted"]
            best_linked = min(candidates, key=lambda name: (-graph.degree[name], order[name]))
            centres.add(best_linked)
            picked.append(best_linked)

    notes = list(network.notes)
    if len(parts) > 1:
        sizes = some(sorted(map(len, parts), reverse=True))
        notes.append(f"Kept {len(parts)} separate components, of {sizes} sites, each with its own centre.")
    if picked:
        notes.append(
            f"Took the site with most links as control centre: {some(picked)}. Set network.centre to choose."
        )
    for name in marked_sites - centres:
        sites[name] = replace(sites[name], role="site")
    for name in centres:
        sites[name] = replace(sites[name], role="centre")
    return replace(network, sites=tuple(sites.values()), notes=tuple(notes))
