"""On/off processes, drawn so that a seed's intervals do not depend on what else is drawn with it."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LOW = 2**32 - 1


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
    bits = bits ^ (bits >> np.uint64(30))
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def seed_keys(family: int, seeds: Int[np.ndarray, " seed"]) -> UInt64[np.ndarray, " seed"]:
    return mix(mix(np.array([family + 1], np.uint64) * _GOLDEN) + seeds.astype(np.uint64) * _GOLDEN)


def intervals(
    sources: Sources, seeds: UInt64[np.ndarray, " seed"], end_s: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """(seed, source, start, end) of every on-interval in whole seconds, from a stationary start."""
    drawn = [
        _drawn(sources, np.flatnonzero(sources.periodic == kind), seeds, end_s, kind)
        for kind in (False, True)
    ]
    which, start, end = (
        np.concatenate([part for rounds in column for part in rounds]) for column in zip(*drawn, strict=True)
    )
    start, end = (
        np.rint(field.clip(0, end_s, out=field), out=field).astype(np.int64) for field in (start, end)
    )
    if not (lasting := start < end).all():
        which, start, end = which[lasting], start[lasting], end[lasting]
    return which >> 32, which & _LOW, start, end


def _drawn(
    sources: Sources, chosen: Int[np.ndarray, " source"], seeds: np.ndarray, end_s: int, periodic: bool
) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """Each round draws one more interval of every source that has not yet passed the end."""
    which = ((np.arange(len(seeds)) << 32)[:, None] | chosen[None]).ravel()
    stream = (seeds[:, None] ^ sources.key[chosen][None]).ravel() + _GOLDEN
    bits = mix(stream)
    # A draw above the share of time spent off starts the source on, part of the way through.
    off, on = sources.off_s[chosen][None], sources.on_s[chosen][None]
    cycle = _uniform(bits, 1).reshape(len(seeds), -1) * (off + on)
    start = (cycle - on if periodic else np.maximum(-off * np.log(cycle / off), 0)).ravel()
    rounds: tuple[list[np.ndarray], ...] = [], [], []
    while True:
        inside = (start < end_s).nonzero()[0]
        if len(inside) < len(start):
            which, stream, bits, start = (
                field.take(inside, mode="clip") for field in (which, stream, bits, start)
            )
        source = which & _LOW
        end = start + _lasting(sources.on_s.take(source, mode="clip"), bits, 0, periodic)
        for collected, new in zip(rounds, (which, start, end), strict=True):
            collected.append(new)
        if not len(which):
            return rounds[0], rounds[1], rounds[2]
        stream += _GOLDEN
        bits = mix(stream)
        start = end + _lasting(sources.off_s.take(source, mode="clip"), bits, 1, periodic)


def _uniform(bits: UInt64[np.ndarray, " draw"], half: int) -> Float[np.ndarray, " draw"]:
    """In (0, 1), from the low or the high half of the bits."""
    uniform = bits.astype("<u8", copy=False).view("<u4")[half::2].astype(float)
    uniform += 0.5
    uniform *= 2.0**-32
    return uniform


def _lasting(mean: np.ndarray, bits: np.ndarray, half: int, periodic: bool) -> np.ndarray:
    if not periodic:
        uniform = _uniform(bits, half)
        mean *= np.negative(np.log(uniform, out=uniform), out=uniform)
    return mean
