"""The multilevel solver: E[step] = E[event] + E[step − event] (Giles 2008, with two levels).

The event solver is cheap, so it takes many seeds. On the same seed the two solvers differ little, so few
seeds are enough for the difference.
"""

from qkdjax.core import limits
from qkdjax.core.declare import setting
from qkdjax.solvers import event
from qkdjax.solvers.base import Term
from qkdjax.solvers.step import Smoothing


class Multilevel(Smoothing):
    """The paper's 1 s model at the variance of many event seeds."""

    name: str = setting("multilevel", "", "The solver; choose it with `solver=`", source="")
    correction_seeds: int = setting(
        16, "", "Seeds that the step solver also runs", low=2, high=limits.SEEDS, source=""
    )

    def terms(self, seeds: int) -> tuple[Term, ...]:
        correction_seeds = min(seeds, self.correction_seeds)
        return (
            Term(event.kernel, seeds),
            self.stepped(correction_seeds),
            Term(event.kernel, correction_seeds, sign=-1),
        )
