"""Turn replayed events into the conditions that they put each chain in.

Events lie on links and may overlap. A chain's *condition* is the replayed loss and rate of each of its hops.
The rate table has entries for every condition that occurs, and `Replay` says when each holds.
"""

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

# Losses are added up in whole units of this size, so that a step's end cancels its start exactly.
_UNITS_PER_DB = 1e5
# The signs of an event's edges. Within one second the ends come first, so that a new rate outlasts the old.
_END = -1
_START = 1


class HopState(NamedTuple):
    """What replayed events do to one hop."""

    loss_db: float
    rate_bps: float | None  # a logged rate, which takes the place of the hop's own


UNDISTURBED = HopState(0.0, None)
Condition = tuple[HopState, ...]


class ChainCondition(NamedTuple):
    """A chain, with the state of each of its hops."""

    chain: int
    hops: Condition


class Replay(NamedTuple):
    """A list of changes: from `time` on, `chain` is `down` or in `condition`.

    They are sorted by chain and then by time, and each chain ends undisturbed.
    """

    chain: Int[np.ndarray, " change"]
    time: Int[np.ndarray, " change"]
    down: Int[np.ndarray, " change"]
    condition: Int[np.ndarray, " change"]


class _Edge(NamedTuple):
    """The start or the end of an event on one hop of a chain."""

    time: int
    sign: int
    hop: int
    event: Replayed


def conditions(
    chains: Sequence[Chain], events: Sequence[Replayed], end_s: int
) -> tuple[list[ChainCondition], Replay]:
    """Return every condition that `events` put a chain in, and when each holds.

    The first conditions are the undisturbed chains, in order.
    """
    numbers: dict[ChainCondition, int] = {}
    for chain in range(len(chains)):
        undisturbed = (UNDISTURBED,) * len(chains[chain].links)
        numbers[ChainCondition(chain, undisturbed)] = chain

    changes = []
    for chain, edges in sorted(_edges_by_chain(chains, events, end_s).items()):
        for time, down, hops in _sweep(edges, len(chains[chain].links)):
            number = numbers.setdefault(ChainCondition(chain, hops), len(numbers))
            changes.append((chain, time, down, number))
    columns = np.array(changes, np.int64).reshape(-1, len(Replay._fields)).T
    return list(numbers), Replay(*columns)


def _edges_by_chain(
    chains: Sequence[Chain], events: Sequence[Replayed], end_s: int
) -> dict[int, list[_Edge]]:
    """Return the starts and ends of each chain's events, in whole seconds within the run."""
    place = {}
    for number, chain in enumerate(chains):
        for hop, link in enumerate(chain.links):
            place[link] = (number, hop)

    edges = defaultdict(list)
    for event in events:
        if event.link not in place:  # a link without QKD
            continue
        number, hop = place[event.link]
        start = _second_within(event.start_s, end_s)
        end = _second_within(event.start_s + event.duration_s, end_s)
        if start < end:
            edges[number].append(_Edge(start, _START, hop, event))
            edges[number].append(_Edge(end, _END, hop, event))
    return edges


def _second_within(time_s: float, end_s: int) -> int:
    return round(min(max(time_s, 0), end_s))


def _sweep(edges: list[_Edge], hops: int) -> Iterator[tuple[int, bool, Condition]]:
    """Yield each second at which one chain has edges, whether it is then down, and its condition."""
    stoppages = 0  # the cuts and outages that are under way
    loss_units = [0] * hops
    rates: list[float | None] = [None] * hops
    in_order = sorted(edges, key=lambda edge: (edge.time, edge.sign))
    for time, together in groupby(in_order, key=lambda edge: edge.time):
        for _, sign, hop, event in together:
            if event.kind == "loss_step":
                loss_units[hop] += sign * round(event.value * _UNITS_PER_DB)
            elif event.kind == "rate":
                rates[hop] = event.value if sign == _START else None
            else:
                stoppages += sign
        # A logged rate of 0 is an outage too: the chain needs its detours, and cannot be a leg of others.
        down = stoppages > 0 or 0 in rates
        states = [HopState(loss_units[hop] / _UNITS_PER_DB, rates[hop]) for hop in range(hops)]
        yield time, down, tuple(states)


def on_built_pairs(events: Sequence[Replayed], network: Network, chains: Sequence[Chain]) -> list[Replayed]:
    """Move events from the given network's links to each chain that `network.build` laid on them.

    An event goes to the chain's first hop on that link. A logged rate is dropped where trusted nodes have
    since divided the link, because it says nothing about the parts.
    """
    spans_on_link = defaultdict(list)  # for each given link, the hops of each chain that lie on it
    for chain in chains:
        for origin, hops in groupby(chain.links, key=lambda link: network.links[link].origin):
            spans_on_link[origin].append(list(hops))

    moved = []
    for event in events:
        for span in spans_on_link[event.link]:
            if event.kind != "rate" or len(span) == 1:
                moved.append(replace(event, link=span[0]))
    return moved
