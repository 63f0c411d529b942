"""Timelines in chunks of seeds that fit the memory budget, one slice for each device."""

import functools
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qkdjax.model.events import Events
from qkdjax.model.padding import roomy
from qkdjax.sampling.timeline import Sampler, Segments
from qkdjax.solvers.lanes import Sizes, Timeline

Item = TypeVar("Item")

# Drawn at once: enough lanes to outweigh the cost of NumPy's calls, unless their temporaries grow too large.
_DRAWN_LANES, _DRAWN_SEGMENTS = 8_000, 500_000

# Arrays are padded to at least these sizes, so that all small studies share their compiled code.
_LEAST_SEGMENTS, _LEAST_DEPTH, _LEAST_ENTRIES, _LEAST_POOLS = 32_768, 256, 128, 16


class Chunk(NamedTuple):
    """The arrays have a first axis of devices. A seed of −1 is padding."""

    timeline: Timeline
    seeds: np.ndarray
    factors: np.ndarray  # by lane
    sizes: Sizes


class _Key(NamedTuple):
    first: int
    last: int
    size: int
    devices: int
    lanes: int


class _Drawing(NamedTuple):
    """A chunk that the threads are at work on."""

    seeds: np.ndarray
    parts: list[list[Future[Segments]]]  # by device


