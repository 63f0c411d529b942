"""On/off processes, drawn so that a seed's intervals do not depend on what else is drawn with it."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Sources(NamedTuple):
    """Alternating off and on times, exponential with these means or, if `periodic`, exactly these."""

    key: UInt64[np.ndarray, " source"]
    off_s: Float[np.ndarray, " source"]
    on_s: Float[np.ndarray, " source"]
    periodic: Bool[np.ndarray, " source"]

    def expected(self, end_s: int) -> Float[np.ndarray, " source"]:
        """The mean number of intervals in a run."""
        return (end_s + self.on_s) / (self.off_s + self.on_s)


def name_keys(names: Iterable[str]) -> UInt64[np.ndarray, " name"]:
    """A stream for each name, so that editing one part of a network leaves the rest of its script alone."""
    digests = b"".join(
        hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest() for name in names
    )
    return np.frombuffer(digests, "<u8").astype(np.uint64)


def mix(bits: UInt64[np.ndarray, "..."]) -> UInt64[np.ndarray, "..."]:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def seed_keys(family: int, seeds: Int[np.ndarray, " seed"]) -> UInt64[np.ndarray, " seed"]:
    return mix(mix(np.array([family + 1], np.uint64) * _GOLDEN) + seeds.astype(np.uint64) * _GOLDEN)


def intervals(
    sources: Sources, seeds: UInt64[np.ndarray, " seed"], end_s: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """(seed, source, start, end) of every on-interval in whole seconds, from a stationary start."""
    count = len(sources.key)
    stream = (seeds[:, None] ^ sources.key[None]).ravel()
    seed = np.repeat(np.arange(len(seeds), dtype=np.int32), count)
    source = np.tile(np.arange(count, dtype=np.int32), len(seeds))
    found = []
    clock = None
    while clock is None or len(clock):
        stream += _GOLDEN
        bits = mix(stream)
        first = ((bits >> np.uint64(32)).astype(np.uint32) + 0.5) * 2.0**-32
        off, on, periodic = (each.take(source) for each in sources[1:])
        if clock is None:
            # A draw above the share of time spent off starts the source on, part of the way through.
            cycle = first * (off + on)
            start = np.where(periodic, cycle - on, np.maximum(-off * np.log(cycle / off), 0))
        else:
            start = clock + off * np.where(periodic, 1, -np.log(first))
        inside = np.flatnonzero(start < end_s)
        stream, seed, source, start, bits, on, periodic = (
            each.take(inside) for each in (stream, seed, source, start, bits, on, periodic)
        )
        second = (bits.astype(np.uint32) + 0.5) * 2.0**-32
        clock = start + on * np.where(periodic, 1, -np.log(second))
        found.append((seed, source, start, clock))
    seed, source, start, end = (np.concatenate(each) for each in zip(*found, strict=True))
    start, end = (np.rint(np.clip(each, 0, end_s)).astype(np.int64) for each in (start, end))
    lasting = np.flatnonzero(start < end)
    return seed.take(lasting), source.take(lasting), start.take(lasting), end.take(lasting)
