"""The gradients of the metrics at one point, for `Simulation.gradients`.

They are taken in forward mode and for every row of the `Figures`, so that they have intervals. A key moves
the metrics directly, and also through the shares:

1. The key moves the rate table and the events, and the solver's Jacobian says how those move the shares.
2. The key and the shares together move the metrics.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float

from qkdjax.estimation import stages
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.padding import equal_batch_size, in_batches, most_that_fit
from qkdjax.estimation.points import Points
from qkdjax.model.padding import without_padding
from qkdjax.model.params import enters_simulation
from qkdjax.solvers.adjoint import Jacobian, many_jvps
from qkdjax.study import Study

# Roughly the memory that step 1 needs for one key, with the copies made on the way.
_BYTES_PER_SHARE = 64
_BYTES_PER_ENTRY = 256


class Tangents:
    """The derivatives at one `point` of a simulation that gave these `shares` and this `jacobian`.

    With `in_proportion`, a key that has a value for each pool moves them in proportion to their sizes.
    """

    def __init__(
        self,
        study: Study,
        points: Points,
        shares: Figures,
        jacobian: Jacobian | None,
        *,
        point: int,
        in_proportion: bool,
    ) -> None:
        source = points.source[point]
        self._study = study
        self._points = points
        self._theta = points.vector(point)
        self._along = self._theta if in_proportion else None
        self._shares = shares.rows[:, source]
        self._jacobian = jax.tree.map(lambda leaf: leaf[:, source], jacobian)

    def of_metrics(
        self, keys: Sequence[str], together: int
    ) -> Float[np.ndarray, "row key architecture column"]:
        """Return the metrics' derivatives in `keys`, of which a batch holds at most `together`."""
        study = self._study
        key_bytes = _BYTES_PER_SHARE * self._shares.size + _BYTES_PER_ENTRY * len(study.topology.entry_pool)
        moving_shares = [key for key in keys if enters_simulation(key)]
        of_shares = self._by_key(self._share_batch, moving_shares, most_that_fit(study, key_bytes, together))

        key_bytes = stages.pricing_bytes(study, rows=len(self._shares))
        of_metrics = self._by_key(
            lambda batch: self._metric_batch(batch, of_shares),
            keys,
            most_that_fit(study, key_bytes, together),
        )
        return np.stack([of_metrics[key] for key in keys], axis=1)

    def _share_batch(self, keys: list[str]) -> Float[np.ndarray, "key row pool share keyed"]:
        """Take step 1 for a batch of keys."""
        assert self._jacobian is not None, "Simulate with gradients."
        topology = self._study.padded_topology
        directions = self._points.directions(keys, self._along)
        rates, events = stages.input_tangents(self._points.layout, topology, self._theta, directions)
        rates = without_padding(rates, topology, axis=2)  # the table's axes are (key, channel, entry)
        return many_jvps(self._jacobian, rates, events, self._study.topology.entry_pool)

    def _metric_batch(
        self, keys: list[str], of_shares: dict[str, np.ndarray]
    ) -> Float[np.ndarray, "key row architecture column"]:
        """Take step 2 for a batch of keys. Those that are not in `of_shares` leave the shares as they are."""
        unmoved = np.zeros_like(self._shares)
        return stages.metric_tangents(
            self._points.layout,
            self._study.padded_topology,
            self._theta,
            self._points.directions(keys, self._along),
            self._shares,
            np.stack([of_shares.get(key, unmoved) for key in keys]),
        )

    def _by_key(
        self, compute: Callable[[list[str]], np.ndarray], keys: Sequence[str], most: int
    ) -> dict[str, np.ndarray]:
        """Call `compute` on padded batches of at most `most` keys, and return its result for each key."""
        results: dict[str, np.ndarray] = {}
        if not keys:
            return results
        # Padding costs a small study next to nothing, so there any list of keys shares one program.
        size = most if self._study.chunks.small else equal_batch_size(len(keys), most)
        for numbers in in_batches(len(keys), size):
            batch = [keys[number] for number in numbers]
            results.update(zip(batch, compute(batch), strict=True))  # padding only sets the last key again
        return results
