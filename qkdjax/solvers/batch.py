"""Run a kernel on chunks of seeds: over the devices present, and over batches of parameter points."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from qkdjax.model.rates import Rates
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Kernel, Term
from qkdjax.solvers.chunks import Chunk, Chunks
from qkdjax.solvers.lanes import Sizes, Timeline

_SMALL_GROUPS = 32  # a small study always gets room for this many, so that it shares compiled code


class Solved(NamedTuple):
    """One chunk's results, with a first axis of devices."""

    chunk: Chunk
    shares: Float[Array, "device seed pool share keyed point"]
    jacobian: Jacobian | None


def _folding(solve: Callable[[Rates, Timeline], Any]) -> Callable[[Rates, Timeline], Any]:
    """Make `vmap` add to the axis of points, so that a batch shares its clocks and noise."""
    folded = jax.custom_batching.custom_vmap(solve)

    @folded.def_vmap
    def rule(size: int, batched: Any, rates: Rates, timeline: Timeline) -> tuple[Any, Any]:
        def fold(leaf: Array, has_batch: bool) -> Array:
            leaf = leaf if has_batch else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)

        results = _folding(solve)(jax.tree.map(fold, rates, batched[0]), timeline)
        results = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, -1), -2, 0), results
        )
        return results, jax.tree.map(lambda _: True, results)

    return folded


@partial(jax.jit, static_argnames=("kernel", "sizes"))
def _solve(rates: Rates, timeline: Timeline, kernel: Kernel, sizes: Sizes) -> tuple[Array, Jacobian | None]:
    def on_device(rates: Rates, timeline: Timeline) -> Any:
        # Inside a user's `jit` the timeline is a constant, which XLA would spend minutes folding.
        timeline = jax.lax.optimization_barrier(jax.tree.map(lambda leaf: leaf[0], timeline))
        return jax.tree.map(lambda leaf: leaf[None], kernel(rates, timeline, sizes))

    solve: Callable[[Rates, Timeline], Any] = on_device
    if (devices := len(timeline.rows)) > 1:
        split = PartitionSpec("seeds")
        mesh = Mesh(jax.local_devices()[:devices], ("seeds",))
        solve = jax.shard_map(
            on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    return _folding(solve)(rates, timeline)


@partial(jax.jit, static_argnames=("kernel", "sizes"))
def _solve_each(
    rates: Rates, timelines: Timeline, kernel: Kernel, sizes: Sizes
) -> tuple[Array, Jacobian | None]:
    """The results of several chunks, as if from that many times the devices."""
    results = jax.lax.map(lambda timeline: _solve(rates, timeline, kernel, sizes), timelines)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def solve(term: Term, rates: Rates, chunks: Chunks, *, first: int = 0, groups: int = 0) -> Iterator[Solved]:
    """Solve a term's seeds from `first` on. With `groups`, also give jacobian for that many groups."""
    return _solved(term, rates, chunks, first, groups, idle=False)


def prepare(term: Term, rates: Rates, chunks: Chunks, *, groups: int = 0) -> None:
    """Compile what `solve` will need, by solving a chunk with no segments."""
    next(_solved(term._replace(seeds=1), rates, chunks, 0, groups, idle=True))


def _solved(
    term: Term, rates: Rates, chunks: Chunks, first: int, groups: int, idle: bool
) -> Iterator[Solved]:
    devices, (_, entries, points), pools = jax.local_device_count(), rates.table.shape, len(rates.step_bits)
    # On a CPU, small chunks keep the progress bar moving and let Ctrl-C through.
    most, lanes = (8, 32) if term.steps else (128, 512)
    size = chunks.seeds_per_device(devices, points, most * (1 if jax.default_backend() == "cpu" else 64))
    by_pool = jax.tree.map(lambda leaf: _padded(leaf, 0, chunks.pools), rates[1:])
    padded = Rates(_padded(rates.table, 1, chunks.entries), *by_pool)
    all_groups = max(groups, _SMALL_GROUPS) if groups and chunks.small else groups

    def trimmed(chunk: Chunk, results: tuple[Array, Jacobian | None]) -> Solved:
        shares, jacobian = jax.tree.map(_on_host, results)
        if jacobian is not None:
            jacobian = Jacobian(jacobian.table[:, :groups, :entries], jacobian.buffers[:, :groups, :pools])
        return Solved(chunk, shares[:, : size * pools].reshape(-1, size, pools, 2, 2, points), jacobian)

    drawn = chunks.between(first, term.seeds, devices=devices, size=size, lanes=lanes, groups=groups)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(padded)):
        # One loop over all chunks of a shape; a caller's `jit` would otherwise compile each chunk anew.
        for _, alike in groupby(drawn, key=lambda chunk: (chunk.sizes, chunk.timeline.end.shape)):
            timelines, seeds, (sizes, *_) = zip(*alike, strict=True)
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *timelines)
            results = _solve_each(padded, stacked, term.kernel, sizes._replace(groups=all_groups))
            yield trimmed(Chunk(stacked, np.concatenate(seeds), sizes), results)
        return

    running = None
    for chunk in drawn:
        timeline = chunk.timeline._replace(rows=0 * chunk.timeline.rows) if idle else chunk.timeline
        # The next chunk is drawn, and queued, while the devices work on this one.
        queued = chunk, _solve(padded, timeline, term.kernel, chunk.sizes._replace(groups=all_groups))
        if running is not None:
            yield trimmed(*running)
        running = queued
    if running is not None:
        yield trimmed(*running)


def _on_host(array: Any) -> Any:
    """Padding and trimming in NumPy compiles nothing. Under a JAX transformation they are traced."""
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def _padded(array: Any, axis: int, size: int) -> Any:
    """Also casts to the working precision."""
    array = _on_host(array).astype(jax.dtypes.canonicalize_dtype(float))
    widths = [(0, size - length if i == axis else 0) for i, length in enumerate(array.shape)]
    return (np if isinstance(array, np.ndarray) else jnp).pad(array, widths)
