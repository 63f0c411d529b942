"""The standing that a fresh run would give with one parameter changed, by the cheapest way that is true.

From the cheapest up, the ways are:

- `priced` reuses the estimate's shares, for a key that does not enter the simulation.
- `simulated` solves the buffers again on the same timelines, several points at a time.
- `rerun` builds and runs a study of its own for each point.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from qkdjax.core import config
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.estimation.batching import over_points
from qkdjax.estimation.estimate import with_seeds
from qkdjax.estimation.padding import MOST_POINTS, padded
from qkdjax.estimation.points import Changes, Points
from qkdjax.estimation.simulation import Simulation
from qkdjax.estimation.tables import Estimate
from qkdjax.model.params import enters_simulation
from qkdjax.studies.sensitivity.verdict import Standing, class_columns, standing_of
from qkdjax.study import Study

Moves = Sequence[tuple[str, float]]  # each is a point: one key, and its new value
_ShareRows: TypeAlias = Float[np.ndarray, "row point pool share keyed"]  # the rows of the shares' `Figures`

_WIDTH = 8  # points simulated together; always the same, to compile once
_NEGLIGIBLE = 0.01  # a multilevel correction, as a share of the unavailability or of what the SLA allows


class Nearby:
    """Points near an estimate, on the seeds and groups that it ended with.

    If the estimate's multilevel correction is negligible, it is taken to be the same at every point. Then
    only the event solver runs, and the correction is added to its shares.
    """

    def __init__(self, study: Study, estimate: Estimate, monitor: Monitor) -> None:
        assert estimate.simulation is not None
        self._study = study
        self._simulation = estimate.simulation
        self._monitor = monitor
        self._leaves = study.params.leaves()
        is_multilevel = len(study.terms) > 1
        self._keeps_correction = is_multilevel and _has_negligible_correction(study, estimate)

    def is_free(self, key: str) -> bool:
        """Return whether the estimate's own simulation serves for any value of the key."""
        return key in self._leaves and not enters_simulation(key)

    def needs_own_run(self, key: str) -> bool:
        """Return whether a new value of the key takes a whole run.

        It does if the key is no leaf or may move routes or trusted nodes, or if every second must be stepped.
        """
        if key not in self._leaves or self._study.moves_layout(key):
            return True
        steps_seconds = any(term.steps for term in self._study.terms)
        return steps_seconds and not self._keeps_correction

    def allows(self, key: str, value: float) -> bool:
        """Return whether the study's checks pass with this value of the key."""
        group, _, key_in_group = key.partition(".")
        try:
            config.update(getattr(self._study.settings, group), {key_in_group: value}, group)
            self._study.check(self._leaves | {key: value})
        except InputError:
            return False
        return True

    def priced(self, moves: Moves) -> Standing:
        """Return the standing after each move, for keys that are free."""
        filled = _filled_batch(len(moves))
        simulation = self._simulation.at(_select(self._changes(moves), filled))
        return standing_of(self._study, simulation.metrics().interval())[: len(moves)]

    def simulated(self, moves: Moves) -> Standing:
        """Return the standing after each move, for keys that need no run of their own."""
        changes = self._changes(moves)
        rows = self._solve(self._study_to_solve, changes) + self._correction

        filled = _filled_batch(len(moves))
        points = Points(self._study.params, _select(changes, filled))
        # A simulation keeps shares only for the first of the points that are physically alike.
        distinct_moves = filled[points.simulated]
        return self._standing(self._study, points, rows[:, distinct_moves])[: len(moves)]

    def rerun(self, moves: Moves) -> Standing:
        """Return the standing after each move, for any key. Raise `InputError` if a study cannot be built."""
        standings = []
        for key, value in moves:
            study = self._study_to_solve.replace({key: value})
            rows = self._solve(study, {}) + self._correction
            standings.append(self._standing(study, Points(study.params, {}), rows))
        return np.concatenate(standings)

    @cached_property
    def _study_to_solve(self) -> Study:
        """The study with the seeds that the estimate ended with, and the cheapest solver that will do."""
        study = with_seeds(self._study, self._simulation.seeds)
        if self._keeps_correction:
            return study.replace({"solver": "event"})
        return study

    @cached_property
    def _correction(self) -> _ShareRows | float:
        """What the estimate's shares have beyond those of `_study_to_solve`, group by group."""
        if not self._keeps_correction:
            return 0.0
        return self._simulation.shares.rows - self._solve(self._study_to_solve, {})

    def _changes(self, moves: Moves) -> Changes:
        """Return the value of every moved key at each point. A point leaves all keys but one as they are."""
        changes: dict[str, np.ndarray] = {}
        for point, (key, value) in enumerate(moves):
            if key not in changes:
                changes[key] = np.full(len(moves), self._leaves[key])
            changes[key][point] = value
        return changes

    def _solve(self, study: Study, changes: Changes) -> _ShareRows:
        """Simulate the study at each point of `changes`, or at its own point if there are none."""
        # Padding a few points, or compiling for a small study, would cost more than a batch saves.
        one_by_one = study.chunks.small or len(Points(study.params, changes)) < _WIDTH // 2
        arrays = over_points(
            study,
            changes,
            _share_rows_by_point,
            self._monitor,
            reading="flips",
            task="Confirming flips",
            groups=self._simulation.shares.group_count,
            width=1 if one_by_one else _WIDTH,
        )
        return arrays["rows"].swapaxes(0, 1)

    def _standing(self, study: Study, points: Points, rows: _ShareRows) -> Standing:
        """Price the given shares at `points`, and return the standing of each."""
        shares = dataclasses.replace(self._simulation.shares, rows=rows)
        simulation = Simulation(study, points, self._simulation.seeds, shares, None)
        return standing_of(study, simulation.metrics().interval())


def _has_negligible_correction(study: Study, estimate: Estimate) -> bool:
    """Return whether the multilevel correction hardly moves any class's unavailability."""
    columns = class_columns(study, "unavailability")
    size = np.maximum(estimate.metrics.value[:, columns], study.params.traffic.allowed)
    return bool((np.abs(estimate.metrics.correction[:, columns]) <= _NEGLIGIBLE * size).all())


def _share_rows_by_point(simulation: Simulation) -> dict[str, np.ndarray]:
    """Return the rows of each point's shares with the points first, which is how `over_points` joins them."""
    return {"rows": simulation.shares.rows.swapaxes(0, 1)[simulation.points.source]}


def _filled_batch(count: int) -> Int[np.ndarray, " point"]:
    """Return the indices up to `count`, with the last repeated so that all pricing shares one program."""
    return padded(np.arange(count), max(count, MOST_POINTS))


def _select(changes: Changes, points: Int[np.ndarray, " point"]) -> Changes:
    return {key: values[points] for key, values in changes.items()}
