"""Run a term's kernel on chunks of seeds, which the host or the devices draw, and sum its results."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qkdjax.core import compiled
from qkdjax.core.errors import InputError
from qkdjax.model.events import Events
from qkdjax.model.rates import Rates
from qkdjax.solvers import device
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Gradients, Kernel, Term
from qkdjax.solvers.chunks import Chunk, Chunks
from qkdjax.solvers.lanes import Sizes, Timeline
from qkdjax.solvers.mapping import folding, over_devices
from qkdjax.solvers.sums import Sums, summed

_SMALL_GROUPS = 32  # a small study always gets room for this many, so that it shares compiled code
_REPORTS = 16  # how often at most a device hands its sums over, which moves the progress bar
_DEVICE_BYTES = 160  # for each segment, while a device draws it
Results = tuple[Array, Jacobian | None]


@partial(compiled.jit, static_argnames=("kernel", "sizes"))
def _solve(rates: Rates, timeline: Timeline, kernel: Kernel, sizes: Sizes) -> Results:
    solve = over_devices(lambda rates, own: (kernel(rates, own, sizes), None), len(timeline.rows))
    return folding(solve)(rates, timeline)[0]


@partial(jax.jit, static_argnames=("kernel", "sizes"))
def _solve_each(rates: Rates, timelines: Timeline, kernel: Kernel, sizes: Sizes) -> Results:
    """The results of several chunks, as if from that many times the devices."""
    results = jax.lax.map(lambda timeline: _solve(rates, timeline, kernel, sizes), timelines)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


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
    """Sum a term's seeds from `first` on, a part at a time. Seed s belongs to group s mod `groups`."""
    return _Run(term, rates, events, chunks, groups, gradients).parts(first)


def prepare(
    term: Term, rates: Rates, events: Events, chunks: Chunks, *, groups: int, gradients: Gradients
) -> None:
    """Compile what `solve` will need, by solving nothing."""
    _Run(term, rates, events, chunks, groups, gradients).idle()


