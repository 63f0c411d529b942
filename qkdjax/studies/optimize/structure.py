"""Choose the device pairs, the trusted nodes and the traffic to protect, by a mixed-integer program.

Mean demand must fit within each chain's rate less the margin, and within what its pool can cover in a
disturbance. The program sees no bursts and no overlaps: the simulation judges those.
"""

import heapq
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.core.linear_program import LinearProgram
from qkdjax.network import keyflow
from qkdjax.studies.optimize.candidates import Candidates, Items

_DOLLARS = 1e5  # the program's unit of money
_EXACT_ROUNDS = 12  # of the search for a network that survives any cut; later ones only add to the last
_WHOLE_CLASSES = 300  # pairs of a site and a class
_SHALLOW = 0.15  # how much a site's distance from the centre counts, against the link that joins it


class Structure(NamedTuple):
    """The money is the program's estimate, as present values except for `capital`."""

    pairs: Int[np.ndarray, " kind"]  # chains of each kind
    protected: Bool[np.ndarray, "site class"]
    load_bps: Float[np.ndarray, " kind"]  # on all chains of a kind together; with pairwise keys
    capital: float  # spent in year 0, without what is already built
    cost: float  # of all that is built
    value: float  # the losses that it avoids
    gap: float  # the most by which another structure could be better, in $

    def priced(self, candidates: Candidates) -> float:
        """Its `cost` at the candidates' present prices."""
        prices, sites = (
            _prices(candidates, candidates.worth.npv),
            candidates.equipped(self.pairs, self.protected),
        )
        links = prices.chain @ self.pairs + prices.load_bps @ self.load_bps
        return float(links + prices.site * sites.sum() + prices.protected[self.protected].sum())


class Rules(NamedTuple):
    """What a structure must keep to. With a `budget` it protects the most value; else it costs least."""

    budget: float | None = None
    at_least: Structure | None = None
    at_most: Structure | None = None
    meets_slas: bool = False  # within the budget, or there is no answer
    something: bool = False  # building nothing is no answer


class _Cut(NamedTuple):
    """If `route` fails, the routes `across` must stand in for it."""

    route: int
    across: tuple[int, ...]


def best_structure(
    candidates: Candidates,
    limits: Rules,
    seconds: float,
    progress: Callable[[float], None] = lambda share: None,
    *,
    prove: bool = True,
) -> Structure | None:
    """The best structure found in about `seconds`, or None if none keeps the limits.

    Joining the sites up is the hard part. So a first solve keeps to a good tree, which always gives a
    plan; if `prove`, a second may use any, and gives the bound.
    """
    began, cuts, trees = time.monotonic(), set[_Cut](), [None]
    survives = candidates.options.survive_cut and limits.at_most is None  # a stage need not
    cuts.update(_cuts_round_sites(candidates) if survives else ())
    if candidates.options.plans and limits.at_most is None:
        trees = [_tree(candidates), None] if prove else [_tree(candidates)]  # type: ignore[list-item]

    def elapsed() -> float:
        return (time.monotonic() - began) / seconds

    best, bound = None, -np.inf
    for number, tree in enumerate(trees):
        kept, until = limits, 1 if number + 1 == len(trees) else 0.4
        for attempt in range(10 * _EXACT_ROUNDS):
            share = max(until - elapsed(), 0.1) / (4 if cuts else 1)
            model = _Model(candidates, kept, tree, cuts)
            x, least = model.program.solve_integer(share * seconds, lambda: progress(min(elapsed(), 1)))
            if tree is None and kept is limits:
                bound = max(bound, least)
            if x is None:
                break
            structure = model.structure(x)
            x[model.protected] = structure.protected if candidates.options.plans else x[model.protected]
            objective = float(model.program.cost @ x)
            if not (broken := set(_broken_cuts(candidates, structure) if survives else ()) - cuts):
                if best is None or objective < best[0]:
                    best = objective, structure
                break
            cuts |= broken
            if attempt >= _EXACT_ROUNDS or elapsed() > until:
                if best is not None:
                    break
                kept = limits._replace(at_least=structure._replace(protected=structure.protected & False))
    progress(1)
    if best is None:
        return None
    objective, structure = best
    trimmed = _trimmed(candidates, limits, structure, cuts, seconds / 4)
    if survives and any(_broken_cuts(candidates, trimmed)):
        trimmed = structure
    return trimmed._replace(gap=max(objective - bound, 0) * _DOLLARS)


