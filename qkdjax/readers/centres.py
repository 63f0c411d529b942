"""Give every connected part of a network a control centre."""

from collections.abc import Sequence
from dataclasses import replace

from qkdjax.core.errors import InputError, some, suggest
from qkdjax.network.graph import Network, Site


def with_centres(network: Network, chosen: Sequence[str]) -> Network:
    """In each part: the `chosen` sites, else those marked as centres, else the site with most links."""
    import networkx as nx

    sites = {site.name: site for site in network.sites}
    chosen = [network.site_of(name) for name in chosen]
    for name in chosen:
        if name not in sites:
            raise InputError(f"network.centre: no linked site is named {name!r:.60}. {suggest(name, sites)}")
    graph = nx.MultiGraph()
    graph.add_nodes_from(sites)
    graph.add_edges_from((link.source, link.target) for link in network.links)
    order = {name: index for index, name in enumerate(sites)}
    parts, named = list(nx.connected_components(graph)), set(chosen)
    centres: set[str] = set()
    picked = []
    for part in parts:
        stated = part & named or {name for name in part if sites[name].role == "centre"}
        if not stated:
            candidates = (name for name in part if sites[name].role != "trusted")
            picked.append(min(candidates, key=lambda name: (-graph.degree[name], order[name])))
        centres.update(stated)
    centres.update(picked)

    notes = []
    if len(parts) > 1:
        sizes = some(sorted(map(len, parts), reverse=True))
        notes.append(f"Kept {len(parts)} separate components, of {sizes} sites, each with its own centre.")
    if picked:
        notes.append(
            f"Took the site with most links as control centre: {some(picked)}. Set network.centre to choose."
        )

    def treated(site: Site) -> Site:
        if site.name in centres:
            return replace(site, role="centre")
        return replace(site, role="site") if site.role == "centre" else site

    return replace(network, sites=tuple(map(treated, network.sites)), notes=(*network.notes, *notes))
