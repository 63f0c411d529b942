"""Find places on a map for the sites that have no position, among those that have one.

A place is the complex number x + iy, which makes means and offsets plain arithmetic.
"""

import cmath
from collections import defaultdict, deque
from statistics import median

from qkdjax.network.graph import Network

# In radians. Each site is set off by this much more than the last, so no two go in one direction.
_GOLDEN_ANGLE = 2.39996


def map_places(network: Network) -> dict[str, complex]:
    """Return the place of every site, or nothing if some lack one and fewer than two places are known.

    A site without a position is drawn near the middle of its neighbours that have a place.
    """
    places = {
        site.name: complex(site.x, site.y)
        for site in network.sites
        if site.x is not None and site.y is not None
    }
    if len(places) == len(network.sites):
        return places
    if len(set(places.values())) < 2:
        return {}
    neighbours = defaultdict(list)
    for link in network.links:
        neighbours[link.source].append(link.target)
        neighbours[link.target].append(link.source)
    middle = sum(places.values()) / len(places)
    radius = max(abs(place - middle) for place in places.values())
    step = _usual_link_length(places, neighbours, most=radius) / 3

    # A breadth-first search from the known places.
    waiting = deque(places)
    unplaced = (site.name for site in network.sites if site.name not in places)
    while len(places) < len(network.sites):
        if not waiting:
            # A component with no position at all goes beside the rest.
            name = next(unplaced)
            places[name] = middle + cmath.rect(radius + 3 * step, _GOLDEN_ANGLE * len(places))
            waiting.append(name)
        for name in neighbours[waiting.popleft()]:
            if name not in places:
                near = [places[other] for other in neighbours[name] if other in places]
                places[name] = sum(near) / len(near) + cmath.rect(step, _GOLDEN_ANGLE * len(places))
                waiting.append(name)
    return places


def _usual_link_length(places: dict[str, complex], neighbours: dict[str, list[str]], most: float) -> float:
    """Return the median distance between linked sites at different places, but no more than `most`."""
    distances = []
    for name, place in places.items():
        for other in neighbours[name]:
            if other in places and places[other] != place:
                distances.append(abs(place - places[other]))
    if not distances:
        return most
    return min(median(distances), most)
