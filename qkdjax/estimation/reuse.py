"""Share simulations between studies that differ only in what the buffers never see, such as prices."""

import hashlib
from collections.abc import Callable

import numpy as np

from qkdjax.core import config
from qkdjax.core.result import Monitor
from qkdjax.estimation.batch_means import USUAL_GROUPS, Groups
from qkdjax.estimation.duration import expected_seconds
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.points import Changes, Points
from qkdjax.estimation.simulation import Simulation, simulate
from qkdjax.model.params import enters_simulation
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

_APPLIED_AFTERWARDS = ("outage", "availability_target", "critical", "quantity", "scope")
_KEPT_JACOBIANS = 4  # they are large


def simulation_name(study: Study) -> str:
    """Equal for two studies whose buffers follow the same paths."""
    shaping = [
        (key, np.asarray(value).tolist() if declared.leaf else value)
        for key, value, declared in config.entries(study.settings)
        if (enters_simulation(key) if declared.leaf else not _applied_afterwards(key))
    ]
    return f"simulation-{hashlib.sha256(repr(shaping).encode()).hexdigest()[:24]}"


def _applied_afterwards(key: str) -> bool:
    if key == "finance.years":  # the buffers start where that many years have left them
        return False
    return key.startswith("finance.") or key.rpartition(".")[2] in _APPLIED_AFTERWARDS


def checkpointed(
    study: Study,
    monitor: Monitor,
    points: Changes | None = None,
    *,
    groups: Groups = USUAL_GROUPS,
    gradients: Gradients = Gradients.NONE,
    progress: Callable[[float], None] = lambda share: None,
) -> Simulation:
    """`simulate`, unless an interrupted run has already done so."""

    def compute() -> dict[str, np.ndarray]:
        simulation = simulate(study, points, groups=groups, gradients=gradients, progress=progress)
        jacobian = {} if simulation.jacobian is None else simulation.jacobian._asdict()
        return simulation.shares.arrays() | {
            name: field for name, field in jacobian.items() if field is not None
        }

    changes = {key: values.tolist() for key, values in (points or {}).items()}
    digest = hashlib.sha256(repr((changes, groups, int(gradients))).encode()).hexdigest()[:12]
    arrays = monitor.checkpoint(f"{simulation_name(study)}-{digest}", compute)
    shares = Figures.restored(arrays)
    jacobian = Jacobian._make(arrays.get(field) for field in Jacobian._fields) if gradients else None
    return Simulation(study, Points(study.params, points or {}), study.seeds, shares, jacobian)


class Simulations:
    """Simulates on demand and remembers. `count` is how many were run; `expected` paces the progress bar."""

    def __init__(self, monitor: Monitor, expected: int, groups: int = USUAL_GROUPS) -> None:
        self.count, self._monitor, self._expected, self._groups = 0, monitor, expected, groups
        self._shares: dict[str, Figures] = {}
        self._jacobians: dict[str, tuple[Gradients, Jacobian | None]] = {}

    def of(self, study: Study, *, gradients: Gradients = Gradients.NONE) -> Simulation:
        name = simulation_name(study)
        if name not in self._shares or self._jacobians.get(name, [Gradients.NONE])[0] < gradients:
            if not self.count:
                self._monitor.expect(expected_seconds(study, times=self._expected))
            self._progress(0)
            simulation = checkpointed(
                study, self._monitor, groups=self._groups, gradients=gradients, progress=self._progress
            )
            self.count += 1
            self._shares[name] = simulation.shares
            if gradients:
                latest = list(self._jacobians.items())[1 - _KEPT_JACOBIANS :]
                self._jacobians = dict(latest) | {name: (gradients, simulation.jacobian)}
        jacobian = self._jacobians[name][1] if gradients else None
        return Simulation(study, Points(study.params, {}), study.seeds, self._shares[name], jacobian)

    def finish(self) -> None:
        self._monitor.progress("Simulating", self.count, self.count)

    def _progress(self, share: float) -> None:
        self._monitor.progress("Simulating", self.count + share, max(self._expected, self.count + 1))