def _trimmed(
    candidates: Candidates, limits: Rules, structure: Structure, cuts: set[_Cut], seconds: float
) -> Structure:
    """The cheapest part of `structure` that protects the same. The most value leaves much money unchecked."""
    if limits.budget is None or not structure.protected.any():
        return structure
    kept = structure._replace(pairs=0 * structure.pairs if limits.at_least is None else limits.at_least.pairs)
    model = _Model(candidates, Rules(at_least=kept, at_most=structure), None, cuts)
    x, _ = model.program.solve_integer(seconds, lambda: None)
    trimmed = structure if x is None else model.structure(x)
    return trimmed if trimmed.capital <= limits.budget else structure


def must_protect(candidates: Candidates) -> Bool[np.ndarray, "site class"]:
    """The traffic whose target PQC misses and QKD could meet."""
    worth, params, has = candidates.worth, candidates.bare.params, candidates.has
    if not candidates.options.plans or candidates.options.protect == "all":
        return has
    on_pqc, with_key = worth.on_pqc, worth.with_key
    if params.sla.scope == "mean":
        on_pqc, with_key = (down.sum(axis=0, keepdims=True) / has.sum(axis=0) for down in (on_pqc, with_key))
    return has & (on_pqc > params.traffic.allowed) & (with_key <= params.traffic.allowed)


def protected_value(candidates: Candidates) -> Float[np.ndarray, "site class"]:
    """The losses that QKD avoids, with the downtime of one typical pool counted against it."""
    worth, usable = candidates.worth, candidates.most > 0
    loss = np.median(candidates.loss[usable]) if usable.any() else 0.0
    return np.where(
        candidates.has, worth.secrets + worth.downtime * (worth.on_pqc - worth.with_key - loss), 0
    )


class _Prices(NamedTuple):
    chain: Float[np.ndarray, " kind"]
    load_bps: Float[np.ndarray, " kind"]  # through the storage that it calls for
    site: float
    protected: Float[np.ndarray, "site class"]  # likewise


def _prices(candidates: Candidates, items: Items) -> _Prices:
    stored, nothing = items.bit * candidates.bits_per_bps, np.zeros(candidates.has.shape)
    if candidates.is_pairwise:
        return _Prices(candidates.price(items), 2 * stored, items.site, nothing)
    typical = np.median(stored[candidates.most > 0]) if candidates.most.any() else 0.0
    site = items.site + items.bit * candidates.options.b_max[0]
    return _Prices(candidates.price(items), 0 * stored, site, typical * candidates.worth.demand_bps)


