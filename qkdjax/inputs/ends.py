"""The headers under which utilities and carriers list the two ends of a link."""

from collections.abc import Iterator

_NOUNS = "site node bus substation sub station location loc pop city end endpoint point terminal vertex side"
_THINGS = (
    *(f"{noun} {kind}" for noun in _NOUNS.split() for kind in ("", "name", "id", "code", "number", "no")),
    *("name", "id", "v id", "clli"),
)


def _headers(sides: str) -> Iterator[str]:
    """As in `Node A`, `A-End`, `from_site_id` and `Site A name`."""
    for thing in _THINGS:
        noun, _, kind = thing.partition(" ")
        for side in sides.split():
            yield from (f"{side} {thing}", f"{thing} {side}", f"{noun} {side} {kind}")


def _names(usual: str, sides: str) -> tuple[str, ...]:
    headers = (header for header in _headers(sides) if header.split() != ["bus", "1"])  # PyPSA's second end
    return (*usual.split(), *dict.fromkeys(headers))


# Both lists are in the same order, so that a table with names and ids gives both ends by one of them.
FROM = _names(
    "source bus0 from_bus fbus from_node from_site from_id source_id src node1 node_a site1 site_a a_end "
    "origin alice",
    "from source src origin start near a 1",
)
TO = _names(
    "target bus1 to_bus tbus to_node to_site to_id target_id dst node2 node_b site2 site_b b_end z_end "
    "destination dest bob",
    "to target dst destination dest end far b z 2",
)
# Here a header that usually means one end means the other.
RENUMBERED = (("bus1", "bus2"), ("node0", "node1"), ("site0", "site1"))
