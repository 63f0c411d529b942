"""Lay device pairs on chosen fibre routes, as `network.build` lists them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from qkdjax.core import limits
from qkdjax.core.config import number
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError, some, suggest
from qkdjax.network import trusted
from qkdjax.network.graph import Link, Network
from qkdjax.network.names import site_name
from qkdjax.network.routing import Chain, chains

_EXAMPLE = "[{from: A, to: B, pairs: 2, trusted: 1}]"
_NUMBERS = {
    "pairs": Declaration(1, "", "", low=1, high=1000),
    "trusted": Declaration(0, "", "", low=0, high=1000),
    "parallel": Declaration(1, "", "", low=1, high=limits.LINKS),
    "load_bps": Declaration(None, "bit/s", "", above=0),
}


class Equipped(NamedTuple):
    """`pairs` chains of devices between two sites, each with `trusted` further nodes on each span."""

    source: str
    target: str
    pairs: int = 1
    trusted: int = 0
    parallel: int = 1  # which of the fibre routes between the two
    load_bps: float | None = None  # pairwise routes keep each chain's mean load within this, if they can

    def entry(self) -> dict[str, Any]:
        """As it is written in a config."""
        stated = {name: value for name, value in self._asdict().items() if name in _NUMBERS}
        changed = {name: value for name, value in stated.items() if value != _NUMBERS[name].default}
        return {"from": self.source, "to": self.target} | changed


def read_build(entries: Any, key: str) -> tuple[Equipped, ...]:
    if not isinstance(entries, list | tuple):
        raise InputError(f"{key}: expected a list such as {_EXAMPLE}, got {entries!r:.60}.")
    equipped = []
    for index, entry in enumerate(entries):
        where = f"{key}[{index}]"
        if not isinstance(entry, Mapping) or not {"from", "to"} <= entry.keys():
            raise InputError(f"{where}: name the link's two sites, as in {_EXAMPLE}.")
        stated: dict[str, Any] = {}
        for name in entry.keys() - {"from", "to"}:
            if name not in _NUMBERS:
                raise InputError(f"{where}.{name}: unknown field. {suggest(str(name), _NUMBERS)}")
            value = stated[name] = number(entry[name], _NUMBERS[name], f"{where}.{name}")
            if name != "load_bps":
                if not value.is_integer():
                    raise InputError(f"{where}.{name}: expected a whole number, got {value:g}.")
                stated[name] = int(value)
        equipped.append(Equipped(site_name(entry["from"], where), site_name(entry["to"], where), **stated))
    return tuple(equipped)


def fibres_between(routes: Sequence[Chain], source: str, target: str, key: str) -> list[int]:
    """The numbers of the fibre routes that join two sites and may carry QKD."""
    joining = [i for i, route in enumerate(routes) if set(route.ends) == {source, target}]
    if not joining:
        near = sorted({end for route in routes if source in route.ends for end in route.ends} - {source})
        hint = f"{source} is linked to {some(near)}." if near else f"No such link ends at {source}."
        raise InputError(f"{key}: no link that may carry QKD joins {source} and {target}. {hint}")
    return joining


def build(network: Network, equipped: Sequence[Equipped], fixed_loss_db: float) -> Network:
    """Every link keeps its traffic and loses its QKD. The pairs follow as further links, in their order."""
    routes, sites = chains(network), {site.name: site for site in network.sites}
    by_ends = defaultdict(list)
    for route in routes:
        by_ends[frozenset(route.ends)].append(route)
    links = [link for link in network.links if not link.qkd]
    for route in routes:
        links.append(Link(*route.ends, sum(network.links[i].length_km for i in route.links), qkd=False))
    kept = {name: site for name, site in sites.items() if site.role != "trusted"}
    counts = {}
    for index, entry in enumerate(equipped):
        key, parallel = f"network.build[{index}]", by_ends[frozenset((entry.source, entry.target))]
        if not parallel:
            fibres_between(routes, entry.source, entry.target, key)
        if entry.parallel > len(parallel):
            raise InputError(f"{key}.parallel: give 1 to {len(parallel)}, not {entry.parallel}.")
        route = parallel[entry.parallel - 1]
        relays = {end for i in route.links for end in (network.links[i].source, network.links[i].target)}
        for _ in range(entry.pairs):
            names = {name: name for name in route.ends}
            for name in sorted(relays - names.keys()):  # each chain has trusted nodes of its own
                names[name] = name
                while names[name] in kept:
                    names[name] += "′"
                kept[names[name]] = replace(sites[name], name=names[name])
            for origin in route.links:
                link = network.links[origin]
                counts[len(links)] = entry.trusted
                ends: dict[str, Any] = {"source": names[link.source], "target": names[link.target]}
                links.append(replace(link, **ends, origin=origin, load_bps=entry.load_bps))
    laid = replace(network, sites=tuple(kept.values()), links=tuple(links))
    return trusted.split(laid, counts, fixed_loss_db, key="network.build")
