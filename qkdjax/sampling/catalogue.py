"""List a network's sources of random events: one for each kind in `model.events`, and each thing it strikes.

A source's name picks its stream of random numbers, so any change to a name here changes every script. A
source that strikes several chains is listed once for each of them. The copies have one name, and so they
draw the same events.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qkdjax.model.events import BURST, Kind, lossy
from qkdjax.network import risks
from qkdjax.network.graph import Link, Network
from qkdjax.network.routing import Chain
from qkdjax.sampling.sources import STOPS_KEY, Sources, name_keys


class _Source(NamedTuple):
    name: str
    kind: int
    size: float  # a factor on its kind's rate


class _Fibre(NamedTuple):
    """A length of a chain's fibre that is cut as one."""

    name: str
    km: float  # before `network.length_scale`
    cuts_per_km_year: float | None


class _Exposed(NamedTuple):
    """All of one chain that an event can strike, by name."""

    hops: list[str]
    fibres: list[_Fibre]
    sites: list[str]
    groups: list[str]

    def struck_by(self, kind: Kind) -> Iterator[tuple[str, float]]:
        """Yield the name and the size of each thing that this kind of event strikes."""
        if kind.strikes == "hop":
            yield from ((hop, 1.0) for hop in self.hops)
        elif kind.strikes == "site":
            yield from ((site, 1.0) for site in self.sites)
        elif kind.strikes == "group":
            yield from ((group, 1.0) for group in self.groups if not kind.groups or group in kind.groups)
        for fibre in self.fibres:
            if kind.strikes == "km" or (kind.strikes == "usual_km" and fibre.cuts_per_km_year is None):
                yield fibre.name, fibre.km
            elif kind.strikes == "rated_km" and fibre.cuts_per_km_year is not None:
                yield fibre.name, fibre.km * fibre.cuts_per_km_year


def catalogue(
    kinds: list[Kind],
    network: Network,
    chains: Sequence[Chain],
    bursting_sites: Sequence[str],
    length_scale: float,
) -> tuple[Sources, Int[np.ndarray, " source"]]:
    """Return all sources, and the chain of each source that disturbs one.

    The chains' sources come first, and then one source of bursts for each of `bursting_sites`.
    `length_scale` is the factor that the network's lengths already hold.
    """
    listed = []
    source_chain = []
    for chain, exposed in enumerate(_exposed(network, chains, length_scale)):
        for number, kind in enumerate(kinds):
            for name, size in exposed.struck_by(kind):
                if size > 0:
                    listed.append(_Source(f"{kind.stream} {name}", number, size))
                    source_chain.append(chain)
    listed += [_Source(f"{kinds[BURST].stream} {name}", BURST, 1.0) for name in bursting_sites]

    source_kind = np.array([source.kind for source in listed], np.int64)
    effects = np.full(len(kinds), STOPS_KEY)
    effects[lossy(kinds)] = STOPS_KEY + 1 + np.arange(len(lossy(kinds)))
    sources = Sources(
        key=name_keys(source.name for source in listed),
        kind=source_kind,
        size=np.array([source.size for source in listed], float),
        is_periodic=np.array([kind.is_periodic for kind in kinds])[source_kind],
        effect=effects[source_kind],
    )
    return sources, np.array(source_chain, np.int64)


def _exposed(network: Network, chains: Sequence[Chain], length_scale: float) -> Iterator[_Exposed]:
    """Yield what can be struck of each chain."""
    runs = [[network.links[link] for link in chain.links] for chain in chains]
    shared = defaultdict(list)
    for stretch in risks.shared_stretches(runs):
        for chain in stretch.runs:
            shared[chain].append(_Fibre(stretch.name, stretch.km / length_scale, stretch.cuts_per_km_year))

    hops_between: Counter[tuple[str, ...]] = Counter()  # so that parallel hops get different names
    for chain, hops in enumerate(runs):
        names = []
        for hop in hops:
            ends = tuple(sorted(hop.ends))
            hops_between[ends] += 1
            names.append(f"{ends} {hops_between[ends]}")
        yield _Exposed(
            hops=names,
            fibres=[*_own_fibres(hops, names, length_scale), *shared[chain]],
            sites=list(dict.fromkeys(end for hop in hops for end in hop.ends)),
            groups=list(risks.members([hops])),
        )


def _own_fibres(hops: Sequence[Link], names: Sequence[str], length_scale: float) -> Iterator[_Fibre]:
    """Yield the fibres of a chain that are in no risk group. `names` are those of its hops."""
    on_origin = defaultdict(list)
    for hop, name in zip(hops, names, strict=True):
        if hop.risk_group is not None:
            continue
        if hop.origin is None:
            yield _Fibre(name, hop.length_km / length_scale, hop.cuts_per_km_year)
        else:
            on_origin[hop.origin].append(hop)
    # Chains that a build lays on one fibre have one source of cuts, however their trusted nodes divide it.
    for origin, on_fibre in on_origin.items():
        km = risks.rounded(sum(hop.length_km for hop in on_fibre) / length_scale)
        yield _Fibre(str(origin), km, on_fibre[0].cuts_per_km_year)
