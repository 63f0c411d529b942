"""Run a term's kernel on chunks of seeds, which the host or the devices draw, and sum its results.

`solve` is how `estimation` reaches the solvers. It works on plain arrays, and also while a caller's `jit`,
`grad` or `vmap` traces it.
"""

import abc
import contextlib
import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qkdjax.core import backend, compiled
from qkdjax.core.errors import InputError
from qkdjax.model.events import Events
from qkdjax.model.rates import Rates
from qkdjax.solvers import device
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Gradients, Kernel, Term
from qkdjax.solvers.chunks import Chunk, Chunks, Spread, rounded_up
from qkdjax.solvers.lanes import Sizes, Timeline
from qkdjax.solvers.mapping import folding, over_devices
from qkdjax.solvers.sums import Sums, summed

Results = tuple[Array, Jacobian | None]  # a kernel's, with a first axis of devices


class _ChunkSize(NamedTuple):
    """Bounds on what one CPU device takes at once."""

    most_seeds: int
    least_lanes: int


# On a CPU, small chunks keep the progress bar moving and let Ctrl-C through.
_STEP_CHUNK = _ChunkSize(most_seeds=8, least_lanes=32)
_EVENT_CHUNK = _ChunkSize(most_seeds=128, least_lanes=512)
# A wide form takes all seeds at once. If seeds may be added their number is not known, and each new size of
# chunk would compile anew, so then it takes this many times a CPU's chunk.
_GROWING_FACTOR = 16

_SMALL_GROUPS = 32  # a small study always gets room for this many, so that it shares compiled code
_REPORTS = 16  # how often at most a device hands its sums over, which moves the progress bar
_TOLERATED_GROWTH = 1.3  # a device's arrays grow only if the events outnumber their plan by more than this
_DEPTH_FACTOR = 4  # a device cannot lengthen a lane that overflows, so it allows this many times the depth


def solve(
    term: Term,
    rates: Rates,
    events: Events,
    chunks: Chunks,
    *,
    first: int = 0,
    groups: int = 1,
    gradients: Gradients = Gradients.NONE,
) -> Iterator[Sums]:
    """Sum a term's seeds from `first` on, a part at a time. Seed s belongs to group s mod `groups`.

    If a device runs out of memory, its budget is halved, and the seeds that are left go on in smaller pieces.
    """
    while True:
        try:
            for sums in _run_of(term, rates, events, chunks, groups, gradients).parts(first):
                if not _is_traced(sums.seeds):
                    first += round(float(sums.seeds.sum()))
                yield sums
            return
        except jax.errors.JaxRuntimeError as error:
            if not backend.is_out_of_memory(error):
                raise
            if not chunks.halve_device_budget(jax.local_device_count()):
                raise InputError(
                    "run.device_memory_mb: the device has no memory even for one seed. Close what else uses "
                    "it, shorten run.days, or lower run.memory_mb, so that fewer points are solved at once."
                ) from None


def prepare(
    term: Term, rates: Rates, events: Events, chunks: Chunks, *, groups: int, gradients: Gradients
) -> None:
    """Compile what `solve` will need, by solving nothing."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # `solve` meets the same error, and deals with it
        _run_of(term, rates, events, chunks, groups, gradients).idle()


def _run_of(
    term: Term, rates: Rates, events: Events, chunks: Chunks, groups: int, gradients: Gradients
) -> "_Run":
    """Return the run of a term, with the sampler that the settings and the arguments call for."""
    if term.nudge is not None:
        events = events * term.nudge.factors()
        gradients = Gradients.NONE
    sampler = chunks.sampler.run.sampler
    if sampler == "auto":
        sampler = chunks.form.sampler
    # The host cannot see traced rates and durations.
    if sampler == "device" or _is_traced(events):
        return _DeviceRun(term, rates, events, chunks, groups, gradients)
    return _HostRun(term, rates, events, chunks, groups, gradients)


class _Run(abc.ABC):
    """One term at some rates and events: what is the same wherever its timelines are drawn."""

    _SEGMENT_BYTES: ClassVar[int]  # the memory that each segment of a chunk takes

    def __init__(
        self, term: Term, rates: Rates, events: Events, chunks: Chunks, groups: int, gradients: Gradients
    ) -> None:
        self._term = term
        self._chunks = chunks
        self._groups = groups
        self._gradients = gradients
        self._scored = gradients == Gradients.ALL
        self._events = _on_host(events)
        self._known_events = None if _is_traced(events) else self._events
        self._entries = rates.table.shape[1]  # without padding
        self._rates = _padded_rates(rates, chunks)
        self._traced = any(_is_traced(leaf) for leaf in jax.tree.leaves((self._rates, events)))
        self._spread = self._chosen_spread(points=rates.table.shape[-1])

    @abc.abstractmethod
    def parts(self, first: int) -> Iterator[Sums]:
        """Yield sums that together cover the term's seeds from `first` on."""

    @abc.abstractmethod
    def idle(self) -> None:
        """Run the program that `parts` needs on no lanes, which compiles it."""

    def _budget(self, devices: int) -> int:
        """Return the bytes within which each device's part of a chunk must stay."""
        return self._chunks.device_budget(devices)

    def _chosen_spread(self, points: int) -> Spread:
        """Return the largest chunk that suits the form, fits the budget, and is not mostly padding."""
        devices = jax.local_device_count()
        most_seeds, least_lanes = _STEP_CHUNK if self._term.steps else _EVENT_CHUNK
        # Terms that can share a program are padded to the study's seeds, so that they do.
        needed = self._chunks.seeds
        if self._chunks.form.is_wide:
            if self._chunks.sampler.run.grows:
                most_seeds *= _GROWING_FACTOR
            else:
                most_seeds = rounded_up(needed)
                if self._term.steps or self._term.nudge is not None:
                    needed = self._term.seeds
        most_seeds = min(most_seeds, rounded_up(needed / devices))
        segment_bytes = self._chunks.segments_at(self._known_events) * self._SEGMENT_BYTES
        seeds = self._chunks.seeds_per_device(self._budget(devices), points, most_seeds, segment_bytes)
        return Spread(devices, seeds, least_lanes)

    def _trimmed(self, jacobian: Jacobian | None) -> Jacobian | None:
        """Drop the groups, entries and pools that are padding. There may be a first axis of devices."""
        if jacobian is None:
            return None
        return Jacobian(
            table=jacobian.table[..., : self._groups, : self._entries, :, :, :, :],
            buffers=jacobian.buffers[..., : self._groups, : self._chunks.sampler.pools, :, :, :, :],
        )


