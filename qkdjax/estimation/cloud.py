"""Some metrics, and their exact gradients, at thousands of points on common random numbers.

Unlike `estimate`, this keeps no groups of seeds and so gives no intervals. That makes a point far cheaper.
"""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from qkdjax.core.result import Monitor
from qkdjax.estimation import flat
from qkdjax.estimation.batching import Distinct, in_order, padded
from qkdjax.estimation.linearised import linearised
from qkdjax.model.params import enters_simulation
from qkdjax.model.topology import Topology
from qkdjax.solvers import batch
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.study import Study

_MOST_POINTS = 32  # solved together


class Cloud:
    """A point gives a value to each of `keys`; the other parameters keep the study's."""

    def __init__(self, study: Study, keys: Sequence[str], monitor: Monitor) -> None:
        self._study, self._keys, self._monitor = study, list(keys), monitor
        self._layout = flat.Layout.of(study.params)
        self._physical = np.array([enters_simulation(key) for key in keys])
        point_bytes = 1000 * len(study.topology.entry_site) + 400 * study.topology.traffic.size
        self._size = int(np.clip(study.chunks.budget // 4 // point_bytes, 1, _MOST_POINTS))
        self._solved: tuple[np.ndarray, Jacobian] | None = None

    def values(self, points: Float[np.ndarray, "point key"]) -> Float[np.ndarray, "point 3 column"]:
        """Points that differ only in money or delays share one simulation."""
        distinct = Distinct(dict(zip(self._keys, points.T, strict=True)))
        self._study.check_work(points=len(distinct))
        batches, parts = distinct.batches(self._size), []
        for done, (simulated, members, sources) in enumerate(batches):
            self._monitor.progress("Simulating the samples", done, len(batches))
            compute = partial(self._values, points[simulated], points[members], sources)
            parts.append(self._monitor.checkpoint(_label("values", points[members]), compute)["values"])
        self._monitor.progress("Simulating the samples", 1, 1)
        return in_order(batches, parts)

    def gradients(
        self, points: Float[np.ndarray, "point key"], architecture: int, columns: Sequence[int]
    ) -> Float[np.ndarray, "point output key"]:
        parts = []
        for start in range(0, len(points), self._size):
            self._monitor.progress("Differentiating", start, len(points))
            own = points[start : start + self._size]
            compute = partial(self._gradients, own, np.array(architecture), np.array(columns))
            parts.append(self._monitor.checkpoint(_label("gradients", own), compute)["gradients"])
        self._monitor.progress("Differentiating", 1, 1)
        return np.concatenate(parts)

    def _theta(self, points: np.ndarray) -> np.ndarray:
        by_key = dict(zip(self._keys, padded(points, self._size).T, strict=True))
        return self._layout.vectors(self._study.params, by_key, np.arange(self._size))

    def _solve(self, points: np.ndarray, groups: int) -> tuple[np.ndarray, Any]:
        """The mean shares and, with one group, slopes, each with a first axis of points."""
        study, parts = self._study, None
        rates = flat.tables(self._layout, study.topology, self._theta(points))
        for term in study.terms:
            for solved in batch.solve(term, rates, study.chunks, groups=groups):
                mean = partial(_mean, weight=term.sign / term.seeds)
                new = jax.tree.map(mean, (solved.shares, solved.slopes))
                parts = new if parts is None else jax.tree.map(np.add, parts, new)
        assert parts is not None
        return parts

    def _values(
        self, simulated: np.ndarray, points: np.ndarray, sources: np.ndarray
    ) -> dict[str, np.ndarray]:
        shares, parts = self._solve(simulated, 0)[0], []
        for start in range(0, len(points), self._size):
            rows = slice(start, start + self._size)
            own = shares[padded(sources[rows], self._size), None]
            parts.append(
                flat.metrics(self._layout, self._study.topology, self._theta(points[rows]), own).values[:, 0]
            )
        return {"values": np.concatenate(parts)[: len(points)]}

    def _gradients(
        self, points: np.ndarray, architecture: np.ndarray, columns: np.ndarray
    ) -> dict[str, np.ndarray]:
        if self._solved is None or self._physical.any():
            self._solved = self._solve(points, 1)
        topology, theta = self._study.topology, self._theta(points)
        found = _jacobians(
            self._layout, topology, theta, *self._solved, topology.entry_site, architecture, columns
        )
        return {"gradients": found[: len(points)] @ self._layout.directions(self._keys).T}


def _mean(leaf: Array, weight: float) -> np.ndarray:
    """Over devices, and seeds or groups. Padding seeds hold zeros."""
    return np.moveaxis(weight * np.asarray(leaf).sum(axis=(0, 1), dtype=float), -1, 0)


def _label(kind: str, points: np.ndarray) -> str:
    return f"{kind}-{hashlib.sha256(points.tobytes()).hexdigest()[:24]}"


@partial(flat.in_float64, static=("layout",))
def _jacobians(
    layout: flat.Layout,
    topology: Topology,
    theta: Float[Array, "point value"],
    shares: Float[Array, "point site 2 2"],
    slopes: Jacobian,
    entry_site: Int[Array, " entry"],
    architecture: Int[Array, ""],
    columns: Int[Array, " output"],
) -> Float[Array, "point output value"]:
    def outputs(own: Array, shares: Array, slopes: Jacobian) -> Array:
        return linearised(layout.params(own), topology, shares, slopes, entry_site)[architecture, columns]

    return jax.vmap(jax.jacrev(outputs))(theta, shares, slopes)
