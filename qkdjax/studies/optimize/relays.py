"""Where trusted nodes could go, and which changes are worth a simulation."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from qkdjax.core.precision import in_float64
from qkdjax.model import supply
from qkdjax.model.topology import hops_of
from qkdjax.network import trusted
from qkdjax.network.graph import Link, Network
from qkdjax.network.options import Longhaul
from qkdjax.network.routing import chains
from qkdjax.studies.optimize.descent import Point
from qkdjax.study import Study

Pair = tuple[str, str]
Counts = Mapping[Pair, int]
_hop_rate = in_float64(supply.hop_rate)


class Move(NamedTuple):
    """Put `nodes` on each link of `pair`. `added` is the change in the network's number of nodes."""

    pair: Pair
    nodes: int
    added: int
    ends: tuple[int, ...]  # the pools that the links feed

    def saving(self, before: Point, after: Point) -> float:
        """What the move saved at its own two sites, which no other link's nodes affect."""
        relief = (before.burden - after.burden)[list(self.ends)].sum()
        return float(relief - self.added * before.node_price)


class Relays:
    """The study's network without the trusted nodes that its keys place. `given` counts those."""

    def __init__(self, study: Study, most: int) -> None:
        self._bare: dict[str, Any] = {"network.trusted": (), "network.insert_trusted": False}
        if isinstance(study.settings.network, Longhaul) and study.settings.network.file is None:
            self._bare["network.trusted_nodes"] = 0
        self._network = network = study.replace(self._bare).network
        self._links: dict[Pair, list[int]] = defaultdict(list)
        self.given: dict[Pair, int] = {}
        hops = iter(study.network.links)  # a link's hops stand in its place
        for index, link in enumerate(network.links):
            count = next(i for i, hop in enumerate(hops) if hop.target == link.target)
            if link.qkd:
                back = link.target, link.source
                pair = back if back in self._links else (link.source, link.target)
                self._links[pair].append(index)
                self.given[pair] = max(count, self.given.get(pair, 0))
        self._counts = sorted({*range(most + 1), *self.given.values()})
        self._most, self._study = most, study
        self._chain = {link: chain for chain in chains(network) for link in chain.links}
        pools = dict(zip(chains(network), study.topology.chain_pools.tolist(), strict=True))
        self._ends = {
            pair: tuple({pool: None for link in links for pool in pools[self._chain[link]]})
            for pair, links in self._links.items()
        }
        self._rates = self._link_rates()

    def changes(self, counts: Counts) -> dict[str, Any]:
        """The keys that give the network with `counts`."""
        return self._bare | {"network.trusted": [[*pair, count] for pair, count in counts.items() if count]}

    def links(self, pair: Pair) -> list[Link]:
        return [self._network.links[index] for index in self._links[pair]]

    def rate_bps(self, counts: Counts, pair: Pair) -> float:
        """The key rate of the chains that run through `pair`."""

        def slowest_hop(index: int) -> float:
            link = self._network.links[index]
            count = counts.get((link.source, link.target), counts.get((link.target, link.source), 0))
            return self._rates[index, count]

        return sum(min(map(slowest_hop, self._chain[index].links)) for index in self._links[pair])

    def promising(self, counts: Counts, point: Point, barred: Collection[tuple[Pair, int]]) -> list[Move]:
        """The best moves that share no site, among those that could pay.

        A move that adds 20 kbit/s to a link gives each end 10. An end is assumed to gain what its first
        bit/s is worth for all of them, up to its whole burden. That errs high: new hops can also fail.
        """
        hopes = []
        for pair, now in counts.items():
            ends, rate = list(self._ends[pair]), self.rate_bps(counts, pair)
            for count in range(self._most + 1):
                if count == now or (pair, count) in barred:
                    continue
                gained = self.rate_bps({**counts, pair: count}, pair) - rate
                move = Move(pair, count, (count - now) * len(self._links[pair]), self._ends[pair])
                relief = np.minimum(point.burden[ends], point.supply_worth[ends] * gained / len(ends)).sum()
                hopes.append((relief - move.added * point.node_price, move))
        moves, taken = [], set[int]()
        for hope, move in sorted(hopes, key=lambda pair: -pair[0]):
            if hope > 0 and not taken.intersection(move.ends):
                moves.append(move)
                taken.update(move.ends)
        return moves

    def _link_rates(self) -> dict[tuple[int, int], float]:
        """The slowest hop of each link under each count. It is the first, which has any splitter."""
        network, params = self._network, self._study.params
        sites = {site.name: site for site in network.sites}
        first = {}
        for index in self._chain:
            link = network.links[index]
            alone = Network("", (sites[link.source], sites[link.target]), (link,))
            for count in self._counts:
                hops = trusted.split(alone, {0: count}, float(params.fiber.fixed_loss_db), key="optimize")
                first[index, count] = hops.links[0]
        rates = _hop_rate(params, hops_of(list(first.values()))) if first else []
        return dict(zip(first, rates, strict=True))