class _HostRun(_Run):
    """A run in which NumPy draws the chunks and sums the results, and the devices only solve."""

    _SEGMENT_BYTES = 16

    def _budget(self, devices: int) -> int:
        # The host holds the whole chunk too.
        return min(super()._budget(devices), self._chunks.budget // devices)

    def parts(self, first: int) -> Iterator[Sums]:
        drawn = self._drawn(first, self._term.seeds)
        if self._traced:
            return self._as_constants(drawn)
        return self._in_turn(drawn)

    def idle(self) -> None:
        chunk = next(self._drawn(0, 1))
        no_rows: Any = np.zeros_like(chunk.timeline.rows)
        _solve(self._rates, chunk.timeline._replace(rows=no_rows), self._term.kernel, self._sizes(chunk))

    def _drawn(self, first: int, last: int) -> Iterator[Chunk]:
        return self._chunks.between(
            first, last, self._events, self._spread, scored=self._scored, groups=self._groups
        )

    def _sizes(self, chunk: Chunk) -> Sizes:
        """Return a chunk's sizes, with room for the groups' derivatives if any are wanted."""
        if self._gradients == Gradients.NONE:
            return chunk.sizes
        if self._chunks.small:
            return chunk.sizes._replace(groups=max(self._groups, _SMALL_GROUPS))
        return chunk.sizes._replace(groups=self._groups)

    def _in_turn(self, drawn: Iterator[Chunk]) -> Iterator[Sums]:
        """Yield the sums of each chunk.

        JAX returns before the devices have finished, and only reading a result waits for them. So the next
        chunk is drawn, and queued, while they work on this one.
        """
        running = None
        for chunk in drawn:
            results = _solve(self._rates, chunk.timeline, self._term.kernel, self._sizes(chunk))
            if running is not None:
                yield self._summed(*running)
            running = (chunk, results)
        if running is not None:
            yield self._summed(*running)

    def _as_constants(self, drawn: Iterator[Chunk]) -> Iterator[Sums]:
        """Yield the sums of each stretch of chunks that have one shape, solved in one traced loop.

        A caller's `jit` would otherwise compile the kernel anew for each chunk.
        """
        assert self._groups == 1  # stacking puts the seeds out of order, which only groups would notice
        for _, alike in groupby(drawn, key=lambda chunk: (chunk.sizes, chunk.timeline.end.shape)):
            stack = _stacked(list(alike))
            results = _solve_each(self._rates, stack.timeline, self._term.kernel, self._sizes(stack))
            yield self._summed(stack, results)

    def _summed(self, chunk: Chunk, results: Results) -> Sums:
        """Sum the results of a chunk's devices and lanes by group."""
        shares, jacobian = jax.tree.map(_on_host, results)
        dtype = shares.dtype if self._traced else float
        jacobian = jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=dtype), self._trimmed(jacobian))
        seeds = chunk.seeds.T.ravel()
        return summed(
            self._by_seed(shares),
            self._by_seed(chunk.factors),
            seeds >= 0,
            jacobian,
            first=seeds[0],
            groups=self._groups,
        )

    def _by_seed(self, by_lane: Any) -> Any:
        """Turn the first two axes from (device, lane) into (seed, pool), without the lanes of padding."""
        devices, _, *rest = by_lane.shape
        seeds = self._spread.seeds_per_device
        pools = self._chunks.sampler.pools
        by_device = by_lane[:, : seeds * pools].reshape(devices, seeds, pools, *rest)
        # The seeds were dealt to the devices in turn.
        return by_device.swapaxes(0, 1).reshape(seeds * devices, pools, *rest)


