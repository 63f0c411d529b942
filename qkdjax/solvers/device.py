"""Draw the events, solve and sum within one compiled program, whose size does not depend on the seeds.

Each device loops over chunks of its own seeds. A chunk whose events overflow the arrays is drawn again
with half as many seeds, so none is dropped. If a single seed overflows them, the sums are NaN.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qkdjax.model.events import Events
from qkdjax.model.rates import Rates
from qkdjax.sampling.arrays import OnDevice
from qkdjax.solvers.base import Kernel
from qkdjax.solvers.chunks import Chunks
from qkdjax.solvers.lanes import Sizes, Timeline
from qkdjax.solvers.mapping import folding, over_devices
from qkdjax.solvers.sums import Sums, summed


class Program(NamedTuple):
    """All that is fixed when it is compiled."""

    chunks: Chunks
    kernel: Kernel
    sizes: Sizes
    devices: int
    seeds: int  # in a chunk
    room: int  # a chunk holds the study's own events of this many seeds
    groups: int
    scored: bool


@partial(jax.jit, static_argnames="program")
def sum_seeds(rates: Rates, events: Events, first: int, last: int, program: Program) -> Sums:
    each = (last - first + program.devices - 1) // program.devices
    ends = jnp.minimum(first + each * jnp.arange(program.devices + 1), last).astype(jnp.int32)
    own = jnp.broadcast_to(events, (program.devices, *events.shape)), ends[:-1], ends[1:]
    by_point, shared = folding(over_devices(partial(_on_device, program), program.devices))(rates, own)
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), Sums(*shared, *by_point))


def _on_device(program: Program, rates: Rates, own: tuple[Array, Array, Array]) -> tuple[Any, Any]:
    events, first, last = own
    pools = program.chunks.sampler.pools

    def chunk(done: Array, count: Array) -> tuple[Sums, Array]:
        seeds = done + jnp.arange(program.seeds, dtype=jnp.int32)
        seeds = jnp.where(seeds < jnp.minimum(done + count, last), seeds, -1)
        dtype = rates.table.dtype
        with jax.enable_x64(True):  # as on the host, for the same events
            timeline, factors, fits = _drawn(seeds, events, program, dtype)
        shares, jacobian = program.kernel(rates, timeline, program.sizes)
        shares = shares.reshape(program.seeds, pools, *shares.shape[1:])
        return summed(shares, factors, (seeds >= 0) & fits, jacobian, first=done, groups=program.groups), fits

    def advance(carry: tuple[Array, Array, Sums]) -> tuple[Array, Array, Sums]:
        done, count, total = carry
        sums, fits = chunk(done, count)
        return done + jnp.where(fits, count, 0), jnp.where(fits, count, count // 2), sums.plus(total)

    most = jnp.int32(program.seeds)
    # A `jit` inside, so that it is traced only once.
    chunk = jax.jit(chunk)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, first, most)[0])
    done, _, sums = jax.lax.while_loop(
        lambda carry: (carry[0] < last) & (carry[1] > 0), advance, (first, most, nothing)
    )
    sums = jax.tree.map(lambda leaf: jnp.where(done < last, jnp.nan, leaf), sums)
    return (sums.shares, sums.jacobian), (sums.seeds, sums.factors)


@partial(jax.jit, static_argnames=("program", "dtype"))
def _drawn(
    seeds: Int[Array, " seed"], events: Events, program: Program, dtype: Any
) -> tuple[Timeline, Float[Array, "seed pool factor"], Array]:
    """A timeline, with no lanes unless the events fit."""
    chunks, sampler, ops = program.chunks, program.chunks.sampler, OnDevice(program.room)
    drawn = sampler.sample(seeds, events.astype(jnp.float64), scored=program.scored, ops=ops)
    fits = ops.fits & (drawn.rows.max() <= program.sizes.depth)
    rows, factors = jnp.where(fits, drawn.rows, 0), jnp.where(fits, drawn.factors, 0).astype(dtype)
    timeline = Timeline(
        end=drawn.end,
        change=drawn.change,
        first=jnp.cumsum(rows, dtype=jnp.int32) - rows,
        rows=rows,
        noise_key=drawn.noise_key,
        group=jnp.repeat(seeds % program.groups, sampler.pools),
        by_count=jnp.argsort(-rows).astype(jnp.int32),
        load=None if sampler.load is None else jnp.asarray(sampler.load, dtype),
        weight=factors[:, 0] if sampler.run.rare_events else None,
        **chunks.shared,
    )
    return timeline, factors.reshape(len(seeds), sampler.pools, factors.shape[1]), fits
