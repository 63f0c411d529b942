"""Make the three built-in networks from the tables that scripts/derive_ieee.py writes.

docs/networks.md describes them, and says which numbers are assumptions.
"""

import csv
import math
from collections import Counter
from importlib import resources
from typing import cast

from qkdjax.network.graph import Link, Network, Role, Site
from qkdjax.network.trusted import split

# Traffic factors on the feeder, all assumptions. A node's rises with its load, from none to the largest.
UNLOADED_NODE_TRAFFIC = 0.1
LARGEST_NODE_TRAFFIC = 0.25
HUB_TRAFFIC = 1.0
STATION_TRAFFIC = 1.5

Row = dict[str, str]


def metro() -> Network:
    """Return IEEE 118: a ring through every bus, with the remaining power lines as chords."""
    return Network("metro", _sites("metro"), _links("metro"))


def distribution(aggregation_points: int) -> Network:
    """Return IEEE 123: each node is linked to the nearest hub upstream, and each hub to the station."""
    nodes = {row["name"]: row for row in _rows("distribution_nodes")}
    station = next(name for name, row in nodes.items() if not row["upstream"])
    ranked = {name: int(row["hub_rank"]) for name, row in nodes.items() if row["hub_rank"]}
    hubs = {name for name, rank in ranked.items() if rank <= aggregation_points}

    largest_kw = max(float(row["load_kw"]) for row in nodes.values())
    sites = []
    for name, row in nodes.items():
        if name == station:
            sites.append(_site(row, "centre", STATION_TRAFFIC))
        elif name in hubs:
            sites.append(_site(row, "hub", HUB_TRAFFIC))
        else:
            sites.append(_site(row, "site", _node_traffic(float(row["load_kw"]) / largest_kw)))
    return Network("distribution", tuple(sites), _feeder_links(nodes, station, hubs))


def _node_traffic(share_of_largest_load: float) -> float:
    spread = LARGEST_NODE_TRAFFIC - UNLOADED_NODE_TRAFFIC
    return round(UNLOADED_NODE_TRAFFIC + spread * math.sqrt(share_of_largest_load), 3)


def _feeder_links(nodes: dict[str, Row], station: str, hubs: set[str]) -> tuple[Link, ...]:
    """Return the link up from each node. The n nodes of a hub share an ideal splitter, of 10·log₁₀ n dB."""
    uplinks = {}
    for name in nodes:
        if name in hubs:
            uplinks[name] = _walk_upstream(nodes, name, stops={station})
        elif name != station:
            uplinks[name] = _walk_upstream(nodes, name, stops=hubs)
    fan_out = Counter(above for above, _ in uplinks.values())
    links = []
    for name, (above, km) in uplinks.items():
        splitter_db = 0.0
        if name not in hubs:
            splitter_db = 10 * math.log10(fan_out[above])
        links.append(Link(above, name, km, extra_loss_db=splitter_db))
    return tuple(links)


def _walk_upstream(nodes: dict[str, Row], name: str, stops: set[str]) -> tuple[str, float]:
    """Return the first of `stops` that lies upstream of a node, and its distance in km along the feeder."""
    km = 0.0
    while name not in stops:
        km += float(nodes[name]["length_km"])
        name = nodes[name]["upstream"]
    return name, round(km, 5)


def longhaul(intertie_km: float, trusted_nodes: int, dual_chain: bool, intertie_traffic: float) -> Network:
    """Return IEEE 39: two areas, joined by an intertie between a gateway at each area's centre.

    A gateway's link to its centre makes no key, so its buffer depends on the intertie alone.
    """
    buses = _sites("longhaul")
    first_centre, second_centre = (site for site in buses if site.role == "centre")
    first_gateway = _gateway(first_centre, second_centre, intertie_traffic)
    second_gateway = _gateway(second_centre, first_centre, intertie_traffic)

    links = list(_links("longhaul"))
    links.append(Link(first_centre.name, first_gateway.name, 0.0, qkd=False))
    links.append(Link(second_centre.name, second_gateway.name, 0.0, qkd=False))
    trusted_by_link = {}
    for _ in range(2 if dual_chain else 1):
        trusted_by_link[len(links)] = trusted_nodes
        links.append(Link(first_gateway.name, second_gateway.name, intertie_km))
    network = Network("longhaul", (*buses, first_gateway, second_gateway), tuple(links))
    return split(network, trusted_by_link, key="network.trusted_nodes")


def _gateway(centre: Site, other: Site, traffic: float) -> Site:
    """Return the gateway at `centre`. It is drawn a little towards the `other`, so that both can be seen."""
    assert centre.x is not None and centre.y is not None and other.x is not None and other.y is not None
    x = 0.85 * centre.x + 0.15 * other.x
    y = 0.85 * centre.y + 0.15 * other.y
    return Site(f"G{centre.name}", "site", traffic, x=x, y=y)


def _rows(table: str) -> list[Row]:
    text = resources.files("qkdjax.network").joinpath("data", f"{table}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def _site(row: Row, role: Role, traffic: float) -> Site:
    return Site(row["name"], role, traffic, x=float(row["x"]), y=float(row["y"]))


def _sites(case: str) -> tuple[Site, ...]:
    return tuple(_site(row, cast(Role, row["role"]), float(row["traffic"])) for row in _rows(f"{case}_sites"))


def _links(case: str) -> tuple[Link, ...]:
    return tuple(Link(row["from"], row["to"], float(row["length_km"])) for row in _rows(f"{case}_links"))
