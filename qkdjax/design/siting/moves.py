"""The small changes by which a structure is improved: of its links, and of the traffic that it protects."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from qkdjax.design.siting.candidates import Candidates, Structure

# Of moves of one sort, such as two drops with one addition. If there are more, none of them is made.
_MOST_COMBINED = 600
_DEARER = 0.25  # in a large network, a link is moved only if that adds less than this share of its price
_MOST_SWAPS = 4  # and then only to so many other runs at each of its ends
_MOST_GROUPS = 3  # of sites at which one class is added or removed, in a large network
_APART = 3  # links; moves that are at least so far from each other are tried together


class Move(NamedTuple):
    """Chains to take away and chains to add. A kind is listed once for each chain."""

    drops: tuple[int, ...] = ()
    adds: tuple[int, ...] = ()


def link_moves(candidates: Candidates, structure: Structure) -> list[Move]:
    """List the ways to drop, add or move links or trusted nodes. Those that save most come first."""
    drops = list(_drops(candidates, structure))
    adds = list(_adds(candidates, structure))
    moves = [*drops, *adds, *_with_other_nodes(candidates, structure)]
    price = candidates.price(candidates.worth.npv)

    def added_cost(move: Move) -> float:
        return price[list(move.adds)].sum() - price[list(move.drops)].sum()

    if candidates.is_small:
        for dropped, added in ((1, 1), (2, 1), (1, 2), (2, 2)):
            moves += _combined(candidates, drops, adds, dropped, added)
    else:
        is_unused = candidates.by_run(structure.chains)[candidates.run] == 0
        swaps = _swaps_at_one_site(candidates, drops, [add for add in adds if is_unused[add.adds[0]]])
        moves += [move for move in swaps if added_cost(move) < _DEARER * price[move.adds[0]]]
    return sorted(moves, key=added_cost)


def moved(candidates: Candidates, structure: Structure, moves: Sequence[Move]) -> Structure | None:
    """Return the structure after some moves, or None if it would break a rule.

    Traffic that loses its key path goes back to PQC. Traffic that gains one is protected if it is wanted.
    """
    chains = structure.chains.copy()
    for move in moves:
        np.subtract.at(chains, list(move.drops), 1)
        np.add.at(chains, list(move.adds), 1)
    if not candidates.allows(chains):
        return None
    before = candidates.within_reach(candidates.by_run(structure.chains) > 0)
    after = candidates.within_reach(candidates.by_run(chains) > 0)
    return Structure(chains, after & (structure.protected | (candidates.wanted & ~before)))


def leaner(candidates: Candidates, structure: Structure, share: float = 1.0) -> Structure:
    """Return a structure that leaves its hungriest optional class on PQC at the farthest `share` of sites."""
    optional = structure.protected & ~candidates.needed & ~candidates.at_home
    hungriest = (candidates.worth.demand_bps * optional).sum(axis=0).argmax()
    farthest_first = _nearest_first(candidates)[::-1]
    sites = farthest_first[optional[farthest_first, hungriest]]
    protected = structure.protected.copy()
    protected[sites[: math.ceil(share * len(sites))], hungriest] = False
    return structure._replace(protected=protected)


def fuller(candidates: Candidates, structure: Structure) -> Structure:
    """Return a structure that protects all the wanted traffic within its reach."""
    within_reach = candidates.within_reach(candidates.by_run(structure.chains) > 0)
    return structure._replace(protected=structure.protected | (candidates.wanted & within_reach))


def traffic_moves(candidates: Candidates, structure: Structure) -> Iterator[Bool[np.ndarray, "site class"]]:
    """Yield groups of traffic to protect that is not protected, and the reverse.

    A class is added at the sites nearest to their centre first, and taken from the farthest first. The
    groups halve in size. In a small network each site is also tried alone.
    """
    within_reach = candidates.within_reach(candidates.by_run(structure.chains) > 0)
    to_add = candidates.wanted & within_reach & ~structure.protected
    to_remove = structure.protected & ~candidates.needed
    nearest_first = _nearest_first(candidates)
    for traffic, order in ((to_add, nearest_first), (to_remove, nearest_first[::-1])):
        for of_class in np.argsort(candidates.worth.demand_bps.sum(axis=0), kind="stable"):
            sites = order[traffic[order, of_class]]
            groups = [sites[: len(sites) >> halvings] for halvings in range(len(sites).bit_length())]
            if candidates.is_small:
                groups += list(sites[1:, None])
            else:
                groups = groups[:_MOST_GROUPS]
            for group in groups:
                chosen = np.zeros_like(traffic)
                chosen[group, of_class] = True
                yield chosen


class Places:
    """Tells which moves lie far apart, and which sites are nearest to each."""

    def __init__(self, candidates: Candidates) -> None:
        self._ends_of_kind = candidates.graph.site_ends[candidates.run].tolist()
        sites = len(candidates.has)
        first, second = candidates.graph.site_ends.T
        self._fibre = sparse.csr_array((np.ones(len(first)), (first, second)), (sites, sites))

    def take_batch(self, moves: list[Move]) -> list[Move]:
        """Remove from `moves` and return the first, and all that are far from it and from each other."""
        batch = []
        rest = []
        near: set[int] = set()
        for move in moves:
            sites = self._sites_of(move)
            if near.isdisjoint(sites):
                batch.append(move)
                distance = sparse.csgraph.dijkstra(
                    self._fibre, directed=False, indices=sites, unweighted=True, min_only=True, limit=_APART
                )
                near.update(np.flatnonzero(distance < _APART).tolist())
            else:
                rest.append(move)
        moves[:] = rest
        return batch

    def nearest_move(self, batch: Sequence[Move]) -> Int[np.ndarray, " site"]:
        """Return for each site the number of the nearest move. One that no fibre reaches gets the first."""
        move_at = np.zeros(self._fibre.shape[0], int)
        for number, move in enumerate(batch):
            move_at[self._sites_of(move)] = number
        sites = np.concatenate([self._sites_of(move) for move in batch])
        _, _, source = sparse.csgraph.dijkstra(
            self._fibre,
            directed=False,
            indices=sites,
            unweighted=True,
            min_only=True,
            return_predecessors=True,
        )
        return np.where(source >= 0, move_at[np.maximum(source, 0)], 0)

    def _sites_of(self, move: Move) -> list[int]:
        return [site for kind in (*move.drops, *move.adds) for site in self._ends_of_kind[kind]]


def _nearest_first(candidates: Candidates) -> Int[np.ndarray, " site"]:
    return np.argsort(candidates.bare.topology.centre_km, kind="stable")


def _drops(candidates: Candidates, structure: Structure) -> Iterator[Move]:
    """Yield the removal of one chain of each kind, and that of all of them."""
    new = structure.chains - candidates.least
    for kind in np.flatnonzero(new).tolist():
        yield Move(drops=(kind,))
        if new[kind] > 1:
            yield Move(drops=(kind,) * new[kind])


def _adds(candidates: Candidates, structure: Structure) -> Iterator[Move]:
    """Yield one more chain on each run that has room, of the kind that it has or of its usual one."""
    has_room = candidates.live & (candidates.by_run(structure.chains) < candidates.most_on_run)
    for run in np.flatnonzero(has_room).tolist():
        kinds = candidates.kinds_on(run)
        present = kinds[(structure.chains[kinds] > 0) & (structure.chains[kinds] < candidates.most[kinds])]
        yield Move(adds=(int(present[0] if len(present) else candidates.usual_kind[run]),))


def _with_other_nodes(candidates: Candidates, structure: Structure) -> Iterator[Move]:
    """Yield each kind's chains with fewer and with more trusted nodes, and with one chain more or less."""
    new = structure.chains - candidates.least
    for kind in np.flatnonzero(new).tolist():
        kinds = candidates.kinds_on(candidates.run[kind])
        kinds = kinds[candidates.most[kinds] > 0]
        for other in (*kinds[kinds < kind][-1:].tolist(), *kinds[kinds > kind][:1].tolist()):
            yield Move((kind,) * new[kind], (other,) * new[kind])
            instead = new[kind] - 1 if other > kind else new[kind] + 1
            if instead:
                yield Move((kind,) * new[kind], (other,) * instead)


