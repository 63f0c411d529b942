"""Split the flow of key to one centre into routes.

The linear program of `keyflow.py` says how much key crosses each chain, but not whose key it is. A site's
routes are found by following the flow from the site to the centre, and taking out what each route carries.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qkdjax.network.keygraph import KeyGraph, Onward, far_end

NEGLIGIBLE = 1e-4  # a smaller share of a site's traffic gets no route of its own
ROUNDING = 1e-9  # in the linear program's solution, whose unit is the largest flow


class _Arc(NamedTuple):
    """The flow over a chain in one direction. Arcs sort by their fields, so the order of these matters."""

    far_end_rank: int  # 0 for the centre, and rising with the distance from it
    chain: int
    near_end: int
    amount: float


class FlowSplitter:
    """Holds the flow to one centre that no route has taken yet.

    A node's chains are tried in an order that the flow does not change, so the routes' shares move
    continuously with it.
    """

    def __init__(
        self,
        graph: KeyGraph,
        centre: int,
        chains: Int[np.ndarray, " chain"],
        flow: Float[np.ndarray, "chain end"],
        onward: Onward,
    ) -> None:
        """`flow` is what leaves each end of `chains`, and `onward` gives the paths of fewest hops."""
        self._ends = graph.ends.tolist()
        self._centre = centre
        self._onward = onward

        rank = {node: place for place, node in enumerate([centre, *onward])}
        arcs = []
        for row, end in np.argwhere(flow > 0).tolist():
            chain = int(chains[row])
            node = self._ends[chain][end]
            arcs.append(_Arc(rank[far_end(self._ends[chain], node)], chain, node, flow[row, end]))
        # By node, the flow that is left on each chain out of it, starting with the one towards the centre.
        self._left: dict[int, dict[int, float]] = defaultdict(dict)
        for arc in sorted(arcs):
            self._left[arc.near_end][arc.chain] = arc.amount

    def take(self, start: int, wanted: float) -> dict[tuple[int, ...], float]:
        """Take `wanted` out of the flow from the node `start`, and return the amount on each route.

        A route is given by its chains. If no flow is left for it, all goes on the path of fewest hops.
        """
        amounts = {}
        missing = wanted
        while missing > ROUNDING:
            exits = self._walk(start, self._first_chain_with_flow)
            if not exits:
                break
            narrowest = min(self._left[node][chain] for node, chain in exits.items())
            amount = min(missing, narrowest)
            missing -= amount
            self._subtract(exits, amount)
            if amount > NEGLIGIBLE * wanted:
                amounts[tuple(exits.values())] = amount
        if not amounts:
            exits = self._walk(start, self._onward.get)
            amounts[tuple(exits.values())] = wanted
        return amounts

    def _first_chain_with_flow(self, node: int) -> int | None:
        return next(iter(self._left[node]), None)

    def _walk(self, start: int, next_chain: Callable[[int], int | None]) -> dict[int, int]:
        """Follow `next_chain` from `start` to the centre, and return the chain by which each node is left.

        The result is empty if the walk meets a dead end or a loop, which rounding can leave in the flow.
        """
        exits: dict[int, int] = {}
        node = start
        while node != self._centre:
            chain = next_chain(node)
            if chain is None or node in exits:
                return {}
            exits[node] = chain
            node = far_end(self._ends[chain], node)
        return exits

    def _subtract(self, exits: dict[int, int], amount: float) -> None:
        """Take `amount` off each chain of a walk, and forget the chains that then have no flow."""
        for node, chain in exits.items():
            self._left[node][chain] -= amount
            if self._left[node][chain] <= ROUNDING:
                del self._left[node][chain]
