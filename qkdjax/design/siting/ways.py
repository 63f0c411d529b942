"""The few short ways through the fibre among which the program chooses rings, and key paths between peers."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from jaxtyping import Bool, Int

from qkdjax.design.siting.candidates import Candidates

Way = tuple[int, ...]  # its runs, in order

# Each link gets so many ways that there are about `_ALL_WAYS`, within these bounds.
_ALL_WAYS = 160
_FEWEST = 3
_MOST = 16


class Ways(NamedTuple):
    """The ways of several owners, each of which is a run or a pair of peers. A *leg* is a run on a way."""

    owner: Int[np.ndarray, " way"]
    leg_way: Int[np.ndarray, " leg"]
    leg_run: Int[np.ndarray, " leg"]

    @classmethod
    def of(cls, by_owner: Sequence[Sequence[Way]]) -> "Ways":
        """Flatten a list of each owner's ways."""
        ways = list(itertools.chain.from_iterable(by_owner))
        return cls(
            owner=np.repeat(np.arange(len(by_owner)), [len(own) for own in by_owner]).astype(int),
            leg_way=np.repeat(np.arange(len(ways)), [len(way) for way in ways]).astype(int),
            leg_run=np.fromiter(itertools.chain.from_iterable(ways), int),
        )

    def crossings(self) -> tuple[Int[np.ndarray, " crossing"], Int[np.ndarray, " leg"]]:
        """Return the run of each *crossing*, which is an owner's use of a run, and each leg's crossing."""
        pairs = np.stack([self.owner[self.leg_way], self.leg_run])
        (_, run), leg_crossing = np.unique(pairs, axis=1, return_inverse=True)
        return run, leg_crossing.ravel()


class WayFinder:
    """Finds the ways with the fewest legs over the `live` runs."""

    def __init__(self, candidates: Candidates, live: Bool[np.ndarray, " run"]) -> None:
        self._graph = candidates.graph
        self._count = int(np.clip(_ALL_WAYS // max(live.sum(), 1), _FEWEST, _MOST))
        self._known: dict[tuple[int, ...], list[Way]] = {}
        # An edge lists its parallel runs, first any that is built and then the shortest.
        self._links = nx.Graph()
        self._links.add_nodes_from(self._graph.node.tolist())
        is_new = candidates.by_run(candidates.least) == 0
        for run in sorted(np.flatnonzero(live).tolist(), key=lambda run: (is_new[run], candidates.km[run])):
            start, goal = self._graph.ends[run].tolist()
            earlier = self._links.get_edge_data(start, goal, default={"runs": []})["runs"]
            self._links.add_edge(start, goal, runs=[*earlier, run])

    def round(self, run: int) -> list[Way]:
        """Return the ways between a run's ends on which no run fails together with it."""
        start, goal = self._graph.ends[run].tolist()
        return self._around(start, goal, np.flatnonzero(self._graph.fails_with(run)).tolist())

    def between(self, start: int, goal: int) -> list[Way]:
        """Return the runs between two nodes, and the ways round those."""
        if start == goal:  # in one building
            return [()]
        direct = self._links.get_edge_data(start, goal, default={"runs": []})["runs"]
        return [(run,) for run in direct] + self._around(start, goal, direct)

    def _around(self, start: int, goal: int, barred: list[int]) -> list[Way]:
        start, goal = sorted((start, goal))
        key = (start, goal, *sorted(barred))
        if key not in self._known:
            self._known[key] = self._search(start, goal, set(barred))
        return self._known[key]

    def _search(self, start: int, goal: int, barred: set[int]) -> list[Way]:
        def usable(first: int, second: int) -> list[int]:
            return [run for run in self._links.edges[first, second]["runs"] if run not in barred]

        barred_edges = {tuple(self._graph.ends[run].tolist()) for run in barred}
        closed = [edge for edge in barred_edges if self._links.has_edge(*edge) and not usable(*edge)]
        links = self._links.copy()
        links.remove_edges_from(closed)
        if not nx.has_path(links, start, goal):
            return []
        paths = itertools.islice(nx.shortest_simple_paths(links, start, goal), self._count)
        return [tuple(usable(*step)[0] for step in itertools.pairwise(nodes)) for nodes in paths]
