"""Make one site of the buses that transformers join: they stand in one substation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import get_args

from qkdjax.core.errors import InputError, some
from qkdjax.core.wording import counted
from qkdjax.network.graph import Network, Role, Site
from qkdjax.readers.lengths import Position
from qkdjax.readers.raw import RawNetwork, itemised


def substations(raw: RawNetwork) -> list[list[str]]:
    """The ids of each group of buses that transformers join, in the file's order."""
    import networkx as nx

    order = {identifier: index for index, identifier in enumerate(raw.sites)}
    graph = nx.Graph(link.ends for link in raw.links if "transformer" in link.values)
    return [sorted(buses, key=order.__getitem__) for buses in nx.connected_components(graph)]


def share_positions(places: Mapping[str, Position], groups: Iterable[Sequence[str]]) -> dict[str, Position]:
    """A bus with no position takes that of the first bus in its substation that has one."""
    shared: dict[str, Position] = {}
    for buses in groups:
        if known := [places[bus] for bus in buses if bus in places]:
            shared.update(dict.fromkeys(buses, known[0]))
    return shared | dict(places)


def merge(network: Network, groups: Sequence[Sequence[str]], where: str, notes: list[str]) -> Network:
    """`network` with each group of buses as one site, which has the name and the place of the first."""
    if not groups:
        notes.append(
            "network.transformers=merge found no transformer. MATPOWER, PyPSA and pandapower mark them."
        )
        return network
    site_of = {bus: first for first, *others in groups for bus in others}
    links, inside = [], []
    for link in network.links:
        source, target = site_of.get(link.source, link.source), site_of.get(link.target, link.target)
        if source != target:
            links.append(replace(link, source=source, target=target))
        elif not network.is_transformer(link):
            inside.append(link.label)
    if not links:
        raise InputError(f"{where} has no link left between merged sites. Set network.transformers=keep.")

    sites = {site.name: site for site in network.sites}
    for buses in groups:
        sites[buses[0]] = _one_site([sites[bus] for bus in buses])
    linked = {end for link in links for end in (link.source, link.target)}
    notes.append(
        f"Merged {sum(map(len, groups)):,} buses at transformers into {counted(len(groups), 'site')}, each "
        f"with the name of its first bus and the traffic of all: {some('+'.join(buses) for buses in groups)}."
    )
    if inside:
        notes.append(f"Dropped {itemised(inside, 'link')} within a merged site.")
    if isolated := [buses[0] for buses in groups if buses[0] not in linked]:
        notes.append(f"Dropped {itemised(isolated, 'merged site')} with no link to another.")
    return Network(
        network.name,
        tuple(site for site in sites.values() if site.name in linked),
        tuple(links),
        merged={bus: site for bus, site in site_of.items() if site in linked},
    )


def _one_site(buses: Sequence[Site]) -> Site:
    """Every bus's bays go on sending, so traffic adds up. The buffer has the largest stated values."""

    def largest(field: str) -> float | None:
        return max((value for bus in buses if (value := getattr(bus, field)) is not None), default=None)

    classes = sorted({name for bus in buses for name, _ in bus.class_traffic})
    return replace(
        buses[0],
        role=min((bus.role for bus in buses), key=get_args(Role).index),
        traffic=sum(bus.traffic for bus in buses),
        class_traffic=tuple(
            (name, sum(dict(bus.class_traffic).get(name, bus.traffic) for bus in buses)) for name in classes
        ),
        b_min=largest("b_min"),
        b_max=largest("b_max"),
        phi=largest("phi"),
    )
