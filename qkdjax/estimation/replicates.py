"""A study's figures group by group, for analyses that combine several studies on common random numbers.

A difference, ratio or secant of such rows has a paired interval, which `Estimate` cannot give. Studies
that differ only in what the buffers never see, such as prices or the horizon, share one simulation.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from qkdjax.core import config
from qkdjax.core.result import Monitor
from qkdjax.estimation import flat, tally
from qkdjax.estimation.estimate import estimate
from qkdjax.estimation.samples import rates_at
from qkdjax.estimation.tally import ESTIMATE, BatchMeans
from qkdjax.model.params import enters_simulation
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.study import Study

_APPLIED_AFTERWARDS = ("outage", "availability_target", "critical", "quantity", "reach")


def with_fixed_seeds(study: Study, monitor: Monitor) -> tuple[Study, list[str]]:
    """Settle `run.precision` and `run.budget_s` once, so that every later simulation has the same seeds."""
    if not study.settings.run.grows:
        alone = study.seeds < 2 and tally.is_random(study)
        return study, ["One seed says nothing about the spread. Raise run.seeds."] * alone
    pilot = estimate(study, monitor=monitor)
    changes = {"run.seeds": pilot.seeds, "run.precision": None, "run.budget_s": None}
    if correction := getattr(study.settings.solver, "correction_seeds", 0):
        changes["solver.correction_seeds"] = (
            round(min(correction, study.seeds) * pilot.seeds / study.seeds) or 2
        )
    return study.replace(changes), list(pilot.warnings)


def simulation_name(study: Study) -> str:
    """Equal for two studies whose buffers follow the same paths."""
    shaping = [
        (key, np.asarray(value).tolist() if declared.leaf else value)
        for key, value, declared in config.entries(study.settings)
        if (enters_simulation(key) if declared.leaf else not _applied_afterwards(key))
    ]
    return f"simulation-{hashlib.sha256(repr(shaping).encode()).hexdigest()[:24]}"


def _applied_afterwards(key: str) -> bool:
    return key.startswith("finance.") or key.rpartition(".")[2] in _APPLIED_AFTERWARDS


class Simulations:
    """Simulates on demand and remembers. `count` is how many were run; `expected` paces the progress bar."""

    def __init__(self, monitor: Monitor, expected: int) -> None:
        self.count, self._monitor, self._expected = 0, monitor, expected
        self._shares: dict[str, np.ndarray] = {}
        self._slopes: dict[str, Jacobian] = {}  # large, so only the latest are kept

    def metrics(
        self, study: Study, *, slopes: bool = False
    ) -> tuple[Float[np.ndarray, "row 3 column"], Float[np.ndarray, "2 3 column"]]:
        """The arguments of `tally.interval`. `slopes` saves a simulation if `gradients` will follow."""
        shares = self._shares[self._simulated(study, slopes)][None]
        unseen = tally.unseen(study, shares[:, ESTIMATE], tally.resolution(study, study.seeds))
        layout, theta = _flattened(study)
        rows = flat.metrics(layout, study.topology, theta, np.concatenate([shares, unseen], axis=1)).values[0]
        return np.asarray(rows[:-2]), np.asarray(rows[-2:])

    def gradients(self, study: Study, keys: Sequence[str]) -> Float[np.ndarray, "key row 3 column"]:
        name = self._simulated(study, any(map(enters_simulation, keys)))
        shares, topology = self._shares[name], study.topology
        layout, (theta,) = _flattened(study)
        found = []
        # One key at a time, so that any number of keys compiles once.
        for key, direction in zip(keys, layout.directions(keys)[:, None], strict=True):
            moved = (
                flat.share_tangents(
                    layout, topology, theta, direction, self._slopes[name], topology.entry_site
                )
                if enters_simulation(key)
                else np.zeros_like(shares)[None]
            )
            found.append(flat.metric_tangents(layout, topology, theta, direction, shares, moved)[0])
        return np.stack(found)

    def finish(self) -> None:
        self._monitor.progress("Simulating", self.count, self.count)

    def _simulated(self, study: Study, slopes: bool) -> str:
        name = simulation_name(study)
        if name not in (self._slopes if slopes else self._shares):
            piece = self._monitor.checkpoint(name + "-slopes" * slopes, lambda: self._run(study, slopes))
            self.count += 1
            self._shares[name] = piece["shares"]
            if slopes:
                latest = dict(list(self._slopes.items())[-3:])
                self._slopes = latest | {name: Jacobian._make(piece[field] for field in Jacobian._fields)}
        return name

    def _run(self, study: Study, slopes: bool) -> dict[str, np.ndarray]:
        sums, total = BatchMeans(study, rates_at(study), slopes=slopes), max(self._expected, self.count + 1)
        self._monitor.progress("Simulating", self.count, total)
        sums.extend(1.0, lambda share: self._monitor.progress("Simulating", self.count + share, total))
        tables = (table[0] for table in sums.replicates())
        return dict(zip(("shares", *Jacobian._fields), tables, strict=False))


def _flattened(study: Study) -> tuple[flat.Layout, Float[np.ndarray, "1 value"]]:
    layout = flat.Layout.of(study.params)
    return layout, layout.vectors(study.params, {}, np.zeros(1, int))
