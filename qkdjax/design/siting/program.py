"""The mixed-integer program that proposes a structure. `docs/plan.md` writes it out, with the same names.

It knows mean demand, and one disturbance at a time. The simulation judges what it proposes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qkdjax.core.linear_program import LinearProgram
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.covers import COVERS, RING, STANDBY, Covers
from qkdjax.design.siting.tree import NO_RUN
from qkdjax.design.siting.ways import WayFinder, Ways
from qkdjax.design.worth import Items
from qkdjax.network import keyflow

DOLLARS = 1e5  # the program's unit of money
_WHOLE_CLASSES = 300  # pairs of a site and a class; with more, `protected` is rounded down afterwards
_LEFT_OUT_CHAINS = 30  # leaving needed traffic on PQC is charged as this many of the dearest chain
_TIE_BREAK = 1e-4  # the weight of cost where value is maximised


class Rules(NamedTuple):
    """What a structure must keep to. With a `budget` it protects the most value, and else it costs least."""

    budget: float | None = None
    survives: bool = False  # every link has a way round, if the fibre offers one
    meets_slas: bool = False  # it protects all needed traffic that a key path can reach
    something: bool = False  # it protects some traffic
    at_least: Structure | None = None
    at_most: Structure | None = None
    tree: Int[np.ndarray, " site"] | None = None  # as `grow_tree` gives it; no other run gets new chains


class Estimate(NamedTuple):
    """A structure with the program's own figures for it."""

    structure: Structure
    load_bps: Float[np.ndarray, "run cover"]
    capital: float  # spent in year 0, without what is built already
    cost: float  # the present value of all that is built
    value: float  # that of the losses that it avoids


def estimate(candidates: Candidates, covers: Covers, structure: Structure, load_bps: np.ndarray) -> Estimate:
    """Price a structure as the program does."""

    def spent(items: Items) -> float:
        prices = covers.prices(candidates, items)
        on_links = prices.chains @ structure.chains + np.sum(prices.load_bps * load_bps)
        at_sites = (
            prices.equipped @ candidates.equipped(structure) + prices.protected[structure.protected].sum()
        )
        return float(on_links + at_sites)

    worth = candidates.worth
    capital = spent(worth.capital) - candidates.equipment(candidates.built, worth.capital)
    value = float(covers.value(candidates)[structure.protected].sum())
    return Estimate(structure, load_bps, max(capital, 0.0), spent(worth.npv), value)


