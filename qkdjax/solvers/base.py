"""What a solver is: a signed sum of means over seeds."""

import abc
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from qkdjax.core.declare import Section, setting
from qkdjax.model.rates import Rates
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.lanes import Sizes, Timeline

# Each lane's (fallback, unserved) shares for (QKD-only, Hybrid) and, if the sizes has groups, their jacobian.
Kernel = Callable[[Rates, Timeline, Sizes], tuple[Float[Array, "lane share keyed point"], Jacobian | None]]


class Term(NamedTuple):
    """`sign` times a kernel's mean over the first `seeds` seeds. The kernel must be hashable."""

    kernel: Kernel
    seeds: int
    sign: int = 1
    steps: bool = False  # its work grows with the seconds simulated, not only with the segments


class Solver(Section):
    name: str = setting("", "", "The solver; choose it with `solver=`", source="")

    @property
    def usual_seeds(self) -> int:
        """Used if `run.seeds` is null."""
        return 2048

    @abc.abstractmethod
    def terms(self, seeds: int) -> tuple[Term, ...]:
        """The estimate for `run.seeds`. Terms after the first are its correction."""