class Chunks:
    """Draws a study's timelines on demand, and keeps as many as a quarter of the memory budget holds.

    All chunks have one shape, chosen from the expected number of segments, so they share compiled
    code. A chunk that overflows it gets a larger shape: no event is dropped. Related studies share a shape
    too, if each is given the chunks of the `first` of them.
    """

    def __init__(
        self, sampler: Sampler, entry_pool: np.ndarray, seeds: int, first: "Chunks | None" = None
    ) -> None:
        self.sampler = sampler
        self._seeds = seeds
        expected = sampler.expected_segments(sampler.events)
        self.segments_per_seed = float(expected.sum())
        longest_lane = math.ceil(expected.max() + 12 * math.sqrt(expected.max()))
        self._entries_needed: int = len(entry_pool)
        self._segments_needed: Sequence[float] = (self.segments_per_seed, longest_lane)
        entries = self._entries_needed
        self._planned_segments = self.segments_per_seed
        self.depth = longest_lane
        if first is not None:
            (entries,) = roomy([first._entries_needed], [self._entries_needed])
            self._planned_segments, self.depth = roomy(first._segments_needed, self._segments_needed)
        self.entries = _room(entries, _LEAST_ENTRIES)
        # Relatives must keep the same groups of seeds apart, so that their figures can be paired.
        self.budgeted_entries: int = self.entries if first is None else first.entries
        self.pools = max(sampler.pools, _LEAST_POOLS)
        self.small = (self.entries, self.pools) == (_LEAST_ENTRIES, _LEAST_POOLS)
        shared = {
            "entry_pool": np.pad(entry_pool, (0, self.entries - len(entry_pool))),
            "pools": sampler.pools,
        }
        shared |= {"warmup_s": sampler.run.warmup_s, "end_s": sampler.run.end_s}
        self.shared: dict[str, Any] = {name: np.array(value, np.int32) for name, value in shared.items()}
        self.budget = int(sampler.run.memory_mb * 1e6)
        self._kept: dict[_Key, Chunk] = {}
        self._kept_bytes = 0

    def segments_at(self, events: Events | None) -> float:
        """About how many a seed has at these events, or at the study's own if that is more."""
        if events is None or np.array_equal(events, self.sampler.events):
            return self.segments_per_seed
        return max(float(self.sampler.expected_segments(events).sum()), self.segments_per_seed)

    def seeds_per_device(self, devices: int, points: int, most: int, segment_bytes: float) -> int:
        """A quarter of the budget holds a chunk: each seed's `segment_bytes`, and its results thrice."""
        per_seed = segment_bytes + self.sampler.pools * (64 + 48 * points)
        fitting = max(1, int(self.budget / 4 / devices / per_seed))
        return min(
            1 << (fitting.bit_length() - 1), most, math.ceil(self._seeds / devices), self.sampler.most_seeds
        )

    def sizes(self, devices: int, longest_lane: int) -> Sizes:
        return Sizes(_room(self.depth, _LEAST_DEPTH, int(longest_lane)), 0, self.budget // (8 * devices))

    def between(
        self,
        first: int,
        last: int,
        events: Events,
        *,
        scored: bool,
        devices: int,
        size: int,
        lanes: int,
        groups: int,
    ) -> Iterator[Chunk]:
        """The seeds from `first` up to `last`, `size` to a device, in at least `lanes` lanes.

        Seed s belongs to group s mod `groups`. Only chunks at the study's own events are kept.
        """
        pools, is_own = self.sampler.pools, np.allclose(events, self.sampler.events, 1e-6, 0)
        lanes, unscored = max(lanes, size * pools), int(self.sampler.run.rare_events)

        def begun(start: int) -> tuple[_Key, Chunk | _Drawing]:
            key = _Key(start, min(last, start + size * devices), size, devices, lanes)
            chunk = self._kept.get(key) if is_own else None
            if chunk is None or (scored and chunk.factors.shape[-1] == unscored):
                return key, self._begin(key, events, scored)
            return key, chunk

        # The threads draw the next chunk while this one is put together.
        for key, chunk in _one_ahead(map(begun, range(first, last, size * devices))):
            if isinstance(chunk, _Drawing):
                chunk = self._joined(chunk, lanes)
                weight = 2 * chunk.timeline.end.nbytes + 6 * chunk.timeline.rows.nbytes + chunk.factors.nbytes
                if is_own and self._kept_bytes + weight <= self.budget / 4:
                    self._kept[key] = chunk
                    self._kept_bytes += weight
            group: Any = np.zeros((devices, lanes), np.int32)
            group[:, : size * pools] = np.repeat(chunk.seeds % groups, pools, axis=1)
            factors = chunk.factors if scored else chunk.factors[..., :unscored]
            yield chunk._replace(timeline=chunk.timeline._replace(group=group), factors=factors)

    def _begin(self, key: _Key, events: Events, scored: bool) -> _Drawing:
        sampler = self.sampler
        seeds = key.first + np.arange(key.size * key.devices).reshape(key.size, key.devices).T
        seeds[seeds >= key.last] = -1
        together = max(1, int(min(_DRAWN_LANES / sampler.pools, _DRAWN_SEGMENTS / self.segments_at(events))))
        sample = functools.partial(sampler.sample, events=np.asarray(events, float), scored=scored)
        threads, parts = _threads(os.getpid()), []
        for own in seeds:
            real = own[own >= 0]
            batches = np.array_split(real, math.ceil(len(real) / together)) if len(real) else []
            parts.append([threads.submit(sample, batch) for batch in batches])
        return _Drawing(seeds, parts)

    def _joined(self, drawing: _Drawing, lanes: int) -> Chunk:
        sampler, seeds, (devices, size) = self.sampler, drawing.seeds, drawing.seeds.shape
        parts = [[part.result() for part in batch] for batch in drawing.parts]
        expected, like = size * self._planned_segments, parts[0][0]
        needed = max(sum(len(part.end) for part in batch) for batch in parts)
        capacity = _room(expected * 1.02 + 16 * math.sqrt(expected), _LEAST_SEGMENTS, needed)
        shapes = (capacity,), (capacity,), (lanes,), (lanes, 2), (lanes, like.factors.shape[1])
        padded = Segments(
            *(
                _aligned_zeros((devices, *shape), field.dtype)
                for shape, field in zip(shapes, like, strict=True)
            )
        )
        for device, batch in enumerate(parts):
            for whole, pieces in zip(padded, zip(*batch, strict=True), strict=False):
                np.concatenate(pieces, out=whole[device, : sum(map(len, pieces))])
        count = padded.rows
        rank = (count.max() - count).astype(np.uint16 if count.max() < 2**16 else np.int32)  # sorts by radix

        fields: dict[str, Any] = {
            **padded._asdict(),
            **{name: np.array([value] * devices) for name, value in self.shared.items()},
            "first": np.cumsum(count, axis=1, dtype=np.int32) - count,
            "by_count": np.argsort(rank, axis=1, kind="stable").astype(np.int32),
            "load": None if sampler.load is None else np.array([sampler.load] * devices),
            "weight": padded.factors[..., 0] if sampler.run.rare_events else None,
            "group": None,
        }
        factors = fields.pop("factors")
        return Chunk(Timeline(**fields), seeds, factors, self.sizes(devices, count.max()))


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool for each process. Every new thread would hold on to a heap of its batch."""
    # Once glibc has freed a block this large, it keeps the memory of smaller ones for the next batch.
    np.empty(30_000_000, np.uint8)
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 8))


def _one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Each item, once the next has been made."""
    waiting = list(itertools.islice(items, 1))
    for item in items:
        waiting.append(item)
        yield waiting.pop(0)
    yield from waiting


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """On a CPU, JAX uses an array in place if it starts at a multiple of 64 bytes, and copies any other."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _room(planned: float, least: int, needed: int = 0) -> int:
    """`planned`, doubled until it holds `needed`. Rounding up lets similar studies share a shape."""
    planned = max(planned, least)
    grain = 1 << max(int(planned).bit_length() - 3, 0)
    room = grain * math.ceil(planned / grain)
    while room < needed:
        room *= 2
    return room
