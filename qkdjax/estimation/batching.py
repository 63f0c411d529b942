"""Cut parameter points into batches of one shape, so that each stage compiles once."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from qkdjax.model.params import enters_simulation


class Batch(NamedTuple):
    """Indices of points. Those that differ only in money or delays share one simulation."""

    simulated: np.ndarray  # padded to the batch size
    members: np.ndarray  # every point that they serve
    sources: np.ndarray  # for each member, its place in `simulated`


def even_size(count: int, most: int) -> int:
    """The size of the fewest equal batches. Whole vector registers make a few padded points free."""
    most = max(most, 1)
    size = math.ceil(count / math.ceil(count / most))
    return min(-(-size // 8) * 8, most) if size > 8 else size


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    """`rows`, with the last repeated up to `size`."""
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


def in_batches(count: int, size: int) -> Iterator[np.ndarray]:
    """The indices up to `count`, padded to whole batches."""
    return (padded(np.arange(start, min(start + size, count)), size) for start in range(0, count, size))


class Distinct:
    """The different simulations that some points need."""

    def __init__(self, points: Mapping[str, np.ndarray]) -> None:
        physical = [values for key, values in points.items() if enters_simulation(key)]
        table = np.stack(physical or [np.zeros(max(map(len, points.values()), default=1))], axis=1)
        _, self._first, self._source = np.unique(table, axis=0, return_index=True, return_inverse=True)

    def __len__(self) -> int:
        return len(self._first)

    def batches(self, size: int) -> list[Batch]:
        order = np.argsort(self._source, kind="stable")
        starts = np.arange(0, len(self), size)
        members = np.split(order, np.searchsorted(self._source, starts[1:], sorter=order))
        return [
            Batch(padded(self._first[start : start + size], size), own, self._source[own] - start)
            for start, own in zip(starts, members, strict=True)
        ]


def in_order(batches: list[Batch], parts: list[np.ndarray]) -> np.ndarray:
    """Each batch's results for its members, joined in the order of the points."""
    return np.concatenate(parts)[np.argsort(np.concatenate([batch.members for batch in batches]))]
