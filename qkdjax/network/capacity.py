"""How much of the traffic the links can key, and which of them must be raised to key more."""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.core.linear_program import LinearProgram
from qkdjax.network.keyflow import CENTRE, NEIGHBOUR, Demand, commodities
from qkdjax.network.keygraph import KeyGraph

_ROUNDING = 1e-7  # the solver's tolerance, in units of the largest demand
# A chain with less than this share of its rate to spare counts as full. Otherwise the advice would name one
# of two nearly equal links in series, and raising it would gain next to nothing.
_NEARLY_FULL = 0.01
# Each remedy takes a solve, and so does each chain that is tested for whether its remedy needs it. On a large
# network a solve takes about a second, so one of each must do.
_MOST_TRIES = 8
_LARGE = 1000  # chains


class Capacity:
    """The maximum flow of key. Traffic that starts at its own centre needs no link, and is left out.

    `share` is the part of the demand that the best routing could key.

    The program's prices cannot say where more key would raise it. Of two equal links in series they price
    only one, and they may price a link that exactly meets its demand. So `binding` and `remedies` ask what
    small change of the best flow would key more, and on which full chains that change needs more key.
    """

    def __init__(self, graph: KeyGraph, rate: Float[np.ndarray, " chain"], demand: Demand) -> None:
        demand = demand.copy()
        demand[graph.node == graph.centre, CENTRE] = 0
        self.share = 1.0
        self._live = rate > 0
        self._tries = 1 if len(rate) > _LARGE else _MOST_TRIES
        if not demand.any():
            return
        unit = demand.max()
        self._write_program(graph, rate / unit, demand / unit)
        flow, _ = self._program.solve()
        share = float(-self._program.cost @ flow * unit / demand.sum())
        if share < 1 - _ROUNDING:
            self.share = max(0.0, share)
            self._turn_to_changes_of(flow)

    @functools.cached_property
    def binding(self) -> Bool[np.ndarray, " chain"]:
        """The chains to raise together for the fastest gain. They include each one that would help alone."""
        if self.share == 1:
            return np.zeros_like(self._live)
        return self._raised(self._live, in_all=len(self._live))

    @functools.cached_property
    def remedies(self) -> list[Int[np.ndarray, " member"]]:
        """Some separate groups of binding chains, smallest first. Raising a whole group raises the share.

        Raising only a part of a group does not.
        """
        remedies: list[np.ndarray] = []
        unused = self.binding.copy()
        while unused.any() and len(remedies) < self._tries:
            group = self._without_needless(self._fewest(unused))
            if not group.any():
                break
            remedies.append(np.flatnonzero(group))
            unused &= ~group
        return sorted(remedies, key=lambda members: (len(members), members[0]))

    def _write_program(self, graph: KeyGraph, rate: Float[np.ndarray, " chain"], demand: Demand) -> None:
        """Each bit that is keyed costs −1, and no chain carries more than its rate."""
        program = LinearProgram()
        self._program = program
        self._load_rows = program.rows(rate)
        self._commodities = list(commodities(program, graph, self._live, self._load_rows, hop_cost=0.0))
        for commodity in self._commodities:
            keyed = program.variables(len(commodity.sites), -1.0, demand[commodity.sites, CENTRE])
            program.add(commodity.balance, keyed, -1.0)
        self._site_ends = graph.site_ends
        self._nearby = program.variables(graph.site_ends.shape, -1.0)
        self._nearby_rows = program.rows(demand[:, NEIGHBOUR])
        program.add(self._load_rows[:, None], self._nearby)
        program.add(self._nearby_rows[graph.site_ends], self._nearby)

    def _turn_to_changes_of(self, flow: np.ndarray) -> None:
        """Let each variable stand for a small change of `flow`. Only a limit that it reaches then counts."""
        program = self._program
        load = flow[self._nearby].sum(axis=1)
        for commodity in self._commodities:
            load[commodity.chains] += flow[commodity.flow].sum(axis=1)
        has_room = load < (1 - _NEARLY_FULL) * program.limit[self._load_rows] - _ROUNDING
        nearby = np.bincount(self._site_ends.ravel(), flow[self._nearby].ravel(), len(self._nearby_rows))
        wants_more = nearby < program.limit[self._nearby_rows] - _ROUNDING

        program.low = np.where(flow <= _ROUNDING, 0.0, -np.inf)
        program.high = np.where(flow >= program.high - _ROUNDING, 0.0, np.inf)
        program.limit = np.zeros_like(program.limit)
        unreached = np.concatenate([self._load_rows[has_room], self._nearby_rows[wants_more]])
        program.add(unreached, program.variables(len(unreached)), -1.0)

        # Keying a further bit is worth more than adding a bit to every chain on its way.
        self._added = program.variables(len(load), cost=0.1 / (len(load) + 1))
        self._added_in_all = program.rows(0.0)
        program.add(self._load_rows, self._added, -1.0)
        program.add(self._added_in_all, self._added)

    def _raised(self, allowed: Bool[np.ndarray, " chain"], *, in_all: int) -> Bool[np.ndarray, " chain"]:
        """Return the `allowed` chains that best use `in_all` further units of key, at most one on each."""
        self._program.high[self._added] = allowed
        self._program.limit[self._added_in_all] = in_all
        change, _ = self._program.solve()
        return change[self._added] > 10 * _ROUNDING

    def _fewest(self, allowed: Bool[np.ndarray, " chain"]) -> Bool[np.ndarray, " chain"]:
        """Return the `allowed` chains that key a further bit most cheaply, or none if they cannot key one."""
        return self._raised(allowed, in_all=1)

    def _without_needless(self, group: Bool[np.ndarray, " chain"]) -> Bool[np.ndarray, " chain"]:
        """Drop the chains that only make the gain cheaper, as they can where several flows compete."""
        for chain in np.flatnonzero(group)[: self._tries]:
            others = group.copy()
            others[chain] = False
            if group[chain] and others.any():
                smaller = self._fewest(others)
                if smaller.any():
                    group = smaller
        return group
