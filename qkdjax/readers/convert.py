"""To and from NetworkX graphs."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from qkdjax.core.config import update
from qkdjax.core.errors import InputError
from qkdjax.network.graph import Network
from qkdjax.network.names import clean
from qkdjax.readers import fields
from qkdjax.readers.assemble import assemble
from qkdjax.readers.options import NetworkOptions
from qkdjax.readers.raw import RawNetwork

if TYPE_CHECKING:
    import networkx as nx


def from_networkx(graph: "nx.Graph", options: NetworkOptions | None = None) -> Network:
    """The network of any NetworkX graph. Nodes name the sites, and attributes are read as columns are."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(f"network: expected a NetworkX graph, got a {type(graph).__name__}.")
    options = update(options or NetworkOptions(), {}, "network")
    raw = RawNetwork(str(graph.name or "graph"), "network: the graph")
    raw.check_size(sites=len(graph), links=graph.number_of_edges())
    sites = fields.Attributes(fields.SITE, raw)
    ids = {node: str(index) for index, node in enumerate(graph)}
    for node, attributes in graph.nodes(data=True):
        record = sites.record(f"network: node {clean(node):.60}", _with_position(attributes))
        record.values["name"] = clean(node)
        raw.add_site(ids[node], record)
    links = fields.Attributes(fields.link_columns(options), raw)
    for a, b, attributes in graph.edges(data=True):
        record = links.record(f"network: edge {clean(a):.60}–{clean(b):.60}", attributes)
        record.values.update({"from": ids[a], "to": ids[b]})
        raw.add_link(record)
    if graph.is_directed():
        raw.pair_directions()
    return options.adjust(assemble(raw, options))


def to_networkx(network: Network) -> "nx.MultiGraph":
    """A graph with the fields of sites and links as attributes. An edge's key is its link's index."""
    import networkx as nx

    graph = nx.MultiGraph(name=network.name)
    for site in network.sites:
        by_class = {fields.CLASS_PREFIX + name: factor for name, factor in site.class_traffic}
        graph.add_node(site.name, **_stated(site, "name", "class_traffic"), **by_class)
    for index, link in enumerate(network.links):
        graph.add_edge(link.source, link.target, index, **_stated(link, "source", "target", "added_fixed"))
    return graph


def _stated(item: Any, *skipped: str) -> dict[str, Any]:
    values = ((field.name, getattr(item, field.name)) for field in dataclasses.fields(item))
    return {name: value for name, value in values if value is not None and name not in skipped}


def _with_position(attributes: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """NetworkX's generators and layouts keep a node's position in `pos`."""
    try:
        x, y = attributes["pos"]
    except (KeyError, TypeError, ValueError):
        return attributes
    return {"x": x, "y": y} | {name: value for name, value in attributes.items() if name != "pos"}
