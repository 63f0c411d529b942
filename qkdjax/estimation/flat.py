"""The compiled stages before and after the solver, on parameters flattened to one vector a point.

They run in float64 whatever the caller's setting: they are cheap, and intervals come from small
differences between their results.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from qkdjax.economics.metrics import Metrics, compute_metrics
from qkdjax.model.params import Params
from qkdjax.model.rates import Rates, rate_table
from qkdjax.model.topology import Topology
from qkdjax.solvers.adjoint import Jacobian, push


class Layout(NamedTuple):
    """Where each leaf of the parameters is in the vector."""

    structure: Any
    keys: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: Params) -> "Layout":
        leaves = params.leaves()
        return cls(
            jax.tree.structure(params), tuple(leaves), tuple(np.shape(leaf) for leaf in leaves.values())
        )

    @property
    def slices(self) -> dict[str, slice]:
        """One field of all classes lies side by side, so XLA compiles a column as a single slice."""
        slices, end = {}, 0
        for key, shape in sorted(
            zip(self.keys, self.shapes, strict=True), key=lambda leaf: leaf[0].rpartition(".")[2]
        ):
            slices[key] = slice(end, end := end + math.prod(shape))
        return {key: slices[key] for key in self.keys}

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def vectors(
        self, params: Params, points: Mapping[str, np.ndarray], rows: np.ndarray
    ) -> Float[np.ndarray, "point value"]:
        """`params`, with each key of `points` set to its value at `rows`."""
        theta, slices = np.empty((len(rows), self.size)), self.slices
        for key, value in params.leaves().items():
            theta[:, slices[key]] = value
        for key, values in points.items():
            theta[:, slices[key]] = values[rows, None]
        return theta

    def directions(self, keys: Sequence[str]) -> Float[np.ndarray, "key value"]:
        """A unit step in each key; a per-site key moves at all sites together."""
        slices = self.slices
        basis = np.zeros((len(keys), self.size))
        for row, key in enumerate(keys):
            basis[row, slices[key]] = 1
        return basis

    def params(self, theta: Float[Array, " value"]) -> Params:
        spans = zip(self.slices.values(), self.shapes, strict=True)
        return jax.tree.unflatten(self.structure, [theta[span].reshape(shape) for span, shape in spans])


@functools.cache
def _quick_compile() -> dict[str, Any]:
    """These stages take far longer to optimise than to run. A jaxlib that lacks an option goes without."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs).lower(1.0).compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options if jax.default_backend() == "cpu" else {}


def in_float64(function: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Compile `function`, run it in float64 and return NumPy arrays."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static, compiler_options=_quick_compile())

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(compiled()(*arguments))

    return run


_stage = functools.partial(in_float64, static=("layout",))


@_stage
def tables(layout: Layout, topology: Topology, theta: Float[Array, "point value"]) -> Rates:
    return jax.vmap(lambda own: rate_table(layout.params(own), topology), out_axes=-1)(theta)


@_stage
def metrics(
    layout: Layout,
    topology: Topology,
    theta: Float[Array, "point value"],
    shares: Float[Array, "point row site 2 2"],
) -> Metrics:
    def at(own: Array, rows: Array) -> Metrics:
        params = layout.params(own)
        return jax.vmap(lambda row: compute_metrics(params, topology, row))(rows)

    return jax.vmap(at)(theta, shares)


@_stage
def share_tangents(
    layout: Layout,
    topology: Topology,
    theta: Float[Array, " value"],
    directions: Float[Array, "key value"],
    slopes: Jacobian,
    entry_site: Array,
) -> Float[Array, "key row site 2 2"]:
    def along(direction: Array) -> Array:
        _, tangent = jax.jvp(lambda own: rate_table(layout.params(own), topology), (theta,), (direction,))
        return jax.vmap(lambda row: push(row, tangent, entry_site))(slopes)

    return jax.vmap(along)(directions)


@_stage
def metric_tangents(
    layout: Layout,
    topology: Topology,
    theta: Float[Array, " value"],
    directions: Float[Array, "key value"],
    shares: Float[Array, "row site 2 2"],
    tangents: Float[Array, "key row site 2 2"],
) -> Float[Array, "key row 3 column"]:
    def values(own: Array, rows: Array) -> Array:
        params = layout.params(own)
        return jax.vmap(lambda row: compute_metrics(params, topology, row).values)(rows)

    return jax.vmap(lambda *along: jax.jvp(values, (theta, shares), along)[1])(directions, tangents)