class _Model:
    def __init__(
        self, candidates: Candidates, limits: Rules, tree: np.ndarray | None, cuts: set[_Cut]
    ) -> None:
        self._candidates, self.program = candidates, LinearProgram()
        program, options, routes = self.program, candidates.options, len(candidates.routes)
        least, most = candidates.least, candidates.most
        surely, possibly = np.zeros_like(candidates.has), candidates.has
        if limits.at_least is not None:
            least, surely = np.maximum(least, limits.at_least.pairs), limits.at_least.protected
        if limits.meets_slas:
            live = np.bincount(candidates.route, most, routes) > 0
            surely = surely | must_protect(candidates) & ~candidates.graph.cut_off(live)[:, None]
        if limits.at_most is not None:
            most, possibly = np.maximum(least, limits.at_most.pairs), limits.at_most.protected
        self._unit = max(candidates.worth.demand_bps.sum(axis=1).max(), 1e-9)
        self._live = np.bincount(candidates.route, most, routes) > 0
        self._most = most
        self.pairs = program.variables(len(most), high=most, low=least, integer=True)
        # Parts of a class are allowed where that only shows how near the links can come, and in a large
        # network, where it is far faster and the few parts are dropped afterwards.
        whole = options.plans and surely.size <= _WHOLE_CLASSES
        self.protected = program.variables(surely.shape, high=possibly, low=surely, integer=whole)
        self.equipped = program.variables(len(surely), high=1, integer=True)
        self.used = program.variables(routes, high=self._live, integer=True)
        self.load = program.variables(
            len(most), high=np.where(most > 0, np.inf, 0) if candidates.is_pairwise else 0
        )

        self._need_each_other()
        if candidates.is_pairwise:
            self._relay_key()
        else:
            self._pool_key()
        if options.plans:
            self._join_up(tree)
        else:
            self._one_chain_each()
        for cut in cuts:
            self._survive(cut)
        if limits.something:
            program.add(program.rows(-1.0), self.protected, -1.0)
        self._price(limits.budget)

    def structure(self, x: np.ndarray) -> Structure:
        candidates = self._candidates
        pairs, protected = np.rint(x[self.pairs]).astype(int), x[self.protected] > 1 - 1e-5
        capital = self._spent(candidates.worth.capital) @ x - self._sunk()
        cost, value = self._spent(candidates.worth.npv) @ x, protected_value(candidates)[protected].sum()
        return Structure(pairs, protected, x[self.load] * self._unit, max(capital, 0.0), cost, value, 0.0)

    def _need_each_other(self) -> None:
        """A route is used if it has chains. Both its sites, and any with protected traffic, manage keys."""
        program, candidates = self.program, self._candidates
        zeros = np.zeros(len(self.used))
        at_least, at_most = program.rows(zeros), program.rows(zeros)
        program.add(at_least, self.used)
        program.add(at_least[candidates.route], self.pairs, -1.0)
        program.add(at_most[candidates.route], self.pairs)
        most = np.maximum(
            candidates.options.max_pairs, np.bincount(candidates.route, candidates.least, len(zeros))
        )
        program.add(at_most, self.used, -most)
        program.at_most(self.used[:, None], self.equipped[candidates.graph.site_ends])
        program.at_most(self.protected, self.equipped[:, None])

    def _relay_key(self) -> None:
        program, candidates, graph = self.program, self._candidates, self._candidates.graph
        demand = candidates.worth.demand_bps / self._unit
        # No chain can be asked for more than all the traffic, which keeps the relaxation tight.
        program.at_most(self.load, self.pairs, np.minimum(candidates.load_bps / self._unit, demand.sum()))
        carried = program.rows(np.zeros(len(self.used)), equal=True)
        program.add(carried[candidates.route], self.load, -1.0)
        to_centre = np.where(candidates.to_centre, demand, 0)
        for commodity in keyflow.commodities(program, graph, self._live, carried, hop_cost=0.0):
            program.add(
                commodity.balance[:, None], self.protected[commodity.sites], -to_centre[commodity.sites]
            )
        nearby, divided = (
            program.variables(graph.site_ends.shape),
            program.rows(np.zeros(len(demand)), equal=True),
        )
        program.add(carried[:, None], nearby)
        program.add(divided[graph.site_ends], nearby)
        program.add(divided[:, None], self.protected, to_centre - demand)
        program.at_most(nearby, self.used[:, None], (demand - to_centre).sum(axis=1)[graph.site_ends])
        if candidates.options.plans:
            # A centre's own traffic crosses no link. It is protected only along with some that does.
            at_home = (graph.node == graph.centre)[:, None] & candidates.to_centre
            of_centre = np.broadcast_to(graph.centre[:, None], at_home.shape)
            in_use, served = program.variables(len(demand), high=1), program.rows(np.zeros(len(demand)))
            program.at_most(self.protected[at_home], in_use[of_centre[at_home]])
            program.add(served, in_use)
            program.add(served[of_centre[~at_home]], self.protected[~at_home], -1.0)
        stranded = graph.cut_off(self._live)
        program.high[self.protected[np.ix_(stranded, candidates.to_centre)]] = 0

    def _pool_key(self) -> None:
        program, candidates = self.program, self._candidates
        needed = candidates.headroom[:, None] * candidates.worth.demand_bps / self._unit
        ends, short = candidates.graph.site_ends[candidates.route], program.rows(np.zeros(len(needed)))
        program.add(short[:, None], self.protected, needed)
        # The sharing rule gives a site its margin exactly, so rounding is allowed for.
        supplied = np.minimum(candidates.end_rates() / self._unit * (1 + 1e-9), needed.sum(axis=1)[ends])
        program.add(short[ends], self.pairs[:, None], -supplied)

    def _one_chain_each(self) -> None:
        """Parallel links get the same, since `network.trusted` cannot tell them apart."""
        program, candidates = self.program, self._candidates
        program.add(program.rows(np.ones(len(self.used)), equal=True)[candidates.route], self.pairs)
        first: dict[frozenset[str], int] = {}
        twin = [first.setdefault(frozenset(route.ends), i) for i, route in enumerate(candidates.routes)]
        by_route = self.pairs.reshape(len(self.used), -1)
        program.at_most(by_route, by_route[twin])

    def _join_up(self, tree: Int[np.ndarray, " site"] | None) -> None:
        """Each site that manages keys sends one unit to its centre, over routes that are used."""
        program, candidates, graph = self.program, self._candidates, self._candidates.graph
        # What is built already stays, even where it cannot be joined up.
        program.high[self.protected[graph.cut_off(self._live)]] = 0
        joined = program.variables(len(self.equipped), high=1)
        program.at_most(self.protected, joined[:, None])
        ends = graph.site_ends[candidates.route[candidates.least > 0]]
        new = np.setdiff1d(np.arange(len(joined)), ends)
        program.at_most(self.equipped[new], joined[new])
        program.high[joined[graph.cut_off(self._live)]] = 0
        # Each pool on a site's way adds to the downtime of its traffic to the centre.
        hop_cost = 0.0
        if candidates.is_pairwise and (self._most > 0).any():
            penalties = candidates.worth.downtime[:, candidates.to_centre].sum(axis=1).mean()
            hop_cost = np.median(candidates.loss[self._most > 0]) * penalties / _DOLLARS
        anywhere = program.rows(np.full(len(self.used), np.inf))
        for commodity in keyflow.commodities(program, graph, self._live, anywhere, hop_cost=hop_cost):
            sites, routes, ends = commodity.sites, commodity.chains, graph.ends[commodity.chains]
            program.add(commodity.balance, joined[sites], -1.0)
            allowed = 1.0 if tree is None else tree[ends] == routes[:, None]
            towards = program.variables(ends.shape, high=allowed)
            program.at_most(commodity.flow, towards, len(sites))
            one_way = program.rows(np.zeros(len(routes)))
            program.add(one_way[:, None], towards)
            program.add(one_way, self.used[routes], -1.0)
            # The unit leaves by a whole route. The flow alone would ask for only a sliver of one.
            leaves = program.rows(np.zeros(len(sites)))
            program.add(leaves, joined[sites])
            site, route, end = np.nonzero(graph.node[sites][:, None, None] == ends[None])
            program.add(leaves[site], towards[route, end], -1.0)
            if tree is not None:
                onward = tree[ends] == routes[:, None]
                next_up = program.variables(len(graph.node), high=1)
                program.at_most(towards[onward], next_up[ends[onward]])
                program.at_most(next_up[ends[onward]], towards[onward])
                inner = onward & (ends[:, ::-1] != commodity.centre)
                program.at_most(towards[inner], next_up[ends[:, ::-1][inner]])

    def _survive(self, cut: _Cut) -> None:
        program, candidates = self.program, self._candidates
        other = program.rows(0.0)
        program.add(other, self.used[cut.route])
        program.add(other, self.used[list(cut.across)], -1.0)
        if candidates.is_pairwise:
            spare, across = program.rows(0.0), np.isin(candidates.route, cut.across)
            program.add(spare, self.load[across | (candidates.route == cut.route)])
            program.add(spare, self.pairs[across], -candidates.rate_bps[across] / self._unit)

    def _spent(self, items: Items) -> Float[np.ndarray, " variable"]:
        spent = np.zeros(len(self.program.cost))
        prices = _prices(self._candidates, items)
        spent[self.pairs], spent[self.load] = prices.chain, prices.load_bps * self._unit
        spent[self.equipped], spent[self.protected] = prices.site, prices.protected
        return spent

    def _sunk(self) -> float:
        candidates, prices = self._candidates, self._candidates.worth.capital._replace(bit=0.0)
        return (
            candidates.price(prices) @ candidates.least
            + prices.site * candidates.equipped(candidates.least).sum()
        )

    def _price(self, budget: float | None) -> None:
        program, candidates = self.program, self._candidates
        cost, value = self._spent(candidates.worth.npv), protected_value(candidates)
        if budget is not None:
            capital = self._spent(candidates.worth.capital)
            within = program.rows((budget + self._sunk()) / _DOLLARS)
            program.add(within, np.flatnonzero(capital), capital[capital != 0] / _DOLLARS)
            # Of two structures that protect the same, the cheaper wins.
            program.cost = 1e-4 * (program.cost + cost / _DOLLARS)
            program.cost[self.protected] -= value / _DOLLARS
            return
        cost[self.protected] -= value if candidates.options.plans else 0
        program.cost += cost / _DOLLARS
        # Leaving out what must be protected costs more than any way of protecting it, but is possible.
        needed = self.protected[must_protect(candidates)]
        dearest = max(candidates.price(candidates.worth.npv).max(initial=0), _DOLLARS) / _DOLLARS
        left_out, rows = program.variables(len(needed), 30 * dearest), program.rows(-np.ones(len(needed)))
        program.add(rows, needed, -1.0)
        program.add(rows, left_out, -1.0)
        program.variables(
            1, candidates.worth.pqc_npv / _DOLLARS, low=1, high=1
        )  # so the gap is relative to the NPV


