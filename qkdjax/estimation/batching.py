"""Simulate any number of points within the memory budget, with a checkpoint after each batch."""

import hashlib
from collections.abc import Callable
from functools import partial

import numpy as np

from qkdjax.core.result import Monitor
from qkdjax.estimation.batch_means import USUAL_GROUPS, group_count
from qkdjax.estimation.duration import expected_seconds
from qkdjax.estimation.points import Changes, Points, even_size
from qkdjax.estimation.simulation import MOST_POINTS, Simulation, simulate
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

Arrays = dict[str, np.ndarray]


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
    """What `read` takes from each batch, joined along its first axis in the order of the points.

    `reading` tells this use of the points from others, in the checkpoints' names. Calls with one `width`
    of batch share their compiled code.
    """
    flat = Points(study.params, points)
    study.check_work(points=len(flat.simulated))
    monitor.expect(expected_seconds(study, len(flat.simulated), gradients=bool(gradients)))
    width = even_size(width or len(flat.simulated), _most_simulated(study, groups, gradients))
    batches, parts = flat.batches(width), []

    def compute(number: int, changes: Changes) -> Arrays:
        simulation = simulate(
            study,
            changes,
            groups=groups,
            gradients=gradients,
            width=width,
            budget_s=budget_s and budget_s / len(batches),
            progress=lambda share: monitor.progress(task, number + share, len(batches)),
        )
        return read(simulation)

    subject = repr((study.config, reading, list(points))).encode()
    for number, members in enumerate(batches):
        monitor.progress(task, number, len(batches))
        changes = {key: values[members] for key, values in points.items()}
        digest = hashlib.sha256(subject + b"".join(values.tobytes() for values in changes.values()))
        parts.append(
            monitor.checkpoint(f"points-{digest.hexdigest()[:24]}", partial(compute, number, changes))
        )
    monitor.progress(task, len(batches), len(batches))
    order = np.argsort(np.concatenate(batches))
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}


def _most_simulated(study: Study, groups: int, gradients: Gradients) -> int:
    """How many points' rate tables and sums fit in a quarter of the memory budget."""
    entries, pools = len(study.topology.entry_pool), study.topology.pools
    sums = (pools, 5 * pools + 3 * entries, 17 * pools + 3 * entries)[gradients]
    rows = group_count(study, groups, gradients=bool(gradients)) + 4
    point_bytes = 160 * entries + 32 * (len(study.terms) + 3) * rows * sums
    return min(MOST_POINTS, study.chunks.budget // 4 // point_bytes)
