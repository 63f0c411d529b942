"""On/off processes, drawn so that a seed's intervals do not depend on what else is drawn with it.

A *stream* is one source under one seed. It has a SplitMix64 generator of its own, whose counter starts
from a hash of the seed and the source's name. All streams advance together, one interval a round.

This is hot code. Its `*=` and the like work in place in NumPy, which spares a new array each, and only
ever on arrays that the same function has made.
"""

import hashlib
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32, UInt64

from qkdjax.model.events import DURATION, RATE, Events
from qkdjax.sampling.arrays import Mask, OnHost, Rows

STOPS_KEY = 0  # an effect; the later ones are the kinds of loss, in their order
STRETCHES = np.array([2.0, 6.0, 18.0])  # an extra event has one of these times the mean duration
_NEVER = 1e-30  # stands for a rate of 0, in 1/s, where something is divided by it
_SHORTEST_OFF_S = 1e-9  # for maintenance windows that leave no time between them
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # what SplitMix64 adds to its counter for each draw

# A draw has 64 bits, and each half gives one uniform number. These are their places, on a little-endian CPU.
_LOW_HALF = 0
_HIGH_HALF = 1

# A stream's number holds the seed's place among those drawn, and below it the source in this many bits.
_SOURCE_BITS = 32


class Sources(NamedTuple):
    """Processes that are off and on in turn. The times are exponential, unless a source is periodic."""

    key: UInt64[np.ndarray, " source"]  # the hash of its name
    kind: Int[np.ndarray, " source"]
    size: Float[np.ndarray, " source"]  # a factor on its kind's rate
    is_periodic: Bool[np.ndarray, " source"]
    effect: Int[np.ndarray, " source"]  # on its chain
    extra_per_s: Float[np.ndarray, " source"] | None = None  # more events, to make rare outages frequent

    def timing(self, events: Events, xp: Any = np) -> "Timing":
        """Return each source's mean times, given the rate and the duration of each kind of event."""
        rate = self.size * events[RATE, self.kind]
        on_s = events[DURATION, self.kind]
        # A random source's rate holds while it is off, but that of maintenance counts from start to start.
        between_s = 1 / xp.maximum(rate, _NEVER)
        off_s = xp.where(self.is_periodic, between_s - on_s, between_s)
        off_s = xp.maximum(off_s, _SHORTEST_OFF_S)
        extra = None
        if self.extra_per_s is not None:
            extra = xp.where(rate > _NEVER, self.extra_per_s * off_s, 0)
        return Timing(off_s, on_s, live=rate > _NEVER, extra=extra)


class Timing(NamedTuple):
    """How long each source stays off and on, on average."""

    off_s: Rows
    on_s: Rows
    live: Rows  # whether its rate is above 0
    extra: Rows | None  # extra events for each of the model's, with `run.rare_events`

    def expected(self, end_s: int) -> Float[np.ndarray, " source"]:
        """Return the mean number of intervals in a run. With extra events it errs a little high."""
        count = (end_s + self.on_s) / (self.off_s + self.on_s)
        if self.extra is None:
            return count
        return count + self.extra * end_s / self.off_s


class Intervals(NamedTuple):
    """The times at which sources are on, in seconds. One that is on from the first starts at or before 0."""

    real: Mask
    seed: Rows  # by its place among those drawn
    source: Rows
    start: Rows
    end: Rows

    def within(self, ops: OnHost, end_s: int) -> "Intervals":
        """Return the intervals cut to the run and rounded to whole seconds, without those left empty."""
        start = ops.xp.rint(self.start.clip(0, end_s)).astype(np.int64)
        end = ops.xp.rint(self.end.clip(0, end_s)).astype(np.int64)
        lasts = (start < end) & self.real
        return Intervals(*ops.keep(lasts, self.seed, self.source, start, end))


class _Streams(NamedTuple):
    """Some streams, each at the start of its next interval."""

    number: Rows  # see `_stream_number`; one field is cheaper to carry through the rounds than two
    counter: Rows
    bits: Rows  # the latest draw: its high half gave the wait for this interval, and its low half is unused
    start: Rows  # in seconds


def name_keys(names: Iterable[str]) -> UInt64[np.ndarray, " name"]:
    """Hash each name, so that editing one part of a network leaves the rest of its script alone."""
    digests = [hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest() for name in names]
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


def mix(bits: Rows) -> Rows:
    """Scramble 64 bits by the output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = bits ^ (bits >> np.uint64(30))  # a new array, so that the caller's is left as it is
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def family_key(family: int) -> UInt32[np.ndarray, " word"]:
    """Hash `run.seed`, into two words of 32 bits, since a program's arguments may lack 64."""
    return mix(np.array([family + 1], np.uint64) * _GOLDEN).view(np.uint32)


def seed_keys(family: UInt32[Rows, " word"], seeds: Rows) -> Rows:
    """Hash the number of each seed with the `family_key`."""
    return mix(family.view(np.uint64) + seeds.astype(np.uint64) * _GOLDEN)


