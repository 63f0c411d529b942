"""Find the ways round each chain, along which key is relayed to it while it is down.

The *width* of a way is the least key that any of its legs can spare. This module only chooses the ways; the
model works out how much each relays.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qkdjax.network.keygraph import KeyGraph

_MOST_NODES = 400  # searched for one detour, which bounds the work in a very large network


class Detour(NamedTuple):
    """One way round a chain."""

    chain: int  # the one that it stands in for
    rank: int  # its place among that chain's detours, which share no leg
    legs: tuple[int, ...]


class _Exit(NamedTuple):
    """A chain out of a node."""

    far_end: int
    chain: int
    spare_bps: float


def detours(
    graph: KeyGraph, need: Float[np.ndarray, " chain"], spare: Float[np.ndarray, " chain"], most: int
) -> list[Detour]:
    """Return each chain's shortest way round that can spare its `need`, or else up to `most` of the widest.

    `need` is the key that a chain's traffic wants while it is down, and `spare` what a chain can give to
    others, both in bit/s.

    If no way round can spare enough, a chain on standby also draws on its *twins*, which are the other
    chains on its fibre. They help when a device fails, but not in a cut.
    """
    ends = graph.ends.tolist()
    usable = spare > 0
    is_bridge = graph.bridges(usable)
    parts = graph.parts(usable)
    exits = defaultdict(list)
    for chain in np.flatnonzero(usable).tolist():
        first, second = ends[chain]
        exits[first].append(_Exit(second, chain, float(spare[chain])))
        exits[second].append(_Exit(first, chain, float(spare[chain])))

    found = []
    for chain, (start, goal) in enumerate(ends):
        if start == goal or parts[start] != parts[goal]:
            continue
        twins = _twins(graph, chain, spare)
        missing = float(need[chain])
        ways: list[tuple[int, ...]] = []
        if not is_bridge[chain]:
            barred = set(np.flatnonzero(graph.fails_with(chain)).tolist())
            most_ways = most - 1 if twins and most > 1 else most  # the last place is kept for a twin
            while missing > 0 and len(ways) < most_ways:
                legs = _widest_way(exits, start, goal, missing, barred)
                if not legs:
                    break
                ways.append(legs)
                missing -= spare[list(legs)].min()
                barred.update(legs)
        for twin in twins:
            if missing > 0 and len(ways) < most:
                ways.append((twin,))
                missing -= spare[twin]
        found += [Detour(chain, rank, legs) for rank, legs in enumerate(ways)]
    return found


def _twins(graph: KeyGraph, chain: int, spare: Float[np.ndarray, " chain"]) -> list[int]:
    """Return the other chains on its fibre that may stand in for `chain`, by the key that they can spare."""
    if not graph.standby[chain]:
        return []
    on_fibre = np.flatnonzero((graph.fibre == graph.fibre[chain]) & (spare > 0)).tolist()
    return sorted((twin for twin in on_fibre if twin != chain), key=lambda twin: -spare[twin])


def _widest_way(
    exits: dict[int, list[_Exit]], start: int, goal: int, enough: float, barred: set[int]
) -> tuple[int, ...]:
    """Return the legs of the widest way from `start` to `goal` without a `barred` chain, or none.

    This is Dijkstra's search, by width and then by the number of legs. Width beyond `enough` does not
    count, so that the shortest wins among the ways that are wide enough.
    """
    # An entry is (−width, number of legs, node, legs), since the heap gives its smallest entry first.
    queue: list[tuple[float, int, int, tuple[int, ...]]] = [(-enough, 0, start, ())]
    seen: set[int] = set()
    while queue:
        minus_width, length, node, legs = heapq.heappop(queue)
        if node == goal:
            return legs
        if node in seen or len(seen) >= _MOST_NODES:
            continue
        seen.add(node)
        for far_end, chain, spare_bps in exits[node]:
            if far_end not in seen and chain not in barred:
                width = min(-minus_width, spare_bps)
                heapq.heappush(queue, (-width, length + 1, far_end, (*legs, chain)))
    return ()
