"""How much of the traffic the chains can key, and which of them must be raised to key more.

The key check in `estimation/keycheck.py` asks both. `_MaximumFlow` is the linear program that answers the
first question, and `_SmallChanges` the one that answers the second.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.core.linear_program import LinearProgram
from qkdjax.network import peers
from qkdjax.network.keyflow import CENTRE, NEIGHBOUR, Demand, commodities
from qkdjax.network.keygraph import KeyGraph

_ROUNDING = 1e-7  # the solver's tolerance, in units of the largest demand
# A chain with less than this share of its rate to spare counts as full. Otherwise the advice would name one
# of two nearly equal links in series, and raising it would gain next to nothing.
_NEARLY_FULL = 0.01
# Each remedy takes a solve, and so does each chain that is tested for whether its remedy needs it. On a large
# network a solve takes about a second, so one of each must do.
_MOST_TRIES = 8
_LARGE_NETWORK_CHAINS = 1000

ChainMask = Bool[np.ndarray, " chain"]


class Capacity:
    """The maximum flow of key. Traffic that starts at its own centre needs no chain, and is left out.

    `share` is the part of the demand that the best routing could key. If it is under 1, `binding` and
    `remedies` say where more key would raise it.
    """

    def __init__(self, graph: KeyGraph, rate: Float[np.ndarray, " chain"], demand: Demand) -> None:
        self.share = 1.0
        self._live = rate > 0
        self._tries = _MOST_TRIES
        if len(rate) > _LARGE_NETWORK_CHAINS:
            self._tries = 1

        demand = demand.copy()
        demand[graph.node == graph.centre, CENTRE] = 0
        if not demand.any():
            return
        unit = demand.max()
        best = _MaximumFlow(graph, self._live, rate / unit, demand / unit)
        share = float(best.keyed * unit / demand.sum())
        if share < 1 - _ROUNDING:
            self.share = max(0.0, share)
            self._changes = _SmallChanges(best)

    @functools.cached_property
    def binding(self) -> ChainMask:
        """The chains to raise together for the fastest gain. They include each one that would help alone."""
        if self.share == 1:
            return np.zeros_like(self._live)
        return self._changes.chains_to_raise(self._live, budget=len(self._live))

    @functools.cached_property
    def remedies(self) -> list[Int[np.ndarray, " member"]]:
        """A few groups of binding chains that have no chain in common, smallest first.

        Raising a whole group raises the share. A group's first few members are dropped if the rest can do
        without them, so only a large group may keep a needless chain.
        """
        remedies: list[np.ndarray] = []
        unused = self.binding.copy()
        while unused.any() and len(remedies) < self._tries:
            group = self._without_needless(self._cheapest_group(unused))
            if not group.any():
                break
            remedies.append(np.flatnonzero(group))
            unused &= ~group
        return sorted(remedies, key=lambda members: (len(members), members[0]))

    def _cheapest_group(self, allowed: ChainMask) -> ChainMask:
        """Return the `allowed` chains that key a further bit most cheaply, or none if they cannot key one."""
        return self._changes.chains_to_raise(allowed, budget=1)

    def _without_needless(self, group: ChainMask) -> ChainMask:
        """Drop the chains that only make the gain cheaper, as they can where several flows compete."""
        for chain in np.flatnonzero(group)[: self._tries]:
            others = group.copy()
            others[chain] = False
            if group[chain] and others.any():
                smaller = self._cheapest_group(others)
                if smaller.any():
                    group = smaller
        return group


class _MaximumFlow:
    """The linear program that keys as much traffic as it can, with its solution.

    It has these variables, none of them negative, for each chain c and each of its ends e:

        flow[z, c, e]   the key that leaves end e over the chain, bound for centre z
        keyed[i]        the traffic from site i to its centre that gets key
        nearby[w]       the traffic to neighbours that gets key on way w of `peers.ways`

    It maximises Σ keyed + Σ nearby, subject to:

        each chain              Σ flow + Σ nearby ≤ its rate
        each centre and node    flow out − flow in = Σ keyed over the node's sites of that centre
        each site               keyed ≤ its demand for the centre
        each part               Σ nearby over its ways ≤ its share of its site's demand for neighbours
    """

    def __init__(
        self, graph: KeyGraph, live: ChainMask, rate: Float[np.ndarray, " chain"], demand: Demand
    ) -> None:
        # `LinearProgram` minimises, so each bit that is keyed costs −1.
        problem = LinearProgram()
        self.problem = problem
        self.load_rows = problem.rows(rate)
        self._commodities = list(commodities(problem, graph, live, self.load_rows, hop_cost=0.0))
        for commodity in self._commodities:
            keyed = problem.variables(len(commodity.sites), -1.0, demand[commodity.sites, CENTRE])
            problem.add(commodity.balance, keyed, -1.0)

        self._ways = peers.ways(graph, live)
        self._nearby_rows = problem.rows(demand[self._ways.part_site, NEIGHBOUR] * self._ways.part_share)
        self._nearby = self._ways.add_to(problem, -1.0, self.load_rows, self._nearby_rows)

        self.solution, _ = problem.solve()
        self.keyed = -problem.cost @ self.solution

    def rows_with_room(self) -> Int[np.ndarray, " row"]:
        """Return the rows of the chains that are not full, and of the parts that want more key."""
        nearby = self.solution[self._nearby]
        leg_way, leg_chain = self._ways.legs()
        load = np.bincount(leg_chain, nearby[leg_way], len(self.load_rows)).astype(float)
        for commodity in self._commodities:
            load[commodity.chains] += self.solution[commodity.flow].sum(axis=1)
        rate = self.problem.limit[self.load_rows]
        has_room = load < (1 - _NEARLY_FULL) * rate - _ROUNDING

        wanted = self.problem.limit[self._nearby_rows]
        served = np.bincount(self._ways.way_part, nearby, len(wanted))
        wants_more = served < wanted - _ROUNDING
        return np.concatenate([self.load_rows[has_room], self._nearby_rows[wants_more]])


class _SmallChanges:
    """The linear program that finds which full chains need more key for the maximum flow to grow.

    The maximum flow's own prices cannot say that. Of two equal links in series they price only one, and
    they may price a link that exactly meets its demand.

    Each variable of `_MaximumFlow` here stands for a small change of its best value, so only the bounds
    and rows that the solution reaches still count. One more variable, added[c], is the further key on
    chain c. The linear program maximises Σ Δkeyed + Σ Δnearby − ε·Σ added, subject to:

        each variable                   Δ ≥ 0 if it is at 0, and Δ ≤ 0 if it is at its upper bound
        each full chain                 Σ Δflow + Σ Δnearby ≤ added[c]
        each centre and node            Δflow out − Δflow in = Σ Δkeyed
        each part with enough nearby    Σ Δnearby ≤ 0
        each chain                      0 ≤ added[c] ≤ 1 if it may be raised, and else added[c] = 0
        all chains                      Σ added ≤ a budget
    """

    def __init__(self, best: _MaximumFlow) -> None:
        """Rewrite the linear program of `best` in place, after which `best` is of no further use."""
        rows_with_room = best.rows_with_room()
        problem = best.problem
        self._problem = problem
        problem.low = np.where(best.solution <= _ROUNDING, 0.0, -np.inf)
        problem.high = np.where(best.solution >= problem.high - _ROUNDING, 0.0, np.inf)
        problem.limit = np.zeros_like(problem.limit)
        # An unbounded slack variable of no cost switches a row off.
        problem.add(rows_with_room, problem.variables(len(rows_with_room)), -1.0)

        # ε is so small that keying a further bit is worth more than adding a bit to every chain on its route.
        chains = len(best.load_rows)
        self._added = problem.variables(chains, cost=0.1 / (chains + 1))
        self._budget_row = problem.rows(0.0)
        problem.add(best.load_rows, self._added, -1.0)
        problem.add(self._budget_row, self._added)

    def chains_to_raise(self, allowed: ChainMask, *, budget: int) -> ChainMask:
        """Return the `allowed` chains that best use `budget` further units of key, at most one on each."""
        self._problem.high[self._added] = allowed
        self._problem.limit[self._budget_row] = budget
        change, _ = self._problem.solve()
        return change[self._added] > 10 * _ROUNDING
