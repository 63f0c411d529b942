"""Choose the routes on which traffic spends pairwise key, by a linear program.

`route` writes the linear program, solves it, and splits its flows into routes. `model/pairwise.py` calls it.
`commodities` writes the flows to the centres, which the key check and the planner also use in their own
linear programs.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.core.linear_program import LinearProgram
from qkdjax.network import peers
from qkdjax.network.flow_splitting import NEGLIGIBLE, ROUNDING, FlowSplitter
from qkdjax.network.keygraph import KeyGraph, Onward

# The places along an axis of `reach`, which says where a class's messages go.
CENTRE = 0
NEIGHBOUR = 1

Demand = Float[np.ndarray, "site reach"]  # mean bit/s

# As a share of the largest flow. Even traffic of no size gets a route, so that it has a derivative.
SMALLEST_FLOW = 1e-5

# The cost of a further bit/s on a chain up to each utilisation. It rises so that load spreads out, after
# Fortz and Thorup (2000), and leaps at 1 so that no chain is overloaded while another route has room.
_UTILISATIONS = np.array([1 / 3, 1 / 2, 2 / 3, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 2, 3, np.inf])
_STEP_COSTS = np.array([1, 3, 10, 30, 100, 300, 1e5, 2e5, 4e5, 8e5, 16e5, 32e5])
# The cost of moving neighbour traffic. It lies between two step costs, so that such traffic leaves a chain
# that is over two thirds full.
_UNEVEN_COST = 15.0
# Small, so that it only breaks ties: of two equal routes, the one with fewer trusted nodes wins.
_HOP_COST = 0.01
# That of traffic between peers beyond an equal part on one of their parallel chains. It breaks ties too.
_UNEQUAL_COST = 0.2
# Where many centres share a very large network, each one's key stays near its own sites: within this many
# nodes over all centres. The share that can be keyed is then a lower bound.
_MOST_NODES = 10_000
_NO_ROW = -1


class Route(NamedTuple):
    """One route: a `share` of a site's traffic of one reach spends key on each of `chains`."""

    site: int
    reach: int
    share: float
    chains: tuple[int, ...]
    peer: int = -1  # with linked peers, the number of the part of the traffic that it serves


class Routing(NamedTuple):
    """The chosen routes, and the constraints that held the choice in place.

    While the same constraints hold, they tell how the routes' shares move with the rates and the demand.
    """

    routes: list[Route]
    pinned: Bool[np.ndarray, " chain"]  # its load stops exactly where the cost of more would step up
    even: Bool[np.ndarray, "chain end"]  # that end sends it neighbour traffic in proportion to its rate


# Turns a solution into the routes to neighbours, and into `Routing.even`.
_NearbyReader = Callable[[np.ndarray], tuple[list[Route], Bool[np.ndarray, "chain end"]]]


