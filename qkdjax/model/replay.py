"""Turn replayed events into the conditions that they put each chain in."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qkdjax.model.script import Replayed
from qkdjax.network.graph import Network
from qkdjax.network.routing import Chain


class Replay(NamedTuple):
    """From `time` on, `chain` is `down` or in `condition`. Each chain ends undisturbed."""

    chain: Int[np.ndarray, " change"]
    time: Int[np.ndarray, " change"]
    down: Int[np.ndarray, " change"]
    condition: Int[np.ndarray, " change"]


# The replayed (loss in dB, rate or None) of each hop of a chain.
Condition = tuple[tuple[float, float | None], ...]


def conditions(
    chains: Sequence[Chain], events: Sequence[Replayed], end_s: int
) -> tuple[list[tuple[int, Condition]], Replay]:
    """Every condition that the replayed events put a chain in, and when."""
    place = {link: (c, hop) for c, chain in enumerate(chains) for hop, link in enumerate(chain.links)}
    by_chain = defaultdict(list)
    for event in events:
        if event.link in place:
            by_chain[place[event.link][0]].append((place[event.link][1], event))
    known: dict[tuple[int, Condition], int] = {
        (c, ((0.0, None),) * len(chain.links)): c for c, chain in enumerate(chains)
    }
    changes = [
        (c, time, down, known.setdefault((c, condition), len(known)))
        for c, on_chain in sorted(by_chain.items())
        for time, down, condition in _sweep(on_chain, len(chains[c].links), end_s)
    ]
    return list(known), Replay(*np.array(changes, np.int64).reshape(-1, 4).T)


def _sweep(
    events: list[tuple[int, Replayed]], hops: int, end_s: int
) -> Iterator[tuple[int, bool, Condition]]:
    """One chain's state after each second at which a replayed event starts or ends."""
    edges = []
    for hop, event in events:
        start, end = (round(min(max(t, 0), end_s)) for t in (event.start_s, event.start_s + event.duration_s))
        if start < end:
            edges += [(start, 1, hop, event), (end, -1, hop, event)]
    edges.sort(key=lambda edge: edge[:2])
    down = 0
    microbels = [0] * hops  # integers, so that steps cancel exactly
    rates: list[float | None] = [None] * hops
    for time, together in groupby(edges, key=lambda edge: edge[0]):
        for _, sign, hop, event in together:
            if event.kind == "loss_step":
                microbels[hop] += sign * round(event.value * 1e5)
            elif event.kind == "rate":
                rates[hop] = event.value if sign > 0 else None
            else:
                down += sign
        # A logged rate of 0 is an outage too: the chain needs its detours, and cannot be a leg of others.
        yield time, down > 0 or 0 in rates, tuple(zip((loss / 1e5 for loss in microbels), rates, strict=True))


def on_built_pairs(events: Sequence[Replayed], network: Network, chains: Sequence[Chain]) -> list[Replayed]:
    """Move events from the given network's links to each chain that `network.build` laid on them.

    A logged rate says nothing about a span that trusted nodes have since divided.
    """
    laid = defaultdict(list)
    for chain in chains:
        for origin, hops in groupby(chain.links, key=lambda link: network.links[link].origin):
            laid[origin].append(list(hops))
    return [
        replace(event, link=hops[0])
        for event in events
        for hops in laid[event.link]
        if event.kind != "rate" or len(hops) == 1
    ]
