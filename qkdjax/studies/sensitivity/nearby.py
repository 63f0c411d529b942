"""The standing that a fresh run would give with one parameter changed, by the cheapest way that is true."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from qkdjax.core import config
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.estimation.batching import over_points
from qkdjax.estimation.estimate import with_seeds
from qkdjax.estimation.points import Changes, Points, padded
from qkdjax.estimation.simulation import MOST_POINTS, Simulation
from qkdjax.estimation.tables import Estimate
from qkdjax.model.params import enters_simulation
from qkdjax.studies.sensitivity.verdict import Standing, columns_of, standing_of
from qkdjax.study import Study

Moves = Sequence[tuple[str, float]]  # each is a point: one key, and its new value
_WIDTH = 8  # points simulated together; always the same, to compile once
_NEGLIGIBLE = 0.01  # a multilevel correction, as a share of the unavailability or of what the SLA allows


class Nearby:
    """Points near an estimate, on the seeds and groups that it ended with."""

    def __init__(self, study: Study, estimate: Estimate, monitor: Monitor) -> None:
        assert estimate.simulation is not None
        self._study, self._simulation, self._monitor = study, estimate.simulation, monitor
        self._leaves = study.params.leaves()
        *classes, _ = columns_of(study, "unavailability")
        size = np.maximum(estimate.metrics.value[:, classes], study.params.traffic.allowed)
        small = (np.abs(estimate.metrics.correction[:, classes]) <= _NEGLIGIBLE * size).all()
        self._keeps_correction = len(study.terms) > 1 and bool(small)

    def is_free(self, key: str) -> bool:
        """Whether the estimate's own simulation serves."""
        return key in self._leaves and not enters_simulation(key)

    def needs_own_run(self, key: str) -> bool:
        """Whether the key may move routes or trusted nodes, or each second has to be stepped."""
        if key not in self._leaves or self._study.moves_layout(key):
            return True
        return any(term.steps for term in self._study.terms) and not self._keeps_correction

    def allows(self, key: str, value: float) -> bool:
        try:
            group, _, rest = key.partition(".")
            config.update(getattr(self._study.settings, group), {rest: value}, group)
            self._study.check(self._leaves | {key: value})
        except InputError:
            return False
        return True

    def priced(self, moves: Moves) -> Standing:
        """For keys that are free."""
        simulation = self._simulation.at(self._points(moves, _whole_batches(len(moves))))
        return standing_of(self._study, simulation.metrics().interval())[: len(moves)]

    def simulated(self, moves: Moves) -> Standing:
        """For keys that need no run of their own."""
        rows = self._rows(self._solved, self._points(moves, np.arange(len(moves)))) + self._correction
        order = _whole_batches(len(moves))
        points = Points(self._study.params, self._points(moves, order))
        return self._standing(self._study, points, rows[:, order[points.simulated]])[: len(moves)]

    def rerun(self, moves: Moves) -> Standing:
        """For any key. Raises `InputError` if a point's study cannot be built."""
        standings = []
        for key, value in moves:
            study = self._solved.replace({key: value})
            rows = self._rows(study, {}) + self._correction
            standings.append(self._standing(study, Points(study.params, {}), rows))
        return np.concatenate(standings)

    @cached_property
    def _solved(self) -> Study:
        study = with_seeds(self._study, self._simulation.seeds)
        return study.replace({"solver": "event"}) if self._keeps_correction else study

    @cached_property
    def _correction(self) -> np.ndarray | float:
        """What the estimate's shares have beyond those of `_solved`, group by group."""
        return self._simulation.shares.rows - self._rows(self._solved, {}) if self._keeps_correction else 0.0

    def _points(self, moves: Moves, order: np.ndarray) -> Changes:
        points = {key: np.full(len(moves), self._leaves[key]) for key in dict(moves)}
        for point, (key, value) in enumerate(moves):
            points[key][point] = value
        return {key: values[order] for key, values in points.items()}

    def _rows(self, study: Study, points: Changes) -> Float[np.ndarray, "row point pool share keyed"]:
        # Padding a few points, or compiling for a small study, would cost more than a batch saves.
        singly = study.chunks.small or len(Points(study.params, points)) < _WIDTH // 2
        arrays = over_points(
            study,
            points,
            lambda simulation: {"rows": simulation.shares.rows.swapaxes(0, 1)[simulation.points.source]},
            self._monitor,
            reading="flips",
            task="Confirming flips",
            groups=self._simulation.shares.group_count,
            width=1 if singly else _WIDTH,
        )
        return arrays["rows"].swapaxes(0, 1)

    def _standing(self, study: Study, points: Points, rows: np.ndarray) -> Standing:
        shares = dataclasses.replace(self._simulation.shares, rows=rows)
        simulation = Simulation(study, points, self._simulation.seeds, shares, None)
        return standing_of(study, simulation.metrics().interval())


def _whole_batches(count: int) -> np.ndarray:
    """Indices padded so that all pricing shares one compiled shape."""
    return padded(np.arange(count), max(count, MOST_POINTS))
