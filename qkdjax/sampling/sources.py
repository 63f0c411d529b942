"""On/off processes, drawn so that a seed's intervals do not depend on what else is drawn with it."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt64

from qkdjax.model.events import DURATION, MAINTENANCE, RATE, Events
from qkdjax.sampling.arrays import Mask, OnHost, Rows

STRETCHES = np.array([2.0, 6.0, 18.0])  # an extra event has one of these times the mean duration
NEVER = 1e-30  # a rate, in 1/s
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LOW = 2**32 - 1


class Sources(NamedTuple):
    """Alternating off and on times. They are exponential, except that maintenance is periodic."""

    key: UInt64[np.ndarray, " source"]
    kind: Int[np.ndarray, " source"]
    size: Float[np.ndarray, " source"]  # a factor on its kind's rate
    extra_per_s: Float[np.ndarray, " source"] | None = None  # more events, to make rare outages frequent

    def timing(self, events: Events, xp: Any = np) -> "Timing":
        rate, on_s = self.size * events[RATE, self.kind], events[DURATION, self.kind]
        between = 1 / xp.maximum(rate, NEVER)
        off_s = xp.maximum(xp.where(self.kind == MAINTENANCE, between - on_s, between), 1e-9)
        extra = None if self.extra_per_s is None else xp.where(rate > NEVER, self.extra_per_s * off_s, 0)
        return Timing(off_s, on_s, rate > NEVER, extra)


class Timing(NamedTuple):
    """By source."""

    off_s: Rows
    on_s: Rows
    live: Rows
    extra: Rows | None  # extra events for each real one

    def expected(self, end_s: int) -> Float[np.ndarray, " source"]:
        """The mean number of intervals in a run; with extra events, a little more."""
        count = (end_s + self.on_s) / (self.off_s + self.on_s)
        return count if self.extra is None else count + self.extra * end_s / self.off_s


class Intervals(NamedTuple):
    """The times at which sources are on, in seconds. One that is on from the first starts at or before 0."""

    real: Mask
    seed: Rows  # by its place among those drawn
    source: Rows
    start: Rows
    end: Rows

    def within(self, ops: OnHost, end_s: int) -> "Intervals":
        """Cut to the run, in whole seconds."""
        start, end = (ops.xp.rint(time.clip(0, end_s)).astype(np.int64) for time in (self.start, self.end))
        return Intervals(*ops.keep((start < end) & self.real, self.seed, self.source, start, end))


class _Streams(NamedTuple):
    """Each is one source under one seed, at the start of its next interval."""

    which: Rows  # the seed's place and the source, in 32 bits each
    counter: Rows
    bits: Rows
    start: Rows


def name_keys(names: Iterable[str]) -> UInt64[np.ndarray, " name"]:
    """A stream for each name, so that editing one part of a network leaves the rest of its script alone."""
    digests = b"".join(
        hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest() for name in names
    )
    return np.frombuffer(digests, "<u8").astype(np.uint64)


def mix(bits: Rows) -> Rows:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = bits ^ (bits >> np.uint64(30))
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def seed_keys(family: int, seeds: Rows) -> Rows:
    return mix(mix(np.array([family + 1], np.uint64) * _GOLDEN) + seeds.astype(np.uint64) * _GOLDEN)


def intervals(
    ops: OnHost,
    sources: Sources,
    timing: Timing,
    chosen: Int[np.ndarray, " source"],
    seeds: tuple[Mask, Rows],
    end_s: int,
    expected: Float[np.ndarray, " source"],
) -> Intervals:
    """Every on-interval of the `chosen` sources, from a stationary start. `seeds` is `real` and the keys."""
    parts, xp = [], ops.xp
    for periodic in (False, True):
        alike = chosen[(sources.kind[chosen] == MAINTENANCE) == periodic]
        streams = _begun(ops, sources, timing, alike, seeds, periodic)

        def step(streams: _Streams, periodic: bool = periodic) -> tuple[tuple[Rows, ...], _Streams]:
            return _next(ops, timing, streams, periodic)

        parts.append(ops.rounds(streams, lambda each: each.start < end_s, step, expected[alike].sum()))
    reals, *fields = zip(*parts, strict=True)
    which, start, end = map(xp.concatenate, fields)
    real = True if reals[0] is True else xp.concatenate(reals)
    return Intervals(real, which >> 32, which & _LOW, start, end)


def _begun(
    ops: OnHost,
    sources: Sources,
    timing: Timing,
    chosen: np.ndarray,
    seeds: tuple[Mask, Rows],
    periodic: bool,
) -> _Streams:
    xp, (real, keys) = ops.xp, seeds
    which = ((xp.arange(len(keys)) << 32)[:, None] | chosen[None]).ravel()
    counter = (keys[:, None] ^ sources.key[chosen][None]).ravel() + _GOLDEN
    bits = mix(counter)
    # A draw above the share of time spent off starts the source on, part of the way through.
    off, on = timing.off_s[chosen][None], timing.on_s[chosen][None]
    cycle = _uniform(bits, 1).reshape(len(keys), len(chosen)) * (off + on)
    start = cycle - on if periodic else xp.maximum(-off * xp.log(cycle / off), 0)
    if timing.extra is not None:
        start /= 1 + timing.extra[chosen][None]
    return _Streams(which, counter, bits, ops.blank(real, start.T, np.inf).T.ravel())


def _next(
    ops: OnHost, timing: Timing, streams: _Streams, periodic: bool
) -> tuple[tuple[Rows, ...], _Streams]:
    which, counter, bits, start = streams
    source, counter = which & _LOW, counter + _GOLDEN
    on_s, off_s, later = ops.take(timing.on_s, source), ops.take(timing.off_s, source), mix(counter)
    if not periodic:
        on_s *= ops.xp.log(_uniform(bits, 0))
        off_s *= ops.xp.log(_uniform(later, 1))
        on_s, off_s = -on_s, -off_s
    if timing.extra is not None and not periodic:
        extra = ops.take(timing.extra, source)
        pick = _uniform(mix(bits), 0) * (1 + extra) - 1
        stretch = ops.take(STRETCHES, (len(STRETCHES) * pick.clip(0) / extra.clip(NEVER)).astype(np.int64))
        on_s *= ops.xp.where((pick > 0) & (start > 0), stretch, 1)
        off_s /= 1 + extra
    end = start + on_s
    return (which, start, end), _Streams(which, counter, later, end + off_s)


def _uniform(bits: Rows, half: int) -> Rows:
    """In (0, 1), from the low or the high half of the bits."""
    uniform = bits.view(np.uint32)[half::2].astype(np.float64)
    uniform += 0.5
    uniform *= 2.0**-32
    return uniform
