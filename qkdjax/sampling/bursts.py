"""Turn the bursts of each site into changes to the pools on which it draws.

Unlike disturbances, bursts add up. So each simply turns on one entry of the rate table for each of its
site's draws, and turns it off again.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from qkdjax.model.topology import Topology
from qkdjax.sampling.arrays import FanOut, OnHost, Rows, incidence
from qkdjax.sampling.entries import Changes
from qkdjax.sampling.packing import OFF, ON, on_code
from qkdjax.sampling.sources import Intervals


class Bursts:
    """The part of the sampler that follows bursts.

    Of all the `sources`, those from `first_source` on are the sites' bursts, in the order of the sites.
    There may be none. `bursting` marks the draws whose demand changes in a burst.
    """

    def __init__(
        self,
        first_source: int,
        sources: int,
        bursting: Bool[np.ndarray, " draw"],
        topology: Topology,
        changes: Changes,
    ) -> None:
        self._first_source = first_source
        self._changes = changes
        self._draw_pool = np.asarray(topology.draw_pool, np.int64)
        has_sources = sources > first_source
        self.draws = np.flatnonzero(bursting & has_sources)
        self._draw_source = first_source + np.asarray(topology.draw_site)[self.draws]  # for each of `draws`

        # If every site has exactly one draw, with the site's own number, no burst needs to be copied.
        self._draws_of_source = None
        one_each = bursting.all() and np.array_equal(topology.draw_site, np.arange(topology.sites))
        if not one_each:
            fan = FanOut.of(self._draw_source, sources)
            self._draws_of_source = fan._replace(members=self.draws[fan.members])

    def reach(self, sources: int) -> sparse.sparray:
        """Return a matrix of pools × `sources` that is nonzero where a source's bursts reach a pool."""
        return incidence(self._draw_pool[self.draws], self._draw_source, (self._changes.pools, sources))

    def expected_changes(self, expected: Float[np.ndarray, " source"]) -> Float[np.ndarray, " pool"]:
        """Forecast each pool's changes under one seed, from the `expected` intervals of each source."""
        return np.bincount(self._draw_pool[self.draws], 2 * expected[self._draw_source], self._changes.pools)

    def changes(self, ops: OnHost, bursts: Intervals, expected: np.ndarray) -> list[Rows]:
        """Return the packed changes at the starts of the `bursts`, and those at their ends."""
        real, seed, source, start, end = bursts
        if self._draws_of_source is None:
            draw = source - self._first_source
        else:
            copies = expected[self._draw_source].sum()
            real, burst, draw = ops.expand(self._draws_of_source, source, real, copies)
            seed = ops.take(seed, burst)
            start = ops.take(start, burst)
            end = ops.take(end, burst)

        packing = self._changes.packing
        lane = self._changes.lane(seed, ops.take(self._draw_pool, draw))
        untimed = packing.pack(owner=lane, code=on_code(self._changes.entries.first_burst_entry + draw))
        # A burst that ends with the run sorts before the lane's last boundary, whose segment is then empty.
        return [
            ops.blank(real, untimed | packing.pack(time=start, code=ON)),
            ops.blank(real, untimed | packing.pack(time=end, code=OFF)),
        ]
