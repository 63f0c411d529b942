"""Draw the events, solve and sum within one compiled program, whose size does not depend on the seeds.

Each device loops over chunks of its own seeds. A chunk whose events overflow the arrays is drawn again
with half as many seeds, so none is dropped. If a single seed overflows them, the sums are NaN.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qkdjax.core import compiled
from qkdjax.model.events import Events
from qkdjax.model.rates import Rates
from qkdjax.sampling.arrays import OnDevice
from qkdjax.solvers.base import Kernel
from qkdjax.solvers.chunks import Chunks
from qkdjax.solvers.lanes import Sizes, Timeline
from qkdjax.solvers.mapping import folding, over_devices
from qkdjax.solvers.sums import Sums, summed


class Script:
    """A study's sampler as a static argument. It holds the network, but not `run.seed`.

    Two are equal if their samplers were made from the same, so studies that differ only in `run.seed` or in
    their prices share a program, also across processes.
    """

    def __init__(self, chunks: Chunks) -> None:
        self.sampler = chunks.sampler
        self.constants = chunks.constants
        self._fingerprint = chunks.fingerprint

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Script) and other._fingerprint == self._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        """Stand for the fingerprint when `core.kept_programs` pickles a call to name it."""
        return str, (self._fingerprint,)


class StaticSetup(NamedTuple):
    """All that is fixed at compile time. Any other value of a field compiles another program."""

    script: Script
    kernel: Kernel
    sizes: Sizes
    devices: int
    seeds: int  # the most in a chunk
    room: int  # a chunk's arrays hold the study's own events of this many seeds
    groups: int
    scored: bool


class _Task(NamedTuple):
    """A device's work: the seeds from `first` up to but not including `last`, of a family."""

    events: Array
    family: Array
    first: Int[Array, "..."]
    last: Int[Array, "..."]


class _Progress(NamedTuple):
    """How far a device has come."""

    next_seed: Int[Array, ""]
    size: Int[Array, ""]  # the seeds to try in the next chunk; 0 once a single seed has overflowed
    sums: Sums


@partial(compiled.jit, static_argnames=("setup",))
def sum_seeds(rates: Rates, events: Events, family: Array, first: int, last: int, setup: StaticSetup) -> Sums:
    """Return the sums of a `family`'s seeds from `first` up to but not including `last`, over all devices."""
    per_device = (last - first + setup.devices - 1) // setup.devices
    bounds = jnp.minimum(first + per_device * jnp.arange(setup.devices + 1), last).astype(jnp.int32)
    tasks = _Task(
        events=jnp.broadcast_to(events, (setup.devices, *events.shape)),
        family=jnp.broadcast_to(family, (setup.devices, *family.shape)),
        first=bounds[:-1],
        last=bounds[1:],
    )
    solve = folding(over_devices(partial(_sum_task, setup), setup.devices))
    (shares, jacobian), (seeds, factors) = solve(rates, tasks)
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), Sums(seeds, factors, shares, jacobian))


def _sum_task(setup: StaticSetup, rates: Rates, task: _Task) -> tuple[Any, Any]:
    """Return one device's sums as `mapping` wants them: those with an axis of points, and those without."""

    @jax.jit  # so that it is traced only once, for its shapes and for the loop
    def chunk(first: Array, count: Array) -> tuple[Sums, Array]:
        return _sum_chunk(setup, rates, task, first, count)

    def unfinished(progress: _Progress) -> Array:
        return (progress.next_seed < task.last) & (progress.size > 0)

    def advance(progress: _Progress) -> _Progress:
        sums, fits = chunk(progress.next_seed, progress.size)
        return _Progress(
            next_seed=progress.next_seed + jnp.where(fits, progress.size, 0),
            size=jnp.where(fits, progress.size, progress.size // 2),
            sums=sums.plus(progress.sums),
        )

    most = jnp.int32(setup.seeds)
    shapes, _ = jax.eval_shape(chunk, task.first, most)
    nothing = jax.tree.map(jnp.zeros_like, shapes)
    done = jax.lax.while_loop(unfinished, advance, _Progress(task.first, most, nothing))
    sums = jax.tree.map(lambda leaf: jnp.where(done.next_seed < task.last, jnp.nan, leaf), done.sums)
    return (sums.shares, sums.jacobian), (sums.seeds, sums.factors)


def _sum_chunk(
    setup: StaticSetup, rates: Rates, task: _Task, first: Array, count: Array
) -> tuple[Sums, Bool[Array, ""]]:
    """Return the sums of `count` seeds from `first`, and whether their events fit. If not, the sums are 0."""
    seeds = first + jnp.arange(setup.seeds, dtype=jnp.int32)
    seeds = jnp.where(seeds < jnp.minimum(first + count, task.last), seeds, -1)
    with jax.enable_x64(True):  # as on the host, for the same events
        timeline, factors, fits = _draw_timeline(seeds, task.events, task.family, setup, rates.table.dtype)
    shares, jacobian = setup.kernel(rates, timeline, setup.sizes)
    shares = shares.reshape(setup.seeds, setup.script.sampler.pools, *shares.shape[1:])
    present = (seeds >= 0) & fits
    return summed(shares, factors, present, jacobian, first=first, groups=setup.groups), fits


@partial(jax.jit, static_argnames=("setup", "dtype"))
def _draw_timeline(
    seeds: Int[Array, " seed"], events: Events, family: Array, setup: StaticSetup, dtype: Any
) -> tuple[Timeline, Float[Array, "seed pool factor"], Bool[Array, ""]]:
    """Return the seeds' timeline, its lanes' factors, and whether the drawn events fit the arrays.

    A lane is one seed at one pool, and its factors are its likelihood weight and then its weighted scores. A
    seed of −1 is padding. `events` holds the rates and mean durations. If the events do not fit, every lane
    is empty.
    """
    sampler = setup.script.sampler
    ops = OnDevice(setup.room)
    segments = sampler.sample(seeds, events.astype(jnp.float64), scored=setup.scored, ops=ops, family=family)
    fits = ops.fits & (segments.rows.max() <= setup.sizes.depth)
    rows = jnp.where(fits, segments.rows, 0)
    factors = jnp.where(fits, segments.factors, 0).astype(dtype)
    timeline = Timeline(
        end=segments.end,
        change=segments.change,
        first=jnp.cumsum(rows, dtype=jnp.int32) - rows,
        rows=rows,
        noise_key=segments.noise_key,
        group=jnp.repeat(seeds % setup.groups, sampler.pools),
        by_count=jnp.argsort(-rows).astype(jnp.int32),
        load=None if sampler.load is None else jnp.asarray(sampler.load, dtype),
        weight=factors[:, 0] if sampler.run.rare_events else None,
        **setup.script.constants,
    )
    return timeline, factors.reshape(len(seeds), sampler.pools, factors.shape[1]), fits
