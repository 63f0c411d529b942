"""A good tree of runs, to which the program keeps in a network that is too large for it to search."""

import heapq
from collections import defaultdict

import numpy as np
from jaxtyping import Float, Int

from qkdjax.design.siting.candidates import Candidates
from qkdjax.design.siting.covers import COVERS, RING, STANDBY, Covers

NO_RUN = -1
_SHALLOW = 0.15  # how much a site's distance from the centre counts, against the link that joins it
_FOREIGN = 1e15  # a site that belongs to another centre is left to that one for as long as possible


def run_prices(candidates: Candidates, covers: Covers) -> Float[np.ndarray, " run"]:
    """Return about what it costs to carry a typical site's traffic on each run, with no way round."""
    typical_bps = np.median((candidates.worth.demand_bps * candidates.needed).sum(axis=1))
    prices = covers.prices(candidates, candidates.worth.npv)
    chains = np.maximum(typical_bps / np.maximum(covers.capacity_bps, 1e-9), 1)
    chains[:, STANDBY] = np.maximum(chains[:, STANDBY], 2)
    price = chains * prices.chains[:, None] + typical_bps * prices.load_bps[candidates.run]
    price[(covers.capacity_bps == 0) | (candidates.most == 0)[:, None]] = np.inf
    price[:, RING] = np.inf
    price[candidates.least > 0] = 0
    cheapest = price.reshape(len(candidates.runs), -1, COVERS).min(axis=(1, 2))
    return np.where(candidates.live, cheapest, np.inf)


def grow_tree(candidates: Candidates, price: Float[np.ndarray, " run"]) -> Int[np.ndarray, " site"]:
    """Return the run by which each node joins its centre, or `NO_RUN`. No run of infinite price is taken.

    This is Prim's tree. With pairwise keys it is drawn towards the shortest paths, since key for the centre
    is spent on every link of its way.
    """
    graph = candidates.graph
    shallow = _SHALLOW * candidates.is_pairwise
    exits = defaultdict(list)
    for run in np.flatnonzero(np.isfinite(price)).tolist():
        first, second = graph.ends[run].tolist()
        exits[first].append((second, run))
        exits[second].append((first, run))

    tree = np.full(len(graph.node), NO_RUN)
    reached = set()
    # An entry is (priority, price from the centre, node, the run that reaches it, centre).
    queue = [(0.0, 0.0, centre, NO_RUN, centre) for centre in np.unique(graph.centre).tolist()]
    while queue:
        _, distance, node, reached_by, centre = heapq.heappop(queue)
        if node in reached:
            continue
        reached.add(node)
        tree[node] = reached_by
        for other, run in exits[node]:
            priority = price[run] + shallow * distance + _FOREIGN * (graph.centre[other] != centre)
            heapq.heappush(queue, (priority, distance + price[run], other, run, centre))
    return tree
