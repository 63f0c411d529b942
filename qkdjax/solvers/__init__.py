"""Buffer solvers, and their batching over seeds, parameter points and devices."""

from qkdjax.solvers.base import Solver
from qkdjax.solvers.event import Event
from qkdjax.solvers.multilevel import Multilevel
from qkdjax.solvers.step import Step

SOLVERS: dict[str, type[Solver]] = {"multilevel": Multilevel, "event": Event, "step": Step}
