"""Do some work on a second thread, which saves time since XLA works without the interpreter's lock."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

Value = TypeVar("Value")


@contextlib.contextmanager
def meanwhile(work: Callable[[], Value]) -> Iterator[Future[Value]]:
    """Start `work`, and give the future of its result. Leaving the block waits for it."""
    in_64_bits = jax.dtypes.canonicalize_dtype(float) == np.float64

    def as_the_caller() -> Value:
        with jax.enable_x64(in_64_bits):  # the caller's setting may hold only in the caller's thread
            return work()

    with ThreadPoolExecutor(1) as thread:
        yield thread.submit(as_the_caller)
