"""The headers under which utilities and carriers list the two ends of a link.

Besides a few usual names, a header may combine a *side*, such as `from` or `A`, with a *thing*, such as
`site` or `site name`. Case and punctuation do not matter, since `columns` ignores them.
"""

from collections.abc import Iterator

_NOUNS = "site node bus substation sub station location loc pop city end endpoint point terminal vertex side"
_KINDS = ("", "name", "id", "code", "number", "no")  # which may follow a noun
_OTHER_THINGS = ("name", "id", "v id", "clli")


def _things() -> Iterator[str]:
    """Yield each noun alone and with each kind, and then the things that need no noun."""
    for noun in _NOUNS.split():
        for kind in _KINDS:
            yield f"{noun} {kind}"
    yield from _OTHER_THINGS


def _combined_headers(sides: str) -> Iterator[str]:
    """Yield each thing with each of the sides before it, after it and within it."""
    for thing in _things():
        noun, _, kind = thing.partition(" ")
        for side in sides.split():
            yield f"{side} {thing}"  # A-End, from_site_id
            yield f"{thing} {side}"  # Node A
            yield f"{noun} {side} {kind}"  # Site A name


def _headers(usual: str, sides: str) -> tuple[str, ...]:
    """Return the headers of one end in the order of preference. Both arguments are lists of words."""
    # PyPSA calls the second end `bus1`, so that must not count as side 1.
    combined = [header for header in _combined_headers(sides) if header.split() != ["bus", "1"]]
    return (*usual.split(), *dict.fromkeys(combined))


# Both lists are in the same order, so that a table with names and ids gives both ends by one of them.
FROM = _headers(
    usual="source bus0 from_bus fbus from_node from_site from_id source_id src node1 node_a site1 site_a "
    "a_end origin alice",
    sides="from source src origin start near a 1",
)
TO = _headers(
    usual="target bus1 to_bus tbus to_node to_site to_id target_id dst node2 node_b site2 site_b b_end z_end "
    "destination dest bob",
    sides="to target dst destination dest end far b z 2",
)
# In these pairs of a first and a second end, a header that usually means one end means the other.
RENUMBERED = (("bus1", "bus2"), ("node0", "node1"), ("site0", "site1"))
