"""Points in parameter space: flattened to vectors for the compiled stages, and cut into batches."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from qkdjax.model.events import Events, events_of
from qkdjax.model.params import Params, draws_events, enters_simulation

# A value of each key at each point. A per-site key may have a second axis, of sites.
Changes = Mapping[str, np.ndarray]


class Layout(NamedTuple):
    """Where each leaf of the parameters is in the vector."""

    structure: Any
    keys: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def slices(self) -> dict[str, slice]:
        """One field of all classes lies side by side, so XLA compiles a column as a single slice."""
        slices, end = {}, 0
        shapes = dict(zip(self.keys, self.shapes, strict=True))
        for key in sorted(shapes, key=lambda key: key.rpartition(".")[2]):
            slices[key] = slice(end, end := end + math.prod(shapes[key]))
        return {key: slices[key] for key in self.keys}

    def params(self, theta: Float[Array | np.ndarray, " value"]) -> Params:
        spans = zip(self.slices.values(), self.shapes, strict=True)
        return jax.tree.unflatten(self.structure, [theta[span].reshape(shape) for span, shape in spans])


class Points:
    """`params` with `changes`; with none, the one point `params`."""

    def __init__(self, params: Params, changes: Changes) -> None:
        self.changes, leaves = changes, params.leaves()
        shapes = {key: np.shape(leaf) for key, leaf in leaves.items()}
        shapes |= {key: values.shape[1:] for key, values in changes.items() if values.ndim > 1}
        self.layout = Layout(jax.tree.structure(params), tuple(shapes), tuple(shapes.values()))
        self.slices = self.layout.slices
        self._base = np.empty(sum(map(math.prod, shapes.values())))
        for key, leaf in leaves.items():
            self._base[self.slices[key]] = leaf

    def with_changes(self, changes: Changes) -> "Points":
        """Other points with the same keys. This is much quicker than to flatten the parameters again."""
        other = object.__new__(Points)
        other.changes = changes
        other.layout = self.layout
        other.slices = self.slices
        other._base = self._base
        return other

    def __len__(self) -> int:
        return max(map(len, self.changes.values()), default=1)

    def vectors(self, rows: Int[np.ndarray, " point"]) -> Float[np.ndarray, "point value"]:
        theta = np.tile(self._base, (len(rows), 1))
        for key, values in self.changes.items():
            theta[:, self.slices[key]] = values[rows].reshape(len(rows), -1)
        return theta

    def directions(
        self, keys: Sequence[str], along: Float[np.ndarray, " value"] | None = None
    ) -> Float[np.ndarray, "key value"]:
        """A unit step in each key's mean. Its values all move alike, or in proportion to those in `along`."""
        basis = np.zeros((len(keys), len(self._base)))
        for row, key in enumerate(keys):
            span = self.slices[key]
            basis[row, span] = (
                1 if along is None or not along[span].any() else along[span] / along[span].mean()
            )
        return basis

    @cached_property
    def source(self) -> Int[np.ndarray, " point"]:
        """The number of each point's simulation. Points that differ only in money or delays share one."""
        keys = sorted(filter(enters_simulation, self.changes), key=lambda key: not draws_events(key))
        physical = [self.changes[key] for key in keys]
        if not physical or len(self) == 1:
            return np.zeros(len(self), int)
        return np.unique(np.column_stack(physical), axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def simulated(self) -> Int[np.ndarray, " simulation"]:
        """The first point of each simulation."""
        return np.unique(self.source, return_index=True)[1]

    def events(self, point: int) -> Events:
        return events_of(self.layout.params(self.vectors(np.array([point]))[0]))

    @cached_property
    def timelines(self) -> Int[np.ndarray, " simulation"]:
        """A number for each simulation, which is equal where the events are."""
        drawing = [values[self.simulated] for key, values in self.changes.items() if draws_events(key)]
        if not drawing:
            return np.zeros(len(self.simulated), int)
        return np.unique(np.column_stack(drawing), axis=0, return_inverse=True)[1].ravel()

    def batches(self, size: int) -> list[Int[np.ndarray, " point"]]:
        """The points of each `size` simulations."""
        order = np.argsort(self.source, kind="stable")
        starts = np.arange(size, len(self.simulated), size)
        return np.split(order, np.searchsorted(self.source, starts, sorter=order))

    def alike_in(self, keys: Sequence[str]) -> list[Int[np.ndarray, " point"]]:
        """The points, grouped by their values of `keys`."""
        if not keys:
            return [np.arange(len(self))]
        values = np.column_stack([self.changes[key] for key in keys])
        group = np.unique(values, axis=0, return_inverse=True)[1].ravel()
        return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def chosen(changes: Changes, rows: Int[np.ndarray, " point"] | int) -> dict[str, np.ndarray]:
    """The values of some of the points, or of one."""
    return {key: values[rows] for key, values in changes.items()}


def even_size(count: int, most: int) -> int:
    """The size of the fewest equal batches. Whole vector registers make a few padded points free."""
    most = max(most, 1)
    size = math.ceil(count / math.ceil(count / most))
    return min(-(-size // 8) * 8, most) if size > 8 else size


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    """`rows`, with the last repeated up to `size`, so that every batch shares one compiled shape."""
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


def in_batches(count: int, size: int) -> Iterator[np.ndarray]:
    """The indices up to `count`, padded to whole batches."""
    return (padded(np.arange(start, min(start + size, count)), size) for start in range(0, count, size))
