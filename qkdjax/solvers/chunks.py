"""A study's timelines, in chunks of seeds that fit the memory budget, with one slice for each device.

Every new array shape costs a compilation, but the number of segments is random. So `Chunks` plans one
padded shape from the expected number, has the host draw chunks of that shape, and keeps them for reuse.
`batch` runs the kernels on them. Where a device draws its own timelines, it uses only the plan.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from qkdjax.core import backend, kept_programs
from qkdjax.model.events import Events
from qkdjax.model.padding import roomy
from qkdjax.sampling.timeline import SAME_EVENTS, Sampler, Segments
from qkdjax.solvers.drawing import Drawing
from qkdjax.solvers.forms import Form, form_of
from qkdjax.solvers.lanes import Sizes, Timeline

Item = TypeVar("Item")

# A thread draws enough lanes at once to outweigh the cost of NumPy's calls, unless they have so many
# segments that its temporary arrays would grow too large.
_BATCH_LANES = 8_000
_BATCH_SEGMENTS = 500_000

# Arrays are padded to at least these sizes, so that all small studies share their compiled code.
_LEAST_SEGMENTS = 32_768
_LEAST_DEPTH = 256
_LEAST_ENTRIES = 128
_LEAST_POOLS = 16

# Room beyond an expected count of segments. Its square root stands for the count's standard deviation.
_LANE_DEVIATIONS = 12
_CHUNK_DEVIATIONS = 16
_CHUNK_FACTOR = 1.02

# The parts of a memory budget: for the chunks that are kept, the chunk at work, and a block with its tape.
_KEPT_SHARE = 1 / 4
_CHUNK_SHARE = 1 / 4
_BLOCK_SHARE = 1 / 8

_LEAST_DEVICE_BYTES = 1_000_000  # a budget is not halved below this

_LANE_BYTES = 64  # allowed for a lane's own arrays
_RESULT_BYTES = 48  # for a lane's results at one point: three copies of four shares in float32


class Spread(NamedTuple):
    """How a chunk's seeds are spread over the devices."""

    devices: int
    seeds_per_device: int
    least_lanes: int  # on each device; fewer are padded to this many


class Chunk(NamedTuple):
    """Some consecutive seeds, dealt to the devices in turn. Every array has a first axis of devices."""

    timeline: Timeline
    seeds: Int[np.ndarray, "device seed"]  # −1 is padding
    factors: Float[np.ndarray, "device lane factor"]
    sizes: Sizes

    @property
    def nbytes(self) -> int:
        """About how much memory it holds: two integers for each segment, six for each lane, and factors."""
        return 2 * self.timeline.end.nbytes + 6 * self.timeline.rows.nbytes + self.factors.nbytes


class _Key(NamedTuple):
    """Which chunk is meant: the seeds from `first` up to but not including `last`, in a spread."""

    first: int
    last: int
    spread: Spread


class _Needs(NamedTuple):
    """The sizes that a study needs by itself, before any padding."""

    entries: int
    segments_per_seed: float
    depth: int  # segments in a lane; a longer lane is very unlikely


class _Kept:
    """The chunks that are kept for reuse. Once `most_bytes` are taken, later chunks are not kept."""

    def __init__(self, most_bytes: float) -> None:
        self.chunks: dict[_Key, Chunk] = {}
        self.nbytes = 0
        self._most_bytes = most_bytes

    def offer(self, key: _Key, chunk: Chunk) -> None:
        """Keep `chunk` if it fits. It replaces one of the same seeds that was drawn without scores."""
        nbytes = self.nbytes + chunk.nbytes
        if key in self.chunks:
            nbytes -= self.chunks[key].nbytes
        if nbytes <= self._most_bytes:
            self.chunks[key] = chunk
            self.nbytes = nbytes


