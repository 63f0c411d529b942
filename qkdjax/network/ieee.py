"""The three built-in networks, from the tables that scripts/derive_ieee.py writes."""

import csv
import math
from collections import Counter
from importlib import resources
from typing import cast

from qkdjax.network.graph import Link, Network, Role, Site
from qkdjax.network.trusted import split

# Traffic factors on the feeder, all assumptions. A node's rises with its load, from none to the largest.
NODE_TRAFFIC = (0.1, 0.25)
HUB_TRAFFIC = 1.0
STATION_TRAFFIC = 1.5


def metro() -> Network:
    """IEEE 118: a ring through every bus, with the remaining power lines as chords."""
    return Network("metro", _sites("metro"), _links("metro"))


def distribution(aggregation_points: int) -> Network:
    """IEEE 123: each node linked to the nearest hub upstream, and each hub to the station."""
    nodes = {row["name"]: row for row in _rows("distribution_nodes")}
    station = next(name for name, row in nodes.items() if not row["upstream"])
    hubs = {name for name, row in nodes.items() if 0 < int(row["hub_rank"] or 0) <= aggregation_points}

    def uplink(name: str) -> tuple[str, float]:
        stops, km = {station} if name in hubs else hubs, 0.0
        while name not in stops:
            name, km = nodes[name]["upstream"], km + float(nodes[name]["length_km"])
        return name, round(km, 5)

    uplinks = {name: uplink(name) for name in nodes if name != station}
    fan_out = Counter(above for above, _ in uplinks.values())
    links = (
        Link(above, name, km, extra_loss_db=0.0 if name in hubs else 10 * math.log10(fan_out[above]))
        for name, (above, km) in uplinks.items()
    )
    largest_kw = max(float(row["load_kw"]) for row in nodes.values())

    def site(name: str, row: dict[str, str]) -> Site:
        x, y = float(row["x"]), float(row["y"])
        if name == station:
            return Site(name, "centre", STATION_TRAFFIC, x=x, y=y)
        if name in hubs:
            return Site(name, "hub", HUB_TRAFFIC, x=x, y=y)
        low, high = NODE_TRAFFIC
        traffic = low + (high - low) * math.sqrt(float(row["load_kw"]) / largest_kw)
        return Site(name, "site", round(traffic, 3), x=x, y=y)

    return Network("distribution", tuple(site(name, row) for name, row in nodes.items()), tuple(links))


def longhaul(intertie_km: float, trusted_nodes: int, dual_chain: bool, intertie_traffic: float) -> Network:
    """IEEE 39: two areas, joined by an intertie between a gateway at each area's centre.

    A gateway's link to its centre makes no key, so its buffer depends on the intertie alone.
    """
    buses = _sites("longhaul")
    centres = [site for site in buses if site.role == "centre"]
    gateways = [_gateway(here, there, intertie_traffic) for here, there in (centres, centres[::-1])]
    links = [*_links("longhaul")]
    links += [Link(a.name, b.name, 0.0, qkd=False) for a, b in zip(centres, gateways, strict=True)]
    chains = range(len(links), len(links) + (2 if dual_chain else 1))
    links += [Link(gateways[0].name, gateways[1].name, intertie_km) for _ in chains]
    network = Network("longhaul", (*buses, *gateways), tuple(links))
    return split(network, dict.fromkeys(chains, trusted_nodes), key="network.trusted_nodes")


def _gateway(centre: Site, other: Site, traffic: float) -> Site:
    """Drawn a little way towards the other area, so that it does not hide its centre."""
    assert centre.x is not None and centre.y is not None and other.x is not None and other.y is not None
    x, y = 0.85 * centre.x + 0.15 * other.x, 0.85 * centre.y + 0.15 * other.y
    return Site(f"G{centre.name}", "site", traffic, x=x, y=y)


def _rows(table: str) -> list[dict[str, str]]:
    text = resources.files("qkdjax.network").joinpath("data", f"{table}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def _sites(case: str) -> tuple[Site, ...]:
    return tuple(
        Site(
            row["name"], cast(Role, row["role"]), float(row["traffic"]), x=float(row["x"]), y=float(row["y"])
        )
        for row in _rows(f"{case}_sites")
    )


def _links(case: str) -> tuple[Link, ...]:
    return tuple(Link(row["from"], row["to"], float(row["length_km"])) for row in _rows(f"{case}_links"))
