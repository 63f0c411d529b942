"""Route key by linear programming: along which paths the traffic is keyed."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.core.linear_program import LinearProgram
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
SMALLEST_FLOW = 1e-5  # of the largest. Even traffic of no size gets a route, so that it has a derivative
_ROUNDING = 1e-9  # in the solution, whose unit is the largest flow


class Path(NamedTuple):
    """A `share` of a site's traffic of one reach spends key on each of `chains`."""

    site: int
    reach: int
    share: float
    chains: tuple[int, ...]


class Routing(NamedTuple):
    """The chosen paths, and the limits that held the choice in place.

    While the same limits hold, they tell how the paths' shares move with the rates and the demand.
    """

    paths: list[Path]
    pinned: Bool[np.ndarray, " chain"]  # its load stops exactly where the cost of more would step up
    even: Bool[np.ndarray, "chain end"]  # that end sends it neighbour traffic in proportion to its rate


class Commodity(NamedTuple):
    """The key bound for one centre."""

    centre: int
    sites: Int[np.ndarray, " site"]  # those that have a key path to it
    chains: Int[np.ndarray, " chain"]
    flow: Int[np.ndarray, "chain end"]  # variables: what leaves each end
    balance: Int[np.ndarray, " site"]  # rows: what leaves each site's node, less what arrives


def route(
    graph: KeyGraph,
    rate: Float[np.ndarray, " chain"],
    demand: Demand,
    flowing: Bool[np.ndarray, "site reach"],
) -> Routing:
    """Route all `flowing` traffic that has a key path, within each chain's rate if that is possible.

    Traffic to neighbours is divided over a site's own chains in proportion to their rates, unless that
    would crowd one. Where the rates do not suffice, the overload is spread as thinly as it can be.
    """
    live = rate > 0
    unit = max(demand.max(), 1e-9)
    demand = np.where(flowing, np.maximum(demand / unit, SMALLEST_FLOW), 0)
    rate = np.minimum(rate, graph.planned_bps) / unit

    # A chain's load is the sum of its steps, which fill in the order of their cost.
    program = LinearProgram()
    load = program.rows(np.zeros(len(rate)), equal=True)
    step_sizes = np.diff(_UTILISATIONS, prepend=0) * np.where(live, rate, 1)[:, None]
    steps = program.variables(step_sizes.shape, _COSTS, np.where(live[:, None], step_sizes, 0))
    program.add(load[:, None], steps, -1.0)
    flows = list(commodities(program, graph, live, load, hop_cost=_HOP))
    for commodity in flows:
        np.add.at(program.limit, commodity.balance, demand[commodity.sites, CENTRE])
    even, uneven = _divide_among_neighbours(program, graph, rate, demand, load)
    solution, _ = program.solve()

    above_zero = solution > _ROUNDING
    below_limit = solution < program.high - _ROUNDING
    nearby = _paths_to_neighbours(graph, solution[even] + solution[uneven], demand)
    return Routing(
        paths=sorted([*nearby, *_paths_to_centres(graph, live, flows, solution, demand)]),
        pinned=live & ~(above_zero & below_limit)[steps].any(axis=1),
        even=~below_limit[even] & ~above_zero[uneven],
    )


def _divide_among_neighbours(
    program: LinearProgram,
    graph: KeyGraph,
    rate: Float[np.ndarray, " chain"],
    demand: Demand,
    load: Int[np.ndarray, " chain"],
) -> tuple[Int[np.ndarray, "chain end"], Int[np.ndarray, "chain end"]]:
    """Add the variables for what each end sends over a chain: up to its even part, and beyond that."""
    ends = graph.site_ends
    site_rate = np.bincount(ends.ravel(), np.repeat(rate, 2), len(demand))
    wanted = np.where(site_rate > 0, demand[:, NEIGHBOUR], 0)
    even_part = wanted[ends] * rate[:, None] / np.maximum(site_rate[ends], 1e-300)
    even = program.variables(ends.shape, 0.0, even_part)
    uneven = program.variables(ends.shape, _UNEVEN, np.where(rate > 0, np.inf, 0)[:, None])
    divided = program.rows(wanted, equal=True)
    for part in (even, uneven):
        program.add(load[:, None], part)
        program.add(divided[ends], part)
    return even, uneven


