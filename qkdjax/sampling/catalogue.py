"""List a network's sources of random events."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from qkdjax.model.events import BURST, CUT, LOSS_STEP, MAINTENANCE, OUTAGE, OWN_CUT
from qkdjax.network.graph import Link, Network
from qkdjax.network.routing import Chain
from qkdjax.sampling.sources import Sources, name_keys

_ON_EVERY_HOP = {"outage": OUTAGE, "maintenance": MAINTENANCE, "step": LOSS_STEP}


def catalogue(
    network: Network, chains: Sequence[Chain], bursting_sites: Sequence[str], length_scale: float
) -> tuple[Sources, Int[np.ndarray, " source"]]:
    """Those of the chains, with the chain of each, and after them those of the sites.

    `length_scale` is the factor that the network's lengths already hold.
    """
    on_chains = [row for row in _on_chains(network, chains, length_scale) if row[2] > 0]
    rows = [*on_chains, *((f"burst {name}", BURST, 1.0, -1) for name in bursting_sites)]
    names, kind, size, chain = zip(*rows, strict=True) if rows else [()] * 4
    sources = Sources(name_keys(names), np.array(kind, np.int64), np.array(size, float))
    return sources, np.array(chain[: len(on_chains)], np.int64)


def _on_chains(
    network: Network, chains: Sequence[Chain], length_scale: float
) -> Iterator[tuple[str, int, float, int]]:
    """Each source's name, kind, size and chain."""
    seen: Counter[tuple[str, ...]] = Counter()
    for number, chain in enumerate(chains):
        hops = [network.links[i] for i in chain.links]
        for link in hops:
            ends = tuple(sorted((link.source, link.target)))
            seen[ends] += 1
            for name, kind in _ON_EVERY_HOP.items():
                yield f"{name} {ends} {seen[ends]}", kind, 1.0, number
            if link.origin is None:
                yield f"cut {ends} {seen[ends]}", *_cuts([link], length_scale), number
        # Chains on one fibre have one source of cuts, however their trusted nodes divide it.
        for origin in dict.fromkeys(link.origin for link in hops if link.origin is not None):
            kind, size = _cuts([hop for hop in hops if hop.origin == origin], length_scale)
            yield f"cut {origin}", kind, float(f"{size:.12g}"), number


def _cuts(hops: Sequence[Link], length_scale: float) -> tuple[int, float]:
    km, own = sum(hop.length_km for hop in hops) / length_scale, hops[0].cuts_per_km_year
    return (CUT, km) if own is None else (OWN_CUT, km * own)
