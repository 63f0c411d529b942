"""What a solver is: a signed sum of means over seeds.

A `Solver` is a section of the config, and only names its `Term`s. `batch.solve` runs each of them, and
`sums.means` adds them up.
"""

import abc
import enum
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.declare import Section, setting
from qkdjax.model.params import draws_events, enters_simulation
from qkdjax.model.rates import Rates
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.lanes import Sizes, Timeline

# A kernel returns each lane's (fallback, unserved) shares for (QKD-only, Hybrid). If `Sizes.groups` is not 0,
# it also returns their Jacobian.
Kernel = Callable[[Rates, Timeline, Sizes], tuple[Float[Array, "lane share keyed point"], Jacobian | None]]


class Gradients(enum.IntEnum):
    """Which derivatives of the shares a simulation keeps."""

    NONE = 0
    TABLE = 1  # in the rate table and the buffers
    ALL = 2  # and in the rates and durations of events

    @classmethod
    def of(cls, keys: Iterable[str]) -> "Gradients":
        """Return the derivatives that the gradients in these leaves need."""
        simulated = [key for key in keys if enters_simulation(key)]
        if any(draws_events(key) for key in simulated):
            return cls.ALL
        if simulated:
            return cls.TABLE
        return cls.NONE


class Nudge(NamedTuple):
    """One side of a central difference: a relative `step` in one of the `Events`."""

    row: int  # `RATE` or `DURATION`
    kind: int
    step: float
    kinds: int  # how many there are

    def factors(self) -> Float[np.ndarray, "rate_or_duration kind"]:
        """Return the factors that turn the study's `Events` into the nudged ones."""
        return 1 + self.step * self._chosen()

    def slope(self) -> Float[np.ndarray, "1 1 lever 1 1 1"]:
        """Return the weight of the nudged shares in the derivatives in the logarithms of the events."""
        return self._chosen().reshape(1, 1, -1, 1, 1, 1) / (2 * self.step)

    def _chosen(self) -> np.ndarray:
        """Return an array like `Events` that is 1 at the nudged number, and 0 elsewhere."""
        chosen = np.zeros((2, self.kinds))
        chosen[self.row, self.kind] = 1
        return chosen


class Term(NamedTuple):
    """One part of an estimate: `sign` times a kernel's mean over the first `seeds` seeds.

    The kernel must be hashable, since it is a static argument of the compiled program.
    """

    kernel: Kernel
    seeds: int
    sign: int = 1
    steps: bool = False  # its work grows with the seconds simulated, not only with the segments
    nudge: Nudge | None = None  # with one, the term counts only towards a derivative


class Solver(Section):
    """The keys `solver.*`, and the terms that they make."""

    name: str = setting("", "", "The solver; choose it with `solver=`", source="")

    @property
    def usual_seeds(self) -> int:
        """The number of seeds to take if `run.seeds` is null."""
        return 2048

    @abc.abstractmethod
    def terms(self, seeds: int) -> tuple[Term, ...]:
        """Return the terms of the estimate from `seeds` seeds. Those after the first are its correction."""