def _tree(candidates: Candidates) -> Int[np.ndarray, " site"]:
    """For each node, the route by which it joins its centre: Prim's tree, drawn towards shortest paths."""
    graph, price = candidates.graph, candidates.price(candidates.worth.npv)
    typical = np.median(candidates.worth.demand_bps.sum(axis=1))
    carries = (
        candidates.load_bps if candidates.is_pairwise else candidates.rate_bps / (2 * candidates.headroom[0])
    )
    price = np.where(candidates.most > 0, price * np.maximum(typical / np.maximum(carries, 1e-9), 1), np.inf)
    cost = (
        np.where(candidates.least > 0, 0, price)
        .reshape(len(candidates.routes), -1)
        .min(axis=1, initial=np.inf)
    )
    shallow = _SHALLOW if candidates.is_pairwise else 0.0
    tree, around = np.full(len(graph.node), -1), nx.MultiGraph()
    around.add_nodes_from(graph.node.tolist())
    around.add_edges_from(
        (*graph.ends[route].tolist(), route) for route in np.flatnonzero(np.isfinite(cost)).tolist()
    )
    queue = [(0.0, 0.0, centre, -1, centre) for centre in np.unique(graph.centre).tolist()]
    reached = set()
    while queue:
        _, distance, node, route, centre = heapq.heappop(queue)
        if node in reached:
            continue
        reached.add(node)
        tree[node] = route
        for _, other, link in around.edges(node, keys=True):
            # A site that belongs to another centre is left to that one for as long as possible.
            foreign = 1e15 if graph.centre[other] != centre else 0.0
            heapq.heappush(
                queue, (cost[link] + shallow * distance + foreign, distance + cost[link], other, link, centre)
            )
    return tree


