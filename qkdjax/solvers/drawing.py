"""Draw the seeds of one chunk on the host's threads, and join their segments into padded arrays.

NumPy releases the interpreter's lock while it works, so threads draw side by side. `chunks` is the caller.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from jaxtyping import Int

from qkdjax.core.cores import usable_cores
from qkdjax.sampling.timeline import Segments

_MOST_THREADS = 8
_LARGE_BLOCK_BYTES = 30_000_000
_ALIGNMENT_BYTES = 64


class Drawing:
    """A chunk that the threads are at work on, from the moment that this is made.

    `seeds` has a row for each device, in which −1 is padding. A thread calls `sample` on a batch of at
    most `batch_size` of a device's seeds.
    """

    def __init__(
        self, sample: Callable[[np.ndarray], Segments], seeds: Int[np.ndarray, "device seed"], batch_size: int
    ) -> None:
        self.seeds = seeds
        threads = _threads(os.getpid())
        self._by_device: list[list[Future[Segments]]] = []
        for own in seeds:
            batches = _batches(own[own >= 0], batch_size)
            self._by_device.append([threads.submit(sample, batch) for batch in batches])

    def most_segments(self) -> int:
        """Wait for the threads, and return the most segments that any device has."""
        most = 0
        for futures in self._by_device:
            most = max(most, sum(len(future.result().end) for future in futures))
        return most

    def joined(self, segments: int, lanes: int) -> Segments:
        """Return the batches as one, with a first axis of devices, padded with zeros to these lengths."""
        devices = len(self.seeds)
        example = self._by_device[0][0].result()  # the first device always has a seed
        padded = Segments(
            end=_aligned_zeros((devices, segments), example.end.dtype),
            change=_aligned_zeros((devices, segments), example.change.dtype),
            rows=_aligned_zeros((devices, lanes), example.rows.dtype),
            noise_key=_aligned_zeros((devices, lanes, example.noise_key.shape[1]), example.noise_key.dtype),
            factors=_aligned_zeros((devices, lanes, example.factors.shape[1]), example.factors.dtype),
        )
        for device, futures in enumerate(self._by_device):
            if not futures:
                continue
            for name in Segments._fields:
                pieces = [getattr(future.result(), name) for future in futures]
                length = sum(len(piece) for piece in pieces)
                # Writing straight into the padded array copies each piece only once.
                np.concatenate(pieces, out=getattr(padded, name)[device, :length])
        return padded


def _batches(seeds: np.ndarray, most: int) -> list[np.ndarray]:
    """Split the seeds evenly into the fewest batches of at most `most`."""
    if len(seeds) == 0:
        return []
    return np.array_split(seeds, math.ceil(len(seeds) / most))


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Return the threads of the process with this id. A forked process does not inherit its parent's.

    They are kept, because every new thread would hold on to a heap the size of its batch.
    """
    # Once glibc has freed a block this large, it keeps the memory of smaller ones for the next batch.
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)
    return ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that start at a multiple of 64 bytes.

    On a CPU, JAX uses such an array in place, and copies any other.
    """
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT_BYTES, np.uint8)
    skipped = -memory.ctypes.data % _ALIGNMENT_BYTES
    return memory[skipped : skipped + size].view(dtype).reshape(shape)
