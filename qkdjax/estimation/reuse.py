"""Share simulations between studies that differ only in what the buffers never see, such as prices.

A simulation is named after the keys that shape it. `checkpointed` finds it by that name in an interrupted
run's folder, and `Simulations` finds it in memory.
"""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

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

# The last parts of the keys of settings that only say how to judge the shares.
_APPLIED_AFTERWARDS = ("outage", "availability_target", "critical", "quantity", "scope", "servers")
_KEPT_JACOBIANS = 4  # they are large


def simulation_name(study: Study) -> str:
    """Return a name that is equal for two studies whose buffers follow the same paths."""
    shaping = []
    for key, value, declaration in config.entries(study.settings):
        if declaration.leaf:
            if enters_simulation(key):
                shaping.append((key, np.asarray(value).tolist()))
        elif not _applied_afterwards(key):
            shaping.append((key, value))
    return f"simulation-{_digest(shaping)[:24]}"


def _applied_afterwards(key: str) -> bool:
    """Return whether a setting, which is a key that is not a leaf, leaves the buffers as they are."""
    if key == "finance.years":  # the buffers start where that many years have left them
        return False
    field = key.rpartition(".")[2]
    return key.startswith("finance.") or field in _APPLIED_AFTERWARDS


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def checkpointed(
    study: Study,
    monitor: Monitor,
    points: Changes | None = None,
    *,
    groups: Groups = USUAL_GROUPS,
    gradients: Gradients = Gradients.NONE,
    width: int = 0,
    progress: Callable[[float], None] = lambda share: None,
) -> Simulation:
    """Return what `simulate` would, from the checkpoint of an interrupted run if there is one."""
    changes = points or {}

    def compute() -> dict[str, np.ndarray]:
        simulation = simulate(
            study, points, groups=groups, gradients=gradients, width=width, progress=progress
        )
        arrays = simulation.shares.arrays()
        if simulation.jacobian is not None:
            for name, field in simulation.jacobian._asdict().items():
                if field is not None:
                    arrays[name] = field
        return arrays

    as_lists = {key: values.tolist() for key, values in changes.items()}
    request = _digest((as_lists, groups, int(gradients)))[:12]
    arrays = monitor.checkpoint(f"{simulation_name(study)}-{request}", compute)
    jacobian = None
    if gradients:
        jacobian = Jacobian._make(arrays.get(field) for field in Jacobian._fields)
    return Simulation(study, Points(study.params, changes), study.seeds, Figures.restored(arrays), jacobian)


class _KeptJacobian(NamedTuple):
    gradients: Gradients  # the derivatives that it holds
    jacobian: Jacobian | None


class Simulations:
    """Simulates studies on demand, and remembers all their shares and the latest Jacobians.

    `expected` is roughly how many simulations will be needed. It paces the progress bar.
    """

    def __init__(self, monitor: Monitor, expected: int, groups: int = USUAL_GROUPS) -> None:
        self.count = 0  # how many have been run
        self._monitor = monitor
        self._expected = expected
        self._groups = groups
        self._shares: dict[str, Figures] = {}
        self._jacobians: dict[str, _KeptJacobian] = {}  # the oldest comes first

    def of(self, study: Study, *, gradients: Gradients = Gradients.NONE) -> Simulation:
        """Return a simulation of the study's own point, and run it only if no earlier one serves."""
        name = simulation_name(study)
        if not self._has(name, gradients):
            self._run(study, name, gradients)
        jacobian = self._jacobians[name].jacobian if gradients else None
        return Simulation(study, Points(study.params, {}), study.seeds, self._shares[name], jacobian)

    def finish(self) -> None:
        """Fill the progress bar, also if fewer simulations were needed than expected."""
        self._monitor.progress("Simulating", self.count, self.count)

    def _has(self, name: str, gradients: Gradients) -> bool:
        """Return whether the simulation of this name is at hand, with at least these `gradients`."""
        if not gradients:
            return name in self._shares
        return name in self._jacobians and self._jacobians[name].gradients >= gradients

    def _run(self, study: Study, name: str, gradients: Gradients) -> None:
        """Simulate `study`, and remember the results under `name`."""
        if self.count == 0:
            self._monitor.expect(expected_seconds(study, times=self._expected))
        self._progress(0)
        simulation = checkpointed(
            study, self._monitor, groups=self._groups, gradients=gradients, progress=self._progress
        )
        self.count += 1
        self._shares[name] = simulation.shares
        if gradients:
            if len(self._jacobians) == _KEPT_JACOBIANS:
                oldest = next(iter(self._jacobians))
                del self._jacobians[oldest]
            self._jacobians[name] = _KeptJacobian(gradients, simulation.jacobian)

    def _progress(self, share: float) -> None:
        """Report that this `share` of the current simulation is done."""
        total = max(self._expected, self.count + 1)
        self._monitor.progress("Simulating", self.count + share, total)
