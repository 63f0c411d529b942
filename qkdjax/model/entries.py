"""The layout of the rate table's entries.

An *entry* says what one state adds to one pool's supply and demand while it lasts. A timeline names
entries by number, and `model.rates.rate_table` gives their values. `Entries` fixes the order for both.
"""

from typing import Generic, NamedTuple, TypeVar

Part = TypeVar("Part")

# Each condition has entries for each *loss state*, whose bits say which kinds of random loss are on.
NO_LOSS = 0


class Entries(NamedTuple, Generic[Part]):
    """Something for each part of the rate table, such as its values or its pools, in the table's order.

    The first part holds whole rates. Every later entry is a change, which is added to its pool's first.
    """

    calm: Part  # for each pool: its rates with no burst and no disturbance
    conditions: Part  # for each condition, each loss state, and each pool that the chain feeds
    down: Part  # for each chain and each pool that it feeds: the chain makes no key
    bursts: Part  # for each draw: its site is in a burst
    detours: Part  # for each detour: it relays key to its pool
    legs: Part  # for each leg of a detour: the leg's pool gives that key up
    nothing: Part  # one entry of zeros, for the boundaries between segments that change no entry


def slices(sizes: Entries[int]) -> Entries[slice]:
    """Return where each part lies in a table whose parts have these numbers of entries."""
    places = []
    start = 0
    for size in sizes:
        places.append(slice(start, start + size))
        start += size
    return Entries(*places)
