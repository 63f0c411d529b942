"""Simulate any number of points within the memory budget, with a checkpoint after each batch.

The points are first divided by *layout*: those with the same routes and trusted nodes can be simulated in one
study. The points of each layout are then cut into batches that fit in memory.
"""

import hashlib
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qkdjax.core.result import Monitor
from qkdjax.estimation.batch_means import USUAL_GROUPS, group_count
from qkdjax.estimation.duration import expected_seconds, layout_seconds
from qkdjax.estimation.padding import equal_batch_size, most_that_fit
from qkdjax.estimation.points import Changes, Points, chosen
from qkdjax.estimation.simulation import Simulation, simulate
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

Arrays = dict[str, np.ndarray]

# Roughly the memory that one simulation needs.
_ENTRY_BYTES = 160  # for each entry of its rate table
_SUM_BYTES = 32  # for each sum: 2 shares × 2 keyed architectures, in float64
_SUM_COPIES = 3  # made on the way, beside the one that each term keeps
_FURTHER_ROWS = 4  # of `Figures`, beside those of the groups
_SUMS_PER_POOL = {Gradients.NONE: 1, Gradients.TABLE: 5, Gradients.ALL: 17}
_SUMS_PER_ENTRY = {Gradients.NONE: 0, Gradients.TABLE: 3, Gradients.ALL: 3}


class _SameLayout(NamedTuple):
    """Some points that have the same routes and trusted nodes."""

    numbers: Int[np.ndarray, " point"]  # their places among all points
    points: Points


def over_points(
    study: Study,
    points: Changes,
    read: Callable[[Simulation], Arrays],
    monitor: Monitor,
    *,
    reading: object,
    task: str = "Simulating",
    groups: int = USUAL_GROUPS,
    gradients: Gradients = Gradients.NONE,
    budget_s: float | None = None,
    width: int = 0,
) -> Arrays:
    """Simulate `points` in batches, and return what `read` takes from them, in the order of the points.

    Every array that `read` returns needs a first axis of the batch's points. Each point has the routes and
    trusted nodes of a separate run. So the simulation that `read` gets may be that of `study` laid out anew
    at the batch's first point, with the same sites and pools.

    - `reading` goes into the checkpoints' names. Its `repr` must identify what `read` returns.
    - `task` labels the progress bar.
    - `width` is the number of simulations in a batch, which is then fitted to the memory and to equal
      batches. Calls with one width share their programs. 0 takes the median over the layouts.
    - `groups`, `gradients` and `budget_s` are as for `simulate`. The batches share the time equally.
    """
    layouts = _by_layout(study, points)
    simulation_counts = [len(layout.points.simulated) for layout in layouts]
    study.check_work(points=sum(simulation_counts))
    monitor.expect(expected_seconds_at(study, points, gradients=bool(gradients)))

    if not width:
        # Take the median, so that a few large ones do not make all the others wait.
        width = math.ceil(np.median(simulation_counts))
    most = most_that_fit(study, _simulation_bytes(study, groups, gradients), study.chunks.form.most_points)
    width = equal_batch_size(width, most)
    batches = []
    for layout in layouts:
        batches += [layout.numbers[batch] for batch in layout.points.batches(width)]
    batch_budget_s = None if budget_s is None else budget_s / len(batches)

    batch_study = study

    def compute(number: int, changes: Changes) -> Arrays:
        nonlocal batch_study
        # Each batch starts from the study of the one before. Neighbouring points often have the same
        # trusted nodes, and then share their timelines too.
        batch_study = batch_study.at(chosen(changes, 0))
        simulation = simulate(
            batch_study,
            changes,
            groups=groups,
            gradients=gradients,
            width=width,
            budget_s=batch_budget_s,
            progress=lambda share: monitor.progress(task, number + share, len(batches)),
        )
        return read(simulation)

    subject = repr((study.config, reading, list(points)))
    results = []
    for number, members in enumerate(batches):
        monitor.progress(task, number, len(batches))
        changes = chosen(points, members)
        name = _checkpoint_name(subject, changes)
        results.append(monitor.checkpoint(name, partial(compute, number, changes)))
    monitor.progress(task, len(batches), len(batches))
    return _in_order_of_points(results, batches)


def expected_seconds_at(study: Study, points: Changes, *, gradients: bool) -> float:
    """Return roughly how long `over_points` takes for these `points`."""
    all_points = Points(study.params, points)
    layouts = len(all_points.alike_in(_layout_keys(study, points)))
    simulations_each = math.ceil(len(all_points.simulated) / layouts)
    laying_out = (layouts - 1) * layout_seconds(study)
    return laying_out + expected_seconds(study, simulations_each, gradients=gradients, times=layouts)


def _layout_keys(study: Study, points: Changes) -> list[str]:
    """Return those keys of `points` that may move the routes or the trusted nodes."""
    return [key for key in points if study.moves_layout(key)]


def _by_layout(study: Study, points: Changes) -> list[_SameLayout]:
    """Divide the points into those that share routes and trusted nodes."""
    all_points = Points(study.params, points)
    layouts = []
    for numbers in all_points.alike_in(_layout_keys(study, points)):
        layouts.append(_SameLayout(numbers, all_points.with_changes(chosen(points, numbers))))
    return layouts


def _simulation_bytes(study: Study, groups: int, gradients: Gradients) -> int:
    """Return roughly the memory that one simulation takes for its rate table and its sums."""
    entries = len(study.topology.entry_pool)
    sums = _SUMS_PER_POOL[gradients] * study.topology.pools + _SUMS_PER_ENTRY[gradients] * entries
    rows = group_count(study, groups, gradients=bool(gradients)) + _FURTHER_ROWS
    copies = len(study.terms) + _SUM_COPIES
    return _ENTRY_BYTES * entries + _SUM_BYTES * copies * rows * sums


def _checkpoint_name(subject: str, changes: Changes) -> str:
    """Name a batch by the values of its points, and by the `subject` that all batches of a call share."""
    digest = hashlib.sha256(subject.encode())
    for values in changes.values():
        digest.update(values.tobytes())
    return f"points-{digest.hexdigest()[:24]}"


def _in_order_of_points(results: list[Arrays], batches: list[Int[np.ndarray, " point"]]) -> Arrays:
    """Join the `results` of all batches. `batches` holds the numbers of each one's points."""
    order = np.argsort(np.concatenate(batches))
    arrays = {}
    for name in results[0]:
        arrays[name] = np.concatenate([result[name] for result in results])[order]
    return arrays