class _DeviceRun(_Run):
    """A run in which one program draws, solves and sums."""

    _SEGMENT_BYTES = 160

    def parts(self, first: int) -> Iterator[Sums]:
        last = self._term.seeds
        if self._traced:
            yield self._sum_seeds(first, last)
            return
        chunk_seeds = self._spread.seeds_per_device * self._spread.devices
        chunks_per_report = max(math.ceil((last - first) / chunk_seeds / _REPORTS), 1)
        report_seeds = chunk_seeds * chunks_per_report
        for start in range(first, last, report_seeds):
            sums = self._sum_seeds(start, min(start + report_seeds, last))
            if np.isnan(sums.seeds).any():
                raise InputError("run.sampler: one seed has far more events than expected. Set it to host.")
            yield sums

    def idle(self) -> None:
        self._sum_seeds(0, 0)

    def _sum_seeds(self, first: int, last: int) -> Sums:
        family = self._chunks.sampler.family
        sums = device.sum_seeds(self._rates, self._events, family, first, last, self._setup())
        if not self._traced:
            sums = jax.tree.map(lambda leaf: np.asarray(leaf, float), sums)
        return sums._replace(jacobian=self._trimmed(sums.jacobian))

    def _setup(self) -> device.StaticSetup:
        devices, seeds, _ = self._spread
        room = self._room_factor()
        sizes = self._chunks.sizes(devices, _DEPTH_FACTOR * room * self._chunks.depth)
        if self._gradients != Gradients.NONE:
            sizes = sizes._replace(groups=self._groups)
        return device.StaticSetup(
            script=device.Script(self._chunks),
            kernel=self._term.kernel,
            sizes=sizes,
            devices=devices,
            seeds=seeds,
            room=room * seeds,
            groups=self._groups,
            scored=self._scored,
        )

    def _room_factor(self) -> int:
        """Return how many times the study's own events the arrays must hold.

        It is a power of two, so that few values of the events compile anew. Traced events are unknown, and
        get only the spare room that the arrays always have.
        """
        growth = self._chunks.segments_at(self._known_events) / self._chunks.segments_per_seed
        doublings = math.ceil(math.log2(growth / _TOLERATED_GROWTH))
        return 2 ** max(doublings, 0)


@partial(compiled.jit, static_argnames=("kernel", "sizes"))
def _solve(rates: Rates, timeline: Timeline, kernel: Kernel, sizes: Sizes) -> Results:
    """Run `kernel` on each device's slice of a chunk."""

    def on_device(rates: Rates, own: Timeline) -> tuple[Any, None]:
        return kernel(rates, own, sizes), None  # all its results have an axis of points

    results, _ = folding(over_devices(on_device, devices=len(timeline.rows)))(rates, timeline)
    return results


@partial(jax.jit, static_argnames=("kernel", "sizes"))
def _solve_each(rates: Rates, timelines: Timeline, kernel: Kernel, sizes: Sizes) -> Results:
    """Return the results of several stacked chunks, as if from that many times the devices."""
    results = jax.lax.map(lambda timeline: _solve(rates, timeline, kernel, sizes), timelines)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def _stacked(chunks: list[Chunk]) -> Chunk:
    """Join chunks of one shape for `_solve_each`. The timeline gains a first axis; the rest gain devices."""
    timelines = [chunk.timeline for chunk in chunks]
    return Chunk(
        timeline=jax.tree.map(lambda *leaves: np.stack(leaves), *timelines),
        seeds=np.concatenate([chunk.seeds for chunk in chunks]),
        factors=np.concatenate([chunk.factors for chunk in chunks]),
        sizes=chunks[0].sizes,
    )


def _is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def _on_host(array: Any) -> Any:
    """Return an array in NumPy, where padding and trimming compile nothing, unless it is traced."""
    return array if _is_traced(array) else np.asarray(array)


def _padded_rates(rates: Rates, chunks: Chunks) -> Rates:
    """Pad the rates with zeros to the entries and pools that `chunks` has planned."""
    _, *by_pool = rates
    by_pool = jax.tree.map(lambda leaf: _padded(leaf, axis=0, length=chunks.pools), by_pool)
    return Rates(_padded(rates.table, axis=1, length=chunks.entries), *by_pool)


def _padded(array: Any, axis: int, length: int) -> Any:
    """Return an array in the working precision, with one axis padded to `length`."""
    array = _on_host(array).astype(jax.dtypes.canonicalize_dtype(float))
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    xp: Any = np if isinstance(array, np.ndarray) else jnp
    return xp.pad(array, widths)