class Chunks:
    """Draws a study's timelines on demand, and keeps as many as a quarter of the memory budget holds.

    All chunks have one shape, chosen from the expected number of segments, so they share compiled
    code. A chunk that overflows it gets a larger shape: no event is dropped. Related studies share a shape
    too, if each is given the chunks of the `first` of them. `seeds` is the most that any term takes.
    """

    def __init__(
        self, sampler: Sampler, entry_pool: np.ndarray, seeds: int, first: "Chunks | None" = None
    ) -> None:
        self.sampler = sampler
        self.budget = int(sampler.run.memory_mb * 1e6)  # the host's, in bytes
        self.seeds = seeds
        self._halvings = 0
        self._kept = _Kept(self.budget * _KEPT_SHARE)

        by_pool = sampler.expected_segments(sampler.events)
        self.segments_per_seed = float(by_pool.sum())
        depth = math.ceil(by_pool.max() + _LANE_DEVIATIONS * math.sqrt(by_pool.max()))
        self._needs: _Needs = _Needs(len(entry_pool), self.segments_per_seed, depth)
        planned = self._needs if first is None else _like_relative(self._needs, first._needs)
        self._planned_segments = planned.segments_per_seed
        self.depth = planned.depth

        # The rates are padded to this many entries and pools.
        self.entries = _room(planned.entries, _LEAST_ENTRIES)
        self.pools = max(sampler.pools, _LEAST_POOLS)
        self.small = self.entries == _LEAST_ENTRIES and self.pools == _LEAST_POOLS
        # Relatives must keep the same groups of seeds apart, so that their figures can be paired.
        self.budgeted_entries: int = self.entries if first is None else first.entries

        # The fields of `Timeline` that are the same for all seeds.
        self.constants: dict[str, Any] = {
            "entry_pool": np.pad(entry_pool, (0, self.entries - len(entry_pool))).astype(np.int32),
            "pools": np.array(sampler.pools, np.int32),
            "warmup_s": np.array(sampler.run.warmup_s, np.int32),
            "end_s": np.array(sampler.run.end_s, np.int32),
        }

    def segments_at(self, events: Events | None) -> float:
        """Forecast a seed's segments at these events, or at the study's own if that gives more."""
        if events is None or np.array_equal(events, self.sampler.events):
            return self.segments_per_seed
        return max(float(self.sampler.expected_segments(events).sum()), self.segments_per_seed)

    @functools.cached_property
    def form(self) -> Form:
        """The form of the programs. It is chosen late, since asking for JAX's devices fixes them."""
        return form_of(self.sampler.run)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of all that a device's program holds of this study."""
        return kept_programs.fingerprint(self.sampler.made_from, self.constants)

    def device_budget(self, devices: int) -> int:
        """Return the bytes that each device may use. CPU devices share the host's budget."""
        budget = self.budget // devices
        stated_mb = self.sampler.run.device_memory_mb
        if self.form.is_wide and stated_mb is not None:
            budget = int(stated_mb * 1e6)
        elif self.form.is_wide:
            budget = backend.device_bytes() or budget
        return budget >> self._halvings

    def halve_device_budget(self, devices: int) -> bool:
        """Halve what each device may use from here on, and return whether there was enough to halve."""
        if self.device_budget(devices) < 2 * _LEAST_DEVICE_BYTES:
            return False
        self._halvings += 1
        return True

    def seeds_per_device(self, budget: int, points: int, most: int, segment_bytes: float) -> int:
        """Return how many seeds, up to `most`, a device takes at once if the chunk is to fit its `budget`.

        `segment_bytes` is what all the segments of one seed take.
        """
        seed_bytes = segment_bytes + self.sampler.pools * (_LANE_BYTES + _RESULT_BYTES * points)
        fitting = max(1, int(budget * _CHUNK_SHARE / seed_bytes))
        power_of_two = 1 << (fitting.bit_length() - 1)  # rounded down, so that there are few shapes
        return min(power_of_two, most, self.sampler.most_seeds)

    def sizes(self, devices: int, longest_lane: int) -> Sizes:
        """Return the sizes of a solve for values alone, with room for `longest_lane` segments in a lane."""
        depth = _room(self.depth, _LEAST_DEPTH, int(longest_lane))
        block_bytes = int(self.device_budget(devices) * _BLOCK_SHARE)
        return Sizes(depth, groups=0, block_bytes=block_bytes, form=self.form)

    def between(
        self, first: int, last: int, events: Events, spread: Spread, *, scored: bool, groups: int
    ) -> Iterator[Chunk]:
        """Yield the chunks of the seeds from `first` up to but not including `last`.

        Seed s belongs to group s mod `groups`. With `scored`, the factors include the lanes' scores. Only
        chunks at the study's own events are kept.
        """
        is_own = np.allclose(events, self.sampler.events, rtol=SAME_EVENTS, atol=0)
        # Spreads that give the same number of lanes give the same chunks, and so must be equal as keys.
        lanes = max(spread.least_lanes, spread.seeds_per_device * self.sampler.pools)
        spread = spread._replace(least_lanes=lanes)
        chunk_seeds = spread.seeds_per_device * spread.devices

        def find_or_begin(start: int) -> tuple[_Key, Chunk | Drawing]:
            key = _Key(start, min(last, start + chunk_seeds), spread)
            kept = self._kept.chunks.get(key) if is_own else None
            if kept is None or (scored and not self._has_scores(kept)):
                return key, self._begin(key, events, scored)
            return key, kept

        # The threads draw the next chunk while this one is put together.
        for key, chunk in _one_ahead(map(find_or_begin, range(first, last, chunk_seeds))):
            if isinstance(chunk, Drawing):
                chunk = self._finish(chunk, lanes)
                if is_own:
                    self._kept.offer(key, chunk)
            yield self._as_asked(chunk, scored, groups)

    @property
    def _unscored_factors(self) -> int:
        """How many factors a lane has without scores: its weight with `run.rare_events`, and else none."""
        return 1 if self.sampler.run.rare_events else 0

    def _has_scores(self, chunk: Chunk) -> bool:
        return chunk.factors.shape[-1] > self._unscored_factors

    def _begin(self, key: _Key, events: Events, scored: bool) -> Drawing:
        """Set the threads to work on a chunk."""
        devices, per_device, _ = key.spread
        seeds = key.first + np.arange(per_device * devices).reshape(per_device, devices).T
        seeds[seeds >= key.last] = -1
        batch_size = min(_BATCH_LANES / self.sampler.pools, _BATCH_SEGMENTS / self.segments_at(events))
        sample = functools.partial(self.sampler.sample, events=np.asarray(events, float), scored=scored)
        return Drawing(sample, seeds, max(1, int(batch_size)))

    def _finish(self, drawing: Drawing, lanes: int) -> Chunk:
        """Wait for a chunk's segments, and pad them to the planned shape or, if need be, a larger one."""
        devices, per_device = drawing.seeds.shape
        expected = per_device * self._planned_segments
        planned = expected * _CHUNK_FACTOR + _CHUNK_DEVIATIONS * math.sqrt(expected)
        segments = drawing.joined(_room(planned, _LEAST_SEGMENTS, drawing.most_segments()), lanes)
        sizes = self.sizes(devices, segments.rows.max())
        return Chunk(self._timeline(segments), drawing.seeds, segments.factors, sizes)

    def _timeline(self, segments: Segments) -> Timeline:
        """Return the timeline of some padded segments. Its groups are left for `_as_asked` to fill in."""
        devices = len(segments.rows)
        load = self.sampler.load
        fields: dict[str, Any] = {
            "end": segments.end,
            "change": segments.change,
            "first": np.cumsum(segments.rows, axis=1, dtype=np.int32) - segments.rows,
            "rows": segments.rows,
            "noise_key": segments.noise_key,
            "group": None,
            "by_count": _longest_first(segments.rows),
            "load": None if load is None else np.array([load] * devices),
            "weight": segments.factors[..., 0] if self.sampler.run.rare_events else None,
        }
        for name, value in self.constants.items():
            fields[name] = np.array([value] * devices)
        return Timeline(**fields)

    def _as_asked(self, chunk: Chunk, scored: bool, groups: int) -> Chunk:
        """Return a chunk with each lane's group, and without any scores that it has but should not."""
        lane_group = np.repeat(chunk.seeds % groups, self.sampler.pools, axis=1)
        group: Any = np.zeros(chunk.timeline.rows.shape, np.int32)
        group[:, : lane_group.shape[1]] = lane_group
        factors = chunk.factors if scored else chunk.factors[..., : self._unscored_factors]
        # A kept chunk may date from before the devices' budget was halved.
        sizes = self.sizes(len(chunk.seeds), chunk.sizes.depth)
        return Chunk(chunk.timeline._replace(group=group), chunk.seeds, factors, sizes)


