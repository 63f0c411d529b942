"""What a solver is: a signed sum of means over seeds."""

import abc
import enum
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.declare import Section, setting
from qkdjax.model.events import KINDS
from qkdjax.model.params import draws_events, enters_simulation
from qkdjax.model.rates import Rates
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.lanes import Sizes, Timeline

# Each lane's (fallback, unserved) shares for (QKD-only, Hybrid) and, if the sizes has groups, their jacobian.
Kernel = Callable[[Rates, Timeline, Sizes], tuple[Float[Array, "lane share keyed point"], Jacobian | None]]


class Gradients(enum.IntEnum):
    """Which derivatives of the shares a simulation keeps."""

    NONE = 0
    TABLE = 1  # in the rate table and the buffers
    ALL = 2  # and in the rates and durations of events

    @classmethod
    def of(cls, keys: Iterable[str]) -> "Gradients":
        """What the gradients in these leaves need."""
        return cls(max((enters_simulation(key) + draws_events(key) for key in keys), default=0))


class Nudge(NamedTuple):
    """One side of a central difference: a relative `step` in one of the `Events`."""

    row: int
    kind: int
    step: float

    def factors(self) -> Float[np.ndarray, "rate_or_duration kind"]:
        return 1 + self.step * self._chosen()

    def slope(self) -> Float[np.ndarray, "1 1 lever 1 1 1"]:
        """The weight of its result in the derivatives in the logarithms of the events."""
        return self._chosen().reshape(1, 1, -1, 1, 1, 1) / (2 * self.step)

    def _chosen(self) -> np.ndarray:
        return np.outer(np.arange(2) == self.row, np.array(KINDS) == self.kind)


class Term(NamedTuple):
    """`sign` times a kernel's mean over the first `seeds` seeds. The kernel must be hashable."""

    kernel: Kernel
    seeds: int
    sign: int = 1
    steps: bool = False  # its work grows with the seconds simulated, not only with the segments
    nudge: Nudge | None = None  # then it counts only towards a derivative


class Solver(Section):
    name: str = setting("", "", "The solver; choose it with `solver=`", source="")

    @property
    def usual_seeds(self) -> int:
        """Used if `run.seeds` is null."""
        return 2048

    @abc.abstractmethod
    def terms(self, seeds: int) -> tuple[Term, ...]:
        """The estimate for `run.seeds`. Terms after the first are its correction."""
