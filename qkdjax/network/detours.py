"""The ways round each chain, along which key is relayed to it while it is down."""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qkdjax.network.keygraph import KeyGraph

_MOST_NODES = 400  # searched for one detour, which bounds the work in a very large network


class Detour(NamedTuple):
    chain: int  # the one that it stands in for
    rank: int  # among that chain's detours, which share no link
    legs: tuple[int, ...]


def detours(
    graph: KeyGraph, need: Float[np.ndarray, " chain"], spare: Float[np.ndarray, " chain"], most: int
) -> list[Detour]:
    """For each chain, the shortest way round that can spare its `need`; or else the `most` widest ways."""
    ends, usable = graph.ends.tolist(), spare > 0
    hopeless = graph.bridges(usable)
    parts = graph.parts(usable)
    neighbours = defaultdict(list)
    for chain in np.flatnonzero(usable).tolist():
        for here, there in (ends[chain], ends[chain][::-1]):
            neighbours[here].append((there, chain, float(spare[chain])))
    ways = []
    for chain, (start, goal) in enumerate(ends):
        if hopeless[chain] or start == goal or parts[start] != parts[goal]:
            continue
        missing, barred = float(need[chain]), set(np.flatnonzero(graph.fibre == graph.fibre[chain]).tolist())
        for rank in range(most):
            if missing <= 0 or not (legs := _widest(neighbours, start, goal, missing, barred)):
                break
            ways.append(Detour(chain, rank, legs))
            missing -= spare[list(legs)].min()
            barred.update(legs)
    return ways


def _widest(
    neighbours: dict[int, list[tuple[int, int, float]]],
    start: int,
    goal: int,
    enough: float,
    barred: set[int],
) -> tuple[int, ...]:
    """Dijkstra's search, by width up to `enough` and then by the number of chains."""
    queue: list[tuple[float, int, int, tuple[int, ...]]] = [(-enough, 0, start, ())]
    seen: set[int] = set()
    while queue:
        narrowness, length, node, legs = heapq.heappop(queue)
        if node == goal:
            return legs
        if node in seen or len(seen) >= _MOST_NODES:
            continue
        seen.add(node)
        for there, chain, width in neighbours[node]:
            if there not in seen and chain not in barred:
                heapq.heappush(queue, (max(narrowness, -width), length + 1, there, (*legs, chain)))
    return ()
