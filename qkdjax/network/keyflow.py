"""Route key by linear programming: along which paths the traffic is keyed."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.core.program import Program
from qkdjax.network.keygraph import KeyGraph

CENTRE, NEIGHBOUR = 0, 1  # along an axis of `reach`: where a class's messages go
Demand = Float[np.ndarray, "site reach"]  # mean bit/s

# The cost of a further bit/s on a link up to each utilisation. It rises so that load spreads out, after
# Fortz and Thorup (2000), and leaps at 1 so that no link is overloaded while another way has room.
_UTILISATIONS = np.array([1 / 3, 1 / 2, 2 / 3, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 2, 3, np.inf])
_COSTS = np.array([1, 3, 10, 30, 100, 300, 1e5, 2e5, 4e5, 8e5, 16e5, 32e5])
_UNEVEN = 15.0  # the cost of moving neighbour traffic: it leaves a link that is over two thirds full
_HOP = 0.01  # of two equal routes, the one with fewer trusted nodes wins
# Where many centres share a very large network, each one's key stays near its own sites: within this many
# nodes over all centres. The share that can be keyed is then a lower bound.
_NODES = 10_000
_NEGLIGIBLE = 1e-4  # of a site's traffic


class Path(NamedTuple):
    """A `share` of a site's traffic of one reach spends key on each of `chains`."""

    site: int
    reach: int
    share: float
    chains: tuple[int, ...]


class Commodity(NamedTuple):
    """The key bound for one centre."""

    centre: int
    sites: Int[np.ndarray, " site"]  # those that have a key path to it
    chains: Int[np.ndarray, " chain"]
    flow: Int[np.ndarray, "chain end"]  # variables: what leaves each end
    balance: Int[np.ndarray, " site"]  # rows: what leaves each site's node, less what arrives


def paths(
    graph: KeyGraph,
    rate: Float[np.ndarray, " chain"],
    demand: Demand,
    flowing: Bool[np.ndarray, "site reach"],
) -> list[Path]:
    """Route all `flowing` traffic that has a key path, within each chain's rate if that is possible.

    Traffic to neighbours is divided over a site's own chains in proportion to their rates, unless that
    would crowd one. Where the rates do not suffice, the overload is spread as thinly as it can be.
    """
    unit, program, live = max(demand.max(), 1e-9), Program(), rate > 0
    # Even traffic of no size gets a route, so that it has a derivative.
    demand, rate = (
        np.where(flowing, np.maximum(demand / unit, 1e-5), 0),
        np.minimum(rate, graph.planned_bps) / unit,
    )
    load = program.rows(np.zeros(len(rate)), equal=True)
    steps = np.diff(_UTILISATIONS, prepend=0) * np.where(live, rate, 1)[:, None]
    program.add(
        load[:, None], program.variables(steps.shape, _COSTS, np.where(live[:, None], steps, 0)), -1.0
    )
    flows = list(commodities(program, graph, live, load, hop_cost=_HOP))
    for commodity in flows:
        np.add.at(program.limit, commodity.balance, demand[commodity.sites, CENTRE])

    ends = graph.site_ends
    site_rate = np.bincount(ends.ravel(), np.repeat(rate, 2), len(demand))
    wanted = np.where(site_rate > 0, demand[:, NEIGHBOUR], 0)
    even = program.variables(
        ends.shape, 0.0, wanted[ends] * rate[:, None] / np.maximum(site_rate[ends], 1e-300)
    )
    uneven = program.variables(ends.shape, _UNEVEN, np.where(live, np.inf, 0)[:, None])
    divided = program.rows(wanted, equal=True)
    for part in (even, uneven):
        program.add(load[:, None], part)
        program.add(divided[ends], part)
    x, _ = program.solve()

    routed = []
    nearby = (x[even] + x[uneven]) / np.maximum(demand[ends, NEIGHBOUR], 1e-5)
    nearby[nearby < _NEGLIGIBLE] = 0
    total = np.bincount(ends.ravel(), nearby.ravel(), len(demand))
    for chain, end in np.argwhere(nearby).tolist():
        site = int(ends[chain, end])
        routed.append(Path(site, NEIGHBOUR, float(nearby[chain, end] / total[site]), (chain,)))
    routed += [Path(site, CENTRE, 1.0, ()) for site in np.flatnonzero(graph.node == graph.centre).tolist()]
    shortest, legs = dict(graph.towards_centres(live)), 0
    for commodity in flows:
        for path in _decomposed(graph, commodity, x[commodity.flow], demand, shortest[commodity.centre]):
            routed.append(path)
            if (legs := legs + len(path.chains)) > limits.FLOWS:
                raise InputError(
                    f"keys: relaying key to the centres needs over {limits.FLOWS:,} pairs of a route and a "
                    "link. Add control centres, or use keys=pooled."
                )
    return sorted(routed)


