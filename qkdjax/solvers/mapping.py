"""Map a solve over devices, and over the points of a caller's `vmap`.

`batch` and `device` wrap their solves in both.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from qkdjax.model.rates import Rates

# A solve takes the rates, and a *script*: a timeline, or what to draw one from. It returns two trees: the
# results that have a last axis of points, and those that all points share.
Solve = Callable[[Rates, Any], tuple[Any, Any]]


def over_devices(solve: Solve, devices: int) -> Solve:
    """Return a solve whose script and results have a first axis of devices. All get the same rates."""

    def on_device(rates: Rates, scripts: Any) -> Any:
        own = jax.tree.map(lambda leaf: leaf[0], scripts)  # each device sees an axis of length 1
        # Inside a user's `jit` a timeline is a constant, which XLA would spend minutes folding.
        own = jax.lax.optimization_barrier(own)
        return jax.tree.map(lambda leaf: leaf[None], solve(rates, own))

    if devices == 1:
        return on_device
    mesh = Mesh(jax.local_devices()[:devices], ("seeds",))
    whole = PartitionSpec()
    split = PartitionSpec("seeds")
    return jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)


def folding(solve: Solve) -> Solve:
    """Make `vmap` add to the axis of points, so that a batch shares its events, clocks and noise."""
    folded = jax.custom_batching.custom_vmap(solve)

    @folded.def_vmap
    def under_vmap(size: int, is_batched: Any, rates: Rates, script: Any) -> tuple[Any, Any]:
        """Return the results for a batch of `size`, and which of them have its axis."""
        rates_batched, script_batched = is_batched
        rates = _with_batch_axis(rates, rates_batched, size)
        # The solves below fold too, in case this `vmap` is within another.
        if any(jax.tree.leaves(script_batched)):
            # Each member has events of its own, so they can share nothing, and are solved in turn.
            members = (rates, _with_batch_axis(script, script_batched, size))
            results = jax.lax.map(lambda member: folding(solve)(*member), members)
            return results, _marks(results, True)
        by_point, shared = folding(solve)(jax.tree.map(_into_points, rates), script)
        by_member = jax.tree.map(lambda leaf: _out_of_points(leaf, size), by_point)
        return (by_member, shared), (_marks(by_member, True), _marks(shared, False))

    return folded


def _with_batch_axis(tree: Any, is_batched: Any, size: int) -> Any:
    """Broadcast the arrays that lack the first axis of a batch."""

    def broadcast(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

    return jax.tree.map(broadcast, tree, is_batched)


def _into_points(leaf: Array) -> Array:
    """Merge the first axis, of a batch, into the last, of points."""
    return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)


def _out_of_points(leaf: Array, size: int) -> Array:
    """Undo `_into_points`, for a batch of `size`."""
    return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, -1), -2, 0)


def _marks(tree: Any, mark: bool) -> Any:
    return jax.tree.map(lambda _: mark, tree)
