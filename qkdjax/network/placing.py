"""Places on a map for the sites that have no position, among those that have one."""

import cmath
from collections import defaultdict, deque
from statistics import median

from qkdjax.network.graph import Network

_TURN = 2.39996  # the golden angle, so that no two sites are set off in one direction


def map_places(network: Network) -> dict[str, complex]:
    """x + iy of every site, or nothing if fewer than two places are known.

    A site without a position is drawn near the middle of its neighbours that have a place.
    """
    known = {
        site.name: complex(site.x, site.y)
        for site in network.sites
        if site.x is not None and site.y is not None
    }
    if len(known) == len(network.sites):
        return known
    if len(set(known.values())) < 2:
        return {}
    neighbours = defaultdict(list)
    for link in network.links:
        neighbours[link.source].append(link.target)
        neighbours[link.target].append(link.source)
    middle = sum(known.values()) / len(known)
    radius = max(abs(place - middle) for place in known.values())
    spans = [abs(known[a] - known[b]) for a in known for b in neighbours[a] if b in known]
    step = min(median([span for span in spans if span] or [radius]), radius) / 3

    places, waiting = dict(known), deque(known)
    unreached = (site.name for site in network.sites if site.name not in places)
    while len(places) < len(network.sites):
        if not waiting:  # a component with no position at all goes beside the rest
            waiting.append(next(unreached))
            places[waiting[0]] = middle + cmath.rect(radius + 3 * step, _TURN * len(places))
        for name in neighbours[waiting.popleft()]:
            if name not in places:
                near = [places[other] for other in neighbours[name] if other in places]
                places[name] = sum(near) / len(near) + cmath.rect(step, _TURN * len(places))
                waiting.append(name)
    return places
