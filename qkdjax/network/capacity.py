"""How much of the traffic the links can key, and which of them limit it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qkdjax.core.program import Program
from qkdjax.network.keyflow import CENTRE, NEIGHBOUR, Demand, commodities
from qkdjax.network.keygraph import KeyGraph


class Capacity(NamedTuple):
    share: float  # of the demand, that the best routing could key
    binding: Bool[np.ndarray, " chain"]  # more key on these would raise it


def capacity(graph: KeyGraph, rate: Float[np.ndarray, " chain"], demand: Demand) -> Capacity:
    """The maximum flow. Traffic that starts at its own centre needs no link, and is left out."""
    demand = np.stack([np.where(graph.node == graph.centre, 0, demand[:, CENTRE]), demand[:, NEIGHBOUR]], 1)
    if not demand.any():
        return Capacity(1.0, np.zeros(len(rate), bool))
    unit, program = demand.max(), Program()
    load = program.rows(rate / unit)
    for commodity in commodities(program, graph, rate > 0, load, hop_cost=0.0):
        keyed = program.variables(len(commodity.sites), -1.0, demand[commodity.sites, CENTRE] / unit)
        program.add(commodity.balance, keyed, -1.0)
    nearby = program.variables(graph.site_ends.shape, -1.0)
    program.add(load[:, None], nearby)
    program.add(program.rows(demand[:, NEIGHBOUR] / unit)[graph.site_ends], nearby)
    x, prices = program.solve()
    share = min(float(-program.cost @ x * unit / demand.sum()), 1.0) + 0.0
    if share > 1 - 1e-7:
        return Capacity(1.0, np.zeros(len(rate), bool))
    return Capacity(share, (prices[load] < -1e-6) & (rate > 0))