def intervals(
    ops: OnHost,
    sources: Sources,
    timing: Timing,
    chosen: Int[np.ndarray, " source"],
    seeds: tuple[Mask, Rows],
    end_s: int,
    expected: Float[np.ndarray, " source"],
) -> Intervals:
    """Draw every interval of the `chosen` sources that starts before `end_s`, from a stationary start.

    `seeds` holds the mask of the seeds that are not padding, and their `seed_keys`. `expected` forecasts
    each source's intervals under one seed.
    """
    xp = ops.xp

    def within_run(streams: _Streams) -> Rows:
        return streams.start < end_s

    parts = []
    for periodic in (False, True):
        alike = chosen[sources.is_periodic[chosen] == periodic]
        streams = _first_streams(ops, sources, timing, alike, seeds, periodic=periodic)
        step = partial(_next_interval, ops, timing, periodic=periodic)
        parts.append(ops.rounds(streams, within_run, step, expected[alike].sum()))

    reals, numbers, starts, ends = zip(*parts, strict=True)
    number = xp.concatenate(numbers)
    start = xp.concatenate(starts)
    end = xp.concatenate(ends)
    real = True if reals[0] is True else xp.concatenate(reals)
    return Intervals(real, _stream_seed(number), _stream_source(number), start, end)


def _stream_number(seed: Rows, source: Rows) -> Rows:
    return (seed << _SOURCE_BITS) | source


def _stream_seed(number: Rows) -> Rows:
    return number >> _SOURCE_BITS


def _stream_source(number: Rows) -> Rows:
    return number & ((1 << _SOURCE_BITS) - 1)


def _first_streams(
    ops: OnHost,
    sources: Sources,
    timing: Timing,
    chosen: np.ndarray,
    seeds: tuple[Mask, Rows],
    *,
    periodic: bool,
) -> _Streams:
    """Return a stream for each seed and chosen source, as if the source had been running for ever."""
    xp = ops.xp
    present, keys = seeds
    number = _stream_number(xp.arange(len(keys))[:, None], chosen[None]).ravel()
    counter = (keys[:, None] ^ sources.key[chosen][None]).ravel() + _GOLDEN
    bits = mix(counter)

    off_s = timing.off_s[chosen][None]
    on_s = timing.on_s[chosen][None]
    # A random point in a cycle of the mean length.
    phase_s = _uniform(bits, _HIGH_HALF).reshape(len(keys), len(chosen)) * (off_s + on_s)
    if periodic:
        start = phase_s - on_s  # below 0 if the run begins part of the way through a window
    else:
        # Within the time off, phase_s / off_s is uniform again, and gives an exponential wait. Beyond it
        # the source is on at 0. It has no memory, so it then stays on as long as for a new event.
        wait_s = -off_s * xp.log(phase_s / off_s)
        start = xp.maximum(wait_s, 0)
    if timing.extra is not None:
        start /= 1 + timing.extra[chosen][None]
    return _Streams(number, counter, bits, ops.blank_seeds(present, start, np.inf))


def _next_interval(
    ops: OnHost, timing: Timing, streams: _Streams, *, periodic: bool
) -> tuple[tuple[Rows, ...], _Streams]:
    """Return each stream's number with the start and end of its interval, and the streams at their next."""
    source = _stream_source(streams.number)
    counter = streams.counter + _GOLDEN
    on_s = ops.take(timing.on_s, source)
    off_s = ops.take(timing.off_s, source)
    next_bits = mix(counter)
    if not periodic:
        # −log(uniform) is exponential, with a mean of 1.
        on_s *= ops.xp.log(_uniform(streams.bits, _LOW_HALF))
        off_s *= ops.xp.log(_uniform(next_bits, _HIGH_HALF))
        on_s = -on_s
        off_s = -off_s
        if timing.extra is not None:
            extra = ops.take(timing.extra, source)
            on_s *= _stretch(ops, streams, extra)
            off_s /= 1 + extra
    end = streams.start + on_s
    record = (streams.number, streams.start, end)
    return record, _Streams(streams.number, counter, next_bits, start=end + off_s)


def _stretch(ops: OnHost, streams: _Streams, extra: Rows) -> Rows:
    """Return the factor on each interval's length: one of `STRETCHES` for an extra event, and otherwise 1.

    An event is an extra one with the odds `extra`, unless it was already on when the run began.
    """
    # This is uniform from −1 to `extra`. The part above 0 is shared equally among the stretches.
    lot = _uniform(mix(streams.bits), _LOW_HALF) * (1 + extra) - 1
    choice = (len(STRETCHES) * lot.clip(0) / extra.clip(_NEVER)).astype(np.int64)
    stretch = ops.take(STRETCHES, choice)
    is_extra = (lot > 0) & (streams.start > 0)
    return ops.xp.where(is_extra, stretch, 1)


def _uniform(bits: Rows, half: int) -> Rows:
    """Return a number strictly between 0 and 1 from one half of each draw."""
    # A view picks the half without the passes that a shift and a mask would take.
    uniform = bits.view(np.uint32)[half::2].astype(np.float64)
    uniform += 0.5
    uniform *= 2.0**-32
    return uniform