def _paths_to_neighbours(
    graph: KeyGraph, sent: Float[np.ndarray, "chain end"], demand: Demand
) -> Iterator[Path]:
    """Yield a path of one chain for each end that sends more than a sliver of its traffic over it."""
    ends = graph.site_ends
    share = sent / np.maximum(demand[ends, NEIGHBOUR], SMALLEST_FLOW)
    share[share < _NEGLIGIBLE] = 0
    total = np.bincount(ends.ravel(), share.ravel(), len(demand))
    for chain, end in np.argwhere(share).tolist():
        site = int(ends[chain, end])
        yield Path(site, NEIGHBOUR, float(share[chain, end] / total[site]), (chain,))


def _paths_to_centres(
    graph: KeyGraph,
    live: Bool[np.ndarray, " chain"],
    flows: list[Commodity],
    solution: np.ndarray,
    demand: Demand,
) -> Iterator[Path]:
    """Split the solution's flows into paths. A site in its centre's building has a path of no chains."""
    for site in np.flatnonzero(graph.node == graph.centre).tolist():
        yield Path(site, CENTRE, 1.0, ())
    shortest = dict(graph.towards_centres(live))
    legs = 0
    for commodity in flows:
        flow = solution[commodity.flow]
        for path in _decomposed(graph, commodity, flow, demand, shortest[commodity.centre]):
            legs += len(path.chains)
            if legs > limits.FLOWS:
                raise InputError(
                    f"keys: relaying key to the centres needs over {limits.FLOWS:,} pairs of a route and a "
                    "link. Add control centres, or use keys=pooled."
                )
            yield path


def commodities(
    program: LinearProgram,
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
    """Split the flow to one centre into paths. Each site in turn takes what the earlier ones have left.

    A node's chains are tried in an order that the flow does not change, so the shares move continuously
    with it. `shortest` gives the chain by which each node reaches the centre over the fewest hops.
    """
    ends = graph.ends.tolist()
    nearness = {node: place for place, node in enumerate([commodity.centre, *shortest])}
    arcs = []
    for row, end in np.argwhere(flow > 0).tolist():
        chain = int(commodity.chains[row])
        arcs.append((nearness[ends[chain][1 - end]], chain, ends[chain][end], flow[row, end]))
    # By node, the flow that is left on each chain out of it, starting with the one towards the centre.
    left: dict[int, dict[int, float]] = defaultdict(dict)
    for _, chain, node, amount in sorted(arcs):
        left[node][chain] = amount

    def with_flow_left(node: int) -> int | None:
        return next(iter(left[node]), None)

    def walk(node: int, onward: Callable[[int], int | None]) -> dict[int, int]:
        """The chain by which a path leaves each node; empty if rounding has left it a dead end."""
        steps: dict[int, int] = {}
        while node != commodity.centre:
            chain = onward(node)
            if chain is None or node in steps:
                return {}
            steps[node] = chain
            node = sum(ends[chain]) - node
        return steps

    def take(start: int, wanted: float) -> Iterator[tuple[tuple[int, ...], float]]:
        """Take `wanted` out of the flow that is left. Yield each path's chains and amount."""
        while wanted > _ROUNDING:
            steps = walk(start, with_flow_left)
            if not steps:
                return
            amount = min(wanted, *(left[node][chain] for node, chain in steps.items()))
            wanted -= amount
            for node, chain in steps.items():
                left[node][chain] -= amount
                if left[node][chain] <= _ROUNDING:
                    del left[node][chain]
            yield tuple(steps.values()), amount

    for site in commodity.sites[demand[commodity.sites, CENTRE] > 0].tolist():
        start = int(graph.node[site])
        wanted = demand[site, CENTRE]
        amounts = {chains: amount for chains, amount in take(start, wanted) if amount > _NEGLIGIBLE * wanted}
        if not amounts:
            amounts = {tuple(walk(start, shortest.get).values()): wanted}
        total = sum(amounts.values())
        for chains, amount in amounts.items():
            yield Path(site, CENTRE, float(amount / total), chains)
