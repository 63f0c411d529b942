"""Buffer solvers, and their batching over seeds, parameter points and devices.

A solver (`base`) is a signed sum of terms, each the mean of a *kernel* over some seeds. A kernel turns the
rate table and a timeline into each lane's shares. There are two: `event`, and `step`, with its `clocks`,
`window` and `arrivals`. Both work on blocks of `lanes`, and get their derivatives from `adjoint`.

`batch` runs a term's kernel on all its seeds. The host draws them in `chunks`, or else the `device` does,
and `sums` adds up the results. Every program comes in two `forms`, for a CPU and for a GPU.
"""

from qkdjax.solvers.base import Solver
from qkdjax.solvers.event import Event
from qkdjax.solvers.multilevel import Multilevel
from qkdjax.solvers.step import Step

SOLVERS: dict[str, type[Solver]] = {"multilevel": Multilevel, "event": Event, "step": Step}
