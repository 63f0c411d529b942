"""Convert NetworkX graphs to networks, as `Study(graph=...)` does, and networks to graphs."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from qkdjax.core.config import update
from qkdjax.core.errors import InputError
from qkdjax.network.graph import Link, Network, Site
from qkdjax.network.names import clean
from qkdjax.readers import fields
from qkdjax.readers.assemble import assemble
from qkdjax.readers.options import NetworkOptions
from qkdjax.readers.raw import RawNetwork

if TYPE_CHECKING:
    import networkx as nx


def from_networkx(graph: "nx.Graph", options: NetworkOptions | None = None) -> Network:
    """Return the network of any graph. Its nodes name the sites, and attributes are read as columns are."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(f"network: expected a NetworkX graph, got a {type(graph).__name__}.")
    # An update with nothing checks the options.
    options = update(options or NetworkOptions(), {}, "network")
    raw = RawNetwork(str(graph.name or "graph"), "network: the graph")
    raw.check_size(sites=len(graph), links=graph.number_of_edges())
    sites = fields.Attributes(fields.SITE, raw)
    # Different nodes, such as 1 and "1", may be spelled alike, so the ids are their numbers.
    ids = {node: str(index) for index, node in enumerate(graph)}
    for node, attributes in graph.nodes(data=True):
        record = sites.record(f"network: node {clean(node):.60}", _with_position(attributes))
        record.values["name"] = clean(node)
        raw.add_site(ids[node], record)
    links = fields.Attributes(fields.link_columns(options), raw)
    for source, target, attributes in graph.edges(data=True):
        record = links.record(f"network: edge {clean(source):.60}–{clean(target):.60}", attributes)
        record.values.update({"from": ids[source], "to": ids[target]})
        raw.add_link(record)
    if graph.is_directed():
        raw.pair_directions()
    return options.adjust(assemble(raw, options))


def to_networkx(network: Network) -> "nx.MultiGraph":
    """Return a graph with the fields of sites and links as attributes. An edge's key is its link's index."""
    import networkx as nx

    graph = nx.MultiGraph(name=network.name)
    for site in network.sites:
        by_class = {fields.CLASS_PREFIX + name: factor for name, factor in site.class_traffic}
        attributes = _stated_fields(site, skipped=("name", "class_traffic"))
        graph.add_node(site.name, **attributes, **by_class)
    for index, link in enumerate(network.links):
        attributes = _stated_fields(link, skipped=("source", "target", "added_fixed"))
        graph.add_edge(link.source, link.target, index, **attributes)
    return graph


def _stated_fields(item: Site | Link, skipped: tuple[str, ...]) -> dict[str, Any]:
    """Return the fields that have a value, except the `skipped` ones."""
    stated = {}
    for field in dataclasses.fields(item):
        value = getattr(item, field.name)
        if value is not None and field.name not in skipped:
            stated[field.name] = value
    return stated


def _with_position(attributes: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Turn `pos`, in which NetworkX's generators and layouts keep a node's position, into `x` and `y`."""
    try:
        x, y = attributes["pos"]
    except (KeyError, TypeError, ValueError):
        return attributes
    others = {name: value for name, value in attributes.items() if name != "pos"}
    return {"x": x, "y": y} | others
