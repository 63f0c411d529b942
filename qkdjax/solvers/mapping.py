"""Map a solve over devices, and over the points of a caller's `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from qkdjax.model.rates import Rates

# From the rates and what the events come from: results with a last axis of points, and any without.
Solve = Callable[[Rates, Any], tuple[Any, Any]]


def over_devices(solve: Solve, devices: int) -> Solve:
    """The second argument and the results get a first axis of devices."""

    def on_device(rates: Rates, own: Any) -> Any:
        # Inside a user's `jit` a timeline is a constant, which XLA would spend minutes folding.
        own = jax.lax.optimization_barrier(jax.tree.map(lambda leaf: leaf[0], own))
        return jax.tree.map(lambda leaf: leaf[None], solve(rates, own))

    if devices == 1:
        return on_device
    split, mesh = PartitionSpec("seeds"), Mesh(jax.local_devices()[:devices], ("seeds",))
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )


def folding(solve: Solve) -> Solve:
    """Make `vmap` add to the axis of points, so that a batch shares its events, clocks and noise."""
    folded = jax.custom_batching.custom_vmap(solve)

    @folded.def_vmap
    def rule(size: int, batched: Any, rates: Rates, drawn_from: Any) -> tuple[Any, Any]:
        def whole(leaf: Array, has_batch: bool) -> Array:
            return leaf if has_batch else jnp.broadcast_to(leaf, (size, *leaf.shape))

        def fold(leaf: Array) -> Array:
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)

        def unfold(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, -1), -2, 0)

        rates = jax.tree.map(whole, rates, batched[0])
        if any(jax.tree.leaves(batched[1])):  # each has events of its own
            each = rates, jax.tree.map(whole, drawn_from, batched[1])
            results = jax.lax.map(lambda arguments: folding(solve)(*arguments), each)
            return results, jax.tree.map(lambda _: True, results)
        by_point, shared = folding(solve)(jax.tree.map(fold, rates), drawn_from)
        marks = jax.tree.map(lambda _: True, by_point), jax.tree.map(lambda _: False, shared)
        return (jax.tree.map(unfold, by_point), shared), marks

    return folded
