"""Lay chains of devices on chosen fibre runs, as `network.build` lists them.

A *fibre run* is the fibre between two sites that may carry QKD: one link, or several through trusted nodes.
The runs are the chains of the network as it was given. `read_build` checks the config's list, and `build`
returns the network that has QKD only where that list says.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from qkdjax.core import limits
from qkdjax.core.config import number
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError, some, suggest
from qkdjax.network import trusted
from qkdjax.network.graph import Link, Network, Site
from qkdjax.network.names import site_name
from qkdjax.network.routing import Chain, chains, length_km

_EXAMPLE = "[{from: A, to: B, pairs: 2, trusted: 1}]"
# The numbers of an entry, with their defaults and ranges.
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
    parallel: int = 1  # which of the fibre runs between the two, counted from 1
    load_bps: float | None = None  # pairwise routes keep each chain's mean load within this, if they can
    standby: bool = False  # the chains on this fibre relay key to each other while one of them is down

    def entry(self) -> dict[str, Any]:
        """Return this as an entry of `network.build`, without the fields that have their defaults."""
        entry = {"from": self.source, "to": self.target}
        for name, default in self._field_defaults.items():
            if getattr(self, name) != default:
                entry[name] = getattr(self, name)
        return entry


def read_build(entries: Any, key: str) -> tuple[Equipped, ...]:
    """Check and return the entries of the config's list `key`."""
    if not isinstance(entries, list | tuple):
        raise InputError(f"{key}: expected a list such as {_EXAMPLE}, got {entries!r:.60}.")
    return tuple(_read_entry(entry, f"{key}[{index}]") for index, entry in enumerate(entries))


def _read_entry(entry: Any, where: str) -> Equipped:
    if not isinstance(entry, Mapping) or "from" not in entry or "to" not in entry:
        raise InputError(f"{where}: name the link's two sites, as in {_EXAMPLE}.")
    stated: dict[str, Any] = {}
    for name, value in entry.items():
        if name not in ("from", "to"):
            stated[name] = _read_field(name, value, f"{where}.{name}")
    return Equipped(site_name(entry["from"], where), site_name(entry["to"], where), **stated)


def _read_field(name: Any, given: Any, key: str) -> float | bool:
    if name == "standby":
        if not isinstance(given, bool):
            raise InputError(f"{key}: expected true or false, got {given!r:.60}.")
        return given
    if name not in _NUMBERS:
        raise InputError(f"{key}: unknown field. {suggest(str(name), Equipped._field_defaults)}")
    value = number(given, _NUMBERS[name], key)
    if name == "load_bps":
        return value
    if not value.is_integer():
        raise InputError(f"{key}: expected a whole number, got {value:g}.")
    return int(value)


def fibres_between(runs: Sequence[Chain], source: str, target: str, key: str) -> list[int]:
    """Return the numbers of the fibre runs that join two sites, or refuse `key` if there is none."""
    joining = [index for index, run in enumerate(runs) if set(run.ends) == {source, target}]
    if not joining:
        raise _no_fibre_error(runs, source, target, key)
    return joining


def _no_fibre_error(runs: Sequence[Chain], source: str, target: str, key: str) -> InputError:
    neighbours: set[str] = set()
    for run in runs:
        if source in run.ends:
            neighbours.update(run.ends)
    neighbours.discard(source)
    if neighbours:
        hint = f"{source} is linked to {some(sorted(neighbours))}."
    else:
        hint = f"No such link ends at {source}."
    return InputError(f"{key}: no link that may carry QKD joins {source} and {target}. {hint}")


def build(network: Network, equipped: Sequence[Equipped], fixed_loss_db: float) -> Network:
    """Return the network with QKD only on the `equipped` fibre runs.

    Every run becomes one link that keeps its traffic and has no QKD. The chains of devices follow as
    further links, in the order of `equipped`.
    """
    runs = chains(network)
    given_sites = {site.name: site for site in network.sites}
    sites = {name: site for name, site in given_sites.items() if site.role != "trusted"}
    links = [link for link in network.links if not link.qkd]
    links += [Link(*run.ends, length_km(network, run), qkd=False) for run in runs]

    further_trusted = {}  # by the number of the new link
    for entry, run in zip(equipped, _chosen_runs(runs, equipped), strict=True):
        for _ in range(entry.pairs):
            new_name = _copy_trusted_nodes(network, run, given_sites, sites)
            for origin in run.links:
                span = network.links[origin]
                further_trusted[len(links)] = entry.trusted
                links.append(
                    replace(
                        span,
                        source=new_name[span.source],
                        target=new_name[span.target],
                        origin=origin,
                        load_bps=entry.load_bps,
                        standby=entry.standby,
                    )
                )
    laid = replace(network, sites=tuple(sites.values()), links=tuple(links))
    return trusted.split(laid, further_trusted, fixed_loss_db, key="network.build")


def _chosen_runs(runs: Sequence[Chain], equipped: Sequence[Equipped]) -> list[Chain]:
    """Return the fibre run that each entry names."""
    runs_by_ends = defaultdict(list)
    for run in runs:
        runs_by_ends[frozenset(run.ends)].append(run)
    chosen = []
    for index, entry in enumerate(equipped):
        key = f"network.build[{index}]"
        parallel = runs_by_ends[frozenset((entry.source, entry.target))]
        if not parallel:
            raise _no_fibre_error(runs, entry.source, entry.target, key)
        if entry.parallel > len(parallel):
            raise InputError(f"{key}.parallel: give 1 to {len(parallel)}, not {entry.parallel}.")
        chosen.append(parallel[entry.parallel - 1])
    return chosen


def _copy_trusted_nodes(
    network: Network, run: Chain, given_sites: Mapping[str, Site], sites: dict[str, Site]
) -> dict[str, str]:
    """Add a copy of each trusted node of `run` to `sites`, since every chain has trusted nodes of its own.

    Return the new name of each place on the run. A copy gets as many primes as make its name new.
    """
    places: set[str] = set()
    for index in run.links:
        places.update(network.links[index].ends)
    new_name = {name: name for name in run.ends}
    for name in sorted(places - set(run.ends)):
        copy_name = name
        while copy_name in sites:
            copy_name += "′"
        sites[copy_name] = replace(given_sites[name], name=copy_name)
        new_name[name] = copy_name
    return new_name