def _cut(candidates: Candidates, route: int, side: set[int]) -> _Cut:
    inside = np.isin(candidates.graph.ends, list(side))
    across = (inside[:, 0] != inside[:, 1]) & ~candidates.graph.fails_with(route)
    return _Cut(route, tuple(np.flatnonzero(across).tolist()))


def _replaceable(candidates: Candidates) -> list[int]:
    """The routes that must have a way round: those for which the fibre offers one."""
    live, ends = np.bincount(candidates.route, candidates.most) > 0, candidates.graph.ends
    return np.flatnonzero(live & ~candidates.graph.bridges(live) & (ends[:, 0] != ends[:, 1])).tolist()


def _cuts_round_sites(candidates: Candidates) -> Iterator[_Cut]:
    for route in _replaceable(candidates):
        yield from (_cut(candidates, route, {node}) for node in candidates.graph.ends[route].tolist())


def _broken_cuts(candidates: Candidates, structure: Structure) -> Iterator[_Cut]:
    """For each route that has too little round it, the narrowest place, seen from either end."""
    count = len(candidates.routes)
    used = np.bincount(candidates.route, structure.pairs, count) > 0
    load = np.bincount(candidates.route, structure.load_bps, count)
    spare = np.bincount(candidates.route, structure.pairs * candidates.rate_bps, count) - load
    # Whole numbers keep the maximum flow exact. Even a route without load needs some way round.
    load, spare = np.maximum(np.floor(0.999 * load), 1), np.maximum(np.ceil(spare), 1)
    ends, graph = candidates.graph.ends.tolist(), nx.Graph()
    for route in np.flatnonzero(used).tolist():
        before = graph.get_edge_data(*ends[route], {"capacity": 0})["capacity"]
        graph.add_edge(*ends[route], capacity=before + int(spare[route]))
    for route in filter(used.__getitem__, _replaceable(candidates)):
        failed = np.flatnonzero(used & candidates.graph.fails_with(route)).tolist()
        for lost in failed:
            graph.edges[ends[lost]]["capacity"] -= int(spare[lost])
        for start, goal in (ends[route], ends[route][::-1]):
            width, (_, side) = nx.minimum_cut(graph, start, goal)
            if width >= load[route]:
                break
            yield _cut(candidates, route, side)
        for lost in failed:
            graph.edges[ends[lost]]["capacity"] += int(spare[lost])
