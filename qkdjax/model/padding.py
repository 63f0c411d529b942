"""Pad the routes of related studies to shared lengths, so that they share compiled programs.

Every value of a parameter that moves the routes has its own number of routes, draws and detours. Each new
length would compile the whole model again, which takes far longer than to simulate it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from qkdjax.model.pairwise import ChainPools
from qkdjax.model.rates import Rates
from qkdjax.model.routes import Detours, Rerouting, Routes
from qkdjax.model.topology import Topology

# A padded item belongs to this pool, route or flow. There is none of that number, so JAX's sums drop it.
NOWHERE = 2**28
_HEADROOM = 1.25  # relatives first get this many times the lengths of the first study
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
    def of(cls, topology: Topology) -> Self:
        """Measure a topology of pairwise keys."""
        routes = topology.relaying
        detours = topology.detours
        assert routes is not None
        return cls(
            routes=len(routes.route_flow),
            legs=len(routes.leg_route),
            draws=len(topology.draw_site),
            pinned=0 if routes.rerouting is None else len(routes.rerouting.pinned_chain),
            detours=0 if detours is None else len(detours.pool),
            detour_legs=0 if detours is None else len(detours.leg_pool),
        )


def roomy(first: Sequence[float], needed: Sequence[float]) -> list[int]:
    """Enlarge the sizes of the `first` of some related studies until they hold the `needed` ones.

    All sizes grow by one factor, which doubles, so that there are very few different results.
    """
    factor = _HEADROOM
    while any(factor * size < need for size, need in zip(first, needed, strict=True)):
        factor *= 2
    return [int(np.ceil(factor * size)) for size in first]


def padded_like(topology: Topology, first: Topology | None, most_detours: int) -> Topology:
    """Pad a topology of pairwise keys to lengths that all relatives of the `first` study share.

    Without a `first`, only short arrays are padded, to a length that all small studies share.
    """
    routes = topology.relaying
    assert routes is not None
    if routes.rerouting is None:  # no route has a leg
        return topology
    room = _room(topology, first)
    topology = _padded(topology, room.draws, "draw_site", "draw_pool", "draw_share")
    return dataclasses.replace(
        topology,
        spending=ChainPools(_padded_routes(routes, routes.rerouting, room)),
        detours=_padded_detours(topology.detours, most_detours, room),
    )


def without_padding(rates: Rates, padded: Topology, *, axis: int = 1) -> Rates:
    """Drop the entries of the rate table that only the `padded` topology has. They lie along `axis`."""
    is_real = padded.entry_pool != NOWHERE
    if is_real.all():
        return rates
    return rates._replace(table=rates.table.take(np.flatnonzero(is_real), axis=axis))


def _room(topology: Topology, first: Topology | None) -> RouteCounts:
    """Return the lengths to which `topology` is padded."""
    needed = RouteCounts.of(topology)
    if first is None:
        return RouteCounts._make(max(count, _SHORTEST) for count in needed)
    # With its headroom, a short array comes to `_SHORTEST` again, as in the first study itself.
    usual = [max(count, _SHORTEST / _HEADROOM) for count in RouteCounts.of(first)]
    return RouteCounts._make(roomy(usual, needed))


def _padded_routes(routes: Routes, rerouting: Rerouting, room: RouteCounts) -> Routes:
    rerouting = _padded(
        rerouting, room.routes, "route_part", "part_share", "even_chain", "is_even", "is_free"
    )
    rerouting = _padded(rerouting, room.pinned, "pinned_chain", "utilisation")
    tolls = np.pad(rerouting.tolls, (0, room.pinned - len(rerouting.tolls)))  # along both axes
    routes = _padded(routes, room.routes, "route_flow", "route_share", "route_relays")
    routes = _padded(routes, room.legs, "leg_route", "leg_pool", "leg_draw")
    return dataclasses.replace(routes, rerouting=dataclasses.replace(rerouting, tolls=tolls))


def _padded_detours(detours: Detours | None, most_detours: int, room: RouteCounts) -> Detours | None:
    """Pad the detours. A study that found none still gets their arrays, since a relative may find some."""
    if not most_detours:
        return None
    if detours is None:
        empty = np.zeros(0, np.int32)
        detours = Detours(pool=empty, rank=empty, leg_detour=empty, leg_pool=empty, ranks=most_detours)
    detours = _padded(detours, room.detours, "pool", "rank")
    return _padded(detours, room.detour_legs, "leg_detour", "leg_pool")


def _padded(module: Any, length: int, *fields: str) -> Any:
    """Return `module` with the first axis of these fields lengthened: indices by `NOWHERE`, others by 0."""
    longer = {}
    for field in fields:
        array = getattr(module, field)
        filler = NOWHERE if array.dtype.kind == "i" else 0
        padding = np.full((length - len(array), *array.shape[1:]), filler, array.dtype)
        longer[field] = np.concatenate([array, padding])
    return dataclasses.replace(module, **longer)