class Program:
    """The program of one set of `rules`. Each attribute in lower case holds the numbers of some variables.

    Key is measured in units of the largest demand of any site, since the solver's tolerances are absolute.
    """

    def __init__(self, candidates: Candidates, covers: Covers, rules: Rules) -> None:
        self._candidates = candidates
        self._covers = covers
        self._rules = rules
        self._graph = candidates.graph
        self._unit = max(candidates.worth.demand_bps.sum(axis=1).max(), 1e-9)
        self._demand = candidates.worth.demand_bps / self._unit
        self.linear = LinearProgram()

        self._add_variables()
        self._tie_chains_to_runs_and_sites()
        if candidates.is_pairwise:
            self._carry_loads()
            self._relay_key()
        else:
            self._pool_key()
        if candidates.options.plans:
            self._join_up()
            self._give_ways_round()
            if rules.tree is not None:
                self._grow_outwards(rules.tree)
        else:
            self._one_chain_on_each_run()
        if rules.something:
            self.linear.add(self.linear.rows(-1.0), self.protected, -1.0)
        if rules.budget is None:
            self._minimise_cost()
        else:
            self._maximise_value(rules.budget)

    def read(self, x: np.ndarray) -> Estimate:
        """Return the structure in a solution."""
        structure = Structure(np.rint(x[self.chains]).astype(int), x[self.protected] > 1 - 1e-5)
        return estimate(self._candidates, self._covers, structure, x[self.covered_load] * self._unit)

    def rounded_chains(self, x: np.ndarray) -> Int[np.ndarray, " kind"]:
        """Round a solution in which nothing was held to whole numbers. Each run gets its main kind alone."""
        candidates = self._candidates
        is_used = x[self.used] >= 0.5
        key_bps = (x[self.chains] * candidates.rate_bps).reshape(len(is_used), -1)
        main_kind = np.ravel_multi_index((np.arange(len(is_used)), key_bps.argmax(axis=1)), key_bps.shape)
        count = np.rint(key_bps.sum(axis=1) / np.maximum(candidates.rate_bps[main_kind], 1e-9))
        chains = np.zeros(len(self.chains), int)
        chains[main_kind[is_used]] = np.maximum(count[is_used], 1)
        return np.clip(chains, self.linear.low[self.chains], self.linear.high[self.chains]).astype(int)

    def _add_variables(self) -> None:
        candidates = self._candidates
        rules = self._rules
        linear = self.linear
        least = candidates.least
        most = candidates.most
        surely = np.zeros_like(candidates.has)
        possibly = candidates.has
        if rules.at_least is not None:
            least = np.maximum(least, rules.at_least.chains)
            surely = rules.at_least.protected
        if rules.at_most is not None:
            most = np.maximum(least, rules.at_most.chains)
            possibly = rules.at_most.protected
        if rules.tree is not None:
            is_indoors = candidates.km[candidates.run] == 0
            most = np.where(np.isin(candidates.run, rules.tree) | is_indoors, most, least)
        may_be_used = candidates.by_run(most) > 0
        self._live = candidates.live & may_be_used
        self._ways = WayFinder(candidates, self._live)
        if rules.meets_slas:
            surely = surely | (candidates.needed & candidates.within_reach(self._live))

        # In a large network, parts of a class are far faster to solve for, and only a few sites get one.
        # Where trusted nodes are placed, the parts only show how near the links can come.
        is_whole = candidates.options.plans and surely.size <= _WHOLE_CLASSES
        self.chains = linear.variables(len(most), high=most, low=least, integer=True)
        self.protected = linear.variables(surely.shape, high=possibly, low=surely, integer=is_whole)
        self.equipped = linear.variables(len(surely), high=1, integer=True)
        self.used = linear.variables(len(may_be_used), high=may_be_used, integer=True)

        capacity = self._covers.capacity_bps * (most > 0)[:, None]
        self._may_cover = capacity.reshape(len(may_be_used), -1, COVERS).any(axis=1) & candidates.is_pairwise
        self.cover = linear.variables(self._may_cover.shape, high=self._may_cover, integer=True)
        self.covered_load = linear.variables(self._may_cover.shape, high=np.where(self._may_cover, np.inf, 0))
        self.load = linear.variables(len(may_be_used))

    def _tie_chains_to_runs_and_sites(self) -> None:
        """A run is used if it has chains. Both its sites, and any with protected traffic, manage keys."""
        candidates = self._candidates
        linear = self.linear
        nothing = np.zeros(len(self.used))
        at_least = linear.rows(nothing)
        linear.add(at_least, self.used)
        linear.add(at_least, self.cover[:, STANDBY])
        linear.add(at_least[candidates.run], self.chains, -1.0)
        at_most = linear.rows(nothing)
        linear.add(at_most[candidates.run], self.chains)
        linear.add(at_most, self.used, -candidates.most_on_run)
        linear.at_most(self.used[:, None], self.equipped[self._graph.site_ends])
        linear.at_most(self.protected, self.equipped[:, None])

    def _carry_loads(self) -> None:
        """A used run has one cover, and its chains carry its load under that."""
        candidates = self._candidates
        linear = self.linear
        runs = len(self.used)
        has_cover = self._may_cover.any(axis=1)
        one_cover = linear.rows(np.zeros(runs), equal=True)
        linear.add(one_cover[:, None], self.cover)
        linear.add(one_cover[has_cover], self.used[has_cover], -1.0)
        total = linear.rows(np.zeros(runs), equal=True)
        linear.add(total[:, None], self.covered_load)
        linear.add(total, self.load, -1.0)

        # No chain can be asked for more than all the traffic, which keeps the relaxation tight.
        capacity = np.minimum(self._covers.capacity_bps / self._unit, self._demand.sum())
        within_capacity = linear.rows(np.zeros((runs, COVERS)))
        linear.add(within_capacity, self.covered_load)
        linear.add(within_capacity[candidates.run], self.chains[:, None], -capacity)
        within_any_capacity = linear.rows(np.zeros(runs))
        linear.add(within_any_capacity, self.load)
        linear.add(within_any_capacity[candidates.run], self.chains, -capacity.max(axis=1))
        widest = capacity.reshape(runs, -1, COVERS).max(axis=1) * candidates.most_on_run[:, None]
        linear.at_most(self.covered_load, self.cover, np.minimum(widest, self._demand.sum()))

    def _relay_key(self) -> None:
        """A run's load is all the traffic that crosses it, to the centres and to neighbours."""
        candidates = self._candidates
        linear = self.linear
        graph = self._graph
        carried = linear.rows(np.zeros(len(self.used)), equal=True)
        linear.add(carried, self.load, -1.0)
        to_centre = np.where(candidates.to_centre, self._demand, 0)
        for commodity in keyflow.commodities(linear, graph, self._live, carried, hop_cost=0.0):
            sites = commodity.sites
            linear.add(commodity.balance[:, None], self.protected[sites], -to_centre[sites])
        linear.high[self.protected[np.ix_(graph.cut_off(self._live), candidates.to_centre)]] = 0

        to_neighbours = self._demand - to_centre
        if graph.peers is None:
            self._send_to_any_neighbour(carried, to_neighbours)
        else:
            self._send_to_peers(carried, to_neighbours, graph.peers)

    def _send_to_any_neighbour(self, carried: np.ndarray, demand: np.ndarray) -> None:
        """A site divides its traffic to neighbours over its own used runs."""
        linear = self.linear
        ends = self._graph.site_ends
        sent = linear.variables(ends.shape)
        linear.add(carried[:, None], sent)
        linear.at_most(sent, self.used[:, None], demand.sum(axis=1)[ends])
        divided = linear.rows(np.zeros(len(demand)), equal=True)
        linear.add(divided[ends], sent)
        linear.add(divided[:, None], self.protected, -demand)

    def _send_to_peers(self, carried: np.ndarray, demand: np.ndarray, peers: np.ndarray) -> None:
        """The traffic between two peers takes their own runs if one is used, and else open ways round."""
        linear = self.linear
        ways = Ways.of([self._ways.between(*nodes) for nodes in self._graph.node[peers].tolist()])
        part = demand[peers] / np.bincount(peers.ravel(), minlength=len(demand))[peers][..., None]
        sent = linear.variables(len(ways.owner))
        linear.add(carried[ways.leg_run], sent[ways.leg_way])
        divided = linear.rows(np.zeros(len(peers)), equal=True)
        linear.add(divided[ways.owner], sent)
        linear.add(divided[:, None, None], self.protected[peers], -part)

        is_open = self._open_ways(ways)
        linked = linear.variables(len(peers), high=1)
        linear.at_most(self.protected[peers][..., ~self._candidates.to_centre], linked[:, None, None])
        some_way = linear.rows(np.zeros(len(peers)))
        linear.add(some_way, linked)
        linear.add(some_way[ways.owner], is_open, -1.0)

        pair_demand = part.sum(axis=(1, 2))
        linear.at_most(sent, is_open, pair_demand[ways.owner])
        legs = np.bincount(ways.leg_way, minlength=len(ways.owner))
        is_direct = legs[ways.leg_way] == 1
        direct_pair = ways.owner[ways.leg_way[is_direct]]
        # Each pair gets one variable that is 1 if any of its own runs is used, and then closes the others.
        has_own = linear.variables(len(peers), high=1)
        linear.at_most(self.used[ways.leg_run[is_direct]], has_own[direct_pair])
        relayed_only_without = linear.rows(np.ones(len(peers)))
        linear.add(relayed_only_without, has_own)
        linear.add(relayed_only_without[ways.owner[legs > 1]], is_open[legs > 1])

    def _open_ways(self, ways: Ways) -> np.ndarray:
        """Add and return the share of its owner's traffic that each way may take. Its runs must be used."""
        is_open = self.linear.variables(len(ways.owner), high=1)
        crossed_run, leg_crossing = ways.crossings()
        over_used_runs = self.linear.rows(np.zeros(len(crossed_run)))
        self.linear.add(over_used_runs[leg_crossing], is_open[ways.leg_way])
        self.linear.add(over_used_runs, self.used[crossed_run], -1.0)
        return is_open

    def _pool_key(self) -> None:
        """A site's parts of its chains cover its protected demand, with its headroom."""
        candidates = self._candidates
        linear = self.linear
        wanted = self._covers.headroom[:, None] * self._demand
        ends = self._graph.site_ends[candidates.run]
        # The sharing rule gives a site its margin exactly, so rounding is allowed for.
        end_rates = candidates.end_rates(candidates.worth.demand_bps) / self._unit * (1 + 1e-9)
        supplied = linear.rows(np.zeros(len(wanted)))
        linear.add(supplied[:, None], self.protected, wanted)
        linear.add(supplied[ends], self.chains[:, None], -np.minimum(end_rates, wanted.sum(axis=1)[ends]))

    def _one_chain_on_each_run(self) -> None:
        """Parallel runs get the same kind, since `network.trusted` cannot tell them apart."""
        candidates = self._candidates
        linear = self.linear
        one_chain = linear.rows(np.ones(len(self.used)), equal=True)
        linear.add(one_chain[candidates.run], self.chains)
        first_between: dict[frozenset[str], int] = {}
        first = [
            first_between.setdefault(frozenset(run.ends), number)
            for number, run in enumerate(candidates.runs)
        ]
        by_run = self.chains.reshape(len(self.used), -1)
        linear.at_most(by_run, by_run[first])

    def _join_up(self) -> None:
        """Each site that manages keys sends one unit of `joined` to its centre, over runs that are used."""
        candidates = self._candidates
        linear = self.linear
        graph = self._graph
        joined = linear.variables(len(self.equipped), high=~graph.cut_off(self._live))
        linear.at_most(self.protected, joined[:, None])
        # What is built already stays, even where it cannot be joined up.
        is_new = ~candidates.equipped(candidates.built)
        linear.at_most(self.equipped[is_new], joined[is_new])

        hop_cost = 0.0
        if candidates.is_pairwise:
            self._protect_centres_only_with_others()
            # Each pool on a site's way adds to the downtime of its traffic to the centre.
            penalties = candidates.worth.downtime[:, candidates.to_centre].sum(axis=1).mean()
            hop_cost = self._covers.loss * penalties / DOLLARS
        unlimited = linear.rows(np.full(len(self.used), np.inf))
        for commodity in keyflow.commodities(linear, graph, self._live, unlimited, hop_cost=hop_cost):
            sites = commodity.sites
            ends = graph.ends[commodity.chains]
            linear.add(commodity.balance, joined[sites], -1.0)
            towards = linear.variables(ends.shape, high=1)
            linear.at_most(commodity.flow, towards, len(sites))
            one_direction = linear.rows(np.zeros(len(ends)))
            linear.add(one_direction[:, None], towards)
            linear.add(one_direction, self.used[commodity.chains], -1.0)
            # The unit leaves by a whole run. The flow alone would ask for only a sliver of one.
            leaves = linear.rows(np.zeros(len(sites)))
            linear.add(leaves, joined[sites])
            site, run, end = np.nonzero(graph.node[sites][:, None, None] == ends[None])
            linear.add(leaves[site], towards[run, end], -1.0)

    def _grow_outwards(self, tree: np.ndarray) -> None:
        """A new run of the tree is used only after the one before it. This only makes the search faster."""
        nodes = np.flatnonzero(tree != NO_RUN)
        parent = self._graph.ends[tree[nodes]].sum(axis=1) - nodes
        is_new = self._candidates.by_run(self._candidates.least)[tree[nodes]] == 0
        follows = is_new & (tree[parent] != NO_RUN)
        self.linear.at_most(self.used[tree[nodes[follows]]], self.used[tree[parent[follows]]])
        outer = nodes[~self._candidates.equipped(self._candidates.built)[nodes]]
        self.linear.at_most(self.equipped[outer], self.used[tree[outer]])

    def _protect_centres_only_with_others(self) -> None:
        """A centre's own traffic crosses no link, so it is protected only along with some that does."""
        linear = self.linear
        graph = self._graph
        at_home = self._candidates.at_home
        centre = np.broadcast_to(graph.centre[:, None], at_home.shape)
        serves = linear.variables(len(graph.node), high=1)
        linear.at_most(self.protected[at_home], serves[centre[at_home]])
        serves_others = linear.rows(np.zeros(len(graph.node)))
        linear.add(serves_others, serves)
        linear.add(serves_others[centre[~at_home]], self.protected[~at_home], -1.0)

    def _give_ways_round(self) -> None:
        """A ringed run has open ways round, which can relay its load beside their own."""
        candidates = self._candidates
        linear = self.linear
        # To survive a cut, a run needs a way round for all its load, whatever its cover.
        if self._rules.survives:
            runs = np.flatnonzero(candidates.can_be_ringed)
            ringed = self.used[runs]
            load = self.load[runs]
            relayed_share = max(self._covers.relayed_share, 1)
        else:
            runs = np.flatnonzero(self._may_cover[:, RING])
            ringed = self.cover[runs, RING]
            load = self.covered_load[runs, RING]
            relayed_share = self._covers.relayed_share
        ways = Ways.of([self._ways.round(run) for run in runs.tolist()])
        some_way = linear.rows(np.zeros(len(runs)))
        linear.add(some_way, ringed)
        linear.add(some_way[ways.owner], self._open_ways(ways), -1.0)
        if not candidates.is_pairwise:
            return

        relayed = linear.variables(len(ways.owner))
        all_relayed = linear.rows(np.zeros(len(runs)))
        linear.add(all_relayed, load, relayed_share)
        linear.add(all_relayed[ways.owner], relayed, -1.0)
        crossed_run, leg_crossing = ways.crossings()
        spare = linear.variables(len(self.used))
        has_spare = linear.rows(np.zeros(len(self.used)))
        linear.add(has_spare, spare)
        linear.add(has_spare, self.load)
        linear.add(has_spare[candidates.run], self.chains, -candidates.rate_bps / self._unit)
        within_spare = linear.rows(np.zeros(len(crossed_run)))
        linear.add(within_spare[leg_crossing], relayed[ways.leg_way])
        linear.add(within_spare, spare[crossed_run], -1.0)

    def _spent(self, items: Items) -> Float[np.ndarray, " variable"]:
        """Return what one unit of each variable costs, in the program's unit of money."""
        prices = self._covers.prices(self._candidates, items)
        spent = np.zeros(len(self.linear.cost))
        spent[self.chains] = prices.chains
        spent[self.covered_load] = prices.load_bps * self._unit
        spent[self.equipped] = prices.equipped
        spent[self.protected] = prices.protected
        return spent / DOLLARS

    def _minimise_cost(self) -> None:
        candidates = self._candidates
        linear = self.linear
        linear.cost += self._spent(candidates.worth.npv)
        if candidates.options.plans:
            linear.cost[self.protected] -= self._covers.value(candidates) / DOLLARS
        # Leaving needed traffic on PQC costs more than any way of protecting it, but is possible.
        dearest = max(candidates.price(candidates.worth.npv).max(), DOLLARS) / DOLLARS
        needed = self.protected[candidates.needed]
        left_out = linear.variables(len(needed), _LEFT_OUT_CHAINS * dearest)
        protected_or_left_out = linear.rows(-np.ones(len(needed)))
        linear.add(protected_or_left_out, needed, -1.0)
        linear.add(protected_or_left_out, left_out, -1.0)
        # With this constant the objective is the whole NPV, to which the solver's gap is relative.
        linear.variables(1, candidates.worth.pqc_npv / DOLLARS, low=1, high=1)

    def _maximise_value(self, budget: float) -> None:
        candidates = self._candidates
        linear = self.linear
        worth = candidates.worth
        capital = self._spent(worth.capital)
        sunk = candidates.equipment(candidates.built, worth.capital)
        within_budget = linear.rows((budget + sunk) / DOLLARS)
        linear.add(within_budget, np.flatnonzero(capital), capital[capital != 0])
        # Of two structures that protect the same, the cheaper wins.
        linear.cost = _TIE_BREAK * (linear.cost + self._spent(worth.npv))
        linear.cost[self.protected] -= self._covers.value(candidates) / DOLLARS
