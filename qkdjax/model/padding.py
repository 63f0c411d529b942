"""Pad the routes of related studies to shared lengths, so that they share compiled code.

Every value of a parameter that moves the routes has its own number of routes, draws and detours. Each new
length would compile the whole model again, which takes far longer than to simulate it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qkdjax.model.rates import Rates
from qkdjax.model.topology import Detours, Topology

# A padded item belongs to this pool, route or flow. There is none of that number, so JAX's sums drop it.
NOWHERE = 2**28
_HEADROOM = 1.25
_SHORTEST = 125  # short arrays differ most between studies, and cost nothing to pad


class RouteCounts(NamedTuple):
    """The lengths of the arrays that differ between two routings of one network."""

    routes: int
    legs: int
    draws: int
    pinned: int
    detours: int
    detour_legs: int

    @classmethod
    def of(cls, topology: Topology) -> "RouteCounts":
        routes = topology.relaying
        ways = topology.detours
        assert routes is not None
        return cls(
            len(routes.route_flow),
            len(routes.leg_route),
            len(topology.draw_site),
            0 if routes.rerouting is None else len(routes.rerouting.pinned_chain),
            0 if ways is None else len(ways.pool),
            0 if ways is None else len(ways.leg_pool),
        )


def roomy(first: Sequence[float], needed: Sequence[float]) -> list[int]:
    """The sizes of the `first` of some related studies, enlarged until they hold the `needed` ones.

    All sizes grow by one factor, which doubles, so that there are very few different results.
    """
    factor = _HEADROOM
    while any(factor * size < need for size, need in zip(first, needed, strict=True)):
        factor *= 2
    return [int(np.ceil(factor * size)) for size in first]


def padded_like(topology: Topology, first: Topology | None, most_detours: int) -> Topology:
    """`topology` in lengths that all small studies share, or else all relatives of the `first` one."""
    routes = topology.relaying
    if routes is None or routes.rerouting is None:
        return topology
    needed = RouteCounts.of(topology)
    if first is None:
        room = RouteCounts._make(max(count, _SHORTEST) for count in needed)
    else:
        usual = [max(count, _SHORTEST / _HEADROOM) for count in RouteCounts.of(first)]
        room = RouteCounts._make(roomy(usual, needed))
    limits = _padded(routes.rerouting, room.routes, "even_chain", "is_even", "is_free")
    limits = _padded(limits, room.pinned, "pinned_chain", "utilisation")
    limits = dataclasses.replace(limits, tolls=np.pad(limits.tolls, (0, room.pinned - len(limits.tolls))))
    routes = _padded(routes, room.routes, "route_flow", "route_share", "route_relays")
    routes = _padded(routes, room.legs, "leg_route", "leg_pool", "leg_draw")

    ways = None
    if most_detours:
        nothing = np.zeros(0, np.int32)
        ways = topology.detours or Detours(nothing, nothing, nothing, nothing, most_detours)
        ways = _padded(ways, room.detours, "pool", "rank")
        ways = _padded(ways, room.detour_legs, "leg_detour", "leg_pool")
    topology = _padded(topology, room.draws, "draw_site", "draw_pool", "draw_share")
    return dataclasses.replace(topology, relaying=dataclasses.replace(routes, rerouting=limits), detours=ways)


def without_padding(rates: Rates, padded: Topology, *, axis: int = 1) -> Rates:
    """Drop the entries of the rate table that only the `padded` topology has. They lie along `axis`."""
    is_real = padded.entry_pool != NOWHERE
    if is_real.all():
        return rates
    return rates._replace(table=rates.table.take(np.flatnonzero(is_real), axis=axis))


def _padded(module: Any, length: int, *fields: str) -> Any:
    """`module` with the first axis of these fields lengthened: indices by `NOWHERE`, and the rest by 0."""
    longer = {}
    for field in fields:
        array = getattr(module, field)
        filler = NOWHERE if array.dtype.kind == "i" else 0
        padding = np.full((length - len(array), *array.shape[1:]), filler, array.dtype)
        longer[field] = np.concatenate([array, padding])
    return dataclasses.replace(module, **longer)
