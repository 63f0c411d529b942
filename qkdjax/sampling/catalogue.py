"""List a network's sources of random events.

A source's name picks its stream of random numbers, so any change to a name here changes every script.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qkdjax.model.events import BURST, CUT, LOSS_STEP, MAINTENANCE, OUTAGE, OWN_CUT
from qkdjax.network.graph import Link, Network
from qkdjax.network.routing import Chain
from qkdjax.sampling.sources import Sources, name_keys

_ON_EVERY_HOP = {"outage": OUTAGE, "maintenance": MAINTENANCE, "step": LOSS_STEP}


class _Source(NamedTuple):
    name: str
    kind: int
    size: float  # a factor on its kind's rate


def catalogue(
    network: Network, chains: Sequence[Chain], bursting_sites: Sequence[str], length_scale: float
) -> tuple[Sources, Int[np.ndarray, " source"]]:
    """Return all sources, and the chain of each source that disturbs one.

    The chains' sources come first, and then one source of bursts for each of `bursting_sites`.
    `length_scale` is the factor that the network's lengths already hold.
    """
    listed = []
    source_chain = []
    hops_between: Counter[tuple[str, ...]] = Counter()
    for number, chain in enumerate(chains):
        hops = [network.links[link] for link in chain.links]
        for source in _chain_sources(hops, hops_between, length_scale):
            if source.size > 0:
                listed.append(source)
                source_chain.append(number)
    listed += [_Source(f"burst {name}", BURST, 1.0) for name in bursting_sites]
    sources = Sources(
        key=name_keys(source.name for source in listed),
        kind=np.array([source.kind for source in listed], np.int64),
        size=np.array([source.size for source in listed], float),
    )
    return sources, np.array(source_chain, np.int64)


def _chain_sources(
    hops: Sequence[Link], hops_between: Counter[tuple[str, ...]], length_scale: float
) -> Iterator[_Source]:
    """Yield the sources of one chain.

    `hops_between` counts the hops so far between each two places, so that parallel hops get different
    names. This chain's hops are added to it.
    """
    for hop in hops:
        ends = tuple(sorted((hop.source, hop.target)))
        hops_between[ends] += 1
        hop_name = f"{ends} {hops_between[ends]}"
        for word, kind in _ON_EVERY_HOP.items():
            yield _Source(f"{word} {hop_name}", kind, 1.0)
        if hop.origin is None:
            yield _cuts(f"cut {hop_name}", [hop], length_scale)

    # Chains on one fibre have one source of cuts, however their trusted nodes divide it.
    origins = dict.fromkeys(hop.origin for hop in hops if hop.origin is not None)
    for origin in origins:
        on_fibre = [hop for hop in hops if hop.origin == origin]
        cuts = _cuts(f"cut {origin}", on_fibre, length_scale)
        # Rounded, so that the hops of every division add up to the very same size.
        yield cuts._replace(size=float(f"{cuts.size:.12g}"))


def _cuts(name: str, hops: Sequence[Link], length_scale: float) -> _Source:
    """Return the source of cuts on some hops of one fibre. Its size is in km, or in cuts a year."""
    km = sum(hop.length_km for hop in hops) / length_scale
    own_rate = hops[0].cuts_per_km_year
    if own_rate is None:
        return _Source(name, CUT, km)
    return _Source(name, OWN_CUT, km * own_rate)
