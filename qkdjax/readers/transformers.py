"""Make one site of the buses that transformers join: they stand in one substation.

`assemble` does this with `network.transformers=merge`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import get_args

from qkdjax.core.errors import InputError, some
from qkdjax.core.wording import counted
from qkdjax.network.graph import Network, Role, Site
from qkdjax.readers.lengths import Position
from qkdjax.readers.raw import RawNetwork, itemised


def substations(raw: RawNetwork) -> list[list[str]]:
    """Return the ids of each group of buses that transformers join, in the file's order."""
    import networkx as nx

    order = {identifier: index for index, identifier in enumerate(raw.sites)}
    graph = nx.Graph(link.ends for link in raw.links if link.is_transformer)
    return [sorted(buses, key=order.__getitem__) for buses in nx.connected_components(graph)]


def share_positions(places: Mapping[str, Position], groups: Iterable[Sequence[str]]) -> dict[str, Position]:
    """Give each bus that has no position that of the first bus in its substation that has one."""
    shared: dict[str, Position] = {}
    for buses in groups:
        known = [places[bus] for bus in buses if bus in places]
        if known:
            shared.update(dict.fromkeys(buses, known[0]))
    return shared | dict(places)


def merge(network: Network, groups: Sequence[Sequence[str]], where: str, notes: list[str]) -> Network:
    """Return `network` with each group of buses as one site, which has the name and place of the first.

    Links within such a site are dropped, and so is a site that then has no link.
    """
    if not groups:
        notes.append(
            "network.transformers=merge found no transformer. MATPOWER, PyPSA and pandapower mark them."
        )
        return network
    site_of: dict[str, str] = {}
    for first, *others in groups:
        site_of.update(dict.fromkeys(others, first))
    links = []
    linked: set[str] = set()
    inside = []
    for link in network.links:
        source = site_of.get(link.source, link.source)
        target = site_of.get(link.target, link.target)
        if source != target:
            links.append(replace(link, source=source, target=target))
            linked.update((source, target))
        elif not network.is_transformer(link):
            inside.append(link.label)
    if not links:
        raise InputError(f"{where} has no link left between merged sites. Set network.transformers=keep.")

    sites = {site.name: site for site in network.sites}
    for buses in groups:
        sites[buses[0]] = _one_site([sites[bus] for bus in buses])
    notes.append(
        f"Merged {sum(map(len, groups)):,} buses at transformers into {counted(len(groups), 'site')}, each "
        f"with the name of its first bus and the traffic of all: {some('+'.join(buses) for buses in groups)}."
    )
    if inside:
        notes.append(f"Dropped {itemised(inside, 'link')} within a merged site.")
    isolated = [buses[0] for buses in groups if buses[0] not in linked]
    if isolated:
        notes.append(f"Dropped {itemised(isolated, 'merged site')} with no link to another.")
    return Network(
        network.name,
        tuple(site for site in sites.values() if site.name in linked),
        tuple(links),
        merged={bus: site for bus, site in site_of.items() if site in linked},
    )


def _one_site(buses: Sequence[Site]) -> Site:
    """Return the site that stands for several buses.

    Every bus's bays go on sending, so traffic adds up. The site has the highest of their roles, and its
    buffer the largest of their stated values.
    """
    classes: set[str] = set()
    for bus in buses:
        classes.update(name for name, _ in bus.class_traffic)
    class_traffic = []
    for name in sorted(classes):
        factors = [dict(bus.class_traffic).get(name, bus.traffic) for bus in buses]
        class_traffic.append((name, sum(factors)))
    highest_first = get_args(Role)
    return replace(
        buses[0],
        role=min((bus.role for bus in buses), key=highest_first.index),
        traffic=sum(bus.traffic for bus in buses),
        class_traffic=tuple(class_traffic),
        b_min=_largest_stated(bus.b_min for bus in buses),
        b_max=_largest_stated(bus.b_max for bus in buses),
        phi=_largest_stated(bus.phi for bus in buses),
    )


def _largest_stated(values: Iterable[float | None]) -> float | None:
    return max((value for value in values if value is not None), default=None)