def _combined(
    candidates: Candidates, drops: list[Move], adds: list[Move], dropped: int, added: int
) -> list[Move]:
    """Return every way to make so many drops and additions on different runs, unless there are many."""
    ways = itertools.product(itertools.combinations(drops, dropped), itertools.combinations(adds, added))
    moves = []
    for some_drops, some_adds in ways:
        runs = {candidates.run[(*move.drops, *move.adds)[0]] for move in (*some_drops, *some_adds)}
        if len(runs) == dropped + added:
            moves.append(_joined([*some_drops, *some_adds]))
        if len(moves) > _MOST_COMBINED:
            return []
    return moves


def _swaps_at_one_site(candidates: Candidates, drops: list[Move], adds: list[Move]) -> Iterator[Move]:
    """Yield each drop with the few cheapest additions on other runs at each of its two nodes."""
    ends = candidates.graph.ends[candidates.run]
    price = candidates.price(candidates.worth.npv)
    adds_at = defaultdict(list)
    for add in sorted(adds, key=lambda add: price[add.adds[0]]):
        for node in set(ends[add.adds[0]].tolist()):
            adds_at[node].append(add)
    for drop in drops:
        first, second = ends[drop.drops[0]].tolist()
        for add in dict.fromkeys(adds_at[first][:_MOST_SWAPS] + adds_at[second][:_MOST_SWAPS]):
            if candidates.run[add.adds[0]] != candidates.run[drop.drops[0]]:
                yield _joined([drop, add])


def _joined(moves: Sequence[Move]) -> Move:
    drops = itertools.chain.from_iterable(move.drops for move in moves)
    adds = itertools.chain.from_iterable(move.adds for move in moves)
    return Move(tuple(drops), tuple(adds))
