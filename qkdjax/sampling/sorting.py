"""Sort packed events, which is much of the host's work, by whichever of two ways is faster on this CPU.

NumPy's sort of a long array is several times slower with the AVX-512 of AMD's Zen 4 than without it. Its
radix sort and its sort of short rows do not suffer. Both ways give the same result.
"""

import functools
import time
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

Packed = Int[np.ndarray, " event"]
_ROW, _SHORT = 256, 4096  # NumPy sorts a row this long within its registers; a shorter array is not worth it


def sorted_events(packed: Packed) -> Packed:
    """For integers that are not negative. It may overwrite `packed`."""
    return (_at_once if len(packed) < _SHORT else _fastest())(packed)


def _at_once(packed: Packed) -> Packed:
    packed.sort()
    return packed


def in_buckets(packed: Packed) -> Packed:
    """Order by the top 16 bits, then sort rows, and rows that straddle those. Each bucket lies within one."""
    shift, half = max(int(packed.max()).bit_length() - 16, 0), _ROW // 2
    bucket = (packed >> shift).astype(np.uint16)
    order = bucket.argsort(kind="stable")
    packed, bucket = packed.take(order, mode="clip"), bucket.take(order, mode="clip")
    if (bucket[half:] == bucket[:-half]).any():
        return _at_once(packed)
    for part in (packed, packed[half:]):
        whole = len(part) // _ROW * _ROW
        part[:whole].reshape(-1, _ROW).sort()
        part[whole:].sort()
    return packed


@functools.cache
def _fastest() -> Callable[[Packed], Packed]:
    trial = np.random.default_rng(0).integers(0, 2**48, 50_000)

    def seconds(sort: Callable[[Packed], Packed]) -> float:
        packed, began = trial.copy(), time.perf_counter()
        sort(packed)
        return time.perf_counter() - began

    return min((_at_once, in_buckets), key=lambda sort: min(seconds(sort) for _ in range(3)))