class Commodity(NamedTuple):
    """The part of a linear program that carries key to one centre."""

    centre: int
    sites: Int[np.ndarray, " site"]  # those of its sites that have a key path to it
    chains: Int[np.ndarray, " chain"]  # those that its key may use
    flow: Int[np.ndarray, "chain end"]  # variables: what leaves each end of these chains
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

    The linear program has these variables, none of them negative, for each chain c and each of its ends e:

        step[c, s]      the part of the chain's load that lies in step s of its utilisation
        flow[z, c, e]   the key that leaves end e over the chain, bound for centre z
        even[c, e]      the end's neighbour traffic on the chain, up to its part in proportion to the rates
        uneven[c, e]    the end's neighbour traffic on the chain beyond that part

    It minimises Σ _STEP_COSTS[s]·step + Σ _HOP_COST·hops[c]·flow + Σ _UNEVEN_COST·uneven, subject to:

        each chain              Σ flow + Σ even + Σ uneven = Σ step
        each step               step[c, s] ≤ rate[c] · (the step's width in utilisation)
        each centre and node    flow out − flow in = the demand of the node's sites for that centre
        each site               Σ (even + uneven) over its ends = its demand for neighbours

    With linked peers, a variable for each of `peers.ways` takes the place of even and uneven. It loads every
    chain of its way at their cost in hops, and the ways of each part add up to that part's demand.

    The last step has no end, so there is always a solution.
    """
    live = rate > 0
    # The solver's tolerances are absolute, so everything is measured in units of the largest demand.
    unit = max(demand.max(), 1e-9)
    demand = np.where(flowing, np.maximum(demand / unit, SMALLEST_FLOW), 0)
    rate = np.minimum(rate, graph.planned_bps) / unit

    problem = LinearProgram()
    load_rows = problem.rows(np.zeros(len(rate)), equal=True)
    steps = _add_load_steps(problem, rate, live, load_rows)
    to_centres = list(commodities(problem, graph, live, load_rows, hop_cost=_HOP_COST))
    for commodity in to_centres:
        # The sites of one building share a row, and `add.at` adds up their demands.
        np.add.at(problem.limit, commodity.balance, demand[commodity.sites, CENTRE])
    add_nearby = _add_any_neighbour if graph.peers is None else _add_linked_peers
    read_nearby = add_nearby(problem, graph, rate, demand, load_rows)
    solution, _ = problem.solve()

    routes, is_even = read_nearby(solution)
    routes.extend(_routes_to_centres(graph, live, to_centres, solution, demand))
    partly_filled = (solution[steps] > ROUNDING) & (solution[steps] < problem.high[steps] - ROUNDING)
    return Routing(
        routes=sorted(routes),
        pinned=live & ~partly_filled.any(axis=1),
        even=is_even,
    )


def commodities(
    problem: LinearProgram,
    graph: KeyGraph,
    live: Bool[np.ndarray, " chain"],
    load_rows: Int[np.ndarray, " chain"],
    *,
    hop_cost: float,
) -> Iterator[Commodity]:
    """Add a flow to each centre to `problem`, and yield its variables and rows.

    A flow has a variable for each direction of each `live` chain. It costs `hop_cost` a hop, and adds to
    the chain's row in `load_rows`. Every node but the centre gets the row: flow out − flow in = 0. The
    caller then puts the sites' traffic into those rows.
    """
    parts = graph.parts(live)
    ends = graph.ends
    joins_two_nodes = ends[:, 0] != ends[:, 1]
    for centre, onward in graph.towards_centres(live):
        connected = parts == parts[centre]
        sites = np.flatnonzero(connected & (graph.node != centre) & (graph.centre == centre))
        if len(sites) == 0:
            continue
        region = _region_of_flow(graph, connected, sites, live, onward)
        chains = np.flatnonzero(live & region[ends].all(axis=1) & joins_two_nodes)
        flow = problem.variables((len(chains), 2), hop_cost * graph.hops[chains, None])
        problem.add(load_rows[chains, None], flow)

        # The centre has no row, since it takes in whatever arrives.
        nodes = np.unique(graph.node[region & (graph.node != centre)])
        row_of_node = np.full(len(parts), _NO_ROW)
        row_of_node[nodes] = problem.rows(np.zeros(len(nodes)), equal=True)
        leaves = row_of_node[ends[chains]]
        arrives = np.flip(leaves, axis=1)
        problem.add(leaves[leaves != _NO_ROW], flow[leaves != _NO_ROW], 1.0)
        problem.add(arrives[arrives != _NO_ROW], flow[arrives != _NO_ROW], -1.0)
        yield Commodity(centre, sites, chains, flow, balance=row_of_node[graph.node[sites]])


def _region_of_flow(
    graph: KeyGraph,
    connected: Bool[np.ndarray, " site"],
    sites: Int[np.ndarray, " member"],
    live: Bool[np.ndarray, " chain"],
    onward: Onward,
) -> Bool[np.ndarray, " site"]:
    """Return where the key of one centre's `sites` may pass: all that is `connected`, unless that is vast."""
    centres = len(np.unique(graph.centre[connected]))
    most_nodes = max(_MOST_NODES // centres, 2 * len(sites))
    if connected.sum() <= most_nodes:
        return connected
    return graph.around(sites, live, onward, most_nodes)


def _add_load_steps(
    problem: LinearProgram,
    rate: Float[np.ndarray, " chain"],
    live: Bool[np.ndarray, " chain"],
    load_rows: Int[np.ndarray, " chain"],
) -> Int[np.ndarray, "chain step"]:
    """Add and return the steps whose sum is each chain's load. They fill in the order of their cost."""
    widths = np.diff(_UTILISATIONS, prepend=0)
    # The last width is infinite, and a rate of 0 would make NaN of it.
    sizes = widths * np.where(live, rate, 1)[:, None]
    steps = problem.variables(sizes.shape, _STEP_COSTS, np.where(live[:, None], sizes, 0))
    problem.add(load_rows[:, None], steps, -1.0)
    return steps


def _add_any_neighbour(
    problem: LinearProgram,
    graph: KeyGraph,
    rate: Float[np.ndarray, " chain"],
    demand: Demand,
    load_rows: Int[np.ndarray, " chain"],
) -> _NearbyReader:
    """Add the variables for what each end sends over a chain: up to its even part, and beyond."""
    ends = graph.site_ends
    site_rate = np.bincount(ends.ravel(), weights=np.repeat(rate, 2), minlength=len(demand))
    # A site whose chains make no key gets no route to its neighbours.
    wanted = np.where(site_rate > 0, demand[:, NEIGHBOUR], 0)
    even_part = wanted[ends] * rate[:, None] / np.maximum(site_rate[ends], 1e-300)
    even = problem.variables(ends.shape, 0.0, even_part)
    uneven = problem.variables(ends.shape, _UNEVEN_COST, np.where(rate > 0, np.inf, 0)[:, None])
    site_rows = problem.rows(wanted, equal=True)
    for variables in (even, uneven):
        problem.add(load_rows[:, None], variables)
        problem.add(site_rows[ends], variables)

    def read(solution: np.ndarray) -> tuple[list[Route], np.ndarray]:
        routes = list(_routes_to_neighbours(graph, solution[even] + solution[uneven], demand))
        return routes, (solution[even] >= even_part - ROUNDING) & (solution[uneven] <= ROUNDING)

    return read


def _add_linked_peers(
    problem: LinearProgram,
    graph: KeyGraph,
    rate: Float[np.ndarray, " chain"],
    demand: Demand,
    load_rows: Int[np.ndarray, " chain"],
) -> _NearbyReader:
    """Add the variables for what each part of a site's traffic sends to its peer, on each of its ways."""
    ways = peers.ways(graph, rate > 0)
    has_way = np.bincount(ways.way_part, minlength=len(ways.part_site)) > 0
    wanted = np.where(has_way, demand[ways.part_site, NEIGHBOUR] * ways.part_share, 0)
    leg_way, leg_chain = ways.legs()
    hops = np.bincount(leg_way, graph.hops[leg_chain], len(ways.chains))
    sent = ways.add_to(problem, _HOP_COST * hops, load_rows, problem.rows(wanted, equal=True))

    # Left to itself, the program would fill one of two parallel chains and leave the other almost idle.
    is_direct = np.bincount(leg_way, minlength=len(sent)) == 1
    parallel = np.bincount(ways.way_part, is_direct, len(wanted))[ways.way_part]
    shared = np.flatnonzero(is_direct & (parallel > 1))
    equal_parts = problem.rows(wanted[ways.way_part[shared]] / parallel[shared])
    problem.add(equal_parts, sent[shared])
    problem.add(equal_parts, problem.variables(len(shared), _UNEQUAL_COST), -1.0)

    def read(solution: np.ndarray) -> tuple[list[Route], np.ndarray]:
        way_wanted = wanted[ways.way_part]
        share = np.divide(solution[sent], way_wanted, out=np.zeros(len(sent)), where=way_wanted > 0)
        share[share < NEGLIGIBLE] = 0
        # Dividing by a part's total makes its shares add up without the slivers.
        total = np.bincount(ways.way_part, share, len(wanted))
        routes = []
        for way in np.flatnonzero(share).tolist():
            part = int(ways.way_part[way])
            of_flow = float(ways.part_share[part] * share[way] / total[part])
            routes.append(Route(int(ways.part_site[part]), NEIGHBOUR, of_flow, ways.chains[way], peer=part))
        return routes, np.zeros(graph.site_ends.shape, bool)

    return read


def _routes_to_neighbours(
    graph: KeyGraph, sent: Float[np.ndarray, "chain end"], demand: Demand
) -> Iterator[Route]:
    """Yield a route of one chain for each end that sends more than a sliver of its traffic over it."""
    ends = graph.site_ends
    share = sent / np.maximum(demand[ends, NEIGHBOUR], SMALLEST_FLOW)
    share[share < NEGLIGIBLE] = 0
    # Dividing by a site's total makes its shares add up to 1 without the slivers.
    total = np.bincount(ends.ravel(), weights=share.ravel(), minlength=len(demand))
    for chain, end in np.argwhere(share).tolist():
        site = int(ends[chain, end])
        yield Route(site, NEIGHBOUR, float(share[chain, end] / total[site]), (chain,))


def _routes_to_centres(
    graph: KeyGraph,
    live: Bool[np.ndarray, " chain"],
    to_centres: list[Commodity],
    solution: np.ndarray,
    demand: Demand,
) -> Iterator[Route]:
    """Split the solution's flows into routes. A site in its centre's building has a route of no chains."""
    for site in np.flatnonzero(graph.node == graph.centre).tolist():
        yield Route(site, CENTRE, 1.0, ())
    onward_by_centre = dict(graph.towards_centres(live))
    legs = 0
    for commodity in to_centres:
        for path in _routes_to_one_centre(
            graph, commodity, solution[commodity.flow], demand, onward_by_centre[commodity.centre]
        ):
            legs += len(path.chains)
            if legs > limits.FLOWS:
                raise InputError(
                    f"keys: relaying key to the centres needs over {limits.FLOWS:,} pairs of a route and a "
                    "link. Add control centres, or use keys=pooled."
                )
            yield path


def _routes_to_one_centre(
    graph: KeyGraph,
    commodity: Commodity,
    flow: Float[np.ndarray, "chain end"],
    demand: Demand,
    onward: Onward,
) -> Iterator[Route]:
    """Split one centre's flow into routes. Each site in turn takes what the earlier ones have left."""
    splitter = FlowSplitter(graph, commodity.centre, commodity.chains, flow, onward)
    has_traffic = demand[commodity.sites, CENTRE] > 0
    for site in commodity.sites[has_traffic].tolist():
        amounts = splitter.take(int(graph.node[site]), demand[site, CENTRE])
        total = sum(amounts.values())
        for chains, amount in amounts.items():
            yield Route(site, CENTRE, float(amount / total), chains)
