"""Points in parameter space, and which of them can share work.

The compiled `stages` take a point as one vector θ of all its leaves, so a batch of points is one matrix.
Work is shared at two levels:

- Points that differ only in what the buffers never see, such as prices, share a *simulation*.
- Simulations that have the same rates and durations of events share their *timelines*.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qkdjax.core.traced import is_traced
from qkdjax.estimation.padding import padded
from qkdjax.model.events import Events, events_of
from qkdjax.model.params import Params, draws_events, enters_simulation

# A value of each key at each point. A `buffer.*` key may have a second axis, of pools.
Changes = Mapping[str, np.ndarray]


class VectorLayout(NamedTuple):
    """Where each leaf of the parameters lies in the vector θ. It is a static argument of the stages."""

    structure: Any  # of the pytree `Params`
    keys: tuple[str, ...]  # in the order of the pytree's leaves
    shapes: tuple[tuple[int, ...], ...]

    @property
    def slices(self) -> dict[str, slice]:
        """The part of θ that each leaf takes up, in the order of `keys`.

        The single numbers come first, sorted by the last part of their keys. So one field of all traffic
        classes lies side by side, and XLA compiles reading it as a single slice.
        """
        shapes = dict(zip(self.keys, self.shapes, strict=True))
        slices = {}
        start = 0
        for key in sorted(self.keys, key=lambda key: (shapes[key] != (), _field_name(key))):
            stop = start + math.prod(shapes[key])
            slices[key] = slice(start, stop)
            start = stop
        return {key: slices[key] for key in self.keys}

    def params(self, theta: Float[Array | np.ndarray, " value"]) -> Params:
        """Return the parameters that the vector `theta` holds."""
        singles: Any = theta[: self.shapes.count(())]
        if is_traced(singles):
            singles = jnp.unstack(singles)  # one operation, where indexing would trace two for each number
        leaves = []
        for span, shape in zip(self.slices.values(), self.shapes, strict=True):
            leaves.append(theta[span].reshape(shape) if shape else singles[span.start])
        return jax.tree.unflatten(self.structure, leaves)


class Points:
    """The points at which `params` take the values in `changes`. With no changes, `params` are one point."""

    def __init__(self, params: Params, changes: Changes) -> None:
        leaves = params.leaves()
        shapes = {key: np.shape(leaf) for key, leaf in leaves.items()}
        for key, values in changes.items():
            if values.ndim > 1:  # it has a value for each pool
                shapes[key] = values.shape[1:]

        self.changes = changes
        self.layout = VectorLayout(jax.tree.structure(params), tuple(shapes), tuple(shapes.values()))
        self.slices = self.layout.slices
        self._unchanged_theta = np.empty(sum(math.prod(shape) for shape in shapes.values()))
        for key, leaf in leaves.items():
            self._unchanged_theta[self.slices[key]] = leaf

    def with_changes(self, changes: Changes) -> "Points":
        """Return other points with the same keys. This is much quicker than to flatten `params` again."""
        other = object.__new__(Points)  # a copy would carry the cached properties over
        other.changes = changes
        other.layout = self.layout
        other.slices = self.slices
        other._unchanged_theta = self._unchanged_theta
        return other

    def __len__(self) -> int:
        return point_count(self.changes)

    def vectors(self, numbers: Int[np.ndarray, " point"]) -> Float[np.ndarray, "point value"]:
        """Return the vector θ of each of the points with these `numbers`."""
        theta = np.tile(self._unchanged_theta, (len(numbers), 1))
        for key, values in self.changes.items():
            theta[:, self.slices[key]] = values[numbers].reshape(len(numbers), -1)
        return theta

    def vector(self, point: int) -> Float[np.ndarray, " value"]:
        """Return the vector θ of one point."""
        return self.vectors(np.array([point]))[0]

    def events(self, point: int) -> Events:
        """Return the rates and durations of the events at one point."""
        return events_of(self.layout.params(self.vector(point)))

    def directions(
        self, keys: Sequence[str], along: Float[np.ndarray, " value"] | None = None
    ) -> Float[np.ndarray, "key value"]:
        """Return for each key the step in θ that raises the mean of its values by 1.

        If a key has a value for each pool, they all move alike, or in proportion to those in `along`.
        """
        steps = np.zeros((len(keys), len(self._unchanged_theta)))
        for row, key in enumerate(keys):
            span = self.slices[key]
            if along is not None and along[span].any():
                steps[row, span] = along[span] / along[span].mean()
            else:
                steps[row, span] = 1
        return steps

    @cached_property
    def source(self) -> Int[np.ndarray, " point"]:
        """The number of each point's simulation. Points that differ only in money or delays share one."""
        keys = [key for key in self.changes if enters_simulation(key)]
        if not keys or len(self) == 1:
            return np.zeros(len(self), int)
        # The keys of the events sort first, so that simulations with the same timelines follow each other.
        keys.sort(key=lambda key: not draws_events(key))
        return _number_distinct([self.changes[key] for key in keys])

    @cached_property
    def simulated(self) -> Int[np.ndarray, " simulation"]:
        """The first point of each simulation."""
        return first_places(self.source)

    def padded_simulated(self, width: int) -> Int[np.ndarray, " width"]:
        """Return the first point of each simulation, padded to `width` simulations."""
        return padded(self.simulated, width)

    @cached_property
    def timelines(self) -> Int[np.ndarray, " simulation"]:
        """The number of each simulation's timelines. Simulations with the same events share them."""
        columns = [values[self.simulated] for key, values in self.changes.items() if draws_events(key)]
        if not columns:
            return np.zeros(len(self.simulated), int)
        return _number_distinct(columns)

    def batches(self, size: int) -> list[Int[np.ndarray, " point"]]:
        """Divide the points into batches that need `size` simulations each. The last may need fewer."""
        by_simulation = np.argsort(self.source, kind="stable")
        first_simulations = np.arange(size, len(self.simulated), size)  # of the second batch onwards
        starts = np.searchsorted(self.source, first_simulations, sorter=by_simulation)
        return np.split(by_simulation, starts)

    def alike_in(self, keys: Sequence[str]) -> list[Int[np.ndarray, " point"]]:
        """Divide the points into sets within which these `keys` have the same values."""
        if not keys:
            return [np.arange(len(self))]
        set_of_point = _number_distinct([self.changes[key] for key in keys])
        by_set = np.argsort(set_of_point, kind="stable")
        ends = np.cumsum(np.bincount(set_of_point))
        return np.split(by_set, ends[:-1])


def point_count(changes: Changes) -> int:
    """Return how many points `changes` describes. With no changes that is one, the study's own."""
    return max((len(values) for values in changes.values()), default=1)


def chosen(changes: Changes, numbers: Int[np.ndarray, " point"] | int) -> dict[str, np.ndarray]:
    """Return the values of the points with these `numbers`, or of one point."""
    return {key: values[numbers] for key, values in changes.items()}


def first_places(numbers: Sequence[int] | Int[np.ndarray, " item"]) -> Int[np.ndarray, " distinct"]:
    """Return where each distinct one of `numbers` first occurs, from the smallest number to the largest."""
    return np.unique(numbers, return_index=True)[1]


def _number_distinct(columns: Sequence[np.ndarray]) -> Int[np.ndarray, " row"]:
    """Number the rows of a table from 0 in sorted order, with one number for all rows that are equal."""
    _, numbers = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return numbers.ravel()


def _field_name(key: str) -> str:
    return key.rpartition(".")[2]
