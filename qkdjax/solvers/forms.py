"""The two forms of the solvers' programs, between which `run.layout` chooses.

Both give the same numbers to rounding, and either runs on any device. They differ in what they save:

- A CPU pays for each number, and is fastest on what fits its cache. Its form takes small blocks of lanes,
  skips all the work that it can, and runs each loop as one compiled function.
- A GPU pays for each trip of a loop and for each kernel that it launches, almost whatever their size. Its
  form takes as many lanes at once as its memory holds, and does more arithmetic to have fewer trips.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from qkdjax.core import backend
from qkdjax.model.settings import Run
from qkdjax.solvers import fused

Result = TypeVar("Result")
ScanBody = Callable[[Any, Any], tuple[Any, Any]]

# The steps of a scan that the GPU's form takes in one trip. XLA fuses them into a few kernels. More would
# save further trips, but the time to compile grows faster than they do.
_UNROLLED_STEPS = 64


@dataclasses.dataclass(frozen=True)
class Form(abc.ABC):
    """How a program is laid out. A form is a static argument, so each compiles programs of its own."""

    # Whether as much is done at once as memory allows: seeds, lanes, both architectures and the derivatives
    # of a window's seconds. Otherwise those take turns, in pieces that suit a CPU's cache.
    is_wide: ClassVar[bool]
    sampler: ClassVar[str]  # what `run.sampler=auto` means
    most_points: ClassVar[int]  # in one simulation

    @abc.abstractmethod
    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Return `function(*arguments)`, which holds no scatter or sort."""

    @abc.abstractmethod
    def scan(self, body: ScanBody, carry: Any, inputs: Any) -> tuple[Any, Any]:
        """Run `jax.lax.scan`. The body should be short, and its arrays should have one axis."""

    def loop(self, count: Array, body: Callable[[Array, Result], Result], carry: Result) -> Result:
        """Run `jax.lax.fori_loop` from 0. `count` need only be known at run time."""

        def whole_loop(count: Array, carry: Result) -> Result:
            return jax.lax.fori_loop(np.int32(0), count, body, carry)

        return self.call(whole_loop, count, carry)


class CpuForm(Form):
    """Small pieces, each of which runs as one compiled function."""

    is_wide = False
    sampler = "host"
    most_points = 64

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return fused.call(function, *arguments)

    def scan(self, body: ScanBody, carry: Any, inputs: Any) -> tuple[Any, Any]:
        def whole_scan(carry: Any, inputs: Any) -> tuple[Any, Any]:
            return jax.lax.scan(body, carry, inputs)

        return fused.call(whole_scan, carry, inputs)


class GpuForm(Form):
    """Everything at once, in few trips. XLA is left to fuse whatever it can."""

    is_wide = True
    sampler = "device"
    most_points = 1024

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return function(*arguments)

    def scan(self, body: ScanBody, carry: Any, inputs: Any) -> tuple[Any, Any]:
        return jax.lax.scan(body, carry, inputs, unroll=_UNROLLED_STEPS)


CPU = CpuForm()
GPU = GpuForm()


def form_of(run: Run) -> Form:
    """Return the form that `run.layout` names or, if that is `auto`, the one that suits JAX's devices."""
    if run.layout == "cpu" or (run.layout == "auto" and backend.is_cpu()):
        return CPU
    return GPU