def commodities(
    program: Program,
    graph: KeyGraph,
    live: Bool[np.ndarray, " chain"],
    load: Int[np.ndarray, " chain"],
    *,
    hop_cost: float,
) -> Iterator[Commodity]:
    """Add a flow to each centre that is conserved at every other node, and adds to the `load` rows."""
    parts, ends = graph.parts(live), graph.ends
    for centre, onward in graph.towards_centres(live):
        sites = np.flatnonzero((parts == parts[centre]) & (graph.node != centre) & (graph.centre == centre))
        if not len(sites):
            continue
        region = parts == parts[centre]
        if region.sum() > (most := max(_NODES // len(np.unique(graph.centre[region])), 2 * len(sites))):
            region = graph.around(sites, live, onward, most)
        inside = region & (graph.node != centre)
        chains = np.flatnonzero(live & region[ends].all(axis=1) & (ends[:, 0] != ends[:, 1]))
        flow = program.variables((len(chains), 2), hop_cost * graph.hops[chains, None])
        program.add(load[chains, None], flow)
        nodes, balance = np.unique(graph.node[inside]), np.full(len(parts), -1)
        balance[nodes] = program.rows(np.zeros(len(nodes)), equal=True)
        for rows, sign in ((balance[ends[chains]], 1.0), (balance[ends[chains, ::-1]], -1.0)):
            program.add(rows[rows >= 0], flow[rows >= 0], sign)
        yield Commodity(centre, sites, chains, flow, balance[graph.node[sites]])


def _decomposed(
    graph: KeyGraph, commodity: Commodity, flow: np.ndarray, demand: Demand, shortest: dict[int, int]
) -> Iterator[Path]:
    """Each site in turn follows the fullest arcs that are left, which splits few sites' traffic."""
    ends = graph.ends.tolist()
    left: dict[int, dict[int, float]] = defaultdict(dict)  # by node, the flow that leaves it on each chain
    for row, end in np.argwhere(flow > 0).tolist():
        chain = int(commodity.chains[row])
        left[ends[chain][end]][chain] = flow[row, end]

    def walk(node: int, by_flow: bool) -> dict[int, int]:
        """The chain by which the path leaves each node. Rounding can leave a node without flow."""
        steps: dict[int, int] = {}
        while node != commodity.centre:
            if by_flow and (node in steps or not left[node]):
                return {}
            steps[node] = max(left[node], key=left[node].__getitem__) if by_flow else shortest[node]
            node = sum(ends[steps[node]]) - node
        return steps

    for site in commodity.sites[demand[commodity.sites, CENTRE] > 0].tolist():
        start, wanted = int(graph.node[site]), demand[site, CENTRE]
        amounts: dict[tuple[int, ...], float] = {}
        while (missing := wanted - sum(amounts.values())) > _NEGLIGIBLE * wanted and (
            steps := walk(start, True)
        ):
            amount = min(missing, *(left[node][chain] for node, chain in steps.items()))
            amounts[tuple(steps.values())] = amount
            for node, chain in steps.items():
                left[node][chain] -= amount
                if left[node][chain] <= 1e-10:
                    del left[node][chain]
        amounts = {chains: amount for chains, amount in amounts.items() if amount > _NEGLIGIBLE * wanted}
        amounts = amounts or {tuple(walk(start, False).values()): wanted}
        total = sum(amounts.values())
        yield from (Path(site, CENTRE, float(amount / total), chains) for chains, amount in amounts.items())
