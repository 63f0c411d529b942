"""Cut work into batches of one size, so that all of them share one compiled program.

JAX compiles a program for each shape of its arguments, and compiling takes far longer than to run a batch.
So a batch that is too short is *padded*: its last item is repeated until it has the size of the others.
Repeats are valid input, which zeros might not be. Their results are dropped afterwards.

    5 points in batches of 3:    [0 1 2] [3 4 4]

Points, simulations and the keys of gradients are padded like this. The routes of related studies are padded
for the same reason, but in `model.padding`.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from qkdjax.study import Study

MOST_POINTS = 64  # priced in one batch; more would only spill out of a CPU's cache
_REGISTER_WIDTH = 8  # a CPU computes about this many numbers at once, so padding to a multiple is free


def most_that_fit(study: Study, item_bytes: int, most: int) -> int:
    """Return how many items fit in a quarter of the memory budget, which is what each stage may use.

    The result is at least 1 and at most `most`.
    """
    fitting = study.chunks.budget // 4 // item_bytes
    return max(1, min(most, fitting))


def equal_batch_size(count: int, most: int) -> int:
    """Return the size of the fewest equal batches that hold `count` items, with at most `most` in each."""
    batches = math.ceil(count / most)
    size = math.ceil(count / batches)
    if size <= _REGISTER_WIDTH:
        return size
    registers = math.ceil(size / _REGISTER_WIDTH)
    return min(registers * _REGISTER_WIDTH, most)


def padded(items: np.ndarray, size: int) -> np.ndarray:
    """Return `items` with the last one repeated until the first axis has this `size`."""
    last = len(items) - 1
    return items[np.minimum(np.arange(size), last)]


def in_batches(count: int, size: int) -> Iterator[Int[np.ndarray, " size"]]:
    """Yield the indices of `count` items, `size` at a time. The last batch is padded."""
    for start in range(0, count, size):
        stop = min(start + size, count)
        yield padded(np.arange(start, stop), size)


def joined(batches: Sequence[np.ndarray], count: int, axis: int = 0) -> np.ndarray:
    """Join the results of the batches of `count` items along `axis`, and drop those of the padding."""
    with_padding = np.concatenate(batches, axis=axis)
    return np.split(with_padding, [count], axis=axis)[0]