class _Run:
    def __init__(
        self, term: Term, rates: Rates, events: Events, chunks: Chunks, groups: int, gradients: Gradients
    ) -> None:
        if term.nudge is not None:
            events, gradients = events * term.nudge.factors(), Gradients.NONE
        self._term, self._events, self._chunks, self._groups = term, _on_host(events), chunks, groups
        self._scored, self._entries = gradients == Gradients.ALL, rates.table.shape[1]
        self._jacobian_groups = 0 if not gradients else max(groups, _SMALL_GROUPS if chunks.small else 0)
        by_pool = jax.tree.map(lambda leaf: _padded(leaf, 0, chunks.pools), rates[1:])
        self._rates = Rates(_padded(rates.table, 1, chunks.entries), *by_pool)
        self._traced = any(map(_is_traced, jax.tree.leaves((self._rates, events))))

        on_cpu, sampler = jax.default_backend() == "cpu", chunks.sampler.run.sampler
        # The host cannot see traced rates and durations.
        self._on_device = _is_traced(events) or sampler == "device" or (sampler == "auto" and not on_cpu)
        self._known = None if _is_traced(events) else self._events
        self._devices = jax.local_device_count()
        # On a CPU, small chunks keep the progress bar moving and let Ctrl-C through.
        most, self._lanes = (8, 32) if term.steps else (128, 512)
        segment_bytes = chunks.segments_at(self._known) * (_DEVICE_BYTES if self._on_device else 16)
        self._size = chunks.seeds_per_device(
            self._devices, rates.table.shape[-1], most * (1 if on_cpu else 64), segment_bytes
        )

    def parts(self, first: int) -> Iterator[Sums]:
        if self._on_device:
            return self._drawn_on_device(first)
        drawn = self._drawn(first, self._term.seeds)
        return self._as_constants(drawn) if self._traced else self._in_turn(drawn)

    def idle(self) -> None:
        if self._on_device:
            self._sum_seeds(0, 0)
        else:
            chunk = next(self._drawn(0, 1))
            self._solved(chunk._replace(timeline=chunk.timeline._replace(rows=0 * chunk.timeline.rows)))

    def _drawn(self, first: int, last: int) -> Iterator[Chunk]:
        shape = {"devices": self._devices, "size": self._size, "lanes": self._lanes, "groups": self._groups}
        return self._chunks.between(first, last, self._events, scored=self._scored, **shape)

    def _solved(self, chunk: Chunk, solve: Any = None) -> Results:
        sizes = chunk.sizes._replace(groups=self._jacobian_groups)
        return (solve or _solve)(self._rates, chunk.timeline, self._term.kernel, sizes)

    def _in_turn(self, drawn: Iterator[Chunk]) -> Iterator[Sums]:
        running = None
        for chunk in drawn:
            # The next chunk is drawn, and queued, while the devices work on this one.
            queued = chunk, self._solved(chunk)
            if running is not None:
                yield self._summed(*running)
            running = queued
        if running is not None:
            yield self._summed(*running)

    def _as_constants(self, drawn: Iterator[Chunk]) -> Iterator[Sums]:
        """One loop over all chunks of a shape; a caller's `jit` would otherwise compile each chunk anew."""
        assert self._groups == 1
        for _, alike in groupby(drawn, key=lambda chunk: (chunk.sizes, chunk.timeline.end.shape)):
            timelines, seeds, factors, (sizes, *_) = zip(*alike, strict=True)
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *timelines)
            chunk = Chunk(stacked, np.concatenate(seeds), np.concatenate(factors), sizes)
            yield self._summed(chunk, self._solved(chunk, _solve_each))

    def _summed(self, chunk: Chunk, results: Results) -> Sums:
        shares, jacobian = jax.tree.map(_on_host, results)
        seeds, pools = chunk.seeds.T.ravel(), self._chunks.sampler.pools

        def by_seed(by_lane: Any) -> Any:
            by_device = by_lane[:, : self._size * pools].reshape(
                len(by_lane), self._size, pools, *by_lane.shape[2:]
            )
            return by_device.swapaxes(0, 1).reshape(len(seeds), *by_device.shape[2:])

        dtype = shares.dtype if self._traced else float
        jacobian = jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=dtype), self._trimmed(jacobian))
        return summed(
            by_seed(shares), by_seed(chunk.factors), seeds >= 0, jacobian, first=seeds[0], groups=self._groups
        )

    def _trimmed(self, jacobian: Jacobian | None) -> Jacobian | None:
        if jacobian is None:
            return None
        kept = self._entries, self._chunks.sampler.pools
        return Jacobian(
            *(field[..., : self._groups, :n, :, :, :, :] for field, n in zip(jacobian[:2], kept, strict=True))
        )

    def _drawn_on_device(self, first: int) -> Iterator[Sums]:
        last, together = self._term.seeds, self._size * self._devices
        if self._traced:
            yield self._sum_seeds(first, last)
            return
        step = together * max(math.ceil((last - first) / together / _REPORTS), 1)
        for start in range(first, last, step):
            sums = self._sum_seeds(start, min(start + step, last))
            if np.isnan(sums.seeds).any():
                raise InputError("run.sampler: one seed has far more events than expected. Set it to host.")
            yield sums

    def _sum_seeds(self, first: int, last: int) -> Sums:
        chunks = self._chunks
        # Unknown rates get some room to grow. Known ones get what they need, in few steps to compile seldom.
        growth = 1.0 if self._known is None else chunks.segments_at(self._known) / chunks.segments_per_seed
        room = 2 ** max(math.ceil(math.log2(growth / 1.3)), 0)
        sizes = chunks.sizes(self._devices, 4 * room * chunks.depth)._replace(
            groups=self._jacobian_groups and self._groups
        )
        program = device.Program(
            chunks,
            self._term.kernel,
            sizes,
            self._devices,
            self._size,
            room * self._size,
            self._groups,
            self._scored,
        )
        sums = device.sum_seeds(self._rates, self._events, first, last, program)
        if not self._traced:
            sums = jax.tree.map(lambda leaf: np.asarray(leaf, float), sums)
        return sums._replace(jacobian=self._trimmed(sums.jacobian))


def _is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def _on_host(array: Any) -> Any:
    """Padding and trimming in NumPy compiles nothing. Under a JAX transformation they are traced."""
    return array if _is_traced(array) else np.asarray(array)


def _padded(array: Any, axis: int, size: int) -> Any:
    """Also casts to the working precision."""
    array = _on_host(array).astype(jax.dtypes.canonicalize_dtype(float))
    widths = [(0, size - length if i == axis else 0) for i, length in enumerate(array.shape)]
    return (np if isinstance(array, np.ndarray) else jnp).pad(array, widths)