def _like_relative(needs: _Needs, first: _Needs) -> _Needs:
    """Return sizes that hold `needs`, and that most other relatives of the `first` study get too."""
    (entries,) = roomy([first.entries], [needs.entries])
    segments, depth = roomy([first.segments_per_seed, first.depth], [needs.segments_per_seed, needs.depth])
    return _Needs(entries, segments, depth)


def _longest_first(rows: Int[np.ndarray, "device lane"]) -> Int[np.ndarray, "device lane"]:
    """Return each device's lanes in order, from the most segments to the fewest."""
    most = rows.max()
    # NumPy's stable sort of 16-bit integers is a radix sort, which is much faster than that of wider ones.
    dtype = np.uint16 if most < 2**16 else np.int32
    fewer = (most - rows).astype(dtype)
    return np.argsort(fewer, axis=1, kind="stable").astype(np.int32)


def _one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Yield each item only once the next has been made."""
    waiting = list(itertools.islice(items, 1))
    for item in items:
        waiting.append(item)
        yield waiting.pop(0)
    yield from waiting


def rounded_up(length: float) -> int:
    """Round a length up to three significant bits, which lets similar studies share a shape."""
    grain = 1 << max(int(length).bit_length() - 3, 0)
    return grain * math.ceil(length / grain)


def _room(planned: float, least: int, needed: int = 0) -> int:
    """Return a round length of at least `planned` and `least`, doubled until it holds `needed`."""
    room = rounded_up(max(planned, least))
    while room < needed:
        room *= 2
    return room
