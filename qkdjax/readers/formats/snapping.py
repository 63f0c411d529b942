"""Find the site at the end of a drawn line."""

import itertools
import math
from collections import defaultdict

import scipy

Place = tuple[float, float, float]  # Cartesian, in km


class Snapper:
    """Knows the stated sites, and the line ends that have become sites since."""

    def __init__(self, stated: dict[str, Place], reach_km: float) -> None:
        self._ids, self.reach_km = list(stated), reach_km
        self._tree = scipy.spatial.KDTree(list(stated.values())) if stated else None
        # A tree cannot grow. Added ends are over one reach apart, so a grid cell holds only a few.
        self._added: dict[tuple[int, ...], list[tuple[Place, str]]] = defaultdict(list)

    def find(self, place: Place) -> str | None:
        """The nearest stated site within reach, else the nearest added one."""
        if self._tree is not None:
            distance, index = self._tree.query(place)
            if distance <= self.reach_km:
                return self._ids[index]
        spans = ({self._cell(axis - self.reach_km), self._cell(axis + self.reach_km)} for axis in place)
        near = (entry for cell in itertools.product(*spans) for entry in self._added.get(cell, ()))
        distance, site = min(
            ((math.dist(place, other), site) for other, site in near), default=(math.inf, None)
        )
        return site if distance <= self.reach_km else None

    def add(self, place: Place, site: str) -> None:
        self._added[tuple(map(self._cell, place))].append((place, site))

    def _cell(self, km: float) -> int:
        return math.floor(km / (4 * self.reach_km))
